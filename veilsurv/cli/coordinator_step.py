"""The command `veilsurv coordinator step`."""

from argparse import Namespace
from functools import partial

from study_protocol.base.shell import quoted
from veilsurv.deploy.coordinator_folder import read_invitation
from veilsurv.mailbox.coordinator_step import RunStatus, advance_run
from veilsurv.mailbox.letters import Mailbox


def step(options: Namespace) -> None:
    """Advance a study whose messages are files, once or as they arrive."""
    hub, out, show = options.folder, options.out, partial(print, flush=True)
    choices = {"without": options.without, "restart": options.restart}

    def show_result(status: RunStatus) -> None:
        from veilsurv.results.coordinator_copies import readable_time

        show(f"\n{status.summary}\n\nOpen {out / 'report.html'}")
        if status.is_earlier:
            show(
                f"This is the result of the run that finished on {readable_time(status.finished)}. "
                "No new run was made. For a new data cut, run: veilsurv coordinator amend "
                f"{quoted(hub)} --data-cut NAME"
            )
        if options.watch and status.awaited:
            show("Only signatures are still to come. You may stop this, and add them later.")

    read_invitation(hub)  # before a folder is made for a hub that is none
    options.shared.mkdir(parents=True, exist_ok=True)
    if options.watch:
        from veilsurv.mailbox.watch import watch_coordinator  # which loads a site's code too

        last = watch_coordinator(hub, options.shared, out, show, show_result, **choices)
    elif (last := advance_run(hub, Mailbox(options.shared), out, show, **choices)).finished:
        show_result(last)
    if last and last.unsigned:
        later = " Another step adds the signatures that arrive." if last.awaited else ""
        show(f"Not signed by {', '.join(last.unsigned)}.{later}")
    elif last and last.finished:
        show("Finished: every site has checked and signed the result.")
