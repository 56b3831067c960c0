"""The time grid, fixed by the study alone and never by anyone's event times."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from study_protocol.base.records import Array
from study_protocol.plan.study import Study

ROUNDING = 2e-7  # of the horizon; closer times are the same time, even in single precision


@dataclass(frozen=True)
class TimeGrid:
    """Points 0 = t_0 < ... < t_J = horizon, and the indices of the reporting times among them."""

    points: Array
    reported: Array

    @classmethod
    def of(cls, study: Study) -> Self:
        horizon = study.horizon
        step = study.grid_step or (1.0 if 50 <= horizon <= 1000 else horizon / 500)
        points = np.sort(np.concatenate([np.arange(0, horizon, step), study.times, [horizon]]))
        points = points[np.diff(points, prepend=-horizon) > ROUNDING * horizon]
        points[-1] = horizon
        return cls(points, np.searchsorted(points, np.array(study.times) - ROUNDING * horizon))

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def horizon(self) -> float:
        return float(self.points[-1])

    @cached_property
    def needed(self) -> Array:
        """The last grid index that each column of `reduce` depends on."""
        return np.append(self.reported, self.size - 1)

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
        """(..., grid) to (..., times + 1): the reporting times, then RMST over the horizon."""
        area = curves @ self._widths
        return np.concatenate([curves[..., self.reported], area[..., None]], axis=-1)

    def cuts(self, pieces: int) -> Array:
        """The last grid index of each of at most `pieces` equally long stretches."""
        ends = np.arange(1, pieces + 1) / pieces - ROUNDING
        return np.unique(np.searchsorted(self.points, ends * self.horizon))
