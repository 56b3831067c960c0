"""The custodian of a deployed site: it enforces the folder's approvals, policy and ledger."""

import hashlib
from collections.abc import Callable

from site_app.cohort import Cohort
from site_app.custody.folder import SiteFolder
from site_app.participant import SiteOutcome
from study_protocol.exchange.messages import Ciphertext, TargetPrepared
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.wire import Binding, Envelope


class Steward:
    """`on_event` gets each released reply, then the run's outcome or the error that ended it."""

    _cohort: Cohort

    def __init__(
        self, folder: SiteFolder, on_event: Callable[[Envelope | SiteOutcome | Exception], None]
    ) -> None:
        self._folder, self._on_event = folder, on_event

    def agreement(self, binding: Binding) -> Agreement:
        if invitation := self._folder.approved(binding.study):
            agreement = invitation.agreement()
            if (agreement.study_digest, agreement.roster_digest) == (binding.study, binding.roster):
                return agreement
        raise Refused("not_approved")

    def admit(self, binding: Binding) -> None:
        folder, agreement = self._folder, self.agreement(binding)
        if any(entry.run == binding.run.hex() for entry in folder.ledger.entries()):
            raise Refused("replay")
        self._cohort = folder.read_data(agreement)
        for breach in folder.breaches(agreement, self._cohort):
            raise breach
        digest = self._cohort.digest()
        for answer in folder.ledger.answers_since_approval(binding.study):
            if answer.roster != binding.roster:
                raise Refused("not_approved")
            if answer.data != digest:
                raise Refused("changed_data")

    def cohort(self) -> Cohort:
        return self._cohort

    def release(self, reply: Envelope, briefing_digest: str) -> None:
        folder, binding = self._folder, reply.binding
        agreement = self.agreement(binding)
        study, is_sum = agreement.study, reply.kind == Ciphertext.kind
        if is_sum:
            earlier = folder.ledger.answers_since_approval(binding.study)
            if any(answer.briefing != briefing_digest for answer in earlier):
                raise Refused("changed_briefing")
            for breach in folder.policy.budget_breaches(study, folder.ledger.spent()):
                raise breach
        is_summary, message = reply.kind == TargetPrepared.kind, reply.to_bytes()
        folder.ledger.append(
            what=reply.kind,
            study=binding.study,
            roster=binding.roster,
            run=binding.run.hex(),
            to=("coordinator", *(agreement.sources if is_summary else ())),
            bytes=len(message),
            sha256=hashlib.sha256(message).hexdigest(),
            data=self._cohort.digest() if is_sum or is_summary else "",
            briefing=briefing_digest,
            epsilon=is_sum * (study.epsilon or 0),
            delta=is_sum * (study.delta or 0),
        )
        self._on_event(reply)

    def keep(self, outcome: SiteOutcome) -> None:
        self._on_event(outcome)

    def fail(self, error: Exception) -> None:
        self._on_event(error)
