"""OpenDP's Gaussian noise for each of a source's five sums, and its accounting."""

import math
from functools import cache
from typing import Any

import numpy as np
import opendp.prelude as dp

from study_protocol.base.records import Array

# How far one replaced row can move each sum (Euclidean), and the sum's share of the budget.
SENSITIVITY = {
    "counts": math.sqrt(2),
    "covariates": 2.0,
    "weights": math.sqrt(2),
    "first": 2.0,
    "second": math.sqrt(2),
}
_SHARE = {"counts": 0.12, "covariates": 0.13, "weights": 0.05, "first": 0.58, "second": 0.12}
_SLACK = 1.001  # for floating-point rounding in the sums


def _gaussian(scale: float) -> Any:
    space = dp.vector_domain(dp.atom_domain(T=float, nan=False)), dp.l2_distance(T=float)
    return dp.m.make_gaussian(*space, scale=scale)


def _scales(multiplier: float) -> dict[str, float]:
    return {name: multiplier * SENSITIVITY[name] / math.sqrt(_SHARE[name]) for name in _SHARE}


def spent_epsilon(scales: dict[str, float], delta: float) -> float:
    """The epsilon of all five sums together, composed under zero-concentrated privacy."""
    dp.enable_features("contrib")
    # A sum divided by its sensitivity moves by at most 1, so one distance serves them all.
    parts = [_gaussian(scale / SENSITIVITY[name]) for name, scale in scales.items()]
    return dp.c.make_zCDP_to_approxDP(dp.c.make_composition(parts)).map(_SLACK).epsilon(delta)


class Noise:
    """Noise from the operating system's generator. Each sum may be released once."""

    def __init__(self, epsilon: float, delta: float) -> None:
        self.scale = dict(_calibrate(epsilon, delta))
        self._unspent = set(self.scale)

    def release(self, name: str, total: Array) -> Array:
        self._unspent.remove(name)
        noisy = _gaussian(self.scale[name])(total.ravel().tolist()) if total.size else []
        return np.reshape(noisy, total.shape)


@cache
def _calibrate(epsilon: float, delta: float) -> dict[str, float]:
    """The least noise that OpenDP certifies."""
    multiplier = dp.binary_search(
        lambda candidate: spent_epsilon(_scales(candidate), delta) <= epsilon, bounds=(0.02, 1e4)
    )
    return _scales(multiplier)
