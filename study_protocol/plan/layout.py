"""The layout of a study's curves, which every array of estimates follows.

A *cell* is one arm's value in one *column*: a curve at a readout time, or its area over the horizon
as a share of the horizon. Values are (arms, columns). Covariances are (arms, arms, pairs), for the
`pairs` of columns that some estimand needs together.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from study_protocol.base.records import Array
from study_protocol.plan.catalogue import Curve
from study_protocol.plan.grid import TimeGrid
from study_protocol.plan.study import Study


@dataclass(frozen=True, eq=False)
class Layout:
    arms: tuple[str, ...]  # the control first
    curves: tuple[Curve, ...]
    grid: TimeGrid

    @staticmethod
    @lru_cache(maxsize=32)
    def of(study: Study) -> "Layout":
        return Layout(("control", "treated"), ("survival",), TimeGrid.of(study))

    @property
    def readouts(self) -> int:
        """Of each curve: its times, then its area."""
        return len(self.grid.needed)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.arms), len(self.curves) * self.readouts

    @cached_property
    def is_area(self) -> Array:
        return np.arange(self.shape[1]) % self.readouts == self.readouts - 1

    @cached_property
    def pairs(self) -> Array:
        """(2, pairs): each column with itself."""
        return np.tile(np.arange(self.shape[1]), (2, 1))

    def one_more_event(self, sizes: Array) -> Array:
        """The covariance that one extra event in each arm of these effective sizes would add, so
        that no variance is ever zero. On average it takes half as much from an area."""
        left, right = np.where(self.is_area, 0.5, 1.0)[self.pairs]
        return np.diag(1 / sizes**2)[:, :, None] * left * right
