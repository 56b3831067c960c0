"""Damped Newton steps for the small, strictly convex fits in this package.

The libraries' own Cox and logistic fits take ten to thirty times as long at these sizes, and a
simulation needs a million of them (docs/benchmark.md).
"""

from collections.abc import Callable

import numpy as np

from study_protocol.base.records import Array

Objective = Callable[[Array], tuple[float, Array, Array]]
_CONVERGED = 1e-10  # of the Newton decrement; the last step then leaves about its square


def minimise(objective: Objective, start: Array, ridge: float | Array) -> Array:
    """Minimise `objective` (value, gradient, Hessian) plus `ridge` / 2 times the squared norm."""
    curvature = np.eye(len(start)) * ridge

    def penalised(point: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian = objective(point)
        pull = ridge * point
        return value + float(pull @ point) / 2, gradient + pull, hessian + curvature

    point = start
    value, gradient, hessian = penalised(point)
    for _ in range(100):
        step = np.linalg.solve(hessian, gradient)
        if gradient @ step < _CONVERGED * max(1.0, abs(value) * 1e-3):
            return point - step
        for _ in range(40):
            trial = penalised(point - step)
            if trial[0] < value:
                break
            step = step / 2
        else:
            return point  # no step helps at this precision
        point = point - step
        value, gradient, hessian = trial
    return point
