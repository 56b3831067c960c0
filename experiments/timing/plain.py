"""`target`, `fed` and `ccod` written the obvious way on scikit-survival and scikit-learn.

It is the benchmark's baseline: library fits, and whole rows-by-grid matrices. It borrows only the
grid, one deal of the folds and the shared model from the product, and does not repeat the deal.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from sklearn.linear_model import LogisticRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv

from site_app.cohort import Cohort, stack
from site_app.estimation.site_models import SiteModels
from site_app.models.shared import SharedModel, fit_arm_model
from study_protocol.base.records import Array
from study_protocol.plan.study import Study

FLOOR = 0.025
CHANNELS = np.array([[0.5, 0.5], [-1, 1]])  # the level and the effect


def _steps(times: Array, curves: Array, size: int) -> Array:
    padded = np.column_stack([np.ones(len(curves)), curves])
    return padded[:, np.searchsorted(times, np.arange(size) + 1.0, side="right")]


def _marginal(last: Array, happened: Array, size: int) -> Array:
    times, curve = kaplan_meier_estimator(happened, last + 1.0)
    return _steps(times, curve[None], size)[0]


def _before(curves: Array) -> Array:
    return np.concatenate([np.ones_like(curves[..., :1]), curves[..., :-1]], axis=-1)


def _blend(first: Array, second: Array, truth: Array, weight: Array | float) -> float:
    """Return the share of `second` that minimises the weighted squared error."""
    gap = second - first
    return float(np.clip((weight * gap * (truth - first)).sum() / (weight * gap**2).sum(), 0, 1))


@dataclass
class Site:
    """A site's cross-fitted curves, each (rows, grid)."""

    data: SiteModels

    def curves(self, arm: int, *, censoring: bool) -> Array:
        """Cross-fit one arm's curves of the event or of censoring, for every row."""
        data, size, own = self.data, self.data.grid.size, self.data.cohort.arm == arm
        outcome, rival = data.follow_up, data.follow_up.censoring()
        outcome, rival = (rival, outcome) if censoring else (outcome, rival)
        last, happened = outcome.last, outcome.happened
        marginal, cox = np.ones((2, len(last), size))
        for fold in range(5):
            train, held = (
                own & (data.folds.of_row[0] != fold) & (last >= 0),
                data.folds.of_row[0] == fold,
            )
            marginal[held] = _marginal(last[train], happened[train], size)
            y = Surv.from_arrays(happened[train], last[train] + 1.0)
            model = CoxPHSurvivalAnalysis(alpha=1.0).fit(data.x[train], y)
            predicted = model.predict_survival_function(data.x[held], return_array=True)
            cox[held] = _steps(model.unique_times_, predicted, size)
        seen = _marginal(np.maximum(rival.last[own], 0), rival.happened[own], size)
        seen, index = seen if censoring else _before(seen), np.arange(size)
        failed = happened[:, None] & (last[:, None] <= index)
        known = own[:, None] & (failed | (last[:, None] >= index))
        weight = known / np.maximum(seen[np.minimum(last[:, None], index)], FLOOR)
        return marginal + _blend(marginal, cox, ~failed, weight) * (cox - marginal)

    def chance(self, label: Array) -> Array:
        """Cross-fit each row's chance of having this label."""
        share, logistic = np.empty((2, len(label)))
        for fold in range(5):
            held = self.data.folds.of_row[0] == fold
            model = LogisticRegression().fit(self.data.x[~held], label[~held])
            share[held] = label[~held].mean()
            logistic[held] = model.predict_proba(self.data.x[held])[:, 1]
        return share + _blend(share, logistic, label, 1.0) * (logistic - share)

    def augmentation(self, survival: list[Array]) -> Array:
        """Compute the weighted residuals U for both arms, (2, rows, times + 1)."""
        data, treated, values = self.data, self.chance(self.data.cohort.arm), []
        last, index = data.follow_up.last[:, None], np.arange(data.grid.size)
        for arm, curve in enumerate(np.maximum(survival, 1e-12)):
            censoring = np.maximum(_before(self.curves(arm, censoring=True)), FLOOR)
            hazard = 1 - curve / _before(curve)
            jump = (data.follow_up.happened[:, None] & (last == index)) - (last >= index) * hazard
            weight = (data.cohort.arm == arm) / np.maximum(treated if arm else 1 - treated, FLOOR)
            total = weight[:, None] * curve * np.cumsum(jump / (curve * censoring), axis=1)
            values.append(data.grid.reduce(total))
        return np.array(values)


def analyse(cohorts: list[Cohort], study: Study) -> dict[str, Array]:
    """Estimate each method's two arms at the reporting times and as RMST / horizon,
    (2, times + 1).
    """
    target, *sources = (Site(SiteModels(cohort, study)) for cohort in cohorts)
    data, grid, common = target.data, target.data.grid, target.data.layout.grid
    survival = [target.curves(arm, censoring=False) for arm in (0, 1)]
    phi = grid.reduce(np.array(survival)) - target.augmentation(survival)
    raw = [np.column_stack([c.values for c in cohort.covariates]) for cohort in cohorts]
    bases = [(x - raw[0].mean(axis=0)) / raw[0].std(axis=0) for x in raw]
    by_arm = ((bases[0][data.cohort.arm == a], np.ones(1), data.of_arm(a)) for a in (0, 1))
    arms = [(fit_arm_model(*own, grid, common, 5),) for own in by_arm]
    shared = [SharedModel(tuple(arms), np.zeros(1), common).cox[arm][0] for arm in (0, 1)]
    xi = common.reduce(np.array([model.survival(bases[0]) for model in shared])) - phi
    rows, theta = phi.shape[1], phi.mean(axis=1)
    phi, xi = (np.tensordot(CHANNELS, values, 1) for values in (phi, xi))
    extra = (CHANNELS**2).sum(axis=1, keepdims=True) * (2 / rows) ** 2
    b = xi.var(axis=1) / rows + extra
    g = -((phi - phi.mean(axis=1, keepdims=True)) * xi).mean(axis=1) / rows + extra
    weight, shift = np.zeros((2, 1)), np.zeros(theta.shape)
    for source, basis in zip(sources, bases[1:], strict=True):
        gamma = minimize(lambda c, x=basis: logsumexp(x @ c) + 5e-4 * c @ c, 0 * basis[0]).x
        omega = np.minimum(len(basis) * softmax(basis @ gamma), 20)
        at = common.at_or_before(source.data.grid.points)
        u = source.augmentation([model.survival(basis, at) for model in shared])
        u *= (omega / omega.mean())[:, None]
        chi, r = (
            xi.mean(axis=1) - CHANNELS @ u.mean(axis=1),
            rows * (omega @ omega) / omega.sum() ** 2,
        )
        w = np.maximum(0, 1 - (chi**2 / (b * (1 + r) / 2)).mean(axis=1, keepdims=True) / 5) / r
        weight, shift = weight + w, shift + w * chi
    slope = np.maximum((g / b).mean(axis=1, keepdims=True), 0)
    m = 0.7 * np.minimum(slope / (1 + weight), 1 / np.maximum(weight, 1e-300))
    fed = theta + np.linalg.solve(CHANNELS, m * shift)

    pooled = Site(SiteModels(stack(cohorts), study))
    in_target = np.arange(len(pooled.data.cohort)) < rows
    survival = [pooled.curves(arm, censoring=False) for arm in (0, 1)]
    ccod = in_target[:, None] * pooled.data.grid.reduce(np.array(survival))
    ccod -= pooled.chance(in_target)[:, None] * pooled.augmentation(survival)
    return {"target": theta, "fed": fed, "ccod": ccod.sum(axis=1) / rows}
