"""`ccod`, `pool` and `ivw`: the doubly robust estimator on other sets of rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from site_app.cohort import stack
from site_app.estimation.estimate import Estimate, band_critical_values
from site_app.estimation.moments import Moments
from site_app.estimation.site_models import SiteModels
from study_protocol.base.records import Array
from study_protocol.plan.quantities import Quantities


@dataclass(frozen=True, repr=False)
class Pool:
    """All rows with their models; `site` numbers each row's site, the target being 0."""

    models: SiteModels
    site: Array

    @classmethod
    def of(cls, target: SiteModels, sources: Sequence[SiteModels]) -> Self:
        # Ordered by content, so that neither the sites' names nor their order matter.
        others = sorted((s.all_rows for s in sources), key=lambda c: (len(c), c.time.sum()))
        cohorts = [target.all_rows, *others]
        pooled = stack(cohorts)
        order = pooled.canonical_order()
        site = np.repeat(np.arange(len(cohorts)), [len(cohort) for cohort in cohorts])
        return cls(SiteModels(pooled.take(order), target.study, target.estimators), site[order])


def pooled_estimates(pool: Pool) -> tuple[Estimate, Estimate, Array]:
    """`ccod`, `pool`, and the critical values of the `ccod` bands.

    A row's `ccod` value is [1{target} S - q(X) U] / P(target), with q(X) = P(target | X).
    """
    models, study = pool.models, pool.models.study
    in_target = pool.site == 0
    q = models.probability_of(in_target, "logistic").probability
    shape, share = models.layout.shape, in_target.mean()
    ccod = Moments.empty(*shape, groups=pool.site.max() + 1, band=True)
    pooled = Moments.empty(*shape)
    for block in models.blocks():
        rows = block.rows
        predictions, augmentation = models.predictions_and_augmentation(block)
        values = in_target[rows, None] * predictions - q[rows, None] * augmentation
        ccod.add(values / share, pool.site[rows])
        pooled.add(predictions - augmentation)
    sizes, extinct = models.effective_sizes(q), models.extinct()
    return (
        Estimate.of(study, ccod, sizes, extinct),
        Estimate.of(study, pooled, models.effective_sizes(), extinct),
        band_critical_values(study, ccod, sizes),
    )


def inverse_variance(sites: Sequence[SiteModels]) -> Estimate:
    """Each site's own target-only estimate, weighted by its precision (ratios as logarithms)."""
    quantities = Quantities.of(sites[0].study)
    precision, total = np.zeros(len(quantities)), np.zeros(len(quantities))
    for site in (site for site in sites if site.arms):
        moments = Moments.empty(*site.layout.shape)
        for block in site.blocks():
            moments.add(np.subtract(*site.predictions_and_augmentation(block)))
        own = Estimate.of(site.study, moments, site.effective_sizes(), site.extinct())
        weight = quantities.informed(own.coefficients, site.supported()) / own.variance
        precision += weight
        total += weight * own.value
    variance = 1 / np.where(precision > 0, precision, 1)
    return Estimate(total * variance, variance, (precision > 0)[None], 0 * variance)
