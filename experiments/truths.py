"""The true value of every estimand in a shape of trial, for the time as it is observed.

Nothing here is simulated, and nothing comes from the product's estimators: each value is a sum over
the kinds of people and the days on which an event can be seen. Continuous times are summed in steps
of a tenth of a day.

A hazard ratio has no true value of its own where hazards are not proportional, and they are not
once times are tied at visits or a covariate is left out. Its truth here is the large-sample limit
of Cox's estimate with Efron's ties, under the shape's own censoring. On visit data that limit is a
little nearer to 1 than the ratio of the underlying hazards.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.optimize import brentq

from experiments.shapes import DAYS_IN, STAGE, Region, Shape
from study_protocol.base.records import Array

_STEP = 0.1  # days


def _possible_days(shape: Shape, until: float) -> Array:
    """Return the days on which an event can be seen, up to `until` or beyond: (visits, window)."""
    if not shape.gap:
        ends = np.append(np.arange(1, until / _STEP) * _STEP, shape.reporting_days)
        return np.unique(ends.round(6))[:, None]
    scheduled = shape.gap * np.arange(1, until // shape.gap + 3)
    return scheduled[:, None] + np.arange(-shape.window, shape.window + 1)


def _chances(shape: Shape, region: Region, days: Array) -> Array:
    """Return the chance that each cause is seen on each of `_possible_days`, if nobody drops out:
    (causes, arms, kinds, days).
    """
    rates = shape.rates(region)
    free = np.exp(-rates.sum(axis=0)[..., None, None] * shape.clock(days))
    at_visit_before = np.insert(free.mean(axis=-1)[..., :-1], 0, 1, axis=-1)
    seen = (at_visit_before[..., None] - free) / days.shape[1]
    return (rates / rates.sum(axis=0))[..., None] * seen.reshape(*seen.shape[:2], -1)


def _still_followed(shape: Shape, days: Array) -> Array:
    """Return the chance of no censoring before each of `_possible_days` by the horizon: (kinds,
    days).
    """
    rate = shape.dropout_rates()[:, None, None]
    if not shape.gap:
        return np.exp(-rate * days)[..., 0]
    visit = np.arange(1, len(days) + 1)[:, None]
    attends, attends_next = (np.exp(-rate * shape.gap * (visit + later)) for later in (0, 1))
    leaves = attends - attends_next * (visit < shape.last_visit)
    return (attends - leaves * np.arange(days.shape[1]) / days.shape[1]).reshape(len(rate), -1)


def _with_dropouts(shape: Shape, region: Region, days: Array, factor: float) -> Array:
    """Return `_chances` if a treated dropout's hazard of the event were `factor` times as high."""
    chances, followed = _chances(shape, region, days), _still_followed(shape, days)
    rates = shape.rates(region)[:, 1:] * np.array([factor, 1])[:, None, None]
    power = rates.sum(axis=0) / shape.rates(region)[:, 1:].sum(axis=0)
    free, gone, before = np.ones_like(power), np.zeros_like(power), np.ones(len(followed))
    for at in range(followed.shape[1]):
        ending = chances[:, 1:, :, at].sum(axis=0)
        gone += free * (before - followed[:, at])
        passing = np.clip(1 - ending / np.maximum(free, 1e-300), 0, 1) ** power
        chances[:, 1:, :, at] *= followed[:, at]
        chances[:, 1:, :, at] += gone * (1 - passing) * rates / rates.sum(axis=0)
        free, gone, before = free - ending, gone * passing, followed[:, at]
    return chances


@dataclass(frozen=True)
class Population:
    """The people of some `regions` together. Arms are numbered from the control, 0.

    Whoever drops out of a treated arm has `factor` times the hazard of the event from then on.
    """

    shape: Shape
    regions: tuple[Region, ...]
    factor: float = 1.0

    def _chances(self, region: Region, days: Array) -> Array:
        if self.factor == 1:
            return _chances(self.shape, region, days)
        return _with_dropouts(self.shape, region, days, self.factor)

    @cached_property
    def _shares(self) -> Array:
        """The share of each kind of person in each region, (regions, kinds)."""
        shares = np.array([region.rows * self.shape.people(region) for region in self.regions])
        return shares / shares.sum()

    def _seen(self, until: float) -> tuple[Array, Array]:
        """Return the days in order, and the chance of each cause on each: (causes, arms, days)."""
        days = _possible_days(self.shape, until)
        parts = zip(self._shares, self.regions, strict=True)
        chances = [share @ self._chances(region, days) for share, region in parts]
        return days.ravel(), np.sum(chances, axis=0)

    @cached_property
    def _by_horizon(self) -> tuple[Array, Array]:
        days, chances = self._seen(self.shape.horizon)
        return days[days <= self.shape.horizon], chances[..., days <= self.shape.horizon]

    def incidence(self, arm: int, day: float, cause: int = 0) -> float:
        """Return the chance that an event of this cause has been seen by `day`."""
        days, chances = self._by_horizon
        return chances[cause, arm, days <= day].sum()

    def survival(self, arm: int, day: float) -> float:
        """Return the chance that no event of any cause has been seen by `day`."""
        return np.round(1 - self.incidence(arm, day) - self.incidence(arm, day, cause=1), 12)

    def time_lost(self, arm: int, cause: int = 0) -> float:
        """Return the mean time lost to this cause up to the horizon."""
        days, chances = self._by_horizon
        return chances[cause, arm] @ (self.shape.horizon - days) / DAYS_IN[self.shape.unit]

    def rmst(self, arm: int) -> float:
        """Return the restricted mean survival time up to the horizon."""
        horizon = self.shape.horizon / DAYS_IN[self.shape.unit]
        return horizon - self.time_lost(arm) - self.time_lost(arm, cause=1)

    def average_hazard(self, arm: int) -> float:
        """Return the events by the horizon for each unit of time at risk."""
        return (1 - self.survival(arm, self.shape.horizon)) / self.rmst(arm)

    def median(self, arm: int) -> float:
        """Return the first time by which half have been seen with an event, even beyond the
        horizon.
        """
        shape = self.shape
        rates = np.array([shape.rates(region)[:, arm].sum(axis=0) for region in self.regions])
        clock = brentq(lambda clock: (self._shares * np.exp(-rates * clock)).sum() - 0.5, 0, 1e3)
        day = float(shape.days_at(clock))
        if shape.gap:
            days, chances = self._seen(day)
            day = days[np.argmax(chances[:, arm].sum(axis=0).cumsum() >= 0.5)]
        return day / DAYS_IN[shape.unit]

    def hazard_ratio(self, arm: int) -> float:
        """Return the root of the expected Efron score, within regions and strata, up to the
        horizon.
        """
        tables = np.concatenate([self._risk_sets(region) for region in self.regions], axis=-1)
        events, at_risk = tables[:, [0, arm]][..., tables[0, 0] > 1e-15]
        # Efron takes a share of the tied events out of the risk set, evenly from none to all.
        nodes, weights = np.polynomial.legendre.leggauss(16)
        control, treated = at_risk[:, None] - (nodes[:, None] + 1) / 2 * events[:, None]

        def score(log_ratio: float) -> float:
            chance = weights / 2 @ (treated / (treated + control * np.exp(-log_ratio)))
            return events[1].sum() - chance @ events.sum(axis=0)

        return np.exp(brentq(score, -5, 5))

    def _risk_sets(self, region: Region) -> Array:
        """Return the expected events, and rows at risk, on each day in each stratum: (2, arms,
        sets).
        """
        shape = self.shape
        days = _possible_days(shape, shape.horizon)
        chances = _chances(shape, region, days)
        free = 1 - chances.sum(axis=0).cumsum(axis=-1) + chances.sum(axis=0)
        rows = region.rows * shape.people(region)[:, None] * _still_followed(shape, days)
        table = (rows * np.array([chances[0], free]))[..., days.ravel() <= shape.horizon]
        stratum = STAGE * shape.strata
        return np.concatenate([table[:, :, stratum == s].sum(axis=2) for s in set(stratum)], -1)


def _ratio(above: float, below: float) -> float:
    """Return the ratio, or NaN if either part is zero, since it then has no true value."""
    return above / below if min(above, below) > 1e-9 else np.nan


# Each is written out, and not read from the catalogue's terms, so that a wrong term shows.
TRUTHS: dict[str, Callable[[Population, int, float], float]] = {
    "survival_control": lambda p, arm, day: p.survival(0, day),
    "survival_treated": lambda p, arm, day: p.survival(arm, day),
    "survival_difference": lambda p, arm, day: p.survival(arm, day) - p.survival(0, day),
    "survival_ratio": lambda p, arm, day: _ratio(p.survival(arm, day), p.survival(0, day)),
    "risk_ratio": lambda p, arm, day: _ratio(1 - p.survival(arm, day), 1 - p.survival(0, day)),
    "rmst_control": lambda p, arm, day: p.rmst(0),
    "rmst_treated": lambda p, arm, day: p.rmst(arm),
    "rmst_difference": lambda p, arm, day: p.rmst(arm) - p.rmst(0),
    "rmst_ratio": lambda p, arm, day: _ratio(p.rmst(arm), p.rmst(0)),
    "average_hazard_ratio": lambda p, arm, day: _ratio(p.average_hazard(arm), p.average_hazard(0)),
    "median_control": lambda p, arm, day: p.median(0),
    "median_treated": lambda p, arm, day: p.median(arm),
    "median_difference": lambda p, arm, day: p.median(arm) - p.median(0),
    "hazard_ratio": lambda p, arm, day: p.hazard_ratio(arm),
    "adjusted_hazard_ratio": lambda p, arm, day: p.hazard_ratio(arm),  # the same, more precisely
    "incidence_control": lambda p, arm, day: p.incidence(0, day),
    "incidence_treated": lambda p, arm, day: p.incidence(arm, day),
    "incidence_difference": lambda p, arm, day: p.incidence(arm, day) - p.incidence(0, day),
    "incidence_ratio": lambda p, arm, day: _ratio(p.incidence(arm, day), p.incidence(0, day)),
    "time_lost_difference": lambda p, arm, day: p.time_lost(arm) - p.time_lost(0),
}


@cache
def _population(shape: Shape, regions: tuple[Region, ...], factor: float = 1.0) -> Population:
    return Population(shape, regions, factor)


@cache
def truth(
    shape: Shape, estimand: str, arm: int, day: float, *, overall: bool = False, factor: float = 1.0
) -> float:
    """Return the target's true value in the shape's unit, or with `overall` that of all the regions
    that have every arm, weighted by their rows. `factor` is as in `Population`.
    """
    regions = tuple(region for region in shape.regions if not region.control_only)
    population = _population(shape, regions if overall else regions[:1], factor)
    return float(TRUTHS[estimand](population, arm, day))


@cache
def largest_bias(shape: Shape) -> float:
    """Return the most that any source is off, given the covariates, in a curve's level or effect on
    any day.

    An arm that a source lacks is not off. A `bias_bound` of this size or more is true.
    """

    def curves(region: Region) -> Array:
        among_targets_people = replace(region, older=shape.regions[0].older)
        event, competing = _population(shape, (among_targets_people,))._by_horizon[1].cumsum(-1)
        return np.array([event + competing, event])

    target, largest = curves(shape.regions[0]), 0.0
    for source in shape.regions[1:]:
        off = curves(source) - target
        off[:, shape.arms_of(source) :] = 0
        largest = max(largest, abs(off.mean(axis=1)).max(), abs(off - off[:, :1]).max())
    return round(float(largest), 9)
