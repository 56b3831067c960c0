"""Cox regression on the time grid, with Breslow's ties.

scikit-survival's fit loops over rows in Python and is some thirty times slower, which matters in a
simulation study (docs/benchmark.md). The tests hold this one to its coefficients and curves.
"""

from dataclasses import dataclass

import numpy as np

from site_app.models.encoding import standardise
from site_app.models.follow_up import FollowUp
from site_app.models.newton import minimise
from study_protocol.base.records import Array

RIDGE = 1.0  # on standardised covariates: a standard normal prior on each coefficient
_MAX_SCORE = 50.0


def relative_risk(score: Array) -> Array:
    return np.exp(np.clip(score, -_MAX_SCORE, _MAX_SCORE))


@dataclass(frozen=True, repr=False)
class CoxModel:
    """S(t | x) = exp(-H(t) exp(coefficients · (x - centre))); `hazard` is H, (strata, grid)."""

    coefficients: Array
    centre: Array
    hazard: Array

    def risk(self, x: Array) -> Array:
        return relative_risk((x - self.centre) @ self.coefficients)

    def survival(self, x: Array, columns: Array | slice = slice(None)) -> Array:
        """The first stratum's curves, (rows, columns)."""
        curves = np.multiply.outer(-self.risk(x), self.hazard[0, columns])
        return np.exp(curves, out=curves)


class PartialLikelihood:
    """The negative log partial likelihood of centred covariates `x`, in O(rows) per evaluation."""

    def __init__(self, x: Array, outcome: FollowUp, strata: Array | None = None) -> None:
        cell = outcome.last if strata is None else strata * outcome.size + outcome.last
        order = np.argsort(cell, kind="stable")
        self.shape = (1 if strata is None else int(strata.max()) + 1, outcome.size)
        self.cell, self.x = cell[order], x[order]
        self._with_one = np.column_stack([np.ones(len(x)), self.x])
        self._starts = np.flatnonzero(np.diff(self.cell, prepend=-1))
        self._occupied = self.cell[self._starts]
        self.events = np.bincount(cell, outcome.happened, np.prod(self.shape))
        self._event_total = outcome.happened @ x

    def risk_sets(self, risk: Array) -> tuple[Array, Array]:
        """For each cell (stratum by grid point), the total risk at risk and its mean of x."""
        sums = np.zeros((len(self.events), self._with_one.shape[1]))
        sums[self._occupied] = np.add.reduceat(self._with_one * risk[:, None], self._starts)
        sums = np.cumsum(sums.reshape(*self.shape, -1)[:, ::-1], axis=1)[:, ::-1]
        sums = sums.reshape(len(self.events), -1)
        total = np.maximum(sums[:, 0], 1e-100)
        return total, sums[:, 1:] / total[:, None]

    def hazard(self, total: Array) -> Array:
        """Breslow's cumulative baseline hazard, (strata, grid)."""
        return np.cumsum((self.events / total).reshape(self.shape), axis=1)

    def __call__(self, coefficients: Array) -> tuple[float, Array, Array]:
        score = self.x @ coefficients
        top = score.max()
        risk = np.exp(np.maximum(score - top, -200))
        total, mean = self.risk_sets(risk)
        expected = risk * self.hazard(total).ravel()[self.cell]
        value = self.events @ (np.log(total) + top) - self._event_total @ coefficients
        hessian = (self.x.T * expected) @ self.x - (mean.T * self.events) @ mean
        return value, self.events @ mean - self._event_total, hessian


def fit_cox(
    x: Array,
    outcome: FollowUp,
    *,
    ridge: float = RIDGE,
    strata: Array | None = None,
    start: Array | None = None,
) -> CoxModel:
    """Fit to `x` (rows, columns). `start` only speeds the fit: the optimum is unique."""
    centre, spread = standardise(x)
    likelihood = PartialLikelihood((x - centre) / spread, outcome, strata)
    first = np.zeros(x.shape[1]) if start is None else start * spread
    coefficients = minimise(likelihood, first, ridge)
    total, _ = likelihood.risk_sets(relative_risk(likelihood.x @ coefficients))
    return CoxModel(coefficients / spread, centre, likelihood.hazard(total))
