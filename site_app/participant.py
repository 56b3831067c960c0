"""A site's side of the protocol, free of any transport. It trusts nothing that it receives."""

from dataclasses import dataclass
from typing import Protocol

from secure_agg import Contributor, Identity, SecureAggError
from secure_agg.identity import SIGNATURE_BYTES, bind
from site_app.cohort import Cohort
from site_app.estimation.site_models import SiteModels
from site_app.estimation.source import compare
from site_app.estimation.target import summarise_target
from site_app.review.diagnostics import SiteDiagnostics
from site_app.review.findings import review
from study_protocol.base.errors import InputError, ProtocolError, VersionError
from study_protocol.base.records import Array, Record
from study_protocol.exchange import messages
from study_protocol.exchange.messages import BRIEFING
from study_protocol.exchange.refusals import Code, Refused
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.wire import RUN_BYTES, Binding, Envelope, pack, unpack
from study_protocol.inference.summaries import Briefing, Fusion
from study_protocol.inference.terms import Discrepancy, source_terms

_UNBOUND = Binding(run=bytes(RUN_BYTES), study="0" * 64, roster="0" * 64)
_CODES: dict[type[Exception], Code] = {
    VersionError: "version",
    ProtocolError: "malformed",
    SecureAggError: "verification",
    InputError: "data",
}


@dataclass(frozen=True)
class SiteOutcome:
    """What a site keeps of a finished run. The target has no `weights`."""

    agreement: Agreement
    fusion: Fusion
    weights: Array | None
    diagnostics: SiteDiagnostics


class Custodian(Protocol):
    """Whoever holds a site's data and rules. The first four methods may raise `Refused`."""

    def agreement(self, binding: Binding) -> Agreement:
        """The approved study and roster behind `binding`."""

    def admit(self, binding: Binding) -> None:
        """Agree to start this run."""

    def cohort(self) -> Cohort:
        """The rows for the admitted run."""

    def release(self, reply: Envelope, briefing_digest: str) -> None:
        """Account for a reply before it leaves."""

    def keep(self, outcome: SiteOutcome) -> None:
        """The run has finished."""

    def fail(self, error: Exception) -> None:
        """The run has failed; `error` is for the site's eyes only."""


class RunState(Record):
    """What a site remembers between rounds. `secrets` is its key share: never write it out."""

    binding: Binding
    expects: str
    secrets: bytes = b""
    discrepancy: Discrepancy | None = None
    diagnostics: SiteDiagnostics | None = None

    def __repr_args__(self) -> list[tuple[str, str]]:
        return [("expects", self.expects)]


class Participant:
    def __init__(self, name: str, identity: Identity, custodian: Custodian) -> None:
        self.name, self._identity, self._custodian = name, identity, custodian
        self.state: RunState | None = None

    def handle(self, unverified: bytes) -> bytes:
        """Answer a request. Any fault ends the run, erases its key and sends only a fixed code."""
        state, self.state, binding = self.state, None, _UNBOUND
        try:
            request = Envelope.from_bytes(unverified)
            binding = request.binding
            body, state, briefing_digest = self._answer(request, state)
            reply = Envelope.around(body, binding, self.name, self._identity)
            encoded = reply.to_bytes()
            self._custodian.release(reply, briefing_digest)
        except Exception as error:
            self._custodian.fail(error)
            refusal = messages.Refusal(code=_code(error))
            return Envelope.around(refusal, binding, self.name, self._identity).to_bytes()
        self.state = state
        return encoded

    def _answer(
        self, request: Envelope, state: RunState | None
    ) -> tuple[messages.Body, RunState | None, str]:
        if request.kind == messages.Abort.kind:
            raise Refused("order", "the coordinator gave the run up; ask it why")
        agreement = self._custodian.agreement(request.binding)
        if request.site != self.name or agreement.cards[self.name].public != self._identity.public:
            raise Refused("verification", "the request is for another site or another key")
        if request.kind == messages.Prepare.kind:
            request.open(messages.Prepare)
            self._custodian.admit(request.binding)
            prepare = self._summarise if self.name == agreement.target else self._offer_key
            return *prepare(agreement, request.binding), ""
        if state is None or (state.binding, state.expects) != (request.binding, request.kind):
            raise Refused("order")
        if request.kind == messages.Contribute.kind:
            return self._contribute(agreement, state, request.open(messages.Contribute))
        if request.kind == messages.Decrypt.kind:
            contributor = self._contributor(agreement, state.binding).resume(state.secrets)
            share = contributor.decrypt(request.open(messages.Decrypt).request)
            state = state.model_copy(update={"expects": messages.Publish.kind, "secrets": b""})
            return messages.Share(data=share), state, ""
        return self._keep(agreement, state, request.open(messages.Publish).fusion), None, ""

    def _contributor(self, agreement: Agreement, binding: Binding) -> Contributor:
        return Contributor(agreement.session(binding.digest), self.name, self._identity)

    def _summarise(self, agreement: Agreement, binding: Binding) -> tuple[messages.Body, RunState]:
        site = SiteModels(self._custodian.cohort(), agreement.study)
        summary, briefing = summarise_target(site)
        packed = pack(briefing)
        signed = self._identity.sign(BRIEFING, binding.digest, packed) + packed
        sealed = {
            source: agreement.cards[source].public.seal(signed, bind(BRIEFING, binding.digest))
            for source in agreement.sources
        }
        diagnostics = review(site, briefing, is_target=True)
        state = RunState(binding=binding, expects=messages.Publish.kind, diagnostics=diagnostics)
        return messages.TargetPrepared(summary=summary, briefings=sealed), state

    def _offer_key(self, agreement: Agreement, binding: Binding) -> tuple[messages.Body, RunState]:
        contributor = self._contributor(agreement, binding)
        offer = messages.KeyOffer(data=contributor.offer_key())
        expects = messages.Contribute.kind
        return offer, RunState(binding=binding, expects=expects, secrets=contributor.suspend())

    def _contribute(
        self, agreement: Agreement, state: RunState, request: messages.Contribute
    ) -> tuple[messages.Body, RunState, str]:
        study, run = agreement.study, state.binding.digest
        signed = self._identity.open(request.briefing, bind(BRIEFING, run))
        signature, packed = signed[:SIGNATURE_BYTES], signed[SIGNATURE_BYTES:]
        agreement.cards[agreement.target].public.verify(signature, BRIEFING, run, packed)
        briefing = unpack(packed, Briefing)
        briefing.check(study)
        site = SiteModels(self._custodian.cohort(), study)
        discrepancy, digest = compare(site, briefing), bind(packed)
        contributor = self._contributor(agreement, state.binding).resume(state.secrets)
        ciphertext = contributor.encrypt(request.key, source_terms(study, discrepancy), digest)
        state = RunState(
            binding=state.binding,
            expects=messages.Decrypt.kind,
            secrets=contributor.suspend(),
            discrepancy=discrepancy,
            diagnostics=review(site, briefing, is_target=False),
        )
        return messages.Ciphertext(data=ciphertext), state, digest.hex()

    def _keep(self, agreement: Agreement, state: RunState, fusion: Fusion) -> messages.Body:
        study, weights = agreement.study, None
        fusion.check(study)
        if state.discrepancy is not None:
            weights = state.discrepancy.weights(study, fusion)
        assert state.diagnostics is not None
        self._custodian.keep(SiteOutcome(agreement, fusion, weights, state.diagnostics))
        return messages.Receipt(weights=weights if study.publish_weights else None)


def _code(error: Exception) -> Code:
    if isinstance(error, Refused):
        return error.code
    return next((code for kind, code in _CODES.items() if isinstance(error, kind)), "internal")
