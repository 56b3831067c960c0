"""Weights ω that make a source's covariates look like the target's."""

from dataclasses import dataclass

import numpy as np

from site_app.models.newton import minimise
from study_protocol.base.records import Array

CAP = 20.0
RIDGE = 1e-3  # keeps the tilt finite where the target's mean is out of the source's reach


@dataclass(frozen=True, repr=False)
class DensityRatio:
    weights: Array
    capped: int


def effective_size(weights: Array) -> float:
    """Kish's effective number of rows."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def fit_density_ratio(offset: Array, usable: Array) -> DensityRatio:
    """ω = exp(γ'ψ), with γ such that the weighted mean of `offset` is zero.

    `offset` is (ψ - the target's mean) / the target's spread. Rows not `usable` get weight 0,
    and the weights have mean 1 over all rows.
    """
    weights = np.zeros(len(offset))
    if not usable.any():
        return DensityRatio(weights, 0)
    x = offset[usable]

    def tilt(gamma: Array) -> tuple[float, Array]:
        score = x @ gamma
        raw = np.exp(score - score.max())
        return score.max() + np.log(raw.mean()), raw / raw.sum()

    def objective(gamma: Array) -> tuple[float, Array, Array]:
        value, share = tilt(gamma)
        mean = share @ x
        centred = x - mean
        return value, mean, (centred.T * share) @ centred

    ratio = len(x) * tilt(minimise(objective, np.zeros(x.shape[1]), RIDGE))[1]
    weights[usable] = np.minimum(ratio, CAP)
    return DensityRatio(weights / weights.mean(), int((ratio > CAP).sum()))
