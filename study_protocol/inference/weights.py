"""The federated weights in closed form, from sums alone."""

from dataclasses import dataclass

import numpy as np

from study_protocol.base.records import Array
from study_protocol.inference.arrays import SMALLEST_VARIANCE
from study_protocol.inference.channels import Channels
from study_protocol.inference.intervals import Scores
from study_protocol.inference.summaries import TargetSummary
from study_protocol.inference.terms import Sums, inverse_tolerances
from study_protocol.plan.study import Study

_TIE = 1e-7  # losses this close are equal, so that fixed-point rounding never decides


@dataclass(frozen=True)
class Borrowing:
    """What the weights η_k add up to: by channel and column, or if pointwise by quantity."""

    share: Array  # s = Σ η_k
    shift: Array  # Σ η_k χ_k
    source_variance: Array  # Σ η_k² v_k
    spread: Array  # Σ η_k χ_k²
    multiplier: Array  # m
    inverse_tolerance: Array  # 1 / c


def _multiplier(slope: Array, weight: Array, max_borrow: float) -> Array:
    """m = max_borrow * min(max(g / b, 0) / (1 + W), 1 / W)."""
    unbounded = np.maximum(slope, 0) / (1 + weight)
    return max_borrow * unbounded / np.maximum(1, unbounded * weight)


def _totals(m: Array, b: Array, inverse_tolerance: Array, *sums: Array) -> Borrowing:
    weight, shift, variance, spread = sums
    return Borrowing(
        share=m * np.maximum(weight, 0),
        shift=m * shift * np.sqrt(b),
        source_variance=m**2 * np.maximum(variance, 0) * b,
        spread=m * np.maximum(spread, 0) * b,
        multiplier=m,
        inverse_tolerance=inverse_tolerance,
    )


def borrow_curves(study: Study, channels: Channels, sums: Sums) -> Borrowing:
    """One m for each channel, from the mean of g / b over the readouts."""
    layout, b = channels.layout, channels.anchor_variance
    slope = (layout.variances(channels.g) / b)[:, layout.weighed].mean(axis=1)
    m = _multiplier(slope, np.maximum(sums.weight, 0).max(axis=1), study.max_borrow)
    blocks = sums.weight, sums.shift, sums.variance, sums.spread
    return _totals(np.broadcast_to(m[:, None], b.shape), b, inverse_tolerances(study), *blocks)


def pointwise_moments(summary: TargetSummary, target: Scores) -> tuple[Array, Array]:
    """b and g for each split and quantity."""
    b, g = (
        np.array([target.quantities.covary(target.gradient, split) for split in covariance])
        for covariance in (summary.anchor_covariance, summary.cross_covariance)
    )
    return np.where(b > SMALLEST_VARIANCE, b, 1.0), g


def borrow_pointwise(study: Study, summary: TargetSummary, target: Scores, sums: Sums) -> Borrowing:
    """Solve the weight program for every quantity, at the study's tolerance or the best one."""
    b, g = (values[: len(sums.weight)] for values in pointwise_moments(summary, target))
    m = _multiplier((g / b)[:, None], np.maximum(sums.weight, 0), study.max_borrow)
    best = np.zeros(b.shape[1], dtype=int)
    if study.cross_validated:
        alone = np.array([target.quantities.combine(target.gradient, by) for by in summary.miss])
        miss = alone[:, None] + m * sums.shift * np.sqrt(b)[:, None]
        loss = (miss[1:] ** 2).sum(axis=0) / b[0]
        best = np.argmax(loss <= loss.min(axis=0) + _TIE, axis=0)
    chosen = best, np.arange(len(best))
    blocks = (
        block[chosen] for block in (sums.weight[0], sums.shift[0], sums.variance, sums.spread)
    )
    return _totals(m[0][chosen], b[0], inverse_tolerances(study)[best], *blocks)
