"""`clcox`: one Cox model stratified by site, averaged over the target's rows."""

import numpy as np

from site_app.estimation.curves import curve_estimate
from site_app.estimation.moments import Moments
from site_app.models.cox import PartialLikelihood, fit_cox, relative_risk
from site_app.models.encoding import standardise
from site_app.models.folds import row_blocks
from study_protocol.inference.curves import CurveEstimate
from veilsurv.comparators.doubly_robust import Pool

RIDGE = 1e-2  # only so that collinear or separating covariates leave the fit finite


def stratified_cox(pool: Pool) -> CurveEstimate:
    """θ(t, a) = the target's mean of exp(-H(t) r(a, X)), with a sandwich variance.

    A row's influence has three parts: its own curve, its effect on the target's baseline H,
    and its effect on the coefficients.
    """
    models, site = pool.models, pool.site
    grid, follow_up, arm = models.grid, models.follow_up, models.cohort.arm
    raw = np.column_stack([arm, models.x])
    centre, spread = standardise(raw)
    x = (raw - centre) / spread
    fit = fit_cox(x, follow_up, ridge=RIDGE, strata=site)
    beta, hazard = fit.coefficients, fit.hazard

    likelihood = PartialLikelihood(x, follow_up, site)
    total, mean = likelihood.risk_sets(relative_risk(likelihood.x @ beta)[None])
    total, mean = total.reshape(hazard.shape), mean[0].T.reshape(*hazard.shape, -1)
    jumps = np.diff(hazard, axis=1, prepend=0)
    drift = np.cumsum(jumps[..., None] * mean, axis=1)  # -dH/dβ
    risk, own = relative_risk(x @ beta), (site, follow_up.last)
    score = follow_up.happened[:, None] * (x - mean[own])
    score -= risk[:, None] * (x * hazard[own][:, None] - drift[own])
    information = likelihood.of()(beta[None])[2][0] + RIDGE * np.eye(len(beta))
    on_beta = np.linalg.solve(information, score.T).T

    def counterfactual(rows: np.ndarray, assigned: int) -> tuple[np.ndarray, ...]:
        design = x[rows]
        design[:, 0] = (assigned - centre[0]) / spread[0]
        relative = relative_risk(design @ beta)[:, None]
        return design, relative, np.exp(-relative * hazard[0])

    target = np.flatnonzero(site == 0)
    theta, by_hazard = np.zeros((2, len(models.arms), grid.size))
    by_beta = np.zeros((len(models.arms), len(beta), grid.size))
    for rows in row_blocks(target, grid.size):
        for a in models.arms:
            design, relative, survival = counterfactual(rows, a)
            theta[a] += survival.sum(axis=0) / len(target)
            by_hazard[a] -= (survival * relative).sum(axis=0) / len(target)
            by_beta[a] -= design.T @ (survival * relative) * hazard[0] / len(target)
    by_beta = grid.reduce(by_beta - by_hazard[:, None] * drift[0].T)

    moments = Moments.empty(models.layout)
    expected = np.cumsum(jumps[0] / total[0])
    for rows in row_blocks(np.arange(len(x)), grid.size):
        influence = on_beta[rows] @ by_beta
        ours = rows[site[rows] == 0]
        last, points = follow_up.last[ours, None], np.arange(grid.size)
        on_hazard = (follow_up.happened[ours, None] & (last <= points)) / total[0, last]
        on_hazard -= risk[ours, None] * expected[np.minimum(last, points)]
        for a in models.arms:
            direct = (counterfactual(ours, a)[2] - theta[a]) / len(target)
            influence[a, site[rows] == 0] += grid.reduce(direct + by_hazard[a] * on_hazard)
        moments.add(grid.reduce(theta)[:, None] + len(x) * influence)
    sizes = np.bincount(arm) * len(target) / len(x)
    return curve_estimate(models, moments, np.maximum(sizes, 1))
