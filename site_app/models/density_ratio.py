"""Weights ω that make a source's covariates look like the target's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from site_app.models.newton import minimise
from study_protocol.base.records import Array

CAP = 20.0  # times the mean weight
CROWD = 10  # rows of an arm that must share any weight above `STANDS_OUT`
STANDS_OUT = 3.0  # times the arm's median weight
RIDGE = 1e-3  # keeps the tilt finite where the target's mean is out of the source's reach
_HALVINGS = 40  # of the range of the logarithm in which `flatten` looks for its ceiling


@dataclass(frozen=True, repr=False)
class DensityRatio:
    """Each row's weight, how many rows are at `CAP`, and how many `flatten` has lowered."""

    weights: Array
    capped: int
    flattened: int = 0


def effective_size(weights: Array) -> float:
    """Return Kish's effective number of rows."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def fit_density_ratio(offset: Array, usable: Array, arm: Array) -> DensityRatio:
    """Fit the weights ω = exp(γ'ψ) that make the weighted mean of `offset` zero, and cap them.

    `offset` is (ψ - the target's mean) / the target's spread. Rows not `usable` get weight 0,
    and the others have mean 1. The target chooses ψ, so no weight may single anybody out.
    """
    weights = np.zeros(len(offset))
    if not usable.any():
        return DensityRatio(weights, 0)
    x = offset if usable.all() else offset[usable]

    def tilt(gamma: Array) -> tuple[float, Array]:
        score = x @ gamma
        score -= (top := score.max())
        raw = np.exp(np.maximum(score, -200, out=score), out=score)
        return top + np.log(raw.mean()), np.divide(raw, raw.sum(), out=raw)

    def objective(points: Array) -> tuple[Array, Array, Array]:
        value, share = tilt(points[0])
        mean = share @ x
        weighted = x - mean
        weighted *= np.sqrt(share, out=share)[:, None]
        return np.array([value]), mean[None], (weighted.T @ weighted)[None]

    ratio = tilt(minimise(objective, np.zeros((1, x.shape[1])), RIDGE)[0])[1]
    weights[usable] = _scaled_within_cap(_in_a_crowd(ratio, arm[usable]))
    return DensityRatio(weights, int((weights >= CAP).sum()))


def flatten(ratio: DensityRatio, even_enough: Callable[[Array], bool]) -> DensityRatio:
    """Lower the largest weights to the highest ceiling at which they are `even_enough`.

    If there is none, all weights above 0 become equal. The weights keep their sum. All arms share
    the ceiling, so that they still stand for one population.
    """
    weights = ratio.weights
    if not weights.any() or even_enough(weights):
        return ratio
    low, high = weights[weights > 0].min(), weights.max()
    for _ in range(_HALVINGS):
        middle = np.sqrt(low) * np.sqrt(high)
        if even_enough(np.minimum(weights / middle, 1)):
            low = middle
        else:
            high = middle
    lowered = np.minimum(weights / low, 1)
    lowered *= weights.sum() / lowered.sum()
    return DensityRatio(lowered, 0, int((weights > high * (1 + 1e-9)).sum()))


def _in_a_crowd(ratio: Array, arm: Array) -> Array:
    """Lower each arm's largest weights until `CROWD` rows share them, or they do not stand out."""
    flattened = ratio.copy()
    for rows in (arm == index for index in range(int(arm.max()) + 1)):
        if not len(own := np.sort(ratio[rows])):
            continue
        ceiling = max(own[-min(CROWD, len(own))], STANDS_OUT * own[len(own) // 2])
        flattened[rows] = np.minimum(ratio[rows], ceiling)
    return flattened


def _scaled_within_cap(ratio: Array) -> Array:
    """Return min(c `ratio`, `CAP`), with the c that gives mean 1.

    Scaling after capping would undo it.
    """
    ranked = np.sort(ratio)[::-1]
    rest = np.cumsum(ranked[::-1])[::-1]
    scales = (len(ratio) - CAP * np.arange(len(ratio))) / rest  # with that many rows at the cap
    return np.minimum(ratio * scales[np.argmax(scales * ranked <= CAP)], CAP)
