"""Limits for medians and their differences, from tests of whether survival is a half.

Nothing here assumes that a curve is smooth, so the limits hold when visits find the events too.
A difference's limits take the arms as independent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from study_protocol.base.records import Array
from study_protocol.plan.study import Study

_LARGEST_Z = 40.0
_HALVINGS = 40


@dataclass(frozen=True, repr=False)
class Descent:
    """How one arm's curve comes down past a half.

    `depth` rises through the curve's known times, and says how many standard errors below a half
    it has been by then. If it first reaches a depth at one of them, then it did so between that
    entry of `earliest` and of `latest`. Their last entry is for a depth that it never reaches.
    """

    depth: Array
    earliest: Array
    latest: Array

    @classmethod
    def of(cls, times: Array, curve: Array, size: Array, horizon: float, *, whole: bool) -> Self:
        """Describe how a survival curve comes down past a half.

        `size` is the effective number of people behind each value. A `whole` curve moves only at
        `times`; any other may do anything between them.
        """
        depth = np.maximum.accumulate((1 - 2 * curve) * np.sqrt(size))
        earliest = np.append(times, horizon) if whole else np.append(0, times)
        return cls(depth, earliest, np.append(times, np.inf))

    def lower(self, z: Array | float) -> Array:
        """Return the median's lower limit at `z` standard errors."""
        return self.earliest[np.searchsorted(self.depth, -np.asarray(z) - 1e-7)]

    def upper(self, z: Array | float) -> Array:
        """Return the median's upper limit at `z` standard errors."""
        return self.latest[np.searchsorted(self.depth, np.asarray(z) + 1e-7)]


def _largest_gap(later: Descent, earlier: Descent, z: float) -> float:
    """Return the upper limit of one median less another: the largest gap at which the two arms'
    statistics, squared and added, stay within z² (a minimum dispersion test).
    """
    spent = np.append(0, -earlier.depth[(-z <= earlier.depth) & (earlier.depth < 0)])
    return float((later.upper(np.sqrt(z**2 - spent**2)) - earlier.lower(spent)).max())


def _p_value(treated: Descent, control: Descent) -> float:
    """Return the level at which the difference's limits just reach 0."""
    z, step = 0.0, _LARGEST_Z
    for _ in range(_HALVINGS):
        step /= 2
        gaps = _largest_gap(treated, control, z + step), _largest_gap(control, treated, z + step)
        z += step if min(gaps) < 0 else 0
    return float(2 * ndtr(-z))


def arm_limits(study: Study, arms: Sequence[Descent]) -> Array:
    """Return each arm's lower and upper limit, (arms, 2). One beyond the horizon is NaN."""
    z = ndtri((1 + study.level) / 2)
    found = np.array([[arm.lower(z), arm.upper(z)] for arm in arms])
    found[[not (arm.depth >= -z).any() for arm in arms], 0] = np.nan
    return np.where(np.isinf(found), np.nan, found)


def difference_limits(study: Study, arms: Sequence[Descent]) -> Array:
    """Return the lower limit, the upper limit and the p-value of each treated arm's median less the
    control's, (treated arms, 3). A limit that is open is NaN."""
    control, *treated = arms
    z = -ndtri((1 - study.level) / 2 / (len(treated) if study.multiplicity else 1))
    found = np.array(
        [
            [-_largest_gap(control, arm, z), _largest_gap(arm, control, z), _p_value(arm, control)]
            for arm in treated
        ]
    )
    return np.where(np.isinf(found), np.nan, found)
