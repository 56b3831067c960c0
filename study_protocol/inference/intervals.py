"""Intervals and p-values, and the way from the working scale to the reported one."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtr, ndtri

from study_protocol.base.records import Array
from study_protocol.inference.summaries import Estimates
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

NEAR_TAIL = 0.9  # the share of α spent on the side that the sources point away from


@dataclass(frozen=True)
class Inference:
    """Limits on the working scale, and the p-value against zero."""

    lower: Array
    upper: Array
    p_value: Array


def wald(estimate: Array, se: Array, level: float) -> Inference:
    half = ndtri((1 + level) / 2) * se
    return Inference(estimate - half, estimate + half, 2 * ndtr(-np.abs(estimate) / se))


def guaranteed(estimate: Array, se: Array, pull: Array, level: float) -> Inference:
    """The target-only interval with its tails split by the sources (after Pratt, 1961).

    `estimate + pull` is independent of `estimate`, so the level holds whatever the sources' bias.
    Where `pull` is NaN the tails are equal.
    """
    alpha = 1 - level
    near, far = -ndtri(NEAR_TAIL * alpha) * se, -ndtri((1 - NEAR_TAIL) * alpha) * se
    zero_is_beyond_pull = np.abs(estimate) > -np.sign(estimate) * pull
    tail = np.where(zero_is_beyond_pull, NEAR_TAIL, 1 - NEAR_TAIL)
    p_value = np.minimum(1, ndtr(-np.abs(estimate) / se) / tail)
    even, plain = np.isnan(pull), wald(estimate, se, level)
    return Inference(
        np.where(even, plain.lower, estimate - np.clip(-pull, near, far)),
        np.where(even, plain.upper, estimate + np.clip(pull, near, far)),
        np.where(even, plain.p_value, np.where(estimate == 0, 1.0, p_value)),
    )


def report(
    study: Study,
    estimate: Array,
    variance: Array,
    estimable: Array,
    borrowed: Array,
    inference: Inference | None = None,
) -> Estimates:
    """Results as users read them: in range, curves monotone, ratios and RMST on their own scale.

    The interval is Wald's around the reported estimate unless `inference` is given.
    """
    quantities = Quantities.of(study)
    estimate, se = estimate.copy(), np.sqrt(variance)
    for name in {entry.name for entry in quantities.entries if entry.is_curve}:
        if (curve := (quantities.estimand == name) & estimable).any():
            estimate[curve] = isotonic_regression(estimate[curve], increasing=False).x
    estimate = quantities.within_range(estimate)
    inference = inference or wald(estimate, se, study.level)

    def reported(values: Array) -> Array:
        return np.where(estimable, quantities.reported(values), np.nan)

    unit = np.where(estimable, quantities.unit, np.nan)
    return Estimates(
        estimate=reported(estimate),
        se=se * np.where(quantities.is_ratio, reported(estimate), unit),
        lower=reported(inference.lower),
        upper=reported(inference.upper),
        p_value=np.where(quantities.is_contrast & estimable, inference.p_value, np.nan),
        borrowed=np.where(estimable, borrowed, 0.0),
    )
