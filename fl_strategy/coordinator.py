"""The coordinator's side of the protocol, free of any transport."""

import os
from collections.abc import Callable, Mapping
from typing import TypeVar

from secure_agg import Aggregator, SecureAggError, self_test
from study_protocol.base.errors import ProtocolError, RunError
from study_protocol.base.records import Array
from study_protocol.exchange import messages
from study_protocol.exchange.refusals import reason
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.wire import RUN_BYTES, Binding, Envelope, Expected
from study_protocol.inference.fusion import fuse
from study_protocol.inference.summaries import Fusion, require_shapes
from study_protocol.plan.quantities import Quantities

Total = TypeVar("Total")


class Coordinator:
    """One run. `requests` holds the next round's message for each site that takes part in it."""

    fusion: Fusion

    def __init__(self, agreement: Agreement) -> None:
        self_test()
        self.agreement = agreement
        self.binding = Binding(
            run=os.urandom(RUN_BYTES), study=agreement.study_digest, roster=agreement.roster_digest
        )
        self.weights: dict[str, Array] = {}
        self._aggregator = Aggregator(agreement.session(self.binding.digest))
        self._steps = iter([self._add_keys, self._add_ciphertexts, self._fuse, self._receipts])
        self.requests = self._to(dict.fromkeys(agreement.sites, messages.Prepare()))

    def _to(self, bodies: Mapping[str, messages.Body]) -> dict[str, bytes]:
        return {
            site: Envelope.around(body, self.binding, site).to_bytes()
            for site, body in bodies.items()
        }

    def abort_requests(self) -> dict[str, bytes]:
        """Messages that tell each site to forget this run."""
        return self._to(dict.fromkeys(self.agreement.sites, messages.Abort()))

    def absorb(self, unverified: Mapping[str, bytes]) -> None:
        """Take one round's replies by site. Raises `RunError` naming each site at fault."""
        replies, problems = {}, []
        for site in self.requests:
            try:
                replies[site] = self._verified(site, unverified.get(site, b""))
            except RunError as error:
                problems.append(str(error))
            except ProtocolError as error:
                problems.append(f"The reply of site {site!r} was rejected: {error}.")
        if problems:
            raise RunError("\n".join(problems))
        self.requests = self._to(next(self._steps)(replies))

    def _verified(self, site: str, unverified: bytes) -> Envelope:
        envelope = Envelope.from_bytes(unverified)
        envelope.verify(self.agreement.cards[site].public)
        if envelope.kind == messages.Refusal.kind:
            raise RunError(
                f"Site {site!r} refused: {reason(envelope.open(messages.Refusal).code)}."
            )
        if envelope.binding != self.binding or envelope.site != site:
            raise ProtocolError("it belongs to another run")
        return envelope

    @staticmethod
    def _open(
        reply: Envelope, expected: type[Expected], check: Callable[[Expected], None] | None = None
    ) -> Expected:
        try:
            body = reply.open(expected)
            if check:
                check(body)
        except ProtocolError as error:
            raise RunError(f"The reply of site {reply.site!r} was rejected: {error}.") from None
        return body

    def _aggregate(
        self,
        step: Callable[[Mapping[str, bytes]], Total],
        replies: Mapping[str, Envelope],
        expected: type[messages.KeyOffer | messages.Ciphertext | messages.Share],
    ) -> Total:
        sources = self.agreement.sources
        try:
            return step({site: self._open(replies[site], expected).data for site in sources})
        except SecureAggError as error:
            raise RunError(f"The encrypted sum failed: {error}.") from None

    def _add_keys(self, replies: Mapping[str, Envelope]) -> Mapping[str, messages.Body]:
        agreement = self.agreement

        def check(prepared: messages.TargetPrepared) -> None:
            prepared.summary.check(agreement.study)
            if sorted(prepared.briefings) != agreement.sources:
                raise ProtocolError("it does not hold one briefing for each source")

        prepared = self._open(replies[agreement.target], messages.TargetPrepared, check)
        self._summary = prepared.summary
        key = self._aggregate(self._aggregator.collective_key, replies, messages.KeyOffer)
        return {s: messages.Contribute(key=key, briefing=b) for s, b in prepared.briefings.items()}

    def _add_ciphertexts(self, replies: Mapping[str, Envelope]) -> Mapping[str, messages.Body]:
        request = self._aggregate(self._aggregator.add, replies, messages.Ciphertext)
        return dict.fromkeys(self.agreement.sources, messages.Decrypt(request=request))

    def _fuse(self, replies: Mapping[str, Envelope]) -> Mapping[str, messages.Body]:
        total = self._aggregate(self._aggregator.finish, replies, messages.Share)
        self.fusion = fuse(self.agreement.study, self._summary, total)
        return dict.fromkeys(self.agreement.sites, messages.Publish(fusion=self.fusion))

    def _receipts(self, replies: Mapping[str, Envelope]) -> Mapping[str, messages.Body]:
        study = self.agreement.study

        def check(receipt: messages.Receipt) -> None:
            if receipt.weights is None:
                raise ProtocolError("it lacks the weights that the study publishes")
            require_shapes((receipt.weights, (len(Quantities.of(study)),)))

        for site, reply in replies.items():
            publishes = study.publish_weights and site != self.agreement.target
            receipt = self._open(reply, messages.Receipt, check if publishes else None)
            if publishes and receipt.weights is not None:
                self.weights[site] = receipt.weights
        return {}
