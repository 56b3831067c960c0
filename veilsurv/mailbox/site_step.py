"""Take a site's step of a study by files: answer the waiting letters, and write the replies."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property, partial
from pathlib import Path
from typing import Literal

from threadpoolctl import threadpool_limits

from secure_agg import PublicIdentity, SecureAggError
from site_app.custody.approval import Approval
from site_app.custody.deadlines import overdue
from site_app.custody.folder import SiteFolder
from site_app.custody.names import LABEL, study_name
from site_app.custody.state import DiskStore, Reply, erase_ended_runs
from site_app.runner import Cover, Postponed, Received, Runner, cause_of, pending_results
from study_protocol.base.errors import InputError, ProtocolError, RunError, VeilsurvError
from study_protocol.base.files import exclusively, write_atomically
from study_protocol.exchange.deadline import readable
from study_protocol.exchange.messages import Abort, NewApproval, Receipt, Refusal
from study_protocol.exchange.refusals import NEW_CUT, Cause, given_up
from study_protocol.exchange.schedule import DECRYPT, PUBLISH, STEPS, Step, steps_of
from study_protocol.exchange.wire import Attempt, Envelope
from veilsurv.mailbox.letters import (
    EARLIER_RUN,
    ENDED_APPROVAL,
    OTHER_SITES,
    Label,
    Letter,
    Mailbox,
    Unusable,
    write_letter,
)

_NOTICE = "approval"  # the step in a notice's label
_KINDS: dict[str, Literal["reply", "refusal", "notice"]] = {
    Refusal.kind: "refusal",
    NewApproval.kind: "notice",
}


Stage = Literal["waiting", "paused", "finished", "ended", "overdue"]


@dataclass(frozen=True)
class StudyStatus:
    """Where one approved study stands at a site after a step.

    It is "paused" if the site's own files need mending, and "ended" if this step refused its run or
    found it given up for good. `fault` says what stands in its way. `is_here` says whether this
    folder of letters is taken to be the study's.
    """

    study: str
    run: str
    stage: Stage
    deadline: datetime | None
    data_file: Path
    is_here: bool
    fault: VeilsurvError | None = None
    title: str | None = None

    @property
    def name(self) -> str:
        """What a steward is told that the study is called: its title, if any, and its label."""
        return study_name(self.title, self.study)

    @property
    def label(self) -> str:
        """The start of the study's digest."""
        return self.study[:LABEL]

    @property
    def is_over(self) -> bool:
        """Whether no further step would do anything for this run."""
        return self.stage not in ("waiting", "paused")


@dataclass(frozen=True)
class SiteStep:
    """What one step came to. `faults` are those that belong to no single study."""

    studies: tuple[StudyStatus, ...]
    faults: tuple[VeilsurvError, ...]

    def check(self) -> None:
        """Raise all the faults as one: `InputError` if each is a mistake, or else `RunError`."""
        if faults := [*(study.fault for study in self.studies if study.fault), *self.faults]:
            only_mistakes = all(isinstance(fault, InputError) for fault in faults)
            raise (InputError if only_mistakes else RunError)("\n".join(map(str, faults)))


def require_mailbox(shared: Path) -> None:
    """Raise `InputError` unless `shared` is a folder."""
    if not shared.is_dir():
        raise InputError(f"{shared} is not a folder. Give the one with the coordinator's files.")


def site_step(
    folder: SiteFolder, shared: Path, say: Callable[[str], None], *, dry_run: bool = False
) -> None:
    """Do what can be done now for every approved study. Raises `RunError` after a refusal."""
    require_mailbox(shared)
    answer_letters(folder, Mailbox(shared), say, dry_run=dry_run).check()


def answer_letters(
    folder: SiteFolder, mailbox: Mailbox, say: Callable[[str], None], *, dry_run: bool = False
) -> SiteStep:
    """Take a step, and return how it went. `say` is told what will leave before it does."""
    (folder.path / "exchange").mkdir(mode=0o700, exist_ok=True)
    studies, faults = list[StudyStatus](), list[VeilsurvError]()
    with exclusively(folder.path / "exchange"), threadpool_limits(1):
        erase_ended_runs(folder)
        try:
            studies = _take_steps(folder, mailbox, say, dry_run)
        except InputError as fault:  # a report may be due although no study is approved any more
            faults.append(fault)
        for result in () if dry_run else pending_results(folder):
            from veilsurv.results.run_results import finish_site_result  # few steps need a report

            try:
                summary, report = finish_site_result(result), result.path / "report.html"
                say(f"\n{summary}\n\nThis site's result and diagnostics: {report}")
            except VeilsurvError as fault:
                faults.append(fault)
        for note in mailbox.notes():
            say(note)
    return SiteStep(tuple(studies), tuple(faults))


def _take_steps(
    folder: SiteFolder, mailbox: Mailbox, say: Callable[[str], None], dry_run: bool
) -> list[StudyStatus]:
    folder.approvals.usable()  # says so if there are none, or if they need renewing
    studies = {
        approval.entry.study: _Exchange(folder, approval, mailbox, say, dry_run)
        for approval in folder.approvals.current()
    }
    ended = {(e.study, e.roster) for e in folder.ledger.entries() if e.what == "approval"}
    ended -= {(study, found.approval.entry.roster) for study, found in studies.items()}
    for letter in mailbox.letters():
        try:
            _sort(letter, folder.card.name, studies, ended)
        except Unusable as why:
            mailbox.pass_over(letter.path, why)
    return [study.step(is_only=len(studies) == 1) for study in studies.values()]


def _sort(
    letter: Letter, site: str, studies: dict[str, "_Exchange"], ended: set[tuple[str, str]]
) -> None:
    label = letter.label
    if label.site != site:
        raise Unusable(OTHER_SITES)
    if label.kind == "request":
        if (label.attempt.study, label.attempt.roster) in ended:
            raise Unusable(ENDED_APPROVAL)
        if label.attempt.study not in studies:
            raise Unusable("of a study that this site has not approved")
        studies[label.attempt.study].collect(letter)


@dataclass
class _Exchange:
    """This handles the letters of one approved study at a site."""

    folder: SiteFolder
    approval: Approval
    mailbox: Mailbox
    say: Callable[[str], None]
    dry_run: bool
    requests: dict[tuple[Attempt, str], Letter] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._store = DiskStore(self.folder, self.approval, self.mailbox.path)
        self._name, self._site = f"Study {self.approval.name}", self.folder.card.name
        self._role = self.approval.agreement.role(self._site)

    @cached_property
    def _runner(self) -> Runner:
        """The runner is made only once something is due, because it first tests the encryption."""
        key = self.approval.invitation.coordinator_key
        return Runner(self.folder, self._store, lambda found: found.coordinator_key == key)

    @property
    def _coordinator(self) -> PublicIdentity:
        return PublicIdentity(bytes.fromhex(self.approval.invitation.coordinator_key))

    def collect(self, letter: Letter) -> None:
        """Take note of a request. Raises `Unusable` unless this study's coordinator signed it."""
        approval, label = self.approval, letter.label
        if approval.outdated:
            raise Unusable(approval.renewal_advice)
        if label.attempt.roster != approval.entry.roster or not approval.invitation.coordinator_key:
            raise Unusable("of another invitation than the one approved; approve the current one")
        letter.open(self._coordinator, self.folder.identity)
        if self.requests.setdefault((label.attempt, label.step), letter) is not letter:
            raise Unusable("a copy of another file")

    def step(self, *, is_only: bool) -> StudyStatus:
        """Answer what is open. A fault is returned, so that it holds up no other study."""
        approval, store, fault = self.approval, self._store, None
        last_used = store.run and store.run.mailbox
        by_files = not (last_used or approval.invitation.address or approval.outdated)
        is_here = bool(self.requests or is_only or by_files or last_used == store.mailbox)
        late = overdue(approval)
        try:
            stage = self._advance(late)
        except SecureAggError:  # the self-test failed, which is no fault of this study
            raise
        except VeilsurvError as error:
            stage, fault = "paused" if isinstance(error, InputError) else "ended", error
        if late and stage == "waiting":
            stage, fault = "overdue", RunError(f"{self._name}: {late}.") if is_here else None
        run, file = (
            store.run.attempt.run if store.run else "",
            self.folder.data_file(approval.export),
        )
        deadline, title = approval.invitation.deadline, approval.agreement.study.title
        return StudyStatus(approval.entry.study, run, stage, deadline, file, is_here, fault, title)

    def _advance(self, late: str) -> Stage:
        """Answer the latest attempt's open requests. Raises `RunError` after a refusal."""
        store = self._store
        attempts = [*([store.run.attempt] if store.run else []), *(a for a, _ in self.requests)]
        if not attempts:
            if self.approval.invitation.coordinator_key and not late:
                self.say(f"{self._name}: waiting for the coordinator's first file.")
            return "waiting"
        attempt = max(attempts, key=lambda attempt: attempt.started)
        for (other, _), letter in self.requests.items():
            if other != attempt:
                self.mailbox.pass_over(letter.path, EARLIER_RUN)
        aborted = store.turn_to(attempt).aborted
        if aborted or ((attempt, Abort.kind) in self.requests and not self._has_signed(attempt)):
            if not (aborted or self.dry_run):
                store.update(aborted=True, reply=None, state=None)
            self.say(f"{self._name}: {given_up(cause := self._cause(attempt))}.")
            return "waiting" if aborted or cause == "restart" else "ended"
        for step in [PUBLISH] if late else steps_of(self._role):
            if self._is_due(attempt, step):
                self._answer(attempt, step)
                if self.dry_run:
                    return "waiting"
        has_signed = self._has_signed(attempt)
        if late and not has_signed:
            return "waiting"
        self.say(f"{self._name}: {self._status(attempt)}")
        has_left = store.reply is not None and store.reply.kind == Refusal.kind
        is_replaced = not self.approval.outdated and self.folder.approvals.replacing(
            attempt.binding
        )
        if is_replaced and not (has_left or late):
            self._give_notice(attempt)
        return "finished" if has_signed and not is_replaced else "waiting"

    def _cause(self, attempt: Attempt) -> Cause:
        """Return why the coordinator gave the run up, if its letter is still there and says."""
        with suppress(KeyError, ProtocolError):
            request = self.requests[attempt, Abort.kind].open(
                self._coordinator, self.folder.identity
            )
            return Envelope.from_bytes(request).open(Abort).cause
        return ""

    def _give_notice(self, attempt: Attempt) -> None:
        """Tell the coordinator that this run is of an earlier data cut, in this study's folder."""
        store, run = self._store, self._store.turn_to(attempt)
        self.say(
            f"  That run used other rows than are approved now, so a new run is needed. {NEW_CUT}."
        )
        is_only_study = len(self.folder.approvals.current()) == 1
        if not (self.requests or run.mailbox == store.mailbox or is_only_study):
            self.say("  To tell the coordinator, take a step in a folder with this study's files.")
        elif not (run.notice and self._is_posted(attempt, run.notice)):
            self.say("  What will leave: a notice of the new approval, with its time.")
            if not self.dry_run:
                cover = Cover(attempt.binding, _NOTICE, partial(self._wrap, attempt, _NOTICE))
                self._post(self._runner.notice(cover, run.notice, lambda n: store.update(notice=n)))

    def _has_signed(self, attempt: Attempt) -> bool:
        lines = self.folder.ledger.of_run(attempt.binding.run)
        return any(entry.what == Receipt.kind for entry in lines)

    def _is_due(self, attempt: Attempt, step: Step) -> bool:
        """Tell whether the folder has this request, and lacks its reply.

        So a reply is written again only beside its request, and never into another study's folder.
        """
        last = self._store.reply
        if (attempt, step.name) not in self.requests:
            return False
        if last is None:
            return not self._has_signed(attempt)
        if last.step == step.name:
            return not self._is_posted(attempt, last)
        return last.kind != Refusal.kind and step.number > STEPS[last.step].number

    def _answer(self, attempt: Attempt, step: Step) -> None:
        request = self.requests[attempt, step.name].open(self._coordinator, self.folder.identity)
        cover = Cover(attempt.binding, step.name, partial(self._wrap, attempt, step.name))
        try:
            received = self._runner.receive(request, cover)
        except Postponed as why:
            raise InputError(f"{self._name}: {why}") from None
        self.say(f"{self._name}, {self._preview(received, step)}")
        if self.dry_run:
            self.say("  Dry run: nothing was sent. If a check fails, a refusal leaves instead.")
            return
        answer = self._runner.answer(received)
        if answer.error:
            self.say("  The site refuses, so only the name of the rule leaves.")
        self._post(answer.reply)
        if answer.error:
            raise RunError(f"{self._name}: {self._site} refused: {cause_of(answer.error)}")

    def _preview(self, received: Received, asked: Step) -> str:
        left_out, last = received.binding.without, self._store.reply
        without = f", without {', '.join(left_out)}" if left_out else ""
        title = f"{asked.place.lower()} ({asked.name}){without}."
        if last and last.request == received.digest:
            title += "\n  Its last file is missing or damaged. The same bytes will leave."
        if not (received.step and received.agreement):
            return f"{title}\n  What will leave: a refusal.\n  To: the coordinator."
        leaving = received.step.leaving(
            received.agreement.study, received.agreement.role(self._site)
        )
        onward = ", who passes it on to the other sites" if received.step.relayed else ""
        return f"{title}\n  What will leave: {leaving}.\n  To: the coordinator{onward}."

    def _label(self, attempt: Attempt, step: str, kind: str) -> Label:
        return Label(attempt=attempt, step=step, kind=_KINDS.get(kind, "reply"), site=self._site)

    def _wrap(self, attempt: Attempt, step: str, reply: Envelope) -> tuple[str, bytes]:
        label, identity = self._label(attempt, step, reply.kind), self.folder.identity
        return label.file_name, write_letter(label, reply.to_bytes(), identity, self._coordinator)

    def _is_posted(self, attempt: Attempt, reply: Reply) -> bool:
        label = self._label(attempt, reply.step, reply.kind)
        return self.mailbox.holds(label, self.folder.card.public)

    def _post(self, reply: Reply) -> None:
        write_atomically(path := self.mailbox.path / reply.file, reply.content)
        self.say(f"  Wrote {path} ({len(reply.content):,} bytes), for the coordinator.")

    def _status(self, attempt: Attempt) -> str:
        run, waiting = self._store.turn_to(attempt), "waiting for the coordinator's next file."
        if self._has_signed(attempt):
            return "finished; this site has checked and signed the result."
        if run.reply and run.reply.kind == Refusal.kind:
            return "this site has left the run. Waiting for the coordinator to start another."
        if run.reply is None or run.state is None:
            return waiting
        if not self._role.is_source or run.reply.step == DECRYPT.name:
            return f"{waiting} It holds no key share."
        return f"{waiting} Its key share lasts until {readable(run.state.expires)}."
