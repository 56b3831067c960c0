"""Damped Newton steps for the small, strictly convex fits in this package, many fits at once.

A simulation needs millions of these fits, and at such sizes the libraries' own take several times
as long, a Cox fit above all. docs/benchmark.md has the figures.
"""

import warnings
from collections.abc import Callable

import numpy as np

from study_protocol.base.records import Array

# From points (fits, columns) to each fit's value, gradient and Hessian.
Objective = Callable[[Array], tuple[Array, Array, Array]]
BATCH_CELLS = 2**19  # fits times rows times columns held at once
MAX_STEPS = 100
_CONVERGED = 1e-10  # of the Newton decrement; the last step then leaves about its square
_HALVINGS = 40
_THIN = 8  # columns up to which their dot products are faster than one product of matrices


class ConvergenceWarning(UserWarning):
    """A working model's fit stopped short of its optimum."""


class Squares:
    """The sum of weight × x x' over the rows of `x` (columns, rows), which is a Hessian's core.

    Where the columns' products fit in a batch they are kept, which is three times as fast.
    """

    def __init__(self, x: Array) -> None:
        self._x, few = x, len(x) * x.size <= BATCH_CELLS
        self._products = (x[:, None] * x).reshape(len(x) ** 2, x.shape[1]) if few else None

    def __call__(self, weights: Array, rows: slice = slice(None)) -> Array:
        """Return the sums (fits, columns, columns) for these `weights` (fits, rows)."""
        x = self._x[:, rows]
        if self._products is None:
            weighted = x * weights[:, None]
            return np.vecdot(weighted[:, :, None], x) if len(x) <= _THIN else weighted @ x.T
        return (weights @ self._products[:, rows].T).reshape(len(weights), len(x), len(x))


def minimise(objective: Objective, start: Array, ridge: float | Array) -> Array:
    """Minimise each fit's `objective` plus `ridge` / 2 times the squared norm."""
    curvature = np.eye(start.shape[1]) * ridge

    def penalised(points: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = objective(points)
        pull = ridge * points
        return value + (pull * points).sum(axis=1) / 2, gradient + pull, hessian + curvature

    points, stuck = start, np.zeros(len(start), dtype=bool)
    value, gradient, hessian = penalised(points)
    for _ in range(MAX_STEPS):
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        step[stuck] = 0
        far = (gradient * step).sum(axis=1) >= _CONVERGED * np.maximum(1, np.abs(value) * 1e-3)
        if not far.any():
            return points - step
        for halving in range(1, _HALVINGS + 1):
            trial = penalised(points - step)
            if not (worse := far & ~(trial[0] < value)).any():
                break
            step[worse] /= 2
            if halving == _HALVINGS:
                stuck |= worse  # no step helps at this precision
        points = points - step
        value, gradient, hessian = trial
    warnings.warn(
        f"A working model did not converge in {MAX_STEPS} steps. Check the covariates for extreme "
        "values, or use fewer.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return points


def minimise_each(
    objective_for: Callable[[Array], Objective], included: Array, columns: int, ridge: float | Array
) -> Array:
    """Make one fit to each set of rows in `included` (fits, rows), and return (fits, columns).

    The first is made alone, and the rest in batches that start from it, which saves half of their
    steps.
    """
    size = max(1, BATCH_CELLS // (included.shape[1] * (columns + 1)))
    found = [minimise(objective_for(included[:1]), np.zeros((1, columns)), ridge)]
    for first in range(1, len(included), size):
        batch = included[first : first + size]
        found.append(minimise(objective_for(batch), np.tile(found[0], (len(batch), 1)), ridge))
    return np.concatenate(found)
