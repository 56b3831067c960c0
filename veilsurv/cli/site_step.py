"""The command `veilsurv site step`."""

from argparse import Namespace
from functools import partial
from pathlib import Path

from site_app.custody.folder import SiteFolder
from study_protocol.base.errors import RunError
from veilsurv.mailbox.site_step import site_step


def step(options: Namespace) -> None:
    """Answer the coordinator's files."""
    folder = SiteFolder(options.folder)
    take_steps(folder, options.shared, watch=options.watch, dry_run=options.dry_run)


def take_steps(folder: SiteFolder, shared: Path, *, watch: bool, dry_run: bool = False) -> None:
    """Take one step, or with `watch` every step until the studies are over."""
    show = partial(print, flush=True)
    if not watch:
        site_step(folder, shared, show, dry_run=dry_run)
        return
    from veilsurv.mailbox.watch import watch_site  # which loads the coordinator's code too

    if failed := [s.name for s in watch_site(folder, shared, show) if s.stage != "finished"]:
        raise RunError(f"stopped watching, without a result of the study {', '.join(failed)}.")
