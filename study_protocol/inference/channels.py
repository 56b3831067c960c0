"""The target's curves by channel, and what becomes of them when they borrow."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from study_protocol.base.records import Array
from study_protocol.inference.arrays import SMALLEST_VARIANCE, divide
from study_protocol.inference.curves import CurveEstimate
from study_protocol.inference.summaries import TargetSummary
from study_protocol.inference.terms import Sums
from study_protocol.plan.layout import Layout, transform
from study_protocol.plan.quantities import Quantities


@dataclass(frozen=True)
class Channels:
    """The target's covariances between channels, V0, b and g, and the sources pooled with weights
    1 / r_k whatever their distance. The pooled arrays are 0 where no source has information."""

    layout: Layout
    target: CurveEstimate
    v0: Array
    b: Array
    g: Array
    pooled_weight: Array  # W̄, (channels, columns)
    pooled_shift: Array  # χ̄
    pooled_covariance: Array  # v̄

    @classmethod
    def of(cls, layout: Layout, summary: TargetSummary, sums: Sums) -> Self:
        """Turn the target's summary and the sources' pooled sums from arms into channels."""
        curves = summary.own.curves
        v0, b, g = (
            transform(layout.to_channels, covariance)
            for covariance in (
                curves.covariance,
                summary.reference_covariance[0],
                summary.cross_covariance[0],
            )
        )
        weight = np.maximum(sums.pooled_weight, 0)
        unit = divide(np.sqrt(_positive(layout, b)), weight)
        pooled = sums.pooled_shift * unit, sums.pooled_covariance * layout.outer(unit)
        return cls(layout, curves, v0, b, g, weight, *pooled)

    @property
    def has_sources(self) -> Array:
        """Whether any source has information, for each channel and column."""
        return self.pooled_weight > 0

    @property
    def reference_variance(self) -> Array:
        """The variance b of the statistic that sources are compared with, (channels, columns)."""
        return _positive(self.layout, self.b)

    def like_b(self, variance: Array) -> Array:
        """Return a covariance with this `variance`, and with b's correlations between channels that
        the same sources feed."""
        alone, scale = self.layout.is_single_arm, np.sqrt(variance / self.reference_variance)
        return self.b * self.layout.outer(scale) * (alone[:, None] == alone)[:, :, None]


@dataclass(frozen=True)
class Loan:
    """A `share` of each channel's discrepancy, added to the target's curves. Both arrays are
    (channels, columns); `weight` is the sources' precision in units of the target's.

    With a leading axis of cases they are several loans, whose `curves` then have that axis too.
    """

    channels: Channels
    share: Array
    weight: Array

    @cached_property
    def blend(self) -> Array:
        """How far each arm moves for a move in each channel, (arms, channels, columns).

        Sources with every arm come first. Those that lend single arms then correct what error is
        left, in proportion to their precision, as one step of a Kalman filter does.
        """
        layout = self.channels.layout
        arms, columns = layout.shape
        if not layout.is_single_arm.any():
            return np.broadcast_to(layout.to_arms[:, :, None], (arms, arms, columns))
        whole, single = np.split(self.weight.mT[..., None, :], [arms], axis=-1)
        root = layout.to_arms / np.sqrt(1 + whole) @ layout.to_channels[:arms]
        left = root @ root.mT  # the covariance of that error, if each arm's was 1
        kept = np.linalg.inv(np.eye(arms) + left * single)
        both = np.concatenate([kept @ layout.to_arms, kept @ left * (1 + single)], axis=-1)
        return np.moveaxis(both, -3, -1)

    @cached_property
    def loading(self) -> Array:
        """How far each arm moves for a discrepancy in each channel, (arms, channels, columns)."""
        return self.blend * self.share[..., None, :, :]

    def moved(self, shift: Array) -> Array:
        """Return the move of each cell, for a `shift` that is `share` times the discrepancies."""
        return np.einsum("...acm,...cm->...am", self.blend, shift)

    @cached_property
    def pull(self) -> Array:
        """Minus the covariance of the target's own cells with their move: s g, between arms."""
        layout = self.channels.layout
        g = np.einsum("ai,icp->acp", layout.to_arms, self.channels.g[: len(layout.arms)])
        return np.einsum("acp,...bcp->...abp", g, self.loading[..., layout.pairs[1]])

    def covariance(self, from_sources: Array) -> Array:
        """Return the covariance of the move, s² b + `from_sources`, between arms."""
        layout = self.channels.layout
        left, right = (self.blend[..., columns] for columns in layout.pairs)
        by_channel = layout.outer(self.share) * self.channels.b + from_sources
        half = np.einsum("...acp,...cdp->...adp", left, by_channel)
        return np.einsum("...adp,...bdp->...abp", half, right)

    def curves(self, shift: Array, from_sources: Array) -> CurveEstimate:
        """Return θ0 + `shift`, with the covariance V0 - 2 s g + s² b + `from_sources`."""
        target, mirrored = self.channels.target, self.channels.layout.mirrored
        change = (
            self.covariance(from_sources) - self.pull - self.pull.swapaxes(-3, -2)[..., mirrored]
        )
        return target.with_values(target.value + self.moved(shift), target.covariance + change)

    def credit(self, quantities: Quantities) -> Array:
        """Return how much of each channel's share counts as a quantity's weight, (channels,
        quantities). An arm's weight is the level's and a contrast's is the effect's, less what
        single arms displace; a single arm is half of a contrast."""
        layout, contrast = self.channels.layout, quantities.is_contrast
        arms, blend = len(layout.arms), self.blend[:, :, quantities.last_column]
        slopes = np.eye(arms)[:, quantities.arm] - np.eye(arms)[:, :1] * contrast
        moves = np.einsum("aq,acq->cq", slopes, blend) / (1 + contrast)
        whole = (moves[:arms] * (layout.to_channels[:arms] @ slopes)).sum(axis=0)
        own = np.eye(arms)[:, np.where(contrast, quantities.arm, 0)]
        return np.vstack([own * whole, (moves[arms:] * slopes[: len(moves) - arms])]).clip(0)

    def borrowed(self, quantities: Quantities) -> Array:
        """Return the share of each quantity that comes from the sources."""
        share = self.share[:, quantities.column].mean(axis=1)
        return np.minimum((self.credit(quantities) * share).sum(axis=0), 1)


def _positive(layout: Layout, covariance: Array) -> Array:
    return np.maximum(layout.variances(covariance), SMALLEST_VARIANCE)
