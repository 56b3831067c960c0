"""Take a site's steps of the protocol, over any transport, trusting nothing that arrives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from secure_agg import Aggregator, Contributor, Identity, SecureAggError, Session
from secure_agg.identity import bind
from site_app.analyses import SiteAnalyses, check_disjoint
from site_app.contribution import Contribution
from site_app.custodian import Custodian, SiteOutcome
from site_app.estimation.target import summarise_target
from study_protocol.base.errors import InputError, ProtocolError, VersionError
from study_protocol.base.records import Record
from study_protocol.exchange import messages, schedule
from study_protocol.exchange.attestation import Attestation, sign_result
from study_protocol.exchange.messages import BRIEFING, Body
from study_protocol.exchange.refusals import Code, Refused, given_up
from study_protocol.exchange.relay import (
    Prepared,
    check_prepared,
    open_all,
    open_relayed,
    same_result,
)
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.schedule import Step, steps_of
from study_protocol.exchange.wire import RUN_BYTES, Binding, Envelope, pack, unpack
from study_protocol.inference.briefing import Briefing
from study_protocol.inference.results import Fusion

UNBOUND = Binding(run=bytes(RUN_BYTES), study="0" * 64, roster="0" * 64)  # of an unreadable request
_CODES: dict[type[Exception], Code] = {
    VersionError: "version",
    ProtocolError: "malformed",
    SecureAggError: "verification",
    InputError: "data",
}


class RunState(Record):
    """This is what a site remembers between rounds.

    `secrets` holds its key share, so it must never be stored unencrypted.
    """

    binding: Binding
    expects: str = ""
    prepared: Prepared | None = None
    briefings: dict[str, bytes] = Field(default_factory=dict)  # packed, by analysis
    contribution: Contribution | None = None
    secrets: bytes = b""
    encrypted_sum: bytes = b""

    def __repr_args__(self) -> list[tuple[str, str]]:
        return [("expects", self.expects)]

    @property
    def briefing_digest(self) -> str:
        """How the ledger names the run's briefings, with the analyses that they are for."""
        named = sorted(self.briefings.items())
        return bind(*(part for name, packed in named for part in (name.encode(), packed))).hex()

    def but(self, **changes: Any) -> "RunState":
        """Return a copy with these fields changed."""
        return self.model_copy(update=changes)


@dataclass(frozen=True)
class _Run:
    """One run at this site. Its models are fitted once, if the process lasts."""

    binding: Binding
    agreement: Agreement
    custodian: Custodian

    @cached_property
    def site(self) -> SiteAnalyses:
        return SiteAnalyses(self.custodian.cohort(self.binding))

    def session(self, prepared: Prepared | None = None) -> Session:
        plan = prepared.plan(self.agreement) if prepared else None
        return self.agreement.session(self.binding.digest, plan)

    def sealing(self, target: str) -> bytes:
        return bind(BRIEFING, self.binding.digest, target.encode())


Answer = tuple[Body, RunState]


class Participant:
    """A participant answers for one site, in one run at a time.

    A `RunState` is all that it needs between two requests.
    """

    def __init__(self, name: str, identity: Identity, custodian: Custodian) -> None:
        self.name, self._identity, self._custodian = name, identity, custodian
        self._run: _Run | None = None
        self._handlers: dict[Step, Callable[[_Run, RunState, Any], Answer]] = {
            schedule.PREPARE: self._summarise,
            schedule.OFFER: self._offer,
            schedule.CONTRIBUTE: self._encrypt,
            schedule.DECRYPT: self._decrypt,
            schedule.PUBLISH: self._confirm,
        }

    def authorise(self, request: Envelope) -> tuple[Agreement, Step]:
        """Return the agreement and the step of a request, if this site may be asked for it."""
        if request.kind == messages.Abort.kind:
            raise Refused("aborted", given_up(request.open(messages.Abort).cause))
        agreement = self._custodian.agreement(request.binding)
        ours = self.name in agreement.sites and agreement.cards[self.name].public
        if request.site != self.name or ours != self._identity.public:
            raise Refused("verification", "the request is for another site or another key")
        asked = schedule.STEPS.get(request.kind)
        if (step := asked and asked.taken_by(agreement.role(self.name))) is None:
            raise Refused("order")
        return agreement, step

    def answer(self, request: Envelope, state: RunState | None) -> tuple[Envelope, RunState | None]:
        """Return the signed reply and the state for the next request. An exception ends the run."""
        (agreement, step), binding = self.authorise(request), request.binding
        steps = steps_of(agreement.role(self.name))
        if step is steps[0]:
            state, self._run = RunState(binding=binding), None
        elif state is None or (state.binding, state.expects) != (binding, request.kind):
            raise Refused("order")
        if self._run is None or self._run.binding != binding:
            self._run = _Run(binding, agreement, self._custodian)
        body, state = self._handlers[step](self._run, state, request.open(step.request))
        reply = Envelope.around(body, binding, self.name, self._identity)
        if later := steps[steps.index(step) + 1 :]:
            return reply, state.but(expects=later[0].name)
        self._run = None
        return reply, None

    def refusal(self, binding: Binding, error: Exception) -> Envelope:
        """Make the reply that ends a run. It holds a fixed code, and none of the error's text."""
        self._run = None
        body = messages.Refusal(code=refusal_code(error))
        return Envelope.around(body, binding, self.name, self._identity)

    def _contributor(self, run: _Run, state: RunState) -> Contributor:
        return Contributor(run.session(state.prepared), self.name, self._identity)

    def _offer(self, run: _Run, state: RunState, request: messages.Prepare) -> Answer:
        """Check all that needs no briefing, and offer a share of the key as the sign of that."""
        self._custodian.admit(run.binding)
        contributor = self._contributor(run, state)
        offer = messages.KeyOffer(data=contributor.offer_key())
        return offer, state.but(secrets=contributor.suspend())

    def _summarise(self, run: _Run, state: RunState, request: messages.Prepare) -> Answer:
        """Summarise the rows for each analysis that has this site as its target."""
        agreement, key = run.agreement, b""
        if self.name in agreement.contributors:
            offer, state = self._offer(run, state, request)
            assert isinstance(offer, messages.KeyOffer)
            key = offer.data
        else:
            self._custodian.admit(run.binding)
        categories = run.site.categories(agreement.study) if self.name == agreement.target else {}
        plan = agreement.plan(categories)
        skipped = run.site.unsupported(plan)
        skipped |= self._custodian.skips(run.binding, plan.skipping(skipped), run.site)
        summaries, packed = {}, {}
        for name, analysis in plan.skipping(skipped).running.items():
            if analysis.target == self.name:
                summaries[name], briefing = summarise_target(run.site.models(analysis))
                packed[name] = pack(briefing)
        bundle, others = pack(messages.Briefings(by_analysis=packed)), agreement.contributors
        prepared = messages.TargetPrepared(
            summaries=summaries,
            skipped=skipped,
            categories=categories,
            briefings={
                site: agreement.cards[site].public.seal(bundle, run.sealing(self.name))
                for site in others
                if site != self.name
            },
            data=key,
        )
        return prepared, state.but(prepared=Prepared.of([prepared]), briefings=packed)

    def _encrypt(self, run: _Run, state: RunState, request: messages.Contribute) -> Answer:
        """Check the briefings, compare the rows with them, and encrypt the terms.

        The briefings are checked and recorded before the rows are touched, so that a refusal cannot
        answer a question about them unseen. The masks cancel only if every source saw the same.
        """
        binding, custodian = run.binding, self._custodian
        state = self._briefed(run, state, request.prepared)
        assert state.prepared is not None
        plan = state.prepared.plan(run.agreement)
        check_disjoint(plan)
        asked = () if plan.study.survey else plan.running
        briefings = {name: unpack(state.briefings[name], Briefing) for name in asked}
        for name, briefing in briefings.items():
            briefing.check(plan.running[name].study)
        custodian.accept(binding, state.briefing_digest)
        found = custodian.contribution(
            binding,
            lambda: Contribution.of(
                run.site, plan, briefings, custodian.guards(binding, plan, run.site)
            ),
        )
        seen = bind(state.briefing_digest.encode(), pack(state.prepared))
        spoilt = np.flatnonzero(plan.unreadable(found.blocked)).tolist()
        contributor = self._contributor(run, state).resume(state.secrets)
        ciphertext = contributor.encrypt(request.key, found.terms(plan), seen, spoilt)
        state = state.but(contribution=found, secrets=contributor.suspend())
        return messages.Ciphertext(data=ciphertext), state

    def _briefed(self, run: _Run, state: RunState, unverified: Mapping[str, bytes]) -> RunState:
        """Check the targets' replies, and return the state with their summaries and briefings."""
        agreement, replies, packed = run.agreement, [], dict(state.briefings)
        if sorted(unverified) != sorted(agreement.targets):
            raise Refused("verification", "the relayed messages are not one from each target")
        for target in agreement.targets:
            reply = open_relayed(
                agreement, run.binding, target, unverified[target], messages.TargetPrepared
            )
            check_prepared(agreement, target, reply)
            replies.append(reply)
            if target != self.name:
                bundle = self._identity.open(reply.briefings[self.name], run.sealing(target))
                theirs = unpack(bundle, messages.Briefings).by_analysis
                if theirs.keys() != reply.summaries.keys():
                    raise ProtocolError("the briefings are not those of the target's analyses")
                packed |= theirs
            elif state.briefings.keys() != reply.summaries.keys():
                raise Refused("verification", "this site's own reply came back changed")
        return state.but(prepared=Prepared.of(replies), briefings=packed)

    def _decrypt(self, run: _Run, state: RunState, request: messages.Decrypt) -> Answer:
        """Add the ciphertexts here, and help to decrypt that sum and no other."""
        signed = open_all(run.agreement, run.binding, request.ciphertexts, messages.Ciphertext)
        aggregator = Aggregator(run.session(state.prepared))
        share = self._contributor(run, state).resume(state.secrets).decrypt(aggregator.add(signed))
        state = state.but(secrets=b"", encrypted_sum=aggregator.suspend())
        return messages.Share(data=share), state

    def _confirm(self, run: _Run, state: RunState, request: messages.Publish) -> Answer:
        """Recompute the result from the signed messages, and sign it if it is the published one."""
        agreement, binding, prepared = run.agreement, run.binding, state.prepared
        assert prepared is not None
        plan, aggregator = prepared.plan(agreement), Aggregator(run.session(prepared))
        if state.contribution is None:
            aggregator.add(open_all(agreement, binding, request.ciphertexts, messages.Ciphertext))
        else:
            aggregator.resume(state.encrypted_sum)
        total = aggregator.finish(open_all(agreement, binding, request.shares, messages.Share))
        published, own = unpack(request.result, Fusion), plan.fuse(prepared.summaries, total)
        if pack(published) != request.result or not same_result(published, own):
            raise Refused("wrong_result")
        plan.check(published)
        weights = state.contribution.weights(plan, own) if state.contribution else None
        kept = {self.name: sign_result(self._identity, binding, request.result, weights)}
        covered = {} if weights is None else {self.name: weights}
        signed = Attestation.of(agreement, binding, request.result, kept, covered)
        outcome = SiteOutcome(
            self.name,
            agreement,
            signed,
            weights,
            state.briefings,
            self._custodian,
            lambda: run.site,
        )
        self._custodian.keep(outcome)
        # A signature of unpublished weights stays here: it would let others test guesses at them.
        shown = weights if agreement.study.publish_weights else None
        signature = sign_result(self._identity, binding, request.result, shown)
        return messages.Receipt(signature=signature, weights=shown), state


def refusal_code(error: Exception) -> Code:
    """Return the code under which a site refuses after this error."""
    if isinstance(error, Refused):
        return error.code
    return next((code for kind, code in _CODES.items() if isinstance(error, kind)), "internal")
