"""Borrowing under a stated bound on the sources' bias, and the bound at which a finding tips."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import ndtri

from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide
from study_protocol.inference.channels import Channels, Loan
from study_protocol.inference.curves import CurveEstimate
from study_protocol.inference.decision import finding
from study_protocol.inference.intervals import QuantityEstimate
from study_protocol.inference.results import Tipping
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

_STEPS = 10  # of the tipping table, from no bias to where nothing is borrowed
_SEARCHED = 40  # bounds among which the first that tips is looked for
_NO_BOUND = 1e6  # a larger bound borrows no less
_DIGITS = 4  # significant, of the tipping point


def _discrepancy_variance(channels: Channels) -> Array:
    """Return b + v̄, the variance of the pooled discrepancy χ̄."""
    pooled = channels.layout.variances(channels.pooled_covariance)
    return channels.reference_variance + np.maximum(pooled, 0)


def least_bounds(study: Study, channels: Channels) -> Array:
    """Return, for each channel, the least bound that the data allow.

    They contradict a smaller one: some χ̄ lies beyond it by more than chance allows, over all that
    decide the weights together. Unseen ones count too, so that the estimands do not.
    """
    layout = channels.layout
    seen = _is_known(channels) & layout.weighed
    z = -ndtri((1 - study.level) / 2 / (len(layout.arms) * layout.weighed.sum()))
    beyond = np.abs(channels.pooled_shift) - z * np.sqrt(_discrepancy_variance(channels))
    return np.where(seen, beyond, 0).max(axis=1, initial=0)


def least_bound(study: Study, channels: Channels) -> float:
    """Return the least bound that the effects and any single arms allow. Only they bear on a
    difference, so only they can overturn a conclusion."""
    return float(least_bounds(study, channels)[1:].max())


def level_contradicts(study: Study, channels: Channels, bound: float) -> bool:
    """Say whether the level contradicts `bound`, and so borrows nothing. Regions differ in baseline
    risk far more than in effect, and the level cancels in a difference."""
    return bool(least_bounds(study, channels)[0] > bound)


def _is_known(channels: Channels) -> Array:
    """Mark where the sources sent their pooled discrepancy χ̄ and its variance v̄."""
    return channels.has_sources & (channels.layout.variances(channels.pooled_covariance) > 0)


def bounded_loans(study: Study, channels: Channels) -> Callable[[float], Loan]:
    """Return a function from a bound B to its loan.

    The loan's share s, in each channel and column, lies in [0, 1] and minimises the half-width
    z sqrt(V0 - 2 s g + s² (b + v̄)) + s B.
    """
    layout, z = channels.layout, ndtri((1 + study.level) / 2)
    v0, g, c = (*map(layout.variances, (channels.v0, channels.g)), _discrepancy_variance(channels))
    least, known = np.maximum(v0 - g**2 / c, 0), _is_known(channels)
    of_level = least_bounds(study, channels)[0]

    def loan(bound: float) -> Loan:
        bound = min(bound, _NO_BOUND)
        step_back = bound * np.sqrt(divide(least, c * (z**2 * c - bound**2), np.inf))
        share = np.where(known, g / c - step_back, 0).clip(0, 1)
        if of_level > bound:  # see `level_contradicts`
            share[0] = 0
        weight = np.minimum(divide(share, 1 - share, np.inf), channels.pooled_weight)
        return Loan(channels, share, weight)

    return loan


def bounded(
    loan: Loan, target: QuantityEstimate, bound: float
) -> tuple[CurveEstimate, QuantityEstimate]:
    """Return the curves of `loan`, and limits that keep α / 2 in each tail while the pooled sources
    are off by at most `bound` in each channel and column that borrows.

    `target` is the target's own estimate of the quantities that are wanted.
    """
    channels, quantities = loan.channels, target.quantities
    from_sources = channels.layout.outer(loan.share) * channels.pooled_covariance
    curves = loan.curves(loan.share * channels.pooled_shift, from_sources)
    loading = loan.loading.swapaxes(0, 1)[:, quantities.term_arm, quantities.column]
    scores = QuantityEstimate.of(quantities, curves, target)
    # A ratio that the target cannot estimate would rest on the sources' noise about a zero.
    gradient = scores.gradient * target.estimable
    return curves, replace(scores, gradient=gradient, bias=min(bound, _NO_BOUND) * loading)


def tipping(study: Study, channels: Channels) -> tuple[Tipping, ...]:
    """Compute each treated arm's primary result under a rising series of bias bounds.

    They go from no bias up to a bound at which nothing is borrowed. The study's own bound is among
    the rows, and so is the tipping point if any.
    """
    quantities, layout = Quantities.tipped(study), channels.layout
    loan, target = bounded_loans(study, channels), QuantityEstimate.of(quantities, channels.target)

    @cache
    def row(bound: float) -> Array:
        """Return the estimate, the lower limit and the upper limit, by arm."""
        own = bounded(loan(bound), target, bound)[1].inference(tested=False).reported()
        return np.array([own.estimate, own.lower, own.upper])

    # s reaches 0 at B = z g / √V0.
    reach = divide(layout.variances(channels.g), np.sqrt(np.abs(layout.variances(channels.v0))))
    largest = ndtri((1 + study.level) / 2) * reach[:, quantities.column].max()
    step = _rounded(min(max(largest, 1e-9), 1e3) / _STEPS, 2, math.ceil)
    shown = {_rounded(step * index, 6, round) for index in range(_STEPS + 1)}
    shown |= set() if study.bias_bound is None else {study.bias_bound}
    between = (step * _STEPS * index / _SEARCHED for index in range(_SEARCHED))
    searched = sorted(shown | {_rounded(bound, 6, round) for bound in between})
    tables = []
    for arm in range(len(quantities)):

        def side(bound: float, arm: int = arm) -> int:
            return finding(study, *row(bound)[1:, arm])

        bounds, first = set(shown), side(0.0)
        tipped = next((b for b in searched if side(b) != first), None) if first else None
        if tipped is not None:
            held = searched[searched.index(tipped) - 1]
            while tipped - held > tipped * 10**-_DIGITS and tipped > 1e-12:
                middle = (held + tipped) / 2
                held, tipped = (middle, tipped) if side(middle) == first else (held, middle)
            bounds.add(_rounded(held, _DIGITS, math.floor))
        estimate, lower, upper = np.transpose([row(b)[:, arm] for b in sorted(bounds)])
        borrowed = np.array([loan(b).borrowed(quantities)[arm] for b in sorted(bounds)])
        borrowed[np.isnan(estimate)] = 0
        limits = {"estimate": estimate, "lower": lower, "upper": upper}
        tables.append(Tipping(bias_bound=np.array(sorted(bounds)), borrowed=borrowed, **limits))
    return tuple(tables)


def _rounded(value: float, digits: int, whole: Callable[[float], int]) -> float:
    exponent = math.floor(math.log10(value)) + 1 - digits if value > 0 else 0
    return float(f"{whole(value / 10.0**exponent)}e{exponent}")
