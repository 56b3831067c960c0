"""Follow-up on the time grid, and its Kaplan-Meier curve."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from study_protocol.base.records import Array
from study_protocol.plan.grid import TimeGrid


@dataclass(frozen=True, repr=False)
class FollowUp:
    """Each row is at risk up to grid index `last` (-1: never), and `happened` there or not."""

    last: Array
    happened: Array
    size: int

    @classmethod
    def on(cls, grid: TimeGrid, time: Array, event: Array) -> Self:
        return cls(*grid.place(time, event), grid.size)

    def take(self, rows: Array) -> Self:
        return type(self)(self.last[rows], self.happened[rows], self.size)

    def censoring(self) -> Self:
        """The censoring process. At a tie the event comes first; reaching the horizon is none."""
        censored = ~self.happened & (self.last < self.size - 1)
        return type(self)(self.last - self.happened, censored, self.size)

    def kaplan_meier(self, weights: Array | None = None) -> Array:
        """Survival at each grid point."""
        weights = np.ones(len(self.last)) if weights is None else weights
        leaving = np.bincount(self.last + 1, weights, self.size + 1)[1:]
        events = np.bincount(self.last + 1, weights * self.happened, self.size + 1)[1:]
        at_risk = np.cumsum(leaving[::-1])[::-1]
        return np.cumprod(1 - events / np.where(at_risk > 0, at_risk, 1))

    def reach(self) -> int:
        """The last grid index at which these rows say anything about survival."""
        return self.size - 1 if self.kaplan_meier()[-1] == 0 else int(self.last.max())


def just_before(curves: Array) -> Array:
    """Survival one grid point earlier, starting from 1."""
    return np.concatenate([np.ones_like(curves[..., :1]), curves[..., :-1]], axis=-1)
