"""From the target's summary and the sources' sums to the published result."""

import numpy as np

from study_protocol.base.records import Array
from study_protocol.inference.intervals import guaranteed, report
from study_protocol.inference.summaries import Fusion, TargetSummary
from study_protocol.inference.terms import Sums
from study_protocol.inference.weights import Borrowing, borrow
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study


def fuse(
    study: Study, summary: TargetSummary, total: Array, borrowing: Borrowing | None = None
) -> Fusion:
    """Fuse, given the `total` of the sources' terms; `borrowing` overrides the closed form.

    estimate = θ0 + Σ η_k χ_k, with V_oracle = V0 - 2 s g + s² b + Σ η_k² v_k and
    V_adjusted = V_oracle + Σ η_k χ_k².
    """
    sums = Sums.read(study, total)
    borrowing = borrowing or borrow(study, summary, sums)
    theta, v0 = summary.estimate[0], summary.variance
    b, g, share = summary.anchor_variance[0], summary.covariance[0], borrowing.share
    variance = v0 - 2 * share * g + share**2 * b + borrowing.source_variance
    if study.interval != "oracle":
        variance = variance + borrowing.spread
    variance = np.maximum(variance, 1e-12 * v0)  # positive by Cauchy-Schwarz, but for rounding
    estimable, inference = summary.estimable > 0, None
    if study.interval == "guaranteed":
        precision, shift = sums.pooled_weight, sums.pooled_shift
        pull = np.full_like(theta, np.nan)
        np.divide(shift * np.sqrt(b) * v0, precision * g, out=pull, where=(precision > 0) & (g > 0))
        inference = guaranteed(
            Quantities.of(study).within_range(theta), np.sqrt(v0), pull, study.level
        )
    return Fusion(
        fed=report(study, theta + borrowing.shift, variance, estimable, share, inference),
        target=report(study, theta, v0, estimable, np.zeros_like(theta)),
        band_critical=summary.band_critical,
        multiplier=borrowing.multiplier,
        inverse_tolerance=borrowing.inverse_tolerance,
    )
