"""Take a site's or the coordinator's steps as files arrive, until the study is over.

A watch only looks at the names, sizes and times of files, which works on any shared drive. It takes
a step once they have changed and come to rest. It holds no lock and no state between steps, so it
can be stopped at any time, and a step by hand may come in between.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from threading import Event

from site_app.custody.folder import SiteFolder
from study_protocol.base.errors import InputError, VeilsurvError
from study_protocol.base.files import Busy
from study_protocol.exchange.deadline import has_passed
from veilsurv.mailbox.coordinator_step import RunStatus, advance_run
from veilsurv.mailbox.letters import OTHER_SITES, Mailbox, Unusable
from veilsurv.mailbox.site_step import StudyStatus, answer_letters, require_mailbox

LOOK_SECONDS = 2.0
# A step is also taken without any change, for what a drive does not show or has failed to do.
_FIRST_RETRY, _LAST_RETRY = 30.0, 900.0  # seconds, doubling from the one to the other

Say = Callable[[str], None]
Stamps = dict[str, tuple[int, int]]


def watch_site(
    folder: SiteFolder, shared: Path, say: Say, stop: Event | None = None
) -> list[StudyStatus]:
    """Answer letters until each study of `shared` is over, and return where the studies stand.

    Setting `stop` ends the watch early.
    """
    watch, over, studies = _Watch(shared, say, stop), dict[str, StudyStatus](), list[StudyStatus]()
    own = [folder.ledger.path, folder.path / "policy.toml"]
    for mailbox in watch.turns(own):
        with watch:
            taken = answer_letters(folder, mailbox, watch.say)
            for study in (study for study in taken.studies if study.fault):
                watch.say(str(study.fault))
            if taken.faults:
                raise taken.faults[0]
            # A run that was refused stays over, although later steps only wait for another.
            over |= {s.study: s for s in taken.studies if s.stage == "ended"}
            over = {s.study: over[s.study] for s in taken.studies if _is_as(s, over.get(s.study))}
            found = [over.get(s.study, s) for s in taken.studies]
            studies = [study for study in found if study.is_here] or found
            if all(study.is_over for study in studies):
                break
            own[2:] = [study.data_file for study in studies]
            watch.wake_at(*(study.deadline for study in studies))
    return studies


def _is_as(study: StudyStatus, earlier: StudyStatus | None) -> bool:
    return earlier is not None and earlier.run == study.run


def watch_coordinator(
    folder: Path,
    shared: Path,
    out: Path,
    say: Say,
    on_result: Callable[[RunStatus], None],
    *,
    without: Sequence[str] = (),
    restart: bool = False,
    stop: Event | None = None,
) -> RunStatus | None:
    """Advance the run until every site has answered the last round, or the deadline has passed.

    `on_result` is called once for a result, as soon as it is in `out`. This returns the last
    step's status, and raises as `advance_run` does. Setting `stop` ends the watch early.
    """
    watch, status, shown = _Watch(shared, say, stop), None, ""
    for mailbox in watch.turns([folder / "invitation.toml"]):
        with watch:

            def started() -> None:
                nonlocal without, restart
                without, restart = (), False

            status = advance_run(
                folder, mailbox, out, watch.say, without=without, restart=restart, on_start=started
            )
            if status.finished and status.run != shown:
                shown = status.run
                on_result(status)
            if status.finished and (not status.awaited or has_passed(status.deadline)):
                break
            watch.wake_at(status.deadline)
    return status


class _QuietMailbox(Mailbox):
    """A mailbox that passes over a file in silence if `told` has it, or it is another site's."""

    def __init__(self, path: Path, told: set[tuple[str, str]]) -> None:
        super().__init__(path)
        self._told = told

    def pass_over(self, path: Path, why: Unusable | str) -> None:
        if str(why) != OTHER_SITES and (path.name, str(why)) not in self._told:
            self._told.add((path.name, str(why)))
            super().pass_over(path, why)


class _Watch:
    """This decides when a step is due. A step taken `with` it may fail for a passing cause."""

    def __init__(self, shared: Path, say: Say, stop: Event | None) -> None:
        self._shared, self._say, self._stop = shared, say, stop or Event()
        self._said, self._saying = set[str](), set[str]()
        self._deadline: datetime | None = None
        self._is_away = False

    def say(self, text: str) -> None:
        """Say what the step before did not say too."""
        if text not in self._said:
            self._say(text)
        self._saying.add(text)

    def wake_at(self, *deadlines: datetime | None) -> None:
        """Have a step taken when the next of these deadlines passes."""
        self._deadline = min((d for d in deadlines if d and not has_passed(d)), default=None)

    def turns(self, own: Sequence[Path]) -> Iterator[Mailbox]:
        """Yield the mailbox at once, and then whenever it or one of the `own` files has changed."""
        told = set[tuple[str, str]]()
        stepped = seen = self._look(own)
        require_mailbox(self._shared)
        self._say(f"Watching {self._shared}. Ctrl-C stops this, and loses nothing.")
        yield _QuietMailbox(self._shared, told)
        idle, retry = 0.0, _FIRST_RETRY
        while not self._stop.wait(LOOK_SECONDS):
            before, seen, idle = seen, self._look(own), idle + LOOK_SECONDS
            self._note_absence(seen is None)
            if seen is None and has_passed(self._deadline):
                raise InputError(f"The deadline has passed, and {self._shared} is still away.")
            is_news = seen != stepped and seen == before
            if seen is not None and (is_news or idle >= retry or has_passed(self._deadline)):
                retry = _FIRST_RETRY if is_news else min(2 * retry, _LAST_RETRY)
                stepped, idle, self._deadline = seen, 0.0, None
                yield _QuietMailbox(self._shared, told)

    def _look(self, own: Sequence[Path]) -> Stamps | None:
        """Return each file's size and time, or None if the shared folder cannot be read."""
        try:
            names = [name for name in os.listdir(self._shared) if not name.startswith(".")]
        except OSError:
            return None
        stamps = {}
        for path in (*own, *(self._shared / name for name in names)):
            try:
                found = path.stat()
            except OSError:
                continue
            stamps[str(path)] = found.st_size, found.st_mtime_ns
        return stamps

    def _note_absence(self, is_away: bool) -> None:
        if is_away != self._is_away:
            news = "cannot be reached. Waiting for it" if is_away else "is back"
            self._say(f"{self._shared} {news}.")
        self._is_away = is_away

    def __enter__(self) -> None:
        self._saying = set()

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if error is None:
            self._said = self._saying
            return False
        if isinstance(error, OSError | VeilsurvError) and self._look(()) is None:
            self._note_absence(True)
        elif isinstance(error, OSError):
            self.say(f"The step failed, and will be tried again: {error}")
        elif not isinstance(error, Busy):
            return False
        self._said |= self._saying
        return True
