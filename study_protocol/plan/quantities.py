"""Estimands as linear combinations of the two arms' curves.

A *quantity* is one estimand at one time. Quantities are handled on a working scale that is free
of units: RMST as a share of the horizon, ratios as logarithms.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from study_protocol.base.records import Array
from study_protocol.plan.study import Study

RATIOS = ("survival_ratio", "risk_ratio")
CURVES = ("survival_control", "survival_treated")
CONTRASTS = ("survival_difference", "rmst_difference", *RATIOS)
BANDED = (*CURVES, "survival_difference")
ARM_COEFFICIENTS = {"control": (1.0, 0.0), "treated": (0.0, 1.0), "difference": (-1.0, 1.0)}
_ZERO = 1e-8  # a probability this small has no usable logarithm


@dataclass(frozen=True)
class Quantities:
    """The study's quantities in order: name, time, and column in `TimeGrid.reduce`'s output."""

    estimand: Array
    time: Array
    column: Array

    @classmethod
    def of(cls, study: Study) -> Self:
        times = np.array([*study.times, study.horizon])
        rmst = len(study.times)
        columns = [[rmst] if name.startswith("rmst") else range(rmst) for name in study.estimands]
        column = np.concatenate(columns)
        return cls(np.repeat(study.estimands, [len(c) for c in columns]), times[column], column)

    def __len__(self) -> int:
        return len(self.column)

    @property
    def is_rmst(self) -> Array:
        return np.strings.startswith(self.estimand, "rmst")

    def among(self, names: tuple[str, ...]) -> Array:
        return np.isin(self.estimand, names)

    def linearise(self, curves: Array) -> tuple[Array, Array]:
        """Values (quantities,) and arm coefficients (2, quantities) at `curves` (2, times + 1).

        A ratio with a zero above or below the line is not estimable and gets zero coefficients.
        """
        arms = curves[:, self.column]
        value, coefficients = np.zeros(len(self)), np.zeros((2, len(self)))
        for name in dict.fromkeys(self.estimand):
            at = self.estimand == name
            if name in RATIOS:
                sign = 1.0 if name == "survival_ratio" else -1.0
                parts = arms[:, at] if sign > 0 else 1 - arms[:, at]
                estimable = (parts > _ZERO).all(axis=0)
                parts = np.where(estimable, parts, 1.0)
                value[at] = np.log(parts[1] / parts[0])
                coefficients[:, at] = estimable * sign * np.array([[-1.0], [1.0]]) / parts
            else:
                coefficients[:, at] = np.array(ARM_COEFFICIENTS[name.split("_")[1]])[:, None]
                value[at] = (coefficients[:, at] * arms[:, at]).sum(axis=0)
        return value, coefficients

    def combine(self, coefficients: Array, arms: Array) -> Array:
        """The combination of per-arm values (2, times + 1) for each quantity."""
        return (coefficients * arms[:, self.column]).sum(axis=0)

    def covary(self, coefficients: Array, covariance: Array) -> Array:
        """The (co)variance of each quantity, from the arms' (2, 2, times + 1)."""
        return np.einsum("iq,ijq,jq->q", coefficients, covariance[:, :, self.column], coefficients)

    def informed(self, coefficients: Array, support: Array) -> Array:
        """Which quantities are estimable and need only arms with `support` (2, times + 1)."""
        needed = coefficients != 0
        return needed.any(axis=0) & (support[:, self.column] | ~needed).all(axis=0)

    def one_more_event(self, coefficients: Array, effective_size: Array) -> Array:
        """The variance of one extra event in each arm, so that no variance is ever zero."""
        jump = np.where(self.is_rmst, 0.5, 1.0) / effective_size[:, None]
        return ((coefficients * jump) ** 2).sum(axis=0)
