"""The whole analysis with a plain sum: what `fit`, `veilsurv plan` and the experiments all run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_strategy.program import borrow_at_penalty
from site_app.cohort import Cohort
from site_app.estimation.site_models import SiteModels
from site_app.estimation.source import compare
from site_app.estimation.target import summarise_target
from site_app.models.learners import Estimators
from site_app.review.diagnostics import SiteDiagnostics
from site_app.review.findings import review
from study_protocol.base.records import Array
from study_protocol.inference.borrowing import source_terms, source_weights
from study_protocol.inference.briefing import Briefing
from study_protocol.inference.fusion import Fuser, fuse
from study_protocol.inference.results import Band, Estimates, Fusion
from study_protocol.inference.summaries import TargetSummary
from study_protocol.inference.terms import Discrepancy, Sums, term_count
from study_protocol.plan.study import Study
from veilsurv.comparators import compare_methods


@dataclass(frozen=True, repr=False)
class Pipeline:
    """The stages of one analysis in one process.

    Each stage is computed when it is first needed. The target's cohort comes first.
    """

    study: Study
    cohorts: Sequence[Cohort]
    estimators: Estimators | None = None
    models: Sequence[SiteModels] = ()  # if other analyses share them
    releases: int = 1  # among which `epsilon` is shared

    @cached_property
    def sites(self) -> list[SiteModels]:
        """Each site's models, the target's first."""
        return [*self.models] or [SiteModels(c, self.study, self.estimators) for c in self.cohorts]

    @cached_property
    def prepared(self) -> tuple[TargetSummary, Briefing]:
        """The target's summary and its briefing."""
        return summarise_target(self.sites[0])

    @cached_property
    def discrepancies(self) -> list[Discrepancy]:
        """How each source compares with the target."""
        briefing = self.prepared[1]
        return [compare(source, briefing, releases=self.releases) for source in self.sites[1:]]

    def total(self, study: Study) -> Array:
        """Add up the sources' terms in plain, as the encrypted sum would."""
        terms = (source_terms(study, source) for source in self.discrepancies)
        return sum(terms, np.zeros(term_count(study)))

    def fuser(self, variant: Study | None = None) -> Fuser:
        """Return single methods' estimates, without the rest of a result.

        A `variant` shares the fitted models, so it may differ only in how the summaries are fused.
        """
        study = variant or self.study
        return Fuser(study, self.prepared[0], Sums.read(study, self.total(study)))

    def fusion(self) -> tuple[Fusion, list[Array]]:
        """Compute the result, and each source's weights in it."""
        study, summary, sources = self.study, self.prepared[0], self.discrepancies
        if study.penalty is None:
            fusion = fuse(study, summary, self.total(study))
            return fusion, [source_weights(study, source, fusion) for source in sources]
        borrowing, weights = borrow_at_penalty(study, summary, sources, study.penalty)
        return fuse(study, summary, self.total(study), borrowing), list(weights)

    def comparators(self) -> tuple[dict[str, Estimates], dict[str, Band]]:
        """Compute the estimates and bands of the comparators that need pooled rows."""
        return compare_methods(self.sites[0], self.sites[1:])

    def diagnostics(self) -> list[SiteDiagnostics]:
        """Compute each site's diagnostics, the target's first."""
        # The target goes last, once the sources have freed what they kept for their reviews.
        sources = []
        for site in self.sites[1:]:
            sources.append(review(site, self.prepared[1], is_target=False))
            site.forget_briefing()
        return [review(self.sites[0], self.prepared[1], is_target=True), *sources]
