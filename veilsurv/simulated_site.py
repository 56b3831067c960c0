"""Sites whose rows are all on this machine, and the result that they give together."""

from collections.abc import Callable, Mapping, Sequence

from fl_strategy.server_app import Outcome
from secure_agg import Identity
from site_app.cohort import Cohort
from site_app.estimation.site_models import SiteModels
from site_app.participant import SiteOutcome
from site_app.review.diagnostics import SiteDiagnostics
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.roster import Agreement, Card
from study_protocol.exchange.wire import Binding, Envelope
from study_protocol.plan.study import Study
from veilsurv.comparators import compare_methods
from veilsurv.federation import Federation
from veilsurv.result import Result
from veilsurv.run_record import Mode, RunRecord


def agree(study: Study, identities: Mapping[str, Identity]) -> Agreement:
    cards = (Card(name=name, identity=key.public.data.hex()) for name, key in identities.items())
    return Agreement(study, tuple(cards))


class SimulatedCustodian:
    """It answers its one study without a policy or a ledger, since its user holds every file."""

    def __init__(
        self, agreement: Agreement, cohort: Cohort, keep: Callable[[SiteOutcome], None]
    ) -> None:
        self._agreement, self._cohort, self._keep = agreement, cohort, keep
        self._runs: set[bytes] = set()
        self.errors: list[Exception] = []

    def agreement(self, binding: Binding) -> Agreement:
        ours = self._agreement
        if (binding.study, binding.roster) != (ours.study_digest, ours.roster_digest):
            raise Refused("not_approved")
        return ours

    def admit(self, binding: Binding) -> None:
        if binding.run in self._runs:
            raise Refused("replay")
        self._runs.add(binding.run)

    def cohort(self) -> Cohort:
        return self._cohort

    def release(self, reply: Envelope, briefing_digest: str) -> None:
        """Nothing leaves the machine, so there is nothing to account for."""

    def keep(self, outcome: SiteOutcome) -> None:
        self._keep(outcome)

    def fail(self, error: Exception) -> None:
        self.errors.append(error)


def simulated_result(
    federation: Federation, mode: Mode, outcome: Outcome, diagnostics: Sequence[SiteDiagnostics]
) -> Result:
    study, cohorts = federation.study, federation.cohorts
    names, warnings = [cohort.name for cohort in cohorts], federation.policy_warnings()
    run = RunRecord.of(study, mode, names, rounds=outcome.rounds, warnings=warnings)
    target, *sources = (SiteModels(cohort, study) for cohort in cohorts)
    weights = {name: outcome.weights[name] for name in names if name in outcome.weights}
    ordered = sorted(diagnostics, key=lambda found: names.index(found.site))
    return Result.assemble(run, outcome.fusion, weights, ordered, compare_methods(target, sources))
