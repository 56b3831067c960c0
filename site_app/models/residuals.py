"""Each row's curves under a model, and the residuals that make their mean doubly robust.

Arrays are (rows, grid). The curves are survival S and, with competing events, the incidence F.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from site_app.models.follow_up import FollowUp, just_before
from study_protocol.base.records import Array

TINY = 1e-12  # S is floored here; only ratios S(t)/S(u) <= 1 enter U, so U stays bounded
_MANY_ROWS = 200  # from which adding whole columns beats `cumsum`, which takes one row at a time


def curves_from(causes: Sequence[Array]) -> list[Array]:
    """Return survival, and incidence if events compete, from the curves of `FollowUp.causes`."""
    if len(causes) == 1:
        return [causes[0]]
    return [causes[0] * causes[1], np.cumsum(_incidence_steps(causes), axis=-1)]


def _incidence_steps(causes: Sequence[Array]) -> Array:
    return (just_before(causes[0]) - causes[0]) * just_before(causes[1])


def _weighted_martingale(survival: Array, censoring: Array, follow_up: FollowUp) -> Array:
    """Return the steps dM_j / [S(t_j) G(t_{j-1})], using h_j / S(t_j) = 1 / S(t_j) - 1 /
    S(t_{j-1}).

    It stops at `follow_up.width`, after which every step is 0.
    """
    width = follow_up.width
    inverse = np.divide(1, survival[:, :width], order="F")
    steps = np.empty_like(inverse)
    np.subtract(inverse[:, :-1], inverse[:, 1:], out=steps[:, 1:])
    steps[:, 0] = 1 - inverse[:, 0]
    first = follow_up.last.min(initial=width) + 1
    steps.T[first:] *= np.arange(first, width)[:, None] <= follow_up.last
    events = np.flatnonzero(follow_up.happened), follow_up.last[follow_up.happened]
    steps[events] += inverse[events]
    steps[:, 1:] /= censoring
    return steps


def _running_sum(steps: Array, size: int) -> Array:
    """Sum `steps` along a grid of `size` points, of which they cover the first."""
    total, width = np.empty((size, len(steps))), steps.shape[1]
    if len(steps) < _MANY_ROWS:
        np.cumsum(steps.T, axis=0, out=total[:width])
    else:
        total[0] = steps[:, 0]
        for step, (before, after) in zip(steps.T[1:], pairwise(total), strict=False):
            np.add(before, step, after)
    total[width:] = total[width - 1]
    return total.T


def residuals(causes: Sequence[Array], censoring: Array, follow_up: FollowUp) -> list[Array]:
    """Return each curve's residual U, not yet weighted by arm.

    A row's value is its curve less U.

    With dM = dM1 + dM2 the martingale steps of the causes, and `censoring` G already floored:

        U_S(t_J) = S(t_J) Σ_{j<=J} dM_j / [S(t_j) G(t_{j-1})]
        U_F(t_J) = -Σ_{j<=J} [dM1_j - (F(t_J) - F(t_j)) / S(t_j) dM_j] / G(t_{j-1})

    G is given just before each of the first `follow_up.width` points but t_0, where it is 1.
    """
    shape = len(follow_up.last), follow_up.size
    survival = causes[0] if len(causes) == 1 else causes[0] * causes[1]
    if survival.min(initial=1) < TINY:
        survival = np.maximum(survival, TINY)
    if survival.shape != shape:
        survival = np.broadcast_to(survival, shape)
    steps = _weighted_martingale(survival, censoring, follow_up)
    total, width = _running_sum(steps, follow_up.size), follow_up.width
    if len(causes) == 1:
        return [np.multiply(total, survival, out=total)]
    # F(t_J) - F(t_j) is taken from what is still to come, which stays exact where S is tiny.
    jumps = np.broadcast_to(_incidence_steps(causes), shape)
    to_come = np.zeros(shape)
    to_come[:, :-1] = np.cumsum(jumps[:, :0:-1], axis=1)[:, ::-1]
    at_risk = np.arange(width) <= follow_up.last[:, None]
    first = -jumps[:, :width] / just_before(survival[:, :width]) * at_risk
    first[follow_up.of_interest, follow_up.last[follow_up.of_interest]] += 1
    first[:, 1:] /= censoring
    rest = _running_sum(to_come[:, :width] * steps - first, follow_up.size)
    return [total * survival, rest - to_come * total]
