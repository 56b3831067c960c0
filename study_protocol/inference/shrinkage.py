"""The target's random-effects shrinkage estimate, from sums over a grid of variances.

Region k's own estimate θ_k has the variance v_k about its true effect, and the true effects have
the variance τ² about their mean μ. With the weights w_k = 1 / (v_k + τ²), the restricted
likelihood (REML) of τ² is

    -[Σ log(v_k + τ²) + log Σ w_k + Σ w_k θ_k² - (Σ w_k θ_k)² / Σ w_k] / 2.

Each site adds its term of those four sums at every τ² of `BETWEEN_VARIANCES`, and the rest is
interpolated. The sums can be solved for each site's θ_k and v_k; see docs/leaks.md.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from scipy.special import chdtrc, ndtri

from study_protocol.base.records import Array
from study_protocol.inference.intervals import Inference
from study_protocol.inference.terms import BETWEEN_VARIANCES, OwnSums
from study_protocol.plan.quantities import Quantities

_STEPS = np.arange(len(BETWEEN_VARIANCES))  # the sums are smooth in these, not in τ² itself
_DEGREE = 5  # of the spline through them


def random_effects_terms(value: Array, variance: Array) -> Array:
    """Return one site's terms of the four sums, (4, grid, quantities).

    They are w, w θ, w θ² and log w, and all are 0 for a quantity that the site cannot estimate.
    """
    known = np.isfinite(value + variance) & (variance > 0)
    value = np.where(known, value, 0)
    weight = 1 / (np.where(known, variance, 1) + BETWEEN_VARIANCES[:, None])
    return known * np.array([weight, weight * value, weight * value**2, np.log(weight)])


@dataclass(frozen=True)
class RandomEffects:
    """The fitted model of each quantity, on the working scale. It is NaN where there is none."""

    between: Array  # τ²
    mean: Array  # μ
    mean_variance: Array  # 1 / Σ w_k

    @classmethod
    def of(cls, sums: OwnSums) -> Self:
        """Fit the model to each quantity that at least two regions have added to the `sums`."""
        found = np.full((3, len(sums.estimated)), np.nan)
        for at in np.flatnonzero((sums.estimated > 1.5) & (sums.random_effects[0] > 0).all(axis=0)):
            found[:, at] = restricted_fit(sums.random_effects[..., at])
        return cls(*found)

    def shrunk(self, quantities: Quantities, value: Array, variance: Array) -> Inference:
        """Shrink the target's own `value` towards the mean: the best linear unbiased prediction.

        With λ = τ² / (τ² + v) it is λ θ + (1 - λ) μ, with the variance λ v + (1 - λ)² var(μ). The
        limits are Wald's, and take τ² as known.
        """
        kept = self.between / (self.between + variance)
        estimate = kept * value + (1 - kept) * self.mean
        spread = kept * variance + (1 - kept) ** 2 * self.mean_variance
        half = -ndtri(quantities.alpha / 2) * np.sqrt(spread)
        share_of_mean = self.mean_variance / (self.between + variance)  # the target's own
        return Inference(
            quantities=quantities,
            estimable=np.isfinite(estimate + spread),
            value=estimate,
            variance=spread,
            lower=estimate - half,
            upper=estimate + half,
            p_value=chdtrc(1, estimate**2 / spread),
            borrowed=np.nan_to_num((1 - kept) * (1 - share_of_mean)),
        )


def restricted_fit(sums: Array) -> tuple[float, float, float]:
    """Return REML's τ², and μ with its variance there, from one quantity's sums (4, grid).

    All are NaN if the likelihood still rises at the end of the grid.
    """
    from scipy.interpolate import make_interp_spline  # slow, and seldom needed

    weight, weighted, squared, log_weights = sums
    mean = weighted / weight
    likelihood = log_weights - np.log(weight) - (squared - weighted * mean)
    best = int(likelihood.argmax())
    if best == _STEPS[-1]:
        return np.nan, np.nan, np.nan
    step = float(best)
    slope = make_interp_spline(_STEPS, likelihood, _DEGREE).derivative()
    beside = best + (1 if slope(best) > 0 else -1)
    if best and slope(best) * slope(beside) < 0:
        step = scipy.optimize.brentq(slope, *sorted((best, beside)), xtol=1e-13)
    centre, log_weight = make_interp_spline(_STEPS, np.c_[mean, np.log(weight)], _DEGREE)(step)
    return BETWEEN_VARIANCES[1] * (2**step - 1), centre, np.exp(-log_weight)
