"""Follow-up on a time grid, and its Kaplan-Meier curve."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from site_app.cohort import Cohort
from site_app.models.own_grid import event_times
from study_protocol.base.records import Array
from study_protocol.plan.grid import ROUNDING, TimeGrid

_HALF = 1e-9  # a curve this close to a half is at it


@dataclass(frozen=True, repr=False)
class FollowUp:
    """The rows' follow-up on a time grid.

    Each row is at risk up to grid index `last` (-1: never), and an event `happened` there or not.
    `competed` marks those events that are competing ones, if the study has any.
    """

    last: Array
    happened: Array
    size: int
    competed: Array | None = None

    @classmethod
    def of(cls, cohort: Cohort, grid: TimeGrid) -> Self:
        """Place the rows on `grid`, so that tied rows stay tied and no two change order.

        A time goes down to the last point that it reached, but never below an event that it saw.
        Nothing is lost if every event time is a point.
        """
        seen = np.append(0, event_times(cohort, grid))
        latest = np.searchsorted(seen, cohort.time + ROUNDING * grid.horizon, "right") - 1
        last = np.maximum(grid.at_or_after(seen)[latest], grid.at_or_before(cohort.time))
        return cls._at(last, cohort, grid)

    @classmethod
    def rounded_up(cls, cohort: Cohort, grid: TimeGrid) -> Self:
        """Place each row at the first point at or after its time, whatever the other rows are."""
        return cls._at(grid.at_or_after(cohort.time), cohort, grid)

    @classmethod
    def _at(cls, last: Array, cohort: Cohort, grid: TimeGrid) -> Self:
        happened = cohort.ended & grid.holds(cohort.time)
        competed = None if cohort.competing is None else happened & cohort.competing
        return cls(last, happened, grid.size, competed)

    def take(self, rows: Array) -> Self:
        """Return the follow-up of only these rows."""
        competed = None if self.competed is None else self.competed[rows]
        return type(self)(self.last[rows], self.happened[rows], self.size, competed)

    @property
    def of_interest(self) -> Array:
        """Whether each row had the event of interest, and not a competing one."""
        return self.happened if self.competed is None else self.happened & ~self.competed

    @property
    def width(self) -> int:
        """The number of grid points at which anybody is at risk, and at least 1."""
        return int(self.last.max(initial=0)) + 1

    def causes(self) -> list[Self]:
        """Return the event of interest and then any competing one, each as a process of its own.

        At a tie the first comes first, so their curves multiply to survival free of both.
        """
        if self.competed is None:
            return [self]
        first = type(self)(self.last, self.of_interest, self.size)
        return [first, type(self)(self.last - first.happened, self.competed, self.size)]

    def censoring(self) -> Self:
        """Return the censoring process.

        At a tie the event comes first; reaching the horizon is none.
        """
        censored = ~self.happened & (self.last < self.size - 1)
        return type(self)(self.last - self.happened, censored, self.size)

    def compressed(self) -> Self:
        """Return the same risk sets on a grid of the event times alone, after one for time before
        them.
        """
        times = np.flatnonzero(np.bincount(self.last[self.happened]))
        passed = np.searchsorted(times, np.arange(-1, self.size), "right")
        return type(self)(passed[self.last + 1], self.happened, len(times) + 1)

    def table(self, weights: Array | None = None) -> tuple[Array, Array]:
        """Count the events, and the rows at risk, at each grid point."""
        weights = np.ones(len(self.last)) if weights is None else weights
        leaving = np.bincount(self.last + 1, weights, self.size + 1)[1:]
        events = np.bincount(self.last + 1, weights * self.happened, self.size + 1)[1:]
        return events, np.cumsum(leaving[::-1])[::-1]

    def kaplan_meier(self, weights: Array | None = None) -> Array:
        """Return Kaplan-Meier's survival at each grid point."""
        events, at_risk = self.table(weights)
        return np.cumprod(1 - events / np.where(at_risk > 0, at_risk, 1))


def exact_follow_up(cohort: Cohort, shared: TimeGrid) -> tuple[TimeGrid, FollowUp]:
    """Return the `shared` grid with every event time, and the rows on it. It stays at the site."""
    grid = shared.with_times(event_times(cohort, shared))
    return grid, FollowUp.of(cohort, grid)


def just_before(curves: Array) -> Array:
    """Return survival one grid point earlier, starting from 1."""
    return np.concatenate([np.ones_like(curves[..., :1]), curves[..., :-1]], axis=-1)


def crossing(times: Array, curve: Array) -> float:
    """Return the first time at which `curve` is at or below a half, or NaN if there is none.

    Where it stays exactly at a half, the middle of that stretch counts, as in R. A stretch whose
    end is not seen has no middle, and gives NaN too.
    """
    reached, passed = curve <= 0.5 + _HALF, curve < 0.5 - _HALF
    return float(times[reached.argmax()] + times[passed.argmax()]) / 2 if passed.any() else np.nan
