"""The test of whether an effect differs between groups of different people."""

import numpy as np
from scipy.special import fdtrc

from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide


def working(estimate: Array, se: Array, logarithmic: Array | bool) -> tuple[Array, Array]:
    """Return reported estimates and their variances on the test's scale: ratios as logarithms."""
    unit = np.where(logarithmic, estimate, 1.0)
    return np.where(logarithmic, np.log(unit), estimate), (se / unit) ** 2


def p_interaction(value: Array, variance: Array, rows: Array, regions: Array) -> Array:
    """Test that independent contrasts are equal, by Cochran's Q with Welch's correction.

    The groups lie along the first axis. One whose `value` or `variance` is NaN is left out, and
    with fewer than two the p-value is NaN.

    A chi-squared reference takes the variances as known, and so rejects too often in small groups.
    A group's variance is measured around two arms' means in each of its `regions`, which leaves
    `rows` - 2 `regions` degrees of freedom. It is scaled up for that, and Q is referred to an F
    distribution as in Welch's analysis of variance. In large groups this is Cochran's own test.
    """
    freedom = np.maximum(rows - 2 * regions, 1)
    used = np.isfinite(value) & (variance > 0)
    weight = np.where(used, divide(freedom, rows * variance), 0)
    value, groups = np.where(used, value, 0), used.sum(axis=0)
    share = divide(weight, weight.sum(axis=0))
    q = (weight * (value - (share * value).sum(axis=0)) ** 2).sum(axis=0)
    groups = np.where(groups > 1, groups, np.nan)
    noise = np.where(used, (1 - share) ** 2 / freedom, 0).sum(axis=0) / (groups**2 - 1)
    statistic = q / (groups - 1) / (1 + 2 * (groups - 2) * noise)
    return np.asarray(fdtrc(groups - 1, 1 / (3 * noise), statistic))
