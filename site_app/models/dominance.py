"""Keep a few people from carrying most of a column's spread, which would let sums show them."""

import numpy as np

from study_protocol.base.records import Array


def is_dominated(deviations: Array, fewest: int) -> bool:
    """Return whether one row has more than 1 / `fewest` of the sum of squared `deviations`."""
    squares = deviations**2
    return bool(squares.sum() < fewest * squares.max(initial=0))


def tamed(values: Array, fewest: int) -> Array:
    """Pull the farthest values towards the middle, just until the column is not dominated.

    The middle is the mean of the `fewest` middle values. Most columns come back unchanged. A flag
    that fewer than `fewest` rows have comes back constant. Missing values stay missing.
    """
    seen = np.sort(values[~np.isnan(values)])
    if not seen.size:
        return values
    outer = max(len(seen) - fewest, 0) // 2
    middle = seen[outer : len(seen) - outer]
    centre = middle[0] + (middle - middle[0]).mean()
    squares = np.sort((seen - centre) ** 2)[::-1]
    # With k rows at the ceiling, its square is the others' sum over `fewest` - k.
    lowered = np.arange(min(fewest, len(squares)))
    ceilings = np.cumsum(squares[::-1])[::-1][lowered] / (fewest - lowered)
    enough = np.flatnonzero(ceilings >= squares[lowered])
    if enough.size and enough[0] == 0:
        return values
    reach = np.sqrt(ceilings[enough[0]]) if enough.size else 0.0
    return np.clip(values, centre - reach, centre + reach)
