"""Answer the coordinator's requests at a deployed site, whether they came online or as files.

`receive` checks who asks and says what would leave. `answer` then takes the step as a transaction:
it stores the reply with the new state, writes the ledger's line, and only then hands the reply
over. If it is interrupted, the same request finds the stored reply and goes on from there.
"""

import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from secure_agg import self_test
from secure_agg.identity import bind
from site_app.custody.deadlines import overdue
from site_app.custody.folder import SiteFolder
from site_app.custody.pending import PendingResult
from site_app.custody.state import Reply, Store
from site_app.custody.steward import Steward
from site_app.participant import UNBOUND, Participant, RunState, refusal_code
from study_protocol.base.errors import InputError, VeilsurvError
from study_protocol.base.waiting import polling
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.messages import NewApproval
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.schedule import PUBLISH, Step
from study_protocol.exchange.wire import MAX_REQUEST_BYTES, Binding, Envelope

WAIT_SECONDS = 60.0  # for which a site that is online keeps a request waiting


@dataclass(frozen=True)
class Cover:
    """The file that a request came in. Its label names the run and the step, and `wrap` gives the
    name and the content of the file in which a reply leaves."""

    binding: Binding
    step: str
    wrap: Callable[[Envelope], tuple[str, bytes]]


@dataclass(frozen=True)
class Received:
    """A request that has been checked. If there is no `fault`, the reply of `step` will leave."""

    digest: str
    binding: Binding
    cover: Cover | None
    request: Envelope | None = None
    agreement: Agreement | None = None
    step: Step | None = None
    state: RunState | None = None
    fault: Exception | None = None


@dataclass(frozen=True)
class Answer:
    """A reply that may leave. `error` is why it is a refusal, for the steward's eyes only."""

    reply: Reply
    error: Exception | None = None
    is_repeat: bool = False
    result: PendingResult | None = None  # after the last step


class Postponed(InputError):
    """The site's own files need mending. Nothing has changed, and the request can wait."""

    def __init__(self, received: Received) -> None:
        super().__init__(f"nothing was sent, and the run waits: {received.fault}")
        self.received = received


class Runner:
    """A runner answers one coordinator's requests at one site.

    `may_ask` tells whether an invitation came from that coordinator.
    """

    def __init__(
        self, folder: SiteFolder, store: Store, may_ask: Callable[[Invitation], bool]
    ) -> None:
        self_test()
        self._folder, self._store, self._may_ask = folder, store, may_ask
        self._steward = Steward(folder)
        self._participant = Participant(folder.card.name, folder.identity, self._steward)

    def receive(self, unverified: bytes, cover: Cover | None = None) -> Received:
        """Check a request, and change nothing. Raises `Postponed` if it cannot be answered yet.

        The rows are compared with the approval before anything in the request is used, so
        waiting answers no question about them.
        """
        label = (cover.binding.digest, cover.step.encode()) if cover else ()
        found = Received(bind(unverified, *label).hex(), cover.binding if cover else UNBOUND, cover)
        try:
            request = Envelope.from_bytes(unverified, MAX_REQUEST_BYTES)
            if cover and (cover.binding, cover.step) != (request.binding, request.kind):
                raise Refused("verification", "a file's label differs from the request inside it")
            found = replace(found, binding=request.binding)
            agreement, step = self._participant.authorise(request)
            approval = self._folder.approvals.require(found.binding.study)
            if not self._may_ask(approval.invitation):
                raise Refused("not_approved")
            if step is not PUBLISH:  # by then the result exists, and signing it needs no row
                if late := overdue(approval):
                    raise Refused("deadline", late)
                self._steward.check_rows(found.binding)
            last = self._store.reply
            state = self._store.state() if last and self._is_recorded(last) else None
            return replace(found, request=request, agreement=agreement, step=step, state=state)
        except Exception as error:
            found = replace(found, fault=error)
            if isinstance(error, OSError) or refusal_code(error) in ("data", "changed_data"):
                raise Postponed(found) from None
            return found

    def answer(self, received: Received) -> Answer:
        """Take the step, or refuse it. After an `OSError` the same request can be answered."""
        last = self._store.reply
        is_repeat = last is not None and last.request == received.digest
        try:
            if last and is_repeat and last.code:
                return self._refuse(received, Refused(last.code), last)
            if received.fault:
                raise received.fault
            reply = last if last and is_repeat else self._take_step(received)
            if not (is_repeat and self._is_recorded(reply)):
                state = self._store.state()
                self._steward.record(received.binding, reply, state)
        except OSError:
            raise
        except Exception as error:
            return self._refuse(received, error)
        result = self._steward.result if received.step is PUBLISH else None
        return Answer(reply, is_repeat=is_repeat, result=result)

    def answer_online(
        self, unverified: bytes, tell: Callable[[str], None], seconds: float = WAIT_SECONDS
    ) -> Answer:
        """Answer a coordinator that is connected and waiting.

        The steward gets `seconds` to mend a problem with the site's own files. After that the site
        refuses, because such a coordinator cannot wait for days.
        """
        for attempt, _ in enumerate(polling(seconds, every=2)):
            try:
                return self.answer(received := self.receive(unverified))
            except Postponed as postponed:
                received = postponed.received
            except OSError as error:
                received = replace(received, fault=error)
            if not attempt:
                tell(f"Nothing was sent, and the run waits for {seconds:g} s: {received.fault}")
        assert received.fault is not None
        with suppress(InputError, OSError):  # a ledger that is broken is what the site refuses for
            return self._refuse(received, received.fault)
        return Answer(self._refusal(received, received.fault), received.fault)

    def notice(self, cover: Cover, stored: Reply | None, store: Callable[[Reply], None]) -> Reply:
        """Return the notice that other rows were approved after the run of `cover`.

        The notice is made only once: `store` keeps it, and `stored` is what was kept earlier. It is
        in the ledger, and may leave, when this returns.
        """
        if (notice := stored) is None:
            body = NewApproval(
                approved=self._folder.approvals.require(cover.binding.study).entry.time
            )
            envelope = Envelope.around(
                body, cover.binding, self._folder.card.name, self._folder.identity
            )
            store(notice := _wrapped(envelope, Received("", cover.binding, cover)))
        if not self._is_recorded(notice):
            self._steward.record(cover.binding, notice, None)
        return notice

    def _take_step(self, received: Received) -> Reply:
        assert received.request is not None
        envelope, state = self._participant.answer(received.request, received.state)
        self._store.save(reply := _wrapped(envelope, received), state)
        return reply

    def _refusal(self, received: Received, error: Exception) -> Reply:
        reply = _wrapped(self._participant.refusal(received.binding, error), received)
        return reply.model_copy(update={"code": refusal_code(error)})

    def _refuse(self, received: Received, error: Exception, stored: Reply | None = None) -> Answer:
        """End the run, and erase its key share."""
        if (reply := stored) is None:
            self._store.save(reply := self._refusal(received, error), None)
        if not (stored and self._is_recorded(stored)):
            self._steward.record(received.binding, reply, None)
        return Answer(reply, error, is_repeat=stored is not None)

    def _is_recorded(self, reply: Reply) -> bool:
        digest = reply.sha256
        return any(entry.sha256 == digest for entry in self._folder.ledger.entries())


def pending_results(folder: SiteFolder) -> Iterator[PendingResult]:
    """List the results that the site has signed, and whose reports are still to be written."""
    return PendingResult.left_in(folder.path, Steward(folder))


def cause_of(error: Exception) -> str:
    """Say why the site refused. The text may quote cells, so only its steward may see it."""
    known = isinstance(error, VeilsurvError | OSError)
    return str(error) if known else "".join(traceback.format_exception(error))


def _wrapped(envelope: Envelope, received: Received) -> Reply:
    cover, asked = received.cover, received.request
    file, content = cover.wrap(envelope) if cover else ("", envelope.to_bytes())
    step = cover.step if cover else asked.kind if asked else ""
    return Reply(request=received.digest, step=step, kind=envelope.kind, file=file, content=content)
