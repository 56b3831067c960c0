"""What a page remembers while it runs: a command's options, unsaved choices, and messages."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event
from typing import Any, Literal

from flask import current_app

from site_app.custody.approval import Export
from site_app.custody.folder import SiteFolder
from site_app.reading import SiteMapping
from veilsurv.mailbox.letters import OTHER_SITES
from veilsurv.pages.work import Jobs, Journal, Task


@dataclass(frozen=True)
class Notice:
    """A message for the top of the next screen, with what was `typed` into a form that failed."""

    kind: Literal["done", "caution", "problem"]
    lines: tuple[str, ...]
    typed: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Options:
    """What `site approve` would be given for an invitation besides the answers."""

    files: Export = field(default_factory=Export)
    keep_earlier: bool = False


class Desk:
    """The `folder` of a site or a coordinator, and the `shared` one with its letters."""

    def __init__(self, folder: Path, shared: Path | None = None, out: Path | None = None) -> None:
        self.folder, self.shared = folder.absolute(), shared.absolute() if shared else None
        self.out = out.absolute() if out else None  # for a coordinator's result
        self.options: dict[str, Options] = {}  # by invitation
        self.unsaved: dict[tuple[str, str], SiteMapping] = {}  # by invitation and saved edition
        self.notices: dict[str, Notice] = {}  # by the screen that will show them
        self.questions: dict[str, Any] = {}  # of the screen that chooses a file
        self.browsed: Path | None = None
        self.jobs, self.journal, self.closed = Jobs(), Journal(), Event()
        self.watch, self.service = Task(self.journal), Task(self.journal)

    @property
    def site(self) -> SiteFolder:
        """The site's folder as it is now, since a command may have changed it."""
        return SiteFolder(self.folder)

    @property
    def mail(self) -> Path:
        """The folder for letters that are mailed, which a command takes as `--folder`."""
        return self.folder / "mail"

    @property
    def is_by_mail(self) -> bool:
        """Whether the letters are dropped into the page and saved from it."""
        return self.shared is not None and self.shared.resolve() == self.mail.resolve()

    def say(self, text: str) -> None:
        """Note what a step says, without what only a terminal needs."""
        text = text.replace(" Ctrl-C stops this, and loses nothing.", "").strip()
        if not text.startswith(f"Passed over ({OTHER_SITES})"):
            self.journal.say(text.replace(f"Wrote {self.shared}{os.sep}", "Wrote "))

    def finish(self, say: Callable[[str], None]) -> None:
        """Stop the watch and the service, and wait for whatever is being done."""
        if self.jobs.unfinished() or self.watch.is_running or self.service.is_running:
            say("Finishing the work in hand. Ctrl-C stops at once.")
        while jobs := self.jobs.unfinished():
            jobs[0].done.wait(0.2)
        self.watch.stop()
        self.service.stop()


def desk() -> Desk:
    """Return the desk of the page that is answering."""
    found: Desk = current_app.extensions["desk"]
    return found
