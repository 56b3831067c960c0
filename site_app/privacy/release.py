"""A private source's noisy release, and its comparison with the target by post-processing."""

import numpy as np

from site_app.cohort import Cohort
from site_app.privacy import noise
from site_app.privacy.bounded_residual import CLIP
from site_app.privacy.sums import COUNT_UNIT, arm_sums
from study_protocol.base.records import Array
from study_protocol.inference.briefing import Briefing
from study_protocol.plan.layout import Layout
from study_protocol.plan.study import Study

_CLEAR = 3.0  # a noisy count is trusted this many standard deviations above 0


def private_counterpart(
    cohort: Cohort, study: Study, briefing: Briefing, floor: float, releases: int = 1
) -> tuple[Array, Array, Array, Array]:
    """Compute the means, covariances, sizes and support of a `Counterpart` in one noisy release.

    A row that is in m `releases` moves them together √m times as far, so each gets that much more
    noise, and all of them cost the study's epsilon once.
    """
    assert study.epsilon is not None
    assert study.delta is not None
    scale = noise.noise_scale(study.epsilon, study.delta) * releases**0.5
    noisy = noise.add_noise(arm_sums(cohort, study, briefing), scale)
    return from_sums(noisy, scale, Layout.of(study), briefing, floor)


def from_sums(
    noisy: Array, scale: float, layout: Layout, briefing: Briefing, floor: float
) -> tuple[Array, Array, Array, Array]:
    """Compute the fields of a `Counterpart` from noisy sums.

    The variance of an arm's mean z is the target's var(z) over its count, plus the noise's.
    """
    private = briefing.private
    assert private is not None
    least = max(floor, 1, _CLEAR * scale / COUNT_UNIT)
    counts = np.maximum(noisy[1] / COUNT_UNIT, least)
    mean = (noisy[0] / counts).clip(-CLIP, CLIP)
    variance = private.variance / counts + (scale / counts) ** 2 * (1 + (mean / COUNT_UNIT) ** 2)
    sizes = private.variance / variance
    covariance = layout.outer(private.slope) * np.diag(variance)[:, :, None]
    covariance += layout.one_more_event(counts)
    support = np.broadcast_to((counts > least)[:, None], layout.shape)
    return (private.slope * mean[:, None])[None], covariance[None], sizes, support
