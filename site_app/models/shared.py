"""The shared model S~: the only model that leaves the target.

It is coarse on purpose: the ensemble's jumps and leaves would expose participants. The target and
the sources use the same one, so its errors cancel wherever the weights are right.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from site_app.models.cox import CoxModel, fit_cox, relative_risk
from site_app.models.follow_up import FollowUp
from site_app.models.residuals import curves_from
from study_protocol.base.records import Array
from study_protocol.inference.briefing import MAX_COEFFICIENT, MAX_RATE, ArmModel, Briefing
from study_protocol.plan.grid import TimeGrid

PIECES = 20  # pieces end only at these even cuts of the horizon, never at someone's event time
_AT_ONCE = 1e-3  # the share of the horizon that time 0 stands for, since events can happen then


def fit_arm_model(
    centred: Array,
    spread: Array,
    follow_up: FollowUp,
    grid: TimeGrid,
    shared: TimeGrid,
    min_cell: int,
) -> ArmModel:
    """Fit Cox coefficients on `centred` ψ, and a baseline with `min_cell` events in every piece.

    With fewer events than that there is one piece and no coefficient: they would point to
    the few people who had the event. Nor has a column in which fewer than `min_cell` of this
    arm's rows stand out, since its coefficient would be little more than their outcomes.
    `follow_up` is on the site's own `grid`, and the pieces' ends are given on the `shared` one.
    """
    centred, follow_up = centred[follow_up.last >= 0], follow_up.take(follow_up.last >= 0)
    events = np.cumsum(np.bincount(follow_up.last, follow_up.happened, grid.size))
    coefficients = np.zeros(centred.shape[1])
    if events[-1] >= min_cell and coefficients.size:
        commonest = [np.unique(column, return_counts=True)[1].max() for column in centred.T]
        safe = len(centred) - np.array(commonest) >= min_cell
        coefficients[safe] = fit_cox(centred[:, safe], follow_up).coefficients
        coefficients = coefficients.clip(-MAX_COEFFICIENT / spread, MAX_COEFFICIENT / spread)
    ends, used = [], 0.0
    for cut in grid.cuts(PIECES)[:-1]:
        if events[cut] - used >= min_cell and events[-1] - events[cut] >= min_cell:
            ends.append(int(cut))
            used = events[cut]
    ends.append(grid.size - 1)
    leaving = np.bincount(follow_up.last, relative_risk(centred @ coefficients), grid.size)
    exposure = np.cumsum(np.cumsum(leaving[::-1])[::-1] * _steps(grid))
    time_at_risk = np.maximum(np.diff(exposure[ends], prepend=0), 1e-30)
    rates = np.minimum(np.diff(events[ends], prepend=0) / time_at_risk, MAX_RATE)
    common = shared.at_or_before(grid.points[ends]).tolist()
    return ArmModel(coefficients=coefficients, ends=tuple(common), rates=rates)


@dataclass(frozen=True, repr=False)
class SharedModel:
    """The shared model S~ for each arm and cause, ready to predict from the basis ψ.

    Its curves move only at the points of the shared `grid`, so they are the same at every site.
    They are given at the points of the site's `own` grid, or else of the shared one.
    """

    models: tuple[tuple[ArmModel, ...], ...]
    basis_mean: Array
    grid: TimeGrid
    own: TimeGrid | None = None

    @classmethod
    def of(cls, briefing: Briefing, grid: TimeGrid, own: TimeGrid | None = None) -> Self:
        """Return the shared model that a briefing describes."""
        return cls(briefing.model, briefing.basis_mean, grid, own)

    @cached_property
    def cox(self) -> list[list[CoxModel]]:
        """Each arm's model of each cause, as a Cox model on the grid."""
        return [[self._on_grid(model) for model in causes] for causes in self.models]

    def _on_grid(self, model: ArmModel) -> CoxModel:
        rates = model.rates[np.searchsorted(model.ends, np.arange(self.grid.size))]
        hazard = np.cumsum(rates * _steps(self.grid))
        if self.own is not None:
            hazard = hazard[self.grid.at_or_before(self.own.points)]
        return CoxModel(model.coefficients, self.basis_mean, hazard[None])

    def causes(self, arm: int, basis: Array) -> list[Array]:
        """Predict each cause's curve, (rows, grid)."""
        return [model.survival(basis) for model in self.cox[arm]]

    def columns(self, arm: int, basis: Array) -> Array:
        """Predict the layout's columns, (rows, columns)."""
        reduce = (self.own or self.grid).reduce
        if len(models := self.cox[arm]) == 1:
            return models[0].survival(basis, read=reduce)
        return np.hstack([*map(reduce, curves_from(self.causes(arm, basis)))])


def _steps(grid: TimeGrid) -> Array:
    """Return the share of the horizon that each grid point stands for."""
    return np.append(_AT_ONCE, np.diff(grid.points) / grid.horizon)
