"""Run the coordinator's side of the protocol, which needs no transport and holds no secret."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from secure_agg import Aggregator, SecureAggError, self_test
from study_protocol.base.errors import ProtocolError, RunError
from study_protocol.base.records import Array
from study_protocol.exchange import messages, schedule
from study_protocol.exchange.attestation import check_signature
from study_protocol.exchange.messages import Body, RoundRecord
from study_protocol.exchange.refusals import Cause, Code, reason
from study_protocol.exchange.relay import Prepared, check_prepared
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.schedule import SCHEDULE, Step
from study_protocol.exchange.wire import RUN_BYTES, Binding, Envelope, pack, unpack
from study_protocol.inference.arrays import require_shapes
from study_protocol.inference.results import Fusion

Total = TypeVar("Total")


class RoundFailed(RunError):
    """A round could not be completed. `codes` holds the code of each site that refused."""

    def __init__(self, cause: str, codes: Mapping[str, Code]) -> None:
        super().__init__(cause)
        self.codes = codes


class Requests(Mapping[str, bytes]):
    """This mapping makes each site's message only on demand, because they can be large.

    A body that several sites get is packed once.
    """

    def __init__(self, binding: Binding, bodies: Mapping[str, Body]) -> None:
        self._binding, self._bodies = binding, bodies
        self._packed: dict[int, bytes] = {}  # by the body's id
        self._sizes: dict[str, int] = {}

    def __getitem__(self, site: str) -> bytes:
        body = self._bodies[site]
        if id(body) not in self._packed:
            self._packed[id(body)] = pack(body)
        packed = self._packed[id(body)]
        message = Envelope(binding=self._binding, site=site, kind=body.kind, body=packed).to_bytes()
        self._sizes[site] = len(message)
        return message

    def __iter__(self) -> Iterator[str]:
        return iter(self._bodies)

    def __len__(self) -> int:
        return len(self._bodies)

    def total_bytes(self) -> int:
        """Add up the sizes of all the messages, and make none a second time for that."""
        return sum(self._sizes.get(site) or len(self[site]) for site in self)


@dataclass(frozen=True)
class _Reply:
    signed: bytes
    body: Any  # of the step's type of reply


class Coordinator:
    """A coordinator leads one run. `requests` holds the message for each site that `step` asks.

    Give `run` only to take up an earlier run again, by absorbing its replies anew, and
    `published` if it got as far as a result: computing that again could round it differently.
    """

    fusion: Fusion

    def __init__(
        self, agreement: Agreement, run: bytes | None = None, published: bytes = b""
    ) -> None:
        if run is None:  # a run that is taken up again is tested only if it gets as far as its sum
            self_test()
        self.result = published  # the fusion, as the sites sign it
        self.agreement, self.binding = agreement, agreement.binding(run or os.urandom(RUN_BYTES))
        self.rounds: list[RoundRecord] = []
        self.weights: dict[str, Array] = {}
        self.contributors: set[str] = set()  # the sources whose ciphertext has been read
        self.signatures: dict[str, bytes] = {}
        self.unconfirmed: dict[str, str] = {}  # why a site's signature is missing
        self.requests = Requests(self.binding, dict.fromkeys(agreement.sites, messages.Prepare()))
        self._round_started = time.monotonic()
        self._handlers: dict[Step, Callable[[Mapping[str, _Reply]], Mapping[str, Body]]] = {
            schedule.PREPARE: self._add_keys,
            schedule.CONTRIBUTE: self._add_ciphertexts,
            schedule.DECRYPT: self._fuse,
            schedule.PUBLISH: self._keep_receipts,
        }

    @property
    def finished(self) -> bool:
        """Tell whether every round has been completed."""
        return len(self.rounds) == len(SCHEDULE)

    @property
    def step(self) -> Step:
        """Return the step whose replies are awaited."""
        return SCHEDULE[len(self.rounds)]

    def abort_requests(self, cause: Cause = "") -> Requests:
        """Return the messages that tell each site to forget this run."""
        abort = messages.Abort(cause=cause)
        return Requests(self.binding, dict.fromkeys(self.agreement.sites, abort))

    def absorb(self, unverified: Mapping[str, bytes], seconds: float | None = None) -> None:
        """Take one round's replies by site. Raises `RunError` naming each site at fault.

        `seconds` is how long the round took, if it did not happen in this process.
        """
        step, replies, problems, codes = self.step, {}, {}, dict[str, Code]()
        for site in self.requests:
            if site not in unverified:
                problems[site] = f"Site {site!r} did not reply."
                continue
            try:
                replies[site] = _Reply(unverified[site], self.read(site, unverified[site]))
            except RoundFailed as error:
                problems[site] = str(error)
                codes |= error.codes
        if problems and step.needs_every_reply:
            raise RoundFailed("\n".join(problems.values()), codes)
        following = Requests(self.binding, self._handlers[step](replies))
        now = time.monotonic()
        record = RoundRecord(
            name=step.name,
            seconds=round(now - self._round_started if seconds is None else seconds, 3),
            bytes_sent=self.requests.total_bytes(),
            bytes_received=sum(len(reply.signed) for reply in replies.values()),
        )
        self.rounds.append(record)
        self.requests, self.unconfirmed, self._round_started = following, problems, now

    def read(self, site: str, unverified: bytes) -> Body:
        """Check and decode one site's reply to the present step, or raise `RoundFailed`."""
        try:
            envelope = Envelope.from_bytes(unverified)
            envelope.verify(self.agreement.cards[site].public)
            if envelope.kind == messages.Refusal.kind:
                code = envelope.open(messages.Refusal).code
                raise RoundFailed(f"Site {site!r} refused: {reason(code)}.", {site: code})
            if envelope.binding != self.binding or envelope.site != site:
                raise ProtocolError("it belongs to another run")
            body = envelope.open((self.step.taken_by(self.agreement.role(site)) or self.step).reply)
            if isinstance(body, messages.TargetPrepared):
                check_prepared(self.agreement, site, body)
            if isinstance(body, messages.Ciphertext):
                self.contributors.add(site)
            if isinstance(body, messages.Receipt):
                self._check_receipt(site, body)
        except ProtocolError as error:
            raise RoundFailed(f"The reply of site {site!r} was rejected: {error}.", {}) from None
        return body

    def _publishes(self, site: str) -> bool:
        return self.agreement.study.publish_weights and site in self.agreement.contributors

    def _check_receipt(self, site: str, receipt: messages.Receipt) -> None:
        signer, weights = self.agreement.cards[site].public, None
        if self._publishes(site):
            if (weights := receipt.weights) is None:
                raise ProtocolError("it lacks the weights that the study publishes")
            require_shapes((weights, (self._plan.weight_count,)))
        check_signature(signer, receipt.signature, self.binding, self.result, weights)

    def _add_keys(self, replies: Mapping[str, _Reply]) -> Mapping[str, Body]:
        agreement = self.agreement
        self._prepared = Prepared.of([replies[site].body for site in agreement.targets])
        self._plan = self._prepared.plan(agreement)
        self._aggregator = Aggregator(agreement.session(self.binding.digest, self._plan))
        offers = {site: replies[site] for site in agreement.contributors}
        request = messages.Contribute(
            key=_aggregate(self._aggregator.collective_key, offers),
            prepared={site: replies[site].signed for site in agreement.targets},
        )
        return dict.fromkeys(agreement.contributors, request)

    def _add_ciphertexts(self, replies: Mapping[str, _Reply]) -> Mapping[str, Body]:
        _aggregate(self._aggregator.add, replies)
        self._ciphertexts = {site: reply.signed for site, reply in replies.items()}
        return dict.fromkeys(replies, messages.Decrypt(ciphertexts=self._ciphertexts))

    def _fuse(self, replies: Mapping[str, _Reply]) -> Mapping[str, Body]:
        self_test()
        total = _aggregate(self._aggregator.finish, replies)
        if self.result:
            self.fusion = unpack(self.result, Fusion)
        else:
            self.fusion = self._plan.fuse(self._prepared.summaries, total)
            self.result = pack(self.fusion)
        shares = {site: reply.signed for site, reply in replies.items()}
        to_source = messages.Publish(result=self.result, shares=shares)
        to_target = to_source.model_copy(update={"ciphertexts": self._ciphertexts})
        return dict.fromkeys(self.agreement.targets[:1], to_target) | dict.fromkeys(
            replies, to_source
        )

    def _keep_receipts(self, replies: Mapping[str, _Reply]) -> Mapping[str, Body]:
        for site, reply in replies.items():
            self.signatures[site] = reply.body.signature
            if self._publishes(site):
                self.weights[site] = reply.body.weights
        return {}


def _aggregate(add: Callable[[Mapping[str, bytes]], Total], replies: Mapping[str, _Reply]) -> Total:
    try:
        return add({site: reply.body.data for site, reply in replies.items()})
    except SecureAggError as error:
        raise RunError(f"The encrypted sum failed: {error}.") from None
