"""The only functions that read rows in private mode.

Each adds up one bounded vector per row. That vector depends on its own row, the study, the
briefing and earlier noisy sums, and on nothing else; `noise.SENSITIVITY` follows from the bounds.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from site_app.cohort import Cohort
from site_app.models.encoding import check_design, encode
from site_app.models.ensemble import row_blocks
from site_app.models.follow_up import FollowUp
from site_app.models.scores import residual
from site_app.models.shared import as_cox
from study_protocol.base.records import Array
from study_protocol.inference.summaries import Briefing
from study_protocol.plan.grid import TimeGrid

STRETCHES = 4  # of the horizon, in which censorings are counted


@dataclass(frozen=True, repr=False)
class Rows:
    """The rows whose categories the briefing names. Any other row adds zero to every sum."""

    arm: Array
    outcome: FollowUp
    basis: Array  # ψ
    offset: Array  # ψ in the target's standard deviations from the target's mean

    @classmethod
    def of(cls, cohort: Cohort, grid: TimeGrid, briefing: Briefing) -> Self:
        # A refusal is seen from outside, so it may rest on the file's size but not on any row.
        check_design(cohort.file_rows, len(briefing.encoding.columns))
        basis, known = encode(cohort, briefing.encoding)
        outcome = FollowUp.on(grid, cohort.time[known], cohort.event[known])
        return cls(cohort.arm[known], outcome, basis[known], briefing.offset(basis[known]))


@dataclass(frozen=True)
class Design:
    """The nuisance models and clipping bounds, all made from noisy sums."""

    censoring: Array  # G for each arm, (2, grid)
    unit: Array  # what a residual is divided by before clipping to length 1, (2, times + 1)
    tilt: Array  # γ


def _clip(vectors: Array) -> Array:
    """Shorten each row to length at most 1."""
    vectors = np.nan_to_num(vectors, nan=0, posinf=0, neginf=0)
    return vectors / np.maximum(1, np.linalg.norm(vectors, axis=1, keepdims=True))


def covariate_radius(columns: int) -> float:
    return float(np.sqrt(columns) + 1.5)


def count_sum(rows: Rows, grid: TimeGrid) -> Array:
    """(2, 2 stretches + 1): events and censorings by stretch, then those followed throughout.

    A row is one 1 among zeros.
    """
    cuts, outcome = grid.cuts(STRETCHES), rows.outcome
    censored = outcome.censoring().happened
    cell = 2 * np.searchsorted(cuts, outcome.last) + censored
    cells = 2 * len(cuts) + 1
    cell = np.where(outcome.happened | censored, cell, cells - 1)
    return np.bincount(rows.arm * cells + cell, minlength=2 * cells).reshape(2, -1).astype(float)


def covariate_sum(rows: Rows) -> Array:
    """A row is its offset over `covariate_radius`, clipped to length 1."""
    return _clip(rows.offset / covariate_radius(rows.offset.shape[1])).sum(axis=0)


def moment_sums(rows: Rows, grid: TimeGrid, briefing: Briefing, design: Design) -> dict[str, Array]:
    """A row adds to its own arm a weight in [0, 1], its weighted residuals (length at most 1),
    and their squares (non-negative, length at most 1)."""
    # The source's mean offset is -γ, so weights stop rising one standard deviation above it.
    length = np.linalg.norm(design.tilt)
    weight = np.nan_to_num(np.exp(np.minimum(rows.offset @ design.tilt + length**2 - length, 0)))
    first, second = np.zeros((2, 2, len(grid.needed)))
    for arm, model in enumerate(briefing.model):
        shared = as_cox(model, briefing.basis_mean, grid)
        for block in row_blocks(np.flatnonzero(rows.arm == arm), grid.size):
            survival = shared.survival(rows.basis[block])
            curves = residual(survival, design.censoring[arm, None], rows.outcome.take(block))
            values = weight[block, None] * _clip(grid.reduce(curves) / design.unit[arm])
            first[arm] += values.sum(axis=0)
            second[arm] += (values**2).sum(axis=0)
    weights = np.bincount(rows.arm, weight, 2).astype(float)
    return {"weights": weights, "first": first, "second": second}
