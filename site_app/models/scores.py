"""A row's residual under a model of its curve: the augmentation that makes it doubly robust."""

import numpy as np

from site_app.models.follow_up import FollowUp
from study_protocol.base.records import Array

_TINY = 1e-12  # S is floored here; only ratios S(t)/S(u) <= 1 enter U, so U stays bounded


def residual(survival: Array, censoring: Array, outcome: FollowUp) -> Array:
    """S(t_J) Σ_{j<=J} [1{event at t_j} - 1{at risk at t_j} h_j] / [S(t_j) G(t_{j-1})].

    `survival` is S and `censoring` is G, already floored; all arrays are (rows, grid).
    It uses h_j / S(t_j) = 1 / S(t_j) - 1 / S(t_{j-1}).
    """
    survival = np.maximum(survival, _TINY)
    inverse = 1 / survival
    steps = np.empty_like(inverse)
    steps[:, 0] = 1 - inverse[:, 0]
    np.subtract(inverse[:, :-1], inverse[:, 1:], out=steps[:, 1:])
    steps *= np.arange(outcome.size) <= outcome.last[:, None]
    events = np.flatnonzero(outcome.happened), outcome.last[outcome.happened]
    steps[events] += inverse[events]
    steps[:, 1:] /= censoring[:, :-1]
    np.cumsum(steps, axis=1, out=steps)
    steps *= survival
    return steps
