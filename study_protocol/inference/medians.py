"""Medians, with limits by inverting those of the curves."""

import numpy as np
from scipy.special import ndtr, ndtri

from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide
from study_protocol.inference.intervals import Method
from study_protocol.inference.results import Estimates
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study


def interpolated(study: Study, method: Method) -> Array:
    """(arms, 3): where each arm's curve, its lower and its upper limit first reach a half, along
    straight lines between the readouts; NaN if they do not."""
    quantities = Quantities.survival(study)
    found, times = method(quantities), np.append(0, quantities.layout.times)
    curves = np.reshape([found.value, found.lower, found.upper], (3, -1, len(times) - 1))
    curves = np.insert(curves, 0, 1, axis=-1).swapaxes(0, 1)
    medians = np.full(curves.shape[:2], np.nan)
    for index in np.ndindex(medians.shape):
        if (reached := curves[index] <= 0.5).any():
            step = [reached.argmax(), reached.argmax() - 1]
            medians[index] = np.interp(0.5, curves[index][step], times[step])
    return medians


def anchored(medians: Array, coarse: Array, exact: Array, horizon: float) -> Array:
    """Interpolated `medians`, corrected by what interpolation does to the target's own (`coarse`
    against `exact`). So a method that borrows nothing has the target's medians exactly."""
    moved = np.clip(medians + np.nan_to_num(exact - coarse), 0, horizon)
    unmoved = np.isclose(medians, coarse, rtol=1e-9, atol=0, equal_nan=True)
    estimate, lower, upper = np.where(unmoved, exact, moved).T
    upper = np.where(np.isnan(estimate), np.nan, np.maximum(upper, estimate))
    return np.transpose([estimate, np.fmin(lower, estimate), upper])


def with_medians(
    study: Study, estimates: Estimates, medians: Array, around: Estimates | None = None
) -> Estimates:
    """`estimates` with their median rows filled in. A difference gets MOVER's limits, with the arms
    taken as independent; or those of `around`, widened to hold it."""
    quantities, z = Quantities.of(study), ndtri((1 + study.level) / 2)
    rows, contrast = quantities.each(lambda entry: entry.reads("median")), quantities.is_contrast
    own, control = medians[quantities.arm].T, medians[0]
    estimate, wider = own[0] - np.where(contrast, control[0], 0), -ndtri(quantities.alpha / 2) / z
    down = np.hypot(own[0] - own[1], control[2] - control[0]) * wider
    up = np.hypot(own[2] - own[0], control[0] - control[1]) * wider
    lower = np.where(contrast, np.maximum(estimate - down, -study.horizon), own[1])
    upper = np.where(contrast, np.minimum(estimate + up, study.horizon), own[2])
    statistic = divide(np.abs(estimate) * z * wider, np.where(estimate > 0, down, up), np.nan)
    filled = {
        "estimate": estimate,
        "se": np.where(contrast, down + up, upper - lower) / (2 * z * wider),
        "lower": lower,
        "upper": upper,
        "p_value": np.where(contrast, 2 * ndtr(-statistic) * quantities.comparisons, np.nan),
    }
    if around is not None:
        filled["lower"] = np.where(contrast, np.minimum(around.lower, estimate), lower)
        filled["upper"] = np.where(contrast, np.maximum(around.upper, estimate), upper)
        filled["p_value"] = np.where(estimate * around.estimate <= 0, 1, around.p_value)
        filled["p_value"] = np.where(contrast & ~np.isnan(estimate), filled["p_value"], np.nan)
    filled["p_value"] = np.minimum(filled["p_value"], 1)
    changes = {name: np.where(rows, new, getattr(estimates, name)) for name, new in filled.items()}
    return estimates.model_copy(update=changes)
