"""Sites whose rows are all on this machine, and the result that they give together."""

from collections.abc import Callable, Collection, Mapping, Sequence

from fl_strategy.conduct import Outcome
from secure_agg import Identity
from site_app.analyses import SiteAnalyses
from site_app.cohort import Cohort
from site_app.contribution import Contribution, Guards
from site_app.custodian import Comparison, SiteOutcome
from site_app.estimation.source import MIN_EFFECTIVE_SIZE
from site_app.participant import UNBOUND, Participant, RunState
from site_app.review.diagnostics import SiteDiagnostics
from study_protocol.base.errors import RunError
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.roster import Agreement, Card
from study_protocol.exchange.wire import MAX_REQUEST_BYTES, Binding, Envelope
from study_protocol.inference.analysis_plan import AnalysisPlan
from study_protocol.inference.results import Skip
from study_protocol.plan.study import Study
from veilsurv.comparators import compare_methods
from veilsurv.local.federation import Federation
from veilsurv.output.run_record import Mode, RunRecord
from veilsurv.results.result import Local, Result


def agree(study: Study, identities: Mapping[str, Identity]) -> Agreement:
    """Return the agreement of sites with these keys to run `study`."""
    cards = (Card(name=name, identity=key.public.data.hex()) for name, key in identities.items())
    return Agreement(study, tuple(cards))


class SimulatedCustodian:
    """The keeper of a simulated site's rows.

    It has no policy and no ledger, since its user holds every file.
    """

    def __init__(
        self,
        agreement: Agreement,
        cohort: Cohort,
        keep: Callable[[SiteOutcome], None],
        unfit: Collection[str] = (),
    ) -> None:
        self._unfit = unfit
        self._agreement, self._cohort, self._keep = agreement, cohort, keep
        self._runs: set[bytes] = set()
        self.errors: list[Exception] = []

    def agreement(self, binding: Binding) -> Agreement:
        """Return the site's one agreement, if the run is bound to it."""
        return self._agreement.bound_by(binding)

    def admit(self, binding: Binding) -> None:
        """Let a run start, unless it has been seen before."""
        if binding.run in self._runs:
            raise Refused("replay")
        self._runs.add(binding.run)

    def accept(self, binding: Binding, briefing: str) -> None:
        """Take any briefing."""

    def cohort(self, binding: Binding) -> Cohort:
        """Return the site's rows."""
        return self._cohort

    def skips(self, binding: Binding, plan: AnalysisPlan, site: SiteAnalyses) -> dict[str, Skip]:
        """Skip the site's analyses that `fit` would, which can also see the sources' rows."""
        own = (name for name, a in plan.running.items() if a.target == self._cohort.name)
        return {name: "data" for name in own if name in self._unfit}

    def guards(self, binding: Binding, plan: AnalysisPlan, site: SiteAnalyses) -> Guards:
        """Ask only for the least effective size that an arm needs to get any weight."""
        return Guards(MIN_EFFECTIVE_SIZE)

    def contribution(self, binding: Binding, compare: Comparison) -> Contribution:
        """Compare the site with the target, with no budget to account for."""
        return compare()

    def keep(self, outcome: SiteOutcome) -> None:
        """Hand the site's outcome to whoever runs the simulation."""
        self._keep(outcome)


class SimulatedSite:
    """A site without a folder. `state` is all that it keeps between two requests."""

    def __init__(self, name: str, identity: Identity, custodian: SimulatedCustodian) -> None:
        self._participant, self._errors = Participant(name, identity, custodian), custodian.errors
        self.state: RunState | None = None

    def handle(self, unverified: bytes) -> bytes:
        """Answer a request. Any fault ends the run, erases its key and sends only a fixed code."""
        state, self.state, binding = self.state, None, UNBOUND
        try:
            request = Envelope.from_bytes(unverified, MAX_REQUEST_BYTES)
            binding = request.binding
            reply, self.state = self._participant.answer(request, state)
        except Exception as error:
            self._errors.append(error)
            reply = self._participant.refusal(binding, error)
        return reply.to_bytes()


def simulated_result(
    federation: Federation,
    mode: Mode,
    outcome: Outcome,
    diagnostics: Sequence[Mapping[str, SiteDiagnostics]],
) -> Result:
    """Assemble the result of a simulated run, with the comparators and each site's diagnostics."""
    if outcome.unconfirmed:  # no network is to blame here
        raise RunError("\n".join(outcome.unconfirmed.values()))
    sites, local = federation.sites, federation.unfit()
    warnings = federation.policy_warnings()
    run = RunRecord.of(federation.study, mode, [*sites], rounds=outcome.rounds, warnings=warnings)
    if federation.study.survey:
        said = (*warnings, *federation.reading_notes())
        return Result.assemble(run, outcome.fusion, {}).annotated(warnings=said)
    for name, analysis in federation.plan.running.items():
        found = {own[name].site: own[name] for own in diagnostics if name in own}
        target, *sources = (sites[site].models(analysis) for site in analysis.sites)
        ordered = [found[site] for site in analysis.sites if site in found]
        local[name] = Local(ordered, compare_methods(target, sources))
    weights = {name: outcome.weights[name] for name in sites if name in outcome.weights}
    return Result.assemble(run, outcome.fusion, weights, local=local)
