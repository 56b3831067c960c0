"""Take one step of a study by files: take in the sites' letters, and write the next ones.

The coordinator holds no secret of a run. It keeps the letters that it received, and at each step
takes the run up again from them. Each decision is stored in current.json before any letter or
result shows it, and those are written only if they are missing. So a step that is interrupted
anywhere can simply be repeated.

Most steps only wait, so the code for a result, which needs pandas, is imported where it is used.
"""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from fl_strategy.attempts import MOST_RESTARTS, Attempts, study_folder
from fl_strategy.conduct import Outcome, Progress, RunFailed, conduct
from fl_strategy.coordinator import Coordinator
from secure_agg import self_test
from study_protocol.base.errors import InputError, RunError
from study_protocol.base.files import exclusively, read_record, write_record
from study_protocol.base.records import Blob, Name, Record
from study_protocol.exchange.deadline import has_passed
from study_protocol.exchange.refusals import Cause, cause_for_all
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.wire import PROTOCOL_VERSION, RUN_BYTES, Attempt
from veilsurv.deploy.coordinator_folder import read_invitation
from veilsurv.deploy.coordinator_key import coordinator_identity
from veilsurv.mailbox.file_transport import FileTransport, Waiting
from veilsurv.mailbox.letters import Mailbox
from veilsurv.output import storage

_CURRENT = "current.json"
_FINISHED_EARLIER = (
    "This study finished under an earlier release, and its result is where that release saved it. "
    "No new run was made. To run it again, add --restart, and give a new --out to keep that result."
)
_RESTARTED = (
    "This run started again by itself, because a site lost its key share. "
    "If there was a new data cut, confirm that every site had approved it."
)


class Current(Record):
    """This records the latest attempt at a study and roster, and in `failure` why it ended.

    `published` is the result that the sites were asked to sign, and `finished` is when it was
    computed. `abandoned` holds earlier attempts whose sites have yet to be told so. If
    `next_without` is set, the next step starts a new run that leaves those sources out.
    """

    format_version: Literal[1, 2] = 2
    protocol_version: int = PROTOCOL_VERSION
    attempt: Attempt
    failure: str = ""
    published: Blob = b""
    finished: str = ""
    restarts: int = 0  # in a row, that nobody asked for
    abandoned: tuple[Attempt, ...] = ()
    next_without: tuple[Name, ...] | None = None
    cause: Cause = ""  # what the sites are told of the `failure`


@dataclass(frozen=True)
class RunStatus:
    """Where the run with the id `run` stands after a step: the sites `awaited` in its last round.

    Once it has a result, `finished` is when that was computed and `summary` tells it. `is_earlier`
    says that an earlier step had computed it already.
    """

    run: str
    deadline: datetime | None
    awaited: tuple[str, ...]
    finished: str = ""
    summary: str = ""
    unsigned: tuple[str, ...] = ()
    is_earlier: bool = False


def advance_run(
    folder: Path,
    shared: Mailbox,
    out: Path,
    say: Progress,
    *,
    without: Sequence[str] = (),
    restart: bool = False,
    on_start: Callable[[], None] = lambda: None,
) -> RunStatus:
    """Do what can be done now, and save the result in `out` once there is one.

    A new attempt starts with `restart`, or when `without` names other sites than the present one.
    `on_start` is called once those two have had their effect. Raises `RunError` if the run has
    failed, is of an earlier data cut, or has no result by its deadline.
    """
    invitation = read_invitation(folder)
    if not invitation.coordinator_key:
        raise InputError(
            "This invitation is from before studies could be exchanged as files. Run `veilsurv "
            "coordinator init` again, and have the sites approve the new invitation."
        )
    identity = coordinator_identity(folder)
    if identity.public.data.hex() != invitation.coordinator_key:
        raise InputError(f"The key in {folder} is not that of its invitation. Restore the key.")
    wanted = invitation.agreement().leaving_out(without)
    (kept := study_folder(folder, wanted)).mkdir(mode=0o700, parents=True, exist_ok=True)
    with exclusively(kept):
        files = FileTransport(wanted, identity, Mailbox(kept), shared, say)
        files.is_closed = has_passed(invitation.deadline)
        try:
            step = _Step(attempts := Attempts(wanted, say, folder), files, restart=restart)
            on_start()
            earlier, outcome = bool(step.current.finished), step.advance()
        finally:
            for note in files.shared.notes():
                say(note)
        status = RunStatus(step.current.attempt.run, invitation.deadline, files.awaited)
        if outcome:
            return replace(
                status,
                finished=step.current.finished,
                summary=_deliver(outcome, step, folder, out),
                unsigned=tuple(outcome.unconfirmed),
                is_earlier=earlier,
            )
        if outdated := step.outdated():
            raise RunError(outdated)
        attempts.check_deadline()
        try:
            storage.check_destination(out)
        except InputError as problem:  # it need not hold up the sites
            say(f"The result could not be saved as things are. {problem}")
        return status


def latest_run(folder: Path, agreement: Agreement) -> Current | None:
    """Read the record of the latest run by files of this study and roster, if there was one."""
    return _read(study_folder(folder, agreement))


def left_out(folder: Path, agreement: Agreement) -> tuple[str, ...]:
    """Return the sources that the latest run by files of this study and roster left out."""
    current = latest_run(folder, agreement)
    return current.attempt.without if current else ()


def start_anew(folder: Path, agreement: Agreement, *, whole_roster: bool = False) -> bool:
    """Have the next step start a new run, and tell whether it will.

    Unless that is to be among the `whole_roster`, a run with a result stays.
    """
    if not (kept := study_folder(folder, agreement)).exists():
        return True
    with exclusively(kept):
        if (current := _read(kept)) is None:
            return True
        if current.published and not whole_roster:
            return False
        changes = {
            "format_version": 2,
            "next_without": () if whole_roster else current.attempt.without,
        }
        write_record(kept / _CURRENT, current.model_copy(update=changes))
        return True


def _read(kept: Path) -> Current | None:
    return read_record(kept / _CURRENT, Current) if (kept / _CURRENT).exists() else None


class _Step:
    """The decisions of one step. Making it takes in the letters, and starts a run if one is due."""

    def __init__(self, attempts: Attempts, files: FileTransport, *, restart: bool) -> None:
        self._attempts, self._files = attempts, files
        self._path, current = files.kept.path / _CURRENT, _read(files.kept.path)
        if current and current.protocol_version != PROTOCOL_VERSION:
            is_asked = restart or attempts.agreement.without or current.next_without is not None
            if current.published and not is_asked:  # a step on a timer must not replace its result
                raise RunError(_FINISHED_EARLIER)
            attempts.progress("The last run was of an earlier release, and cannot be taken up.")
            current = None
        contributors = files.take_in(current.attempt if current else None)
        if current:
            attempts.record(contributors, current.attempt.without)
            self.current = current
        without = attempts.agreement.without
        is_due = restart or current is None or current.next_without is not None
        if is_due or (current and without not in ((), current.attempt.without)):
            attempts.check_deadline()
            if not restart:
                attempts.check_sources()
                without = without or (current and current.next_without) or ()
            if current and {*files.newer_approvals(current.attempt)} & {
                *attempts.agreement.targets
            }:
                attempts.progress(
                    "A target has approved other rows, so a source will refuse unless its steward "
                    "has approved again too. `coordinator amend --data-cut` asks them all."
                )
            others = f" without {', '.join(without)}" if without else ""
            attempts.progress(f"Starting a new run{others}.")
            self._start(current, without)

    def _start(self, before: Current | None, without: tuple[str, ...], restarts: int = 0) -> None:
        self_test()
        started, abandoned = time.time(), tuple[Attempt, ...]()
        if before:
            started = max(started, before.attempt.started + 1e-3)  # whatever the clock has done
            unfinished = () if before.published else (before.attempt,)
            abandoned = (*before.abandoned, *unfinished)
        attempt = Attempt(
            study=self._attempts.agreement.study_digest,
            roster=self._attempts.agreement.roster_digest,
            run=os.urandom(RUN_BYTES).hex(),
            without=without,
            started=started,
        )
        self.current = Current(attempt=attempt, restarts=restarts, abandoned=abandoned)
        self._store()

    def _store(self, **changes: Any) -> None:
        self.current = self.current.model_copy(update={"format_version": 2, **changes})
        write_record(self._path, self.current)

    def advance(self) -> Outcome | None:
        """Go as far as the letters allow, and return the outcome if there is a result."""
        current = self.current
        for attempt in current.abandoned:
            self._files.give_up(attempt, "restart", left_out=current.attempt.without)
        if current.abandoned:
            self._store(abandoned=())
        if current.failure:
            self._files.give_up(current.attempt, current.cause)
            if current.cause == "other_rows":  # the failure's own advice is all that is needed
                raise RunError(current.failure)
            advice = self.outdated() or "Once that is mended, start again with --restart."
            raise RunError(f"{current.failure}\n{advice}")
        run = self._files.take_up(current.attempt, current.published)
        try:
            return conduct(run, self._files, lambda round_begun: self._keep_result(run))
        except Waiting:
            return None
        except RunFailed as failure:
            try:  # in the middle of a new data cut, only a person knows when all sites are ready
                restarts = MOST_RESTARTS if self.outdated() else current.restarts
                self._attempts.allow_restart(failure, restarts)
            except RunError as final:
                self._store(failure=str(final), cause=cause_for_all(failure.codes.values()))
            else:
                self._start(self.current, current.attempt.without, restarts + 1)
        return self.advance()

    def _keep_result(self, run: Coordinator) -> None:
        if run.result and not self.current.finished:
            now = datetime.now(UTC).isoformat(timespec="seconds")
            self._store(published=run.result, finished=now)

    def outdated(self) -> str:
        """Explain that the run is of an earlier data cut, if a site has said so."""
        if not (approvals := self._files.newer_approvals(self.current.attempt)):
            return ""
        from veilsurv.results.coordinator_copies import readable_time

        sites = "; ".join(
            f"{site} approved other rows on {readable_time(when)}"
            for site, when in approvals.items()
        )
        return f"This run is of an earlier data cut: {sites}. {self._attempts.new_cut_advice()}"


def _deliver(outcome: Outcome, step: _Step, hub: Path, out: Path) -> str:
    """Save the result, and return its summary. One of an earlier cut goes to no new folder."""
    from veilsurv.results.coordinator_copies import copy_folder, readable_time
    from veilsurv.results.run_results import coordinator_result, hand_over, holds_run, save_tables

    finished = step.current.finished
    result = coordinator_result(outcome).annotated(finished=finished)
    if step.current.restarts:  # steps may run on a timer, with nobody reading what they say
        result = result.annotated(warnings=(*result.run.warnings, _RESTARTED))
    save_tables(result, kept := copy_folder(hub, result))
    outdated, when = step.outdated(), readable_time(finished)
    if not outdated or holds_run(out, result):
        summary = hand_over(result, out, "Once that is mended, another step makes it.")
    if outdated:
        raise RunError(f"There is no new result; that of {when} is in {kept}.\n{outdated}")
    return summary
