"""A site's own medians, from its whole curves. The curves themselves do not leave it."""

import numpy as np
import scipy

from site_app.estimation.site_models import SiteModels
from site_app.models.follow_up import crossing, just_before
from site_app.models.residuals import curves_from
from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide
from study_protocol.inference.median_limits import Descent, arm_limits, difference_limits
from study_protocol.inference.summaries import Medians


def own_medians(site: SiteModels) -> Medians:
    """Return each arm's median with its limits, and the limits of the differences between them."""
    study, estimates, descents, stepped = site.study, [], [], []
    for arm in site.every_arm:
        times, curve, size = _at_events(site, arm)
        estimates.append(crossing(times, curve))
        descents.append(Descent.of(times, curve, size, study.horizon, whole=True))
        before, error = just_before(curve), 0.5 / np.sqrt(size)
        near = (curve < 0.5 + 2 * error) & (before > 0.5 - 2 * error)
        stepped.append((before - curve > error)[near].any())
    return Medians(
        estimate=np.array(estimates),
        limits=arm_limits(study, descents),
        differences=difference_limits(study, descents),
        stepped=np.array(stepped, dtype=float),
    )


def _at_events(site: SiteModels, arm: int) -> tuple[Array, Array, Array]:
    """Return the arm's event times, its survival there, and the effective size of each value."""
    grid, follow_up = site.exact
    own, rows = follow_up.take(site.cohort.arm == arm), site.effective_sizes()[arm]
    curve, (events, at_risk) = own.kaplan_meier(), own.table()
    variance = curve**2 * np.cumsum(divide(events, at_risk * (at_risk - events)))
    if site.x.shape[1] and arm in site.arms:
        # The adjustment is known on the site's grid, which may be thinned; the steps are exact.
        adjusted, variance = _doubly_robust(site, arm)
        at = site.grid.at_or_before(grid.points)
        curve = curve + (adjusted - site.of_arm(arm).kaplan_meier())[at]
        variance = variance[at]
    moves = events > 0
    curve, variance = curve[moves], variance[moves]
    if len(curve):
        curve = scipy.optimize.isotonic_regression(curve, increasing=False).x.clip(0, 1)
    followed = just_before(own.censoring().kaplan_meier())[moves]
    size = (curve * (1 - curve) + followed / rows) / (variance + rows**-2)
    return grid.points[moves], curve, np.maximum(size, 1e-9)


def _doubly_robust(site: SiteModels, arm: int) -> tuple[Array, Array]:
    """Return the mean of φ at every point of the site's grid, and its variance."""
    steps = site.event_steps[arm]
    total, squares, rows = *np.zeros((2, steps.grid.size)), len(site.cohort)
    for block in site.blocks():
        causes = site.causes(arm, block.rows)
        phi = curves_from(causes)[0]
        if block.arm == arm:
            phi = phi - site.residuals(block, causes, steps)[0] * site.arm_weight[block.rows, None]
        total, squares = total + phi.sum(axis=0), squares + (phi**2).sum(axis=0)
    total, squares = total[steps.latest], squares[steps.latest]
    return total / rows, np.maximum(squares - total**2 / rows, 0) / (rows * (rows - 1))
