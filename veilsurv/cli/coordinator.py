"""Carry out `veilsurv coordinator init`, `amend` and `run`."""

import math
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from site_app.custody.defaults import default_refusals
from site_app.custody.policy import Policy
from site_app.review.expectations import unread_variables
from study_protocol.base.errors import InputError, StudyError
from study_protocol.base.shell import quoted
from study_protocol.exchange.deadline import days_left, read_deadline
from study_protocol.exchange.exposure import exposed
from study_protocol.exchange.invitation import Invitation
from study_protocol.plan.study import Study
from veilsurv.approval.blocks import section
from veilsurv.approval.roster import roster
from veilsurv.approval.text import section_text
from veilsurv.cli import say
from veilsurv.deploy.coordinator_folder import initialise
from veilsurv.report.text import bullets


def init(options: Namespace) -> None:
    """Make the coordinator's folder and the invitation."""

    study = Study.load(options.study)
    if lost := study.lost_keys():
        raise StudyError(*lost)
    invitation = initialise(
        options.folder,
        study,
        options.cards,
        options.address,
        listen=options.listen,
        listen_port=options.listen_port,
        link_port=options.link_port,
        tls_files=options.tls,
        deadline=None if options.deadline is None else read_deadline(options.deadline),
    )
    print(_invitation_text(invitation, options.folder))


def amend(options: Namespace) -> None:
    """Give the invitation a new data cut, deadline or roster."""
    from veilsurv import amendment

    changes = {"data_cut": options.data_cut, "add": options.add, "remove": options.remove}
    if (text := options.deadline) is not None:
        changes["deadline"] = None if text.lower() == "none" else read_deadline(text)
    elif options.data_cut is None and not (options.add or options.remove):
        raise InputError("Say what changes, with --data-cut, --deadline, --add or --remove.")
    amended = amendment.amend(options.folder, **changes)
    if not amended.is_changed:
        print("The invitation said that already. A new data cut needs a new name.\n")
    elif amended.next_run == "same":
        print("A run that is under way goes on, once its sites have approved the new deadline.\n")
    elif amended.next_run == "earlier":
        print("This cut and roster were used before. By files, a step takes that run up again.\n")
    print(_invitation_text(amended.invitation, options.folder))


def _invitation_text(invitation: Invitation, folder: Path) -> str:
    hub, path = quoted(folder), folder / "invitation.toml"
    if invitation.address:
        then = f"Once they have approved it:\n  veilsurv coordinator run {hub} --out DIR"
    else:
        then = (
            "Start now, so that each can take its first step as it approves:\n"
            f"  veilsurv coordinator step {hub} --folder SHARED --out DIR --watch"
        )
    lines = bullets(_cautions(invitation))
    cautions = "\n".join(["Before you send it:", *lines]) if lines else ""
    sites = section_text(section("The roster", roster(invitation)))
    parts = sites, cautions, f"Send {path} to every site. {then}"
    return "\n\n".join(filter(None, parts))


def _cautions(invitation: Invitation) -> Iterator[str]:
    """Say what stewards will have to do besides approving."""
    agreement, usual = invitation.agreement(), Policy().max_key_days
    yield from default_refusals(agreement)
    yield from unread_variables(agreement.study)
    if invitation.deadline and (days := days_left(invitation.deadline)) > usual:
        yield (
            f"The deadline is over {usual:g} days away, so each site needs max_key_days = "
            f"{math.ceil(days)} or more in its policy."
        )
    if agreement.study.private or not (
        names := exposed(invitation.earlier_sums, agreement.sources)
    ):
        return
    earlier = "; ".join(", ".join(sources) for sources in invitation.earlier_sums)
    yield (
        f"Ciphertexts have left among other sources ({earlier}). With this roster, subtracting two "
        f"results would show the values of {', '.join(names)}. Each source will refuse, unless its "
        "steward accepts that by name when approving."
    )
    if left := ", ".join(name for name in names if name not in agreement.sources):
        yield f"A site that has left is not asked. Get the agreement of {left} yourself."


def run(options: Namespace) -> None:
    """Run the study over the network."""
    from veilsurv.deploy.coordinate import coordinate

    summary = coordinate(
        options.folder,
        options.out,
        say,
        wait=options.wait,
        timeout=options.timeout,
        without=options.without,
        restart=options.restart,
    )
    print(f"\n{summary}\n\nOpen {options.out / 'report.html'}")
