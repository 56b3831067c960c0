"""The layout of a study's curves, which every array of estimates follows.

A *cell* is one arm's value in one *column*: a curve at a readout time, or its area over the horizon
as a share of the horizon. Values are (arms, columns). Covariances are (arms, arms, pairs), for the
`pairs` of columns that some estimand needs together.

Borrowing works on *channels* in place of arms: the arms' mean (the level), then each treated arm
less the control (its effect). With `single_arm_sources`, each arm is a further channel of its own,
for the sources that lack some other arm.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from study_protocol.base.limits import MAX_ANALYSES
from study_protocol.base.records import Array
from study_protocol.plan.catalogue import Curve
from study_protocol.plan.grid import ROUNDING, TimeGrid
from study_protocol.plan.study import Study


@dataclass(frozen=True, eq=False)
class Layout:
    """Which arms, curves and times a study's arrays hold, and in which order."""

    arms: tuple[str, ...]  # the control first
    curves: tuple[Curve, ...]
    grid: TimeGrid
    reporting: Array  # where the study's own times stand among the readouts
    pairs: Array  # (2, pairs); it starts with each column beside itself
    lends_single_arms: bool

    @staticmethod
    @lru_cache(maxsize=2 * MAX_ANALYSES)
    def of(study: Study) -> "Layout":
        """Return the layout that a study's estimands need."""
        grid = TimeGrid.of(study)
        curves: tuple[Curve, ...] = ("survival", "incidence")
        curves = curves if study.competing_values else curves[:1]
        times, area = grid.points[grid.readouts], len(grid.readouts)
        reporting = np.searchsorted(times, np.array(study.times) - ROUNDING * study.horizon)
        pairs = [(column, column) for column in range(len(curves) * (area + 1))]
        if any(entry.reads("horizon") and entry.reads("area") for entry in study.entries):
            pairs += [(area - 1, area), (area, area - 1)]
        return Layout(
            study.arm_names,
            curves,
            grid,
            reporting,
            np.transpose(pairs),
            bool(study.single_arm_sources),
        )

    @property
    def times(self) -> Array:
        """Every time at which a curve is read."""
        return self.grid.points[self.grid.readouts]

    @property
    def readouts(self) -> int:
        """The number of columns of each curve: its times, and then its area."""
        return len(self.grid.needed)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of an array of values, (arms, columns)."""
        return len(self.arms), len(self.curves) * self.readouts

    @property
    def covariance_shape(self) -> tuple[int, int, int]:
        """The shape of a covariance, (arms, arms, pairs)."""
        return len(self.arms), len(self.arms), self.pairs.shape[1]

    def for_each_curve(self, by_readout: Array) -> Array:
        """Repeat an array (..., readouts) for each curve, which gives (..., columns)."""
        return np.tile(by_readout, len(self.curves))

    @cached_property
    def is_area(self) -> Array:
        """Whether each column is an area under a curve."""
        return self.for_each_curve(np.arange(self.readouts) == self.readouts - 1)

    @cached_property
    def weighed(self) -> Array:
        """The columns that decide a source's weight: the reporting times and the areas. So asking
        for another estimand changes no weight."""
        return self.is_area | self.for_each_curve(np.isin(range(self.readouts), self.reporting))

    @cached_property
    def mirrored(self) -> Array:
        """For each pair, the index of the same two columns in the other order."""
        index = {(left, right): at for at, (left, right) in enumerate(self.pairs.T)}
        return np.array([index[right, left] for left, right in self.pairs.T])

    def variances(self, covariance: Array) -> Array:
        """Return the variance of each cell (arms, columns) from a covariance."""
        return np.einsum("iip->ip", covariance)[:, : self.shape[1]]

    def outer(self, factors: Array) -> Array:
        """Return what a covariance is multiplied by when the cells are multiplied by `factors`."""
        return factors[..., None, self.pairs[0]] * factors[..., None, :, self.pairs[1]]

    def one_more_event(self, sizes: Array) -> Array:
        """Return the covariance that one extra event in each arm of these effective sizes would
        add, so that no variance is ever zero.

        On average it takes half as much from an area.
        """
        jumps = np.where(self.is_area, 0.5, 1.0) / sizes[:, None]
        return self.outer(jumps) * np.eye(len(sizes))[:, :, None]

    @cached_property
    def to_channels(self) -> Array:
        """The matrix (channels, arms) that turns the arms' values into the channels'."""
        matrix = np.eye(len(self.arms))
        matrix[1:, 0], matrix[0] = -1, 1 / len(self.arms)
        return np.vstack([matrix, np.eye(len(matrix))]) if self.lends_single_arms else matrix

    @cached_property
    def is_single_arm(self) -> Array:
        """Whether each channel is a single arm."""
        return np.arange(len(self.to_channels)) >= len(self.arms)

    @cached_property
    def to_arms(self) -> Array:
        """The matrix (arms, channels) that turns the level and the effects back into arms."""
        return np.linalg.inv(self.to_channels[: len(self.arms)])

    def channel_support(self, support: Array) -> Array:
        """Say where a source with this `support` (arms, columns) informs each channel. A source
        lends either as a whole or arm by arm, never both."""
        by_arm = self.lends_single_arms and not support.any(axis=1).all()
        return ((self.to_channels != 0) @ ~support == 0) & (self.is_single_arm == by_arm)[:, None]


def transform(matrix: Array, covariance: Array) -> Array:
    """Return the covariance of `matrix` times the cells."""
    return np.einsum("ai,ijp,bj->abp", matrix, covariance, matrix)
