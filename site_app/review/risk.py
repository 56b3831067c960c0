"""A site's risk of the event by a time, with exact limits that allow for censoring.

The limits are those of the beta product confidence procedure (Fay, Brittain and Proschan, 2013),
with each product of beta variables replaced by the beta variable of the same mean and variance.
Without censoring they are Clopper and Pearson's. Where follow-up ends early the upper limit is 1.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from site_app.cohort import Cohort
from study_protocol.base.records import Array
from study_protocol.plan.grid import ROUNDING


@dataclass(frozen=True)
class Risk:
    """Aalen and Johansen's estimate, which is 1 - Kaplan-Meier without competing events."""

    estimate: float
    lower: float
    upper: float


def risk_by(cohort: Cohort, time: float, tail: float) -> Risk:
    """Estimate the risk of the event of interest by `time`, with the arms pooled.

    Each limit is wrong with a chance of at most about `tail`. With competing events both are
    wider than they need be: the upper one censors those rows, and the lower one keeps them at risk.
    """
    happened = cohort.ended & (cohort.time <= time * (1 + ROUNDING))
    event, competing = happened & cohort.event, happened & ~cohort.event
    left = int((~happened & (cohort.time >= time * (1 - ROUNDING))).sum())
    _, events, at_risk = _risk_sets(cohort.time, event)
    fewest = _quantile(np.append(at_risk - events + 1, left), np.append(events, 1), tail)
    _, events, at_risk = _risk_sets(np.where(competing, np.inf, cohort.time), event)
    most = _quantile(at_risk - events + 1, events, 1 - tail)
    times, ends, at_risk = _risk_sets(cohort.time, happened)
    survival = np.cumprod(np.append(1, 1 - ends / at_risk))
    steps = np.searchsorted(times, cohort.time[event])
    return Risk(float((survival[steps] / at_risk[steps]).sum()), 1 - most, 1 - fewest)


def _risk_sets(time: Array, happened: Array) -> tuple[Array, Array, Array]:
    """Return the distinct times of the marked rows, their counts, and the rows at risk at each."""
    times, counts = np.unique(time[happened], return_counts=True)
    return times, counts, len(time) - np.searchsorted(np.sort(time), times)


def _quantile(a: Array, b: Array, chance: float) -> float:
    """Return a quantile of the product of independent Beta(a, b) variables."""
    if not len(a) or not a.all():
        return float(not len(a))
    a, b = a.astype(float), b.astype(float)
    mean = np.exp(-np.log1p(b / a).sum())
    variance = mean**2 * np.expm1(np.log1p(b / (a * (a + b + 1))).sum())
    size = mean * (1 - mean) / variance - 1
    return float(betaincinv(mean * size, (1 - mean) * size, chance))
