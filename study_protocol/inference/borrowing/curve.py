"""The default rule, which gives a source one weight for each channel's whole curve."""

import numpy as np

from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide
from study_protocol.inference.borrowing.rule import Borrowed, Rule, Totals
from study_protocol.inference.channels import Channels, Loan
from study_protocol.inference.intervals import QuantityEstimate
from study_protocol.inference.results import Fusion
from study_protocol.inference.summaries import TargetSummary
from study_protocol.inference.terms import Discrepancy, Sums, inverse_tolerances

# A private source's D_k rests on one number, not a mean over readouts, so it varies more by chance.
PRIVATE_SLACK = 1.4  # times the tolerance


class CurveRule(Rule):
    """Whole curves borrow, and every quantity is then read from the fused curves."""

    def _weight(self, source: Discrepancy) -> Array:
        """Return w_k = max(0, 1 - D_k / c) / r_k, or 0 after the source's follow-up.

        D_k is the mean of χ_k² / [b (1 + r_k) / 2] over a channel's readouts.
        """
        seen = (source.precision > 0) & self.layout.weighed
        scaled = source.distance**2 * 2 * source.precision / (1 + source.precision)
        disagreement = divide((scaled * seen).sum(axis=1), seen.sum(axis=1))
        slack = PRIVATE_SLACK if self.study.private else 1
        agreement = np.maximum(0, 1 - disagreement * inverse_tolerances(self.study) / slack)
        return agreement[:, None] * source.precision

    def terms(self, source: Discrepancy) -> Sums:
        """Compute a source's sums by channel and column."""
        weight, distance = self._weight(source), source.distance
        return self._terms(source, weight, weight * distance, (weight, distance, source.precision))

    def borrow(
        self, summary: TargetSummary, target: QuantityEstimate, channels: Channels, sums: Sums
    ) -> Borrowed:
        """Fuse the curves with one m for each channel, from the mean of g / b over the readouts."""
        layout, b, weight = self.layout, channels.reference_variance, np.maximum(sums.weight, 0)
        slope = (layout.variances(channels.g) / b)[:, layout.weighed].mean(axis=1)
        m = self._multiplier(slope, weight.max(axis=1))[:, None]
        totals = Totals.of(m, b, sums.weight, sums.shift, sums.variance, sums.spread)
        loan, added = Loan(channels, totals.share, weight), totals.added_variances(self.study)
        curves = loan.curves(totals.shift, sum(map(channels.like_b, added), np.zeros(1)))
        return Borrowed(
            curves=curves,
            quantities=QuantityEstimate.of(self.quantities, curves, target),
            share=loan.borrowed(self.quantities),
            multiplier=loan.credit(self.quantities) * m,
            inverse_tolerance=inverse_tolerances(self.study),
            weight=weight,
        )

    def weights(self, source: Discrepancy, fusion: Fusion) -> Array:
        """Compute a source's weights from its channels', those of single arms included."""
        weight = self._weight(source)
        single = weight[self.layout.is_single_arm][:, self.quantities.last_column]
        by_arm = (fusion.arm_multipliers.reshape(single.shape) * single).sum(axis=0)
        return fusion.multiplier * self.quantities.of_channels(weight) + by_arm
