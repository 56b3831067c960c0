"""The time grid. The one that sites share is fixed by the study alone, never by event times."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from study_protocol.base.records import Array
from study_protocol.plan.study import Study

ROUNDING = 2e-7  # of the horizon; closer times are the same time, even in single precision
MEDIAN_CUTS = 20  # even steps at which a curve is read, to find where it crosses a half
_CUT_CLEARANCE = 0.04  # of the horizon, from any reporting time: the default policy's least gap


@dataclass(frozen=True)
class TimeGrid:
    """Points 0 = t_0 < ... < t_J = horizon, and the indices of the readout times among them."""

    points: Array
    readouts: Array

    @classmethod
    def of(cls, study: Study) -> Self:
        """The study's grid. It is read at the reporting times, and where an estimand asks."""
        horizon = study.horizon
        step = study.grid_step or (1.0 if 50 <= horizon <= 1000 else horizon / 500)
        grid = cls.through(np.arange(0, horizon, step), np.array(study.times), horizon)
        asked = []
        if any(entry.reads("horizon") for entry in study.entries):
            asked.append(grid.size - 1)
        if any(entry.reads("median") for entry in study.entries):
            taken = grid.points[[0, *grid.readouts, grid.size - 1]]
            cuts = grid.cuts(MEDIAN_CUTS)
            gaps = np.abs(grid.points[cuts, None] - taken).min(axis=1) / horizon
            asked += [*cuts[gaps >= _CUT_CLEARANCE], grid.size - 1]
        extra = np.setdiff1d(asked, grid.readouts).astype(int)
        return cls(grid.points, np.sort(np.append(grid.readouts, extra)))

    @classmethod
    def through(cls, points: Array, readout_times: Array, horizon: float) -> Self:
        """The grid through those of `points` that lie within the horizon."""
        points = np.sort(np.concatenate([[0], points[points < horizon], readout_times, [horizon]]))
        points = points[np.diff(points, prepend=-horizon) > ROUNDING * horizon]
        points[-1] = horizon
        readouts = np.searchsorted(points, readout_times - ROUNDING * horizon)
        return cls(points, np.minimum(readouts, len(points) - 1))

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def horizon(self) -> float:
        return float(self.points[-1])

    @cached_property
    def needed(self) -> Array:
        """The last grid index that each column of `reduce` depends on."""
        return np.append(self.readouts, self.size - 1)

    @cached_property
    def _widths(self) -> Array:
        return np.diff(self.points, append=self.horizon) / self.horizon

    def place(self, time: Array, event: Array) -> tuple[Array, Array]:
        """Each row's last grid index at risk, and whether it has an event there.

        An event goes to the first point at or after it, a censoring to the nearest point.
        Follow-up past the horizon is at risk throughout.
        """
        earlier = time - ROUNDING * self.horizon
        at_or_after = np.searchsorted(self.points, earlier)
        nearest = np.searchsorted((self.points[1:] + self.points[:-1]) / 2, earlier)
        counted = event & (at_or_after < self.size)
        return np.where(counted, at_or_after, nearest), counted

    def reduce(self, curves: Array) -> Array:
        """(..., grid) to (..., times + 1): the readouts, then the area over the horizon."""
        area = curves @ self._widths
        return np.concatenate([curves[..., self.readouts], area[..., None]], axis=-1)

    def cuts(self, pieces: int) -> Array:
        """The last grid index of each of at most `pieces` equally long stretches."""
        ends = np.arange(1, pieces + 1) / pieces - ROUNDING
        return np.unique(np.searchsorted(self.points, ends * self.horizon))
