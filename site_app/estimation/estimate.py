"""From the moments of influence values to each quantity's estimate, variance and band."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from site_app.estimation.moments import Moments
from study_protocol.base.records import Array
from study_protocol.inference.summaries import BANDED
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

BAND_DRAWS = 5000


@dataclass(frozen=True)
class Estimate:
    """Arrays over quantities, on the working scale. A variance is 1 where not estimable."""

    value: Array
    variance: Array
    coefficients: Array  # the gradient
    extra: Array  # the variance of one more event in each arm, already in `variance`

    @classmethod
    def of(cls, study: Study, moments: Moments, sizes: Array, extinct: Array) -> Self:
        """From moments whose channels are the arms' influence values."""
        quantities = Quantities.of(study)
        value, coefficients = quantities.linearise(moments.mean)
        # Cross-fitting can leave a hair above 0 where everyone has had the event.
        vanished = (quantities.behind(extinct) & ~quantities.complement).any(axis=0)
        vanished &= quantities.is_ratio
        value[vanished], coefficients[:, vanished] = 0, 0
        extra = quantities.covary(coefficients, quantities.layout.one_more_event(sizes))
        extra += ~coefficients.any(axis=0)
        variance = quantities.covary(coefficients, moments.covariance)
        return cls(value, np.maximum(variance, 0) + extra, coefficients, extra)

    @property
    def estimable(self) -> Array:
        return np.count_nonzero(self.coefficients, axis=0) > 0


def band_critical_values(study: Study, moments: Moments, sizes: Array) -> Array:
    """For each of `BANDED`, the quantile of max |Z| over the reporting times."""
    times = len(study.times)
    covariance = moments.covariance_across.reshape(*moments.mean.shape * 2)[:, :-1, :, :-1]
    draws = np.random.default_rng(study.seed).standard_normal((times, BAND_DRAWS), np.float32)
    critical = []
    for entry in BANDED:
        arms = np.zeros(len(sizes))
        for term in entry.terms:
            arms[int(term.treated)] = term.sign
        matrix = np.einsum("i,isjt,j->st", arms, covariance, arms)
        matrix += np.eye(times) * (((arms / sizes) ** 2).sum() + 1e-14)
        root = np.linalg.cholesky(matrix) / np.sqrt(np.diag(matrix))[:, None]
        paths = root.astype(np.float32) @ draws  # ample beside the draws' own error
        critical.append(float(np.quantile(np.abs(paths, out=paths).max(axis=0), study.level)))
    return np.maximum(critical, ndtri((1 + study.level) / 2))
