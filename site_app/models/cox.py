"""Cox regression on the time grid, with Breslow's ties.

scikit-survival's fit loops over rows in Python and is many times slower, which matters in a
simulation study (docs/benchmark.md). The tests hold this one to its coefficients and curves.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from site_app.models.curves import Task
from site_app.models.encoding import standardise
from site_app.models.exponentials import Reader, survival_table, whole
from site_app.models.follow_up import FollowUp
from site_app.models.newton import Objective, Squares, minimise, minimise_each
from site_app.models.product_limit import hazard_jumps
from study_protocol.base.records import Array

RIDGE = 1.0  # on standardised covariates: a standard normal prior on each coefficient
_MAX_SCORE = 50.0


def relative_risk(score: Array) -> Array:
    """Return exp(score), with the score clipped so that nothing overflows."""
    return np.exp(np.clip(score, -_MAX_SCORE, _MAX_SCORE))


@dataclass(frozen=True, repr=False)
class CoxModel:
    """A fitted Cox model, S(t | x) = exp(-H(t) exp(coefficients · (x - centre))).

    `hazard` is H, (strata, grid).
    """

    coefficients: Array
    centre: Array
    hazard: Array

    def risk(self, x: Array) -> Array:
        """Return the relative risk of each row of `x`."""
        return relative_risk((x - self.centre) @ self.coefficients)

    def survival(
        self, x: Array, columns: Array | slice = slice(None), read: Reader = whole
    ) -> Array:
        """Predict survival in the first stratum, (rows, columns)."""
        return survival_table(self.risk(x), self.hazard[0, columns], read)


class PartialLikelihood:
    """The negative log partial likelihood of centred covariates `x`, in O(rows) per evaluation.

    Arrays have a leading axis of fits. A cell is a stratum at a grid point.
    """

    def __init__(self, x: Array, follow_up: FollowUp, strata: Array | None = None) -> None:
        cell = follow_up.last if strata is None else strata * follow_up.size + follow_up.last
        self.order = np.argsort(cell, kind="stable")
        self.shape = (1 if strata is None else int(strata.max()) + 1, follow_up.size)
        self.cell = cell[self.order]
        self._happened = follow_up.happened[self.order]
        self.x = np.empty(x.shape, order="F")  # each column in one piece
        for own, column in zip(self.x.T, x.T, strict=True):
            own[:] = column[self.order]
        self._squares = Squares(self.x.T)
        self._starts = np.flatnonzero(np.diff(self.cell, prepend=-1))
        self._cells = self.cell[self._starts]

    def _by_cell(self, values: Array) -> Array:
        sums = np.zeros((*values.shape[:-1], self.shape[0] * self.shape[1]))
        sums[..., self._cells] = np.add.reduceat(values, self._starts, axis=-1)
        return sums

    def _within_strata(self, by_cell: Array, *, backwards: bool = False) -> Array:
        """Return running sums over each stratum's grid."""
        step, curves = -1 if backwards else 1, by_cell.reshape(*by_cell.shape[:-1], *self.shape)
        return np.cumsum(curves[..., ::step], axis=-1)[..., ::step].reshape(by_cell.shape)

    def risk_sets(self, risk: Array) -> tuple[Array, Array]:
        """Return each risk set's total risk (fits, cells) and mean of x (fits, columns, cells)."""
        sums = np.zeros((len(risk), 1 + len(self.x.T), self.shape[0] * self.shape[1]))
        sums[:, 0, self._cells] = np.add.reduceat(risk, self._starts, axis=-1)
        sums[:, 1:, self._cells] = np.add.reduceat(risk[:, None] * self.x.T, self._starts, axis=-1)
        sums = self._within_strata(sums, backwards=True)
        total = np.maximum(sums[:, 0], 1e-100)
        return total, sums[:, 1:] / total[:, None]

    def hazard(self, risk: Array) -> Array:
        """Return Breslow's cumulative baseline hazard from all rows, (strata, grid)."""
        jumps = self._by_cell(self._happened * 1.0) / self.risk_sets(risk[None])[0][0]
        return self._within_strata(jumps).reshape(self.shape)

    def of(self, included: Array | float = 1.0) -> Objective:
        """Return the objective to minimise.

        `included` says which rows, in this likelihood's `order`, each fit has.
        """
        happened = np.atleast_2d(self._happened * included)
        return partial(self._at, included, self._by_cell(happened), happened @ self.x)

    def _at(
        self, included: Array | float, events: Array, x_of_events: Array, points: Array
    ) -> tuple[Array, Array, Array]:
        score = points @ self.x.T
        top = score.max(axis=1, keepdims=True)
        score -= top  # from here on one array is the risk, and then the expected events
        risk = np.exp(np.maximum(score, -200, out=score), out=score)
        risk *= included
        total, mean = self.risk_sets(risk)
        cumulative = self._within_strata(events / total)
        expected = np.multiply(risk, cumulative.take(self.cell, axis=1), out=risk)
        value = (events * (np.log(total) + top)).sum(axis=1) - np.vecdot(x_of_events, points)
        hessian = self._squares(expected)
        hessian -= (mean * events[:, None]) @ mean.swapaxes(1, 2)
        return value, expected @ self.x - x_of_events, hessian


def fit_cox(
    x: Array,
    follow_up: FollowUp,
    *,
    ridge: float = RIDGE,
    strata: Array | None = None,
    rows: Array | None = None,
) -> CoxModel:
    """Fit to `x` (rows, columns). Giving `rows` here lets their copy go before the fit starts."""
    if rows is not None and not rows.all():
        x, follow_up = x[rows], follow_up.take(rows)
        strata = None if strata is None else strata[rows]
    centre, spread = standardise(x)
    likelihood, columns = PartialLikelihood((x - centre) / spread, follow_up, strata), x.shape[1]
    del x, follow_up, strata
    (coefficients,) = minimise(likelihood.of(), np.zeros((1, columns)), ridge)
    hazard = likelihood.hazard(relative_risk(likelihood.x @ coefficients))
    return CoxModel(coefficients / spread, centre, hazard)


@dataclass(frozen=True, repr=False)
class RiskCurves:
    """Curves in which each of a site's rows has its own relative risk on one baseline hazard."""

    risk: Array
    hazard: Array

    def survival(self, rows: Array, columns: Array | slice, read: Reader = whole) -> Array:
        """Predict these rows' survival at the grid `columns`."""
        return survival_table(self.risk[rows], self.hazard[columns], read)


def cross_fit_cox(task: Task) -> RiskCurves:
    """Fit Cox's model, scoring each row by the fits that left it out.

    The baseline then comes from all rows, for the reason that Kaplan-Meier's curve does.
    """
    centre, spread = standardise(task.x[task.rows])
    likelihood = PartialLikelihood(
        (task.x[task.rows] - centre) / spread, task.follow_up.compressed()
    )
    coefficients = minimise_each(
        lambda included: likelihood.of(included * 1.0),
        task.folds.training(task.rows[likelihood.order]),
        len(centre),
        RIDGE,
    )
    risk = relative_risk(task.folds.out_of_fold(task.x, coefficients / spread, centre))
    return RiskCurves(risk, np.cumsum(hazard_jumps(task.follow_up, risk[task.rows])))
