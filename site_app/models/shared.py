"""The shared model S~: the only model that leaves the target.

It is coarse on purpose. The ensemble's jumps and leaves would expose participants, and double
robustness needs only that the target and the sources use the same model.
"""

import numpy as np

from site_app.models.cox import CoxModel, fit_cox, relative_risk
from site_app.models.follow_up import FollowUp
from study_protocol.base.records import Array
from study_protocol.inference.summaries import ArmModel
from study_protocol.plan.grid import TimeGrid

PIECES = 20  # pieces end only at these even cuts of the horizon, never at someone's event time


def fit_arm_model(centred: Array, outcome: FollowUp, grid: TimeGrid, min_cell: int) -> ArmModel:
    """Cox coefficients on `centred` ψ, and a baseline with `min_cell` events in every piece.

    With fewer events than that there is one piece and no coefficient: they would point to
    the few people who had the event. Nor has a column in which fewer than `min_cell` of this
    arm's rows stand out, since its coefficient would be little more than their outcomes.
    """
    events = np.cumsum(np.bincount(outcome.last, outcome.happened, grid.size))
    coefficients = np.zeros(centred.shape[1])
    if events[-1] >= min_cell:
        commonest = [np.unique(column, return_counts=True)[1].max() for column in centred.T]
        safe = len(centred) - np.array(commonest) >= min_cell
        coefficients[safe] = fit_cox(centred[:, safe], outcome).coefficients
    ends, used = [], 0.0
    for cut in grid.cuts(PIECES)[:-1]:
        if events[cut] - used >= min_cell and events[-1] - events[cut] >= min_cell:
            ends.append(int(cut))
            used = events[cut]
    ends.append(grid.size - 1)
    leaving = np.bincount(outcome.last, relative_risk(centred @ coefficients), grid.size)
    exposure = np.cumsum(np.cumsum(leaving[::-1])[::-1] * _steps(grid))
    time_at_risk = np.maximum(np.diff(exposure[ends], prepend=0), 1e-30)
    rates = np.diff(events[ends], prepend=0) / time_at_risk
    return ArmModel(coefficients=coefficients, ends=tuple(ends), rates=rates)


def as_cox(model: ArmModel, basis_mean: Array, grid: TimeGrid) -> CoxModel:
    """The arm's model, ready to predict from ψ."""
    rates = model.rates[np.searchsorted(model.ends, np.arange(grid.size))]
    return CoxModel(model.coefficients, basis_mean, np.cumsum(rates * _steps(grid))[None])


def _steps(grid: TimeGrid) -> Array:
    """The share of the horizon that each grid point stands for; time 0 counts like the next."""
    widths = np.diff(grid.points) / grid.horizon
    return np.append(widths[0], widths)
