"""The grid points at which a model's curves can move. Between them nothing needs computing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from site_app.models.follow_up import FollowUp
from study_protocol.base.records import Array
from study_protocol.plan.grid import TimeGrid


@dataclass(frozen=True, repr=False)
class JumpPoints:
    """The points of a site's grid at which some curve moves.

    They may be the site's event times, so they must not leave it.
    """

    kept: Array  # indices of the site's grid, with its first and its last
    latest: Array  # for each index of the site's grid, the step at or before it
    grid: TimeGrid  # of the steps alone

    @classmethod
    def of(cls, grid: TimeGrid, indices: Array) -> Self:
        """Keep these indices of `grid`, together with its first and its last."""
        kept = np.union1d(indices, [0, grid.size - 1])
        latest = np.searchsorted(kept, np.arange(grid.size), "right") - 1
        return cls(kept, latest, TimeGrid(grid.points[kept], latest[grid.readouts]))

    def place(self, follow_up: FollowUp) -> FollowUp:
        """Move follow-up onto these points.

        Its rows must be at risk at 0, with events only here.
        """
        return replace(follow_up, last=self.latest[follow_up.last], size=len(self.kept))

    def read(self, curves: Sequence[Array]) -> Array:
        """Read the layout's columns from curves that are given at these points."""
        return np.concatenate([self.grid.reduce(curve) for curve in curves], axis=-1)
