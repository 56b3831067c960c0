"""Borrowing under a stated bound on the sources' bias."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide
from study_protocol.inference.channels import Channels, Loan
from study_protocol.inference.curves import CurveEstimate
from study_protocol.inference.intervals import QuantityEstimate
from study_protocol.plan.study import Study

_NO_BOUND = 1e6  # a larger bound borrows no less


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


def level_contradicts(study: Study, channels: Channels, bound: float | Array) -> Array:
    """Say whether the level contradicts `bound`, and so borrows nothing. Regions differ in baseline
    risk far more than in effect, and the level cancels in a difference."""
    return np.greater(least_bounds(study, channels)[0], bound)


def _is_known(channels: Channels) -> Array:
    """Mark where the sources sent their pooled discrepancy χ̄ and its variance v̄."""
    return channels.has_sources & (channels.layout.variances(channels.pooled_covariance) > 0)


def bounded_loan(study: Study, channels: Channels, bound: float | Array) -> Loan:
    """Return the loan whose share s, in each channel and column, lies in [0, 1] and minimises the
    half-width z sqrt(V0 - 2 s g + s² (b + v̄)) + s B. Several bounds give a case for each."""
    layout, z = channels.layout, ndtri((1 + study.level) / 2)
    v0, g, c = (*map(layout.variances, (channels.v0, channels.g)), _discrepancy_variance(channels))
    bound, least = _for_each_cell(bound), np.maximum(v0 - g**2 / c, 0)
    step_back = bound * np.sqrt(divide(least, c * (z**2 * c - bound**2), np.inf))
    share = np.where(_is_known(channels), g / c - step_back, 0).clip(0, 1)
    share[..., :1, :] *= ~level_contradicts(study, channels, bound)
    weight = np.minimum(divide(share, 1 - share, np.inf), channels.pooled_weight)
    return Loan(channels, share, weight)


def _for_each_cell(bound: float | Array) -> Array:
    return np.minimum(bound, _NO_BOUND)[..., None, None]


def bounded(
    loan: Loan, target: QuantityEstimate, bound: float | Array
) -> tuple[CurveEstimate, QuantityEstimate]:
    """Return the curves of `loan`, and limits that keep α / 2 in each tail while the pooled sources
    are off by at most `bound` in each channel and column that borrows.

    `target` is the target's own estimate of the quantities that are wanted.
    """
    channels, quantities = loan.channels, target.quantities
    from_sources = channels.layout.outer(loan.share) * channels.pooled_covariance
    curves = loan.curves(loan.share * channels.pooled_shift, from_sources)
    by_channel = _for_each_cell(bound) * np.moveaxis(loan.loading, -2, 0)
    bias = np.array([quantities.behind(cells) for cells in by_channel])
    scores = QuantityEstimate.of(quantities, curves, target)
    # A ratio that the target cannot estimate would rest on the sources' noise about a zero.
    return curves, replace(scores, gradient=scores.gradient * target.estimable, bias=bias)
