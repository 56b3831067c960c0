"""A site's own medians, from its curves at every grid point. Only the three numbers leave."""

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtri

from site_app.estimation.curves import exact_follow_up
from site_app.estimation.site_models import SiteModels
from site_app.models.follow_up import crossing, just_before
from site_app.models.scores import curves_from
from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide
from study_protocol.inference.intervals import wilson


def own_medians(site: SiteModels) -> Array:
    """(arms, 3): where survival, its lower and its upper score limit reach a half, or NaN."""
    grid, follow_up = (
        (site.grid, site.follow_up)
        if site.x.shape[1]
        else exact_follow_up(site.cohort, site.layout)
    )
    medians, sizes = np.full((len(site.every_arm), 3), np.nan), site.effective_sizes()
    z = ndtri((1 + site.study.level) / 2)
    for arm in site.arms:
        own = follow_up.take(site.cohort.arm == arm)
        if site.x.shape[1]:
            curve, variance = _doubly_robust(site, arm)
        else:
            curve, (events, at_risk) = own.kaplan_meier(), own.table()
            variance = curve**2 * np.cumsum(divide(events, at_risk * (at_risk - events)))
        followed = just_before(own.censoring().kaplan_meier())
        size = (curve * (1 - curve) + followed / sizes[arm]) / (variance + sizes[arm] ** -2)
        lower, upper = (wilson(curve, np.maximum(size, 1e-9), np.array(side)) for side in (-z, z))
        seen = slice(own.reach() + 1)
        medians[arm] = [crossing(grid.points[seen], c[seen]) for c in (curve, lower, upper)]
    medians[:, 1] = np.fmin(medians[:, 1], medians[:, 0])
    medians[:, 2] = np.maximum(medians[:, 2], medians[:, 0])
    return medians


def _doubly_robust(site: SiteModels, arm: int) -> tuple[Array, Array]:
    """The mean of φ on the whole grid, made a proper curve, and its variance."""
    steps = site.event_steps[arm]
    total, squares, rows = *np.zeros((2, steps.grid.size)), len(site.cohort)
    for block in site.blocks():
        causes = site.causes(arm, block.rows)
        phi = curves_from(causes)[0]
        if block.arm == arm:
            phi = phi - site.residuals(block, causes, steps)[0] * site.arm_weight[block.rows, None]
        total, squares = total + phi.sum(axis=0), squares + (phi**2).sum(axis=0)
    total, squares = total[steps.latest], squares[steps.latest]
    variance = np.maximum(squares - total**2 / rows, 0) / (rows * (rows - 1))
    return isotonic_regression(total / rows, increasing=False).x.clip(0, 1), variance
