"""The federated weights in closed form, from sums alone."""

from dataclasses import dataclass

import numpy as np

from study_protocol.base.records import Array
from study_protocol.inference.summaries import TargetSummary
from study_protocol.inference.terms import Sums, inverse_tolerances
from study_protocol.plan.study import Study

_TIE = 1e-7  # losses this close are equal, so that fixed-point rounding never decides


@dataclass(frozen=True)
class Borrowing:
    """What the weights η_k add up to, for each quantity."""

    share: Array  # s = Σ η_k
    shift: Array  # Σ η_k χ_k
    source_variance: Array  # Σ η_k² v_k
    spread: Array  # Σ η_k χ_k²
    multiplier: Array  # m / b
    inverse_tolerance: Array  # 1 / c


def scaled_multiplier(summary: TargetSummary, weight: Array, max_borrow: float) -> Array:
    """m / b = max_borrow * min(max(g, 0) / (b + b² W), 1 / (b W)), for `weight` = b W."""
    slope = np.maximum(summary.covariance, 0) / summary.anchor_variance
    unbounded = slope[: len(weight), None] / (1 + weight)
    return max_borrow * unbounded / np.maximum(1, unbounded * weight)


def borrow(study: Study, summary: TargetSummary, sums: Sums) -> Borrowing:
    """Solve the weight program for every quantity, at the study's tolerance or the best one."""
    b = summary.anchor_variance[: len(sums.weight)]
    weight = np.maximum(sums.weight, 0)
    multiplier = scaled_multiplier(summary, weight, study.max_borrow)
    shift = multiplier * sums.shift * np.sqrt(b)[:, None]
    best = np.zeros(b.shape[1], dtype=int)
    if study.cross_validated:
        miss = (summary.estimate - summary.held_out)[1:, None] + shift[1:]
        loss = (miss**2).sum(axis=0) / b[0]
        best = np.argmax(loss <= loss.min(axis=0) + _TIE, axis=0)
    chosen = best, np.arange(len(best))
    m = multiplier[0][chosen]
    return Borrowing(
        share=m * weight[0][chosen],
        shift=shift[0][chosen],
        source_variance=m**2 * np.maximum(sums.variance[chosen], 0) * b[0],
        spread=m * np.maximum(sums.spread[chosen], 0) * b[0],
        multiplier=m,
        inverse_tolerance=inverse_tolerances(study)[best],
    )
