"""The table of exp(-risk × hazard) by row and grid point, which is most of a fit's arithmetic.

Without AVX-512, numpy takes 5 ns for each exponential. The power series of the whole table is one
product of two thin matrices, which takes about 2 ns for each and agrees to 2e-14. Where only a few
readings of the curves are wanted, they are taken from one factor, and the table is never made.

A table is stored column by column, so that each step along the grid works on all rows at once.
"""

import math
from collections.abc import Callable

import numpy as np

from study_protocol.base.records import Array

Reader = Callable[[Array], Array]  # a linear function of each curve in a (rows, columns) array

_REACH = 4.0  # of risk x hazard; beyond it the series' terms cancel and lose digits
_ORDERS = np.arange(26)
_COEFFICIENTS = np.array([1 / math.factorial(k) for k in range(len(_ORDERS))])
_NEGLIGIBLE = 1e-17
_FEWEST = 80  # rows for which the series is worth setting up
_FEWEST_COLUMNS = 40


def whole(curves: Array) -> Array:
    """Read curves as they are."""
    return curves


def survival_table(risk: Array, hazard: Array, read: Reader = whole) -> Array:
    """Return what `read` makes of survival (rows, columns), from each row's `risk` and each
    column's `hazard`."""
    if len(risk) < _FEWEST or len(hazard) < _FEWEST_COLUMNS or not (top := hazard.max()) > 0:
        return read(_directly(risk, hazard))
    exponent = risk * top
    far = np.flatnonzero(~(exponent <= _REACH))
    if len(risk) - len(far) < _FEWEST:
        return read(_directly(risk, hazard))
    exponent[far] = 0
    table = _by_series(exponent, hazard / top, read)
    if len(far):
        table[far] = read(_directly(risk[far], hazard))
    return table


def _directly(risk: Array, hazard: Array) -> Array:
    table = np.dot(hazard[:, None], -risk[None])  # faster than `outer`
    return np.exp(table, out=table).T


def _by_series(exponent: Array, share: Array, read: Reader) -> Array:
    """Sum exp(-c share) Σ_k (c - exponent)^k share^k / k!, where c is half the largest exponent.

    It is exactly 1 where there is no hazard yet.
    """
    centre = exponent.max() / 2
    count = int(np.count_nonzero(_COEFFICIENTS * centre**_ORDERS > _NEGLIGIBLE))
    terms = _powers(share, count) * _COEFFICIENTS[:count, None] * np.exp(-centre * share)
    return (read(terms).T @ _powers(centre - exponent, count)).T


def _powers(values: Array, count: int) -> Array:
    """Return the first `count` powers, from the 0th. Doubling is faster than a running product."""
    powers, known = np.empty((count, len(values))), 1
    powers[0] = 1
    while known < count:
        new = powers[known : 2 * known]
        np.multiply(powers[: len(new)], powers[known - 1] * values, out=new)
        known *= 2
    return powers
