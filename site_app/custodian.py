"""Define how the protocol's code reaches a site's rows and policy, and what it leaves there."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from site_app.analyses import SiteAnalyses
from site_app.cohort import Cohort
from site_app.contribution import Contribution, Guards
from site_app.review.diagnostics import SiteDiagnostics
from site_app.review.findings import review
from study_protocol.base.records import Array
from study_protocol.exchange.attestation import Attestation
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.wire import Binding, unpack
from study_protocol.inference.analysis_plan import AnalysisPlan
from study_protocol.inference.briefing import Briefing
from study_protocol.inference.results import Fusion, Skip

Comparison = Callable[[], Contribution]


@dataclass(frozen=True)
class SiteOutcome:
    """This is what a site keeps of a finished run. One that is no source has no `weights`."""

    site: str
    agreement: Agreement
    attestation: Attestation
    weights: Array | None
    briefings: Mapping[str, bytes]  # packed, by analysis
    custodian: "Custodian"
    analyses: Callable[[], SiteAnalyses]

    @property
    def fusion(self) -> Fusion:
        """Return the result that the site signed."""
        return unpack(self.attestation.result, Fusion)

    @cached_property
    def diagnostics(self) -> dict[str, SiteDiagnostics]:
        """Compute the site's diagnostics from its rows, for each analysis that it took part in.

        Ask for them only once the last reply has left, because the briefing can steer how long they
        take.
        """
        if self.agreement.study.survey:
            return {}
        site, fusion, found = self.analyses(), self.fusion, {}
        plan = self.agreement.plan(fusion.further.categories if fusion.further else {})
        plan = plan.as_in(fusion)
        guards = self.custodian.guards(self.attestation.binding, plan, site)
        for name, analysis in plan.running.items():
            if self.site in analysis.sites and name not in guards.withheld:
                briefing, is_target = (
                    unpack(self.briefings[name], Briefing),
                    self.site == analysis.target,
                )
                models = site.models(analysis)
                found[name] = review(models, briefing, is_target=is_target, floor=guards.floor)
        return found


class Custodian(Protocol):
    """A custodian holds a site's rows and applies its policy.

    Every method but `keep` may raise `Refused`.
    """

    def agreement(self, binding: Binding) -> Agreement:
        """Return the approved study and the sites of the run that `binding` names."""

    def admit(self, binding: Binding) -> None:
        """Agree to start this run."""

    def accept(self, binding: Binding, briefing: str) -> None:
        """Agree, at a source, to answer the briefings that have this digest."""

    def cohort(self, binding: Binding) -> Cohort:
        """Return the rows for a run that was admitted."""

    def skips(self, binding: Binding, plan: AnalysisPlan, site: SiteAnalyses) -> dict[str, Skip]:
        """Say which further analyses the site will not be the target of."""

    def guards(self, binding: Binding, plan: AnalysisPlan, site: SiteAnalyses) -> Guards:
        """Say what the site may add as a source."""

    def contribution(self, binding: Binding, compare: Comparison) -> Contribution:
        """Return what a source adds to the sum: the outcome of `compare`, new or stored earlier."""

    def keep(self, outcome: SiteOutcome) -> None:
        """Store the outcome of a finished run."""
