"""Carry the coordinator's messages as letters in a folder."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass

from fl_strategy.conduct import Progress
from fl_strategy.coordinator import Coordinator
from secure_agg import Identity
from study_protocol.base.errors import ProtocolError, VeilsurvError
from study_protocol.exchange.messages import Abort, NewApproval
from study_protocol.exchange.refusals import Cause
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.schedule import CONTRIBUTE
from study_protocol.exchange.wire import Attempt, Envelope
from veilsurv.mailbox.letters import (
    EARLIER_RUN,
    OTHER_STUDY,
    Label,
    Letter,
    Mailbox,
    Unusable,
    write_letter,
)


class Waiting(VeilsurvError):
    """The replies of a round are not all there yet."""


@dataclass
class FileTransport:
    """This carries one study's letters, and copies those that arrive in `shared` to `kept`.

    `awaited` has the sites whose replies to the last round are missing. Once it `is_closed`, as
    after the deadline, it asks for nothing but signatures.
    """

    agreement: Agreement
    identity: Identity
    kept: Mailbox
    shared: Mailbox
    say: Progress
    is_closed: bool = False
    awaited: tuple[str, ...] = ()

    def take_in(self, attempt: Attempt | None) -> list[str]:
        """Keep each new letter of `attempt`, and list the sources that have contributed to it.

        Of two replies to one request, the first counts.
        """
        cards, ours = (
            self.agreement.cards,
            (self.agreement.study_digest, self.agreement.roster_digest),
        )
        for letter in self.shared.letters():
            label = letter.label
            try:
                if (label.attempt.study, label.attempt.roster) != ours:
                    raise Unusable(OTHER_STUDY)
                if label.attempt != attempt or label.site not in cards:
                    raise Unusable(EARLIER_RUN)
                if label.kind == "request":
                    continue
                self._open(letter)
                if not self.kept.holds(label, cards[label.site].public):
                    self.kept.post(label, letter.path.read_bytes())
                elif letter.path.name != label.file_name:
                    raise Unusable("a copy of a reply that has arrived")
            except Unusable as why:
                self.shared.pass_over(letter.path, why)
        return [s for s in cards if attempt and self._find(attempt, CONTRIBUTE.name, s, "reply")]

    def newer_approvals(self, attempt: Attempt) -> dict[str, str]:
        """Say when each site of `attempt` approved other rows than it used there, if it has."""
        approvals = {}
        for site in self.agreement.leaving_out(attempt.without).sites:
            if letter := self._find(attempt, "approval", site, "notice"):
                with suppress(ProtocolError):
                    notice = Envelope.from_bytes(self._open(letter)).open(NewApproval)
                    approvals[site] = notice.approved
        return approvals

    def take_up(self, attempt: Attempt, published: bytes = b"") -> Coordinator:
        """Make `attempt` the run whose messages are carried, and return it at its beginning."""
        self._attempt, self._round_ended = attempt, attempt.started
        agreement = self.agreement.leaving_out(attempt.without)
        return Coordinator(agreement, attempt.binding.run, published)

    def exchange(self, coordinator: Coordinator) -> None:
        """Absorb the round's replies, or write the requests that lack one and raise `Waiting`."""
        step, replies, arrivals = coordinator.step, {}, [self._round_ended]
        for site in coordinator.requests:
            # A reply outranks a refusal, which a restored site may send after it.
            if letter := self._find(self._attempt, step.name, site, "reply", "refusal"):
                replies[site] = self._open(letter)
                arrivals.append(letter.path.stat().st_mtime)
                if letter.label.kind == "refusal" and step.needs_every_reply:
                    coordinator.read(site, replies[site])  # raises, without awaiting the others
        self.awaited = awaited = tuple(site for site in coordinator.requests if site not in replies)
        if awaited:
            for site in () if self.is_closed and step.needs_every_reply else awaited:
                self._post(step.name, site, coordinator.requests)
            round_name = f"{step.place} ({step.name})"
            self.say(f"{round_name}: waiting for {', '.join(awaited)}.")
            if step.needs_every_reply:
                raise Waiting
        coordinator.absorb(replies, max(arrivals) - self._round_ended)
        for site in awaited:  # its request may have been written only just now
            coordinator.unconfirmed[site] = f"The last round is still open for site {site!r}."
        self._round_ended = max(arrivals)

    def abort(self, requests: Mapping[str, bytes]) -> None:
        """Send nothing. A run by files outlasts its process, and ends only through `give_up`."""

    def give_up(self, attempt: Attempt, cause: Cause, left_out: Collection[str] = ()) -> None:
        """Tell each site of `attempt` to forget it and why, or that the next run is without it."""
        run = self.take_up(attempt)
        for site in run.agreement.sites:
            self._post(
                Abort.kind, site, run.abort_requests("left_out" if site in left_out else cause)
            )

    def _open(self, letter: Letter) -> bytes:
        return letter.open(self.agreement.cards[letter.label.site].public, self.identity)

    def _find(self, attempt: Attempt, step: str, site: str, *kinds: str) -> Letter | None:
        """Return the site's kept letter of the first of `kinds` that has arrived."""
        for kind in kinds:
            label = Label(attempt=attempt, step=step, kind=kind, site=site)
            if self.kept.holds(label, self.agreement.cards[site].public):
                return Letter.at(self.kept.path / label.file_name)
        return None

    def _post(self, step: str, site: str, requests: Mapping[str, bytes]) -> None:
        label = Label(attempt=self._attempt, step=step, kind="request", site=site)
        if not self.shared.holds(label, self.identity.public):
            to = self.agreement.cards[site].public
            path = self.shared.post(label, write_letter(label, requests[site], self.identity, to))
            self.say(f"Wrote {path}, for {site}.")
