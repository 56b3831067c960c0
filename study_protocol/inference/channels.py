"""The target's curves by channel, and what becomes of them when they borrow."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from study_protocol.base.records import Array
from study_protocol.inference.arrays import SMALLEST_VARIANCE, divide
from study_protocol.inference.curves import CurveEstimate
from study_protocol.inference.intervals import Scores
from study_protocol.inference.summaries import TargetSummary
from study_protocol.inference.terms import Sums
from study_protocol.plan.layout import Layout, transform


@dataclass(frozen=True)
class Channels:
    """V0, b and g are covariances between channels. The last three describe the sources pooled with
    weights 1 / r_k, whatever their distance, and are 0 where no source has information."""

    layout: Layout
    target: CurveEstimate
    v0: Array
    b: Array
    g: Array
    has_sources: Array  # (channels, columns)
    pooled_shift: Array  # χ̄
    pooled_covariance: Array  # v̄

    @classmethod
    def of(cls, layout: Layout, summary: TargetSummary, sums: Sums) -> Self:
        curves = summary.own.curves
        v0, b, g = (
            transform(layout.to_channels, covariance)
            for covariance in (
                curves.covariance,
                summary.anchor_covariance[0],
                summary.cross_covariance[0],
            )
        )
        unit = divide(np.sqrt(_positive(layout, b)), sums.pooled_weight)
        pooled = sums.pooled_shift * unit, sums.pooled_covariance * layout.outer(unit)
        return cls(layout, curves, v0, b, g, sums.pooled_weight > 0, *pooled)

    @property
    def anchor_variance(self) -> Array:
        """b, (channels, columns)."""
        return _positive(self.layout, self.b)

    def _pulled(self, share: Array) -> Array:
        """-cov(φ, share ξ)."""
        return self.g * share[None, :, self.layout.pairs[1]]

    def borrowing(self, share: Array, shift: Array, from_sources: Array) -> CurveEstimate:
        """θ0 + `shift`, with covariance V0 - 2 s g + s² b + `from_sources`."""
        layout, pulled = self.layout, self._pulled(share)
        change = layout.outer(share) * self.b + from_sources
        change -= pulled + pulled.swapaxes(0, 1)[:, :, layout.mirrored]
        return self.target.with_values(
            self.target.value + layout.to_arms @ shift,
            self.target.covariance + transform(layout.to_arms, change),
        )

    def independent_point(self, target: Scores) -> Array:
        """p = θ0 + χ̄ V0 / g for each quantity, which is uncorrelated with θ0; NaN where g <= 0."""
        quantities, to_arms = target.quantities, self.layout.to_arms
        g = quantities.covary(target.gradient, transform(to_arms, self._pulled(self.has_sources)))
        chi = quantities.combine(target.gradient, to_arms @ self.pooled_shift)
        usable = quantities.of_channels(self.has_sources) & (g > 1e-6 * target.variance)
        return target.value + divide(chi * target.variance, np.where(usable, g, 0), np.nan)


def _positive(layout: Layout, covariance: Array) -> Array:
    return np.maximum(layout.variances(covariance), SMALLEST_VARIANCE)
