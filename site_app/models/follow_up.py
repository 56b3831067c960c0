"""Follow-up on a time grid, and its Kaplan-Meier curve."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from site_app.cohort import Cohort
from study_protocol.base.records import Array
from study_protocol.plan.grid import TimeGrid

_HALF = 1e-9  # a curve this close to a half is at it


@dataclass(frozen=True, repr=False)
class FollowUp:
    """Each row is at risk up to grid index `last` (-1: never), and an event `happened` there or
    not. `competed` marks those events that are competing ones, if the study has any."""

    last: Array
    happened: Array
    size: int
    competed: Array | None = None

    @classmethod
    def of(cls, cohort: Cohort, grid: TimeGrid) -> Self:
        if cohort.competing is None:
            return cls(*grid.place(cohort.time, cohort.event), grid.size)
        last, happened = grid.place(cohort.time, cohort.event | cohort.competing)
        return cls(last, happened, grid.size, happened & cohort.competing)

    def take(self, rows: Array) -> Self:
        competed = None if self.competed is None else self.competed[rows]
        return type(self)(self.last[rows], self.happened[rows], self.size, competed)

    @property
    def of_interest(self) -> Array:
        return self.happened if self.competed is None else self.happened & ~self.competed

    @property
    def width(self) -> int:
        """At how many grid points anybody is at risk; at least 1."""
        return int(self.last.max(initial=0)) + 1

    def causes(self) -> list[Self]:
        """The event of interest and then any competing one, each as a process of its own. At a tie
        the first comes first, so their curves multiply to survival free of both."""
        if self.competed is None:
            return [self]
        first = type(self)(self.last, self.of_interest, self.size)
        return [first, type(self)(self.last - first.happened, self.competed, self.size)]

    def censoring(self) -> Self:
        """The censoring process. At a tie the event comes first; reaching the horizon is none."""
        censored = ~self.happened & (self.last < self.size - 1)
        return type(self)(self.last - self.happened, censored, self.size)

    def compressed(self) -> Self:
        """The same risk sets on a grid of the event times alone, after one for time before them."""
        times = np.unique(self.last[self.happened])
        return type(self)(np.searchsorted(times, self.last, "right"), self.happened, len(times) + 1)

    def table(self, weights: Array | None = None) -> tuple[Array, Array]:
        """The events, and the rows at risk, at each grid point."""
        weights = np.ones(len(self.last)) if weights is None else weights
        leaving = np.bincount(self.last + 1, weights, self.size + 1)[1:]
        events = np.bincount(self.last + 1, weights * self.happened, self.size + 1)[1:]
        return events, np.cumsum(leaving[::-1])[::-1]

    def kaplan_meier(self, weights: Array | None = None) -> Array:
        """Survival at each grid point."""
        events, at_risk = self.table(weights)
        return np.cumprod(1 - events / np.where(at_risk > 0, at_risk, 1))

    def reach(self) -> int:
        """The last grid index at which these rows say anything about survival."""
        return self.size - 1 if self.kaplan_meier()[-1] == 0 else int(self.last.max())


def just_before(curves: Array) -> Array:
    """Survival one grid point earlier, starting from 1."""
    return np.concatenate([np.ones_like(curves[..., :1]), curves[..., :-1]], axis=-1)


def crossing(times: Array, curve: Array) -> float:
    """The first time at or below a half; the middle of a stretch that stays exactly there."""
    reached, passed = curve <= 0.5 + _HALF, curve < 0.5 - _HALF
    if not reached.any():
        return np.nan
    return (
        float(times[reached.argmax()] + times[(passed if passed.any() else reached).argmax()]) / 2
    )
