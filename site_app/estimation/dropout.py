"""The target's primary result if a treated dropout's later hazard were δ times the modelled one.

Each dropout's future is worked out under the event model twice, with and without the factor, and
the mean change is added to the arm's curve. So δ = 1 adds exactly nothing. Each row of the arm also
adds its residuals, weighted by how far an error of the model at that time would move that change.
They correct the model's error to first order, and bring it into the variance.

Only the hazard of the event of interest is varied. Arrays over time are (grid, rows).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from site_app.estimation.site_models import RowBlock, SiteModels
from site_app.models.ensemble import Ensemble
from site_app.models.follow_up import FollowUp, just_before
from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide
from study_protocol.inference.curves import CurveEstimate
from study_protocol.inference.decision import finding
from study_protocol.inference.dropout import DropoutResult, Dropouts
from study_protocol.inference.intervals import QuantityEstimate
from study_protocol.plan.dropouts import LARGEST_FACTOR
from study_protocol.plan.layout import Layout
from study_protocol.plan.quantities import Quantities

_TINY = 1e-12
_LEAST_STEP = 0.01  # below a factor of 1, a step of 0 would have an infinite slope
_SCANNED = (1.5, 2.5, 5, 15, LARGEST_FACTOR)  # among which the first that tips is looked for
_MOST_KEPT = 2**21  # rows times grid points whose predictions are kept between factors
_DIGITS = 3  # significant, of the tipping point


class _Varied(CurveEstimate):
    """Curves of which only some cells were moved, so that they need not be monotone."""

    def proper(self, layout: Layout) -> Array:
        """Return the values within their range."""
        return self.value.clip(0, 1)


@dataclass(frozen=True, repr=False)
class _Rows:
    """What the models say of some rows of one arm, and what happened to them."""

    steps: Array  # (2, grid, rows): the chance of passing the event there, and then its competitor
    surprises: Array  # (2, grid, rows): each step's error as this row sees it, -dM / (S G)
    leaving: Array  # the chance of dropping out just after each point
    left: tuple[Array, Array]  # where in those arrays the dropouts are

    @classmethod
    def of(cls, site: SiteModels, block: RowBlock, dropout: FollowUp, model: Ensemble) -> Self:
        """Predict the block's rows. `dropout` is the process of all rows, and `model` its arm's."""
        rows, points = block.rows, np.arange(site.grid.size)
        curves = np.ones((2, len(rows), len(points)))
        surprises = np.zeros_like(curves)
        for curve, own in zip(curves, site.event_models[block.arm], strict=False):
            curve[:] = own.survival(rows)
        steps, free = divide(curves, just_before(curves), 1).clip(0, 1), curves.prod(axis=0)
        uncensored = just_before(site.censoring(block, points))
        entering = np.maximum(just_before(free), _TINY) * uncensored
        for at, cause in enumerate(site.follow_up.take(rows).causes()):
            last = cause.last[:, None]
            happened = cause.happened[:, None] & (points == last)
            surprises[at] = ((1 - steps[at]) * (points <= last) - happened) / entering
            entering = entering * np.maximum(steps[at], _TINY)
        staying = model.survival(rows)
        leaving = free * uncensored * (1 - divide(staying, just_before(staying), 1))
        own_dropout = dropout.take(rows)
        left = own_dropout.last[own_dropout.happened], np.flatnonzero(own_dropout.happened)
        by_time = (np.ascontiguousarray(a.swapaxes(-1, -2)) for a in (steps, surprises, leaving))
        return cls(next(by_time), next(by_time), next(by_time), left)

    def futures(self, factor: float, alive: Array, event: Array) -> tuple[Array, Array, Array]:
        """Return each row's part in what the dropouts' futures add to some cells, (rows, cells).

        A cell counts `alive` (grid, cells) for being free of events at a point, and `event` for
        having the event of interest there. Also returned, by point and cell, is how far the rows'
        dropouts together move with a step of the event, and how far all of them would unvaried.
        """
        varied = self.steps[0] ** factor
        passing = varied * self.steps[1]
        worth = np.zeros((*passing.shape, alive.shape[1]))  # of what follows each point
        gone = np.zeros_like(passing)  # the dropouts that reach it free of events
        failing = (1 - varied)[..., None] * event[:, None]
        for at in range(len(passing) - 1, 0, -1):
            worth[at - 1] = failing[at] + passing[at, :, None] * (alive[at] + worth[at])
        for at in range(len(passing) - 1):
            gone[at + 1] = gone[at] * passing[at] + self.leaving[at]
        passed = alive[:, None] + worth
        at_stake = self.steps[1, ..., None] * passed - event[:, None]
        base = self.steps[0] if factor >= 1 else np.maximum(self.steps[0], _LEAST_STEP)
        slope = gone * factor * base ** (factor - 1)
        values = np.einsum("tr,trc->rc", slope * self.surprises[0], at_stake)
        values += np.einsum("tr,trc->rc", gone * varied * self.surprises[1], passed)
        values[self.left[1]] += worth[self.left]
        reaching = just_before(np.cumprod(passing, axis=0).T).T
        moved, whole = (np.einsum("tr,trc->tc", own, at_stake) for own in (slope, reaching))
        return values, moved, whole


@dataclass(frozen=True, repr=False)
class _Target:
    """The target's models and curves, and the cells that its primary result reads."""

    site: SiteModels
    curves: CurveEstimate

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities.tipped(self.site.study)

    @cached_property
    def columns(self) -> Array:
        return np.unique(self.quantities.column)

    @cached_property
    def influence(self) -> Array:
        """The influence values φ in those columns, (arms, rows, columns)."""
        site = self.site
        values = np.zeros((len(site.every_arm), len(site.cohort), len(self.columns)))
        for block in site.blocks():
            values[:, block.rows] = site.influence(block)[..., self.columns]
        return values

    @cached_property
    def dropout(self) -> FollowUp:
        """The process of dropping out: censoring before the horizon, for the study's reasons."""
        censoring, marked = self.site.follow_up.censoring(), self.site.cohort.dropout
        happened = censoring.happened if marked is None else censoring.happened & marked
        return FollowUp(censoring.last, happened, censoring.size)

    @cached_property
    def widths(self) -> Array:
        """The time from each point of the grid to the next, as a share of the horizon."""
        grid = self.site.grid
        return np.diff(grid.points, append=grid.horizon) / grid.horizon

    @cached_property
    def ends(self) -> Array:
        """The last point of the grid that each column depends on."""
        return self.site.layout.for_each_curve(self.site.grid.needed)[self.columns]

    @cached_property
    def counted(self) -> tuple[Array, Array]:
        """What each column counts, as `_Rows.futures` takes it."""
        layout, at_end = self.site.layout, np.arange(self.site.grid.size)[:, None] == self.ends
        weights = np.where(layout.is_area[self.columns], self.widths[:, None], at_end)
        is_incidence = self.columns >= layout.readouts
        return weights * ~is_incidence, np.cumsum(weights[::-1], axis=0)[::-1] * is_incidence


@dataclass(frozen=True, repr=False)
class VariedArm:
    """One treated arm of the target, whose dropouts' hazard is varied."""

    target: _Target
    arm: int

    @cached_property
    def _rows(self) -> Array:
        return self.target.site.cohort.arm == self.arm

    def _dropouts_before(self, point: int) -> int:
        own = self.target.dropout.take(self._rows)
        return int((own.happened & (own.last < point)).sum())

    @cached_property
    def count(self) -> int:
        """How many dropped out before the last time that the primary result depends on."""
        return self._dropouts_before(self.target.ends.max())

    @cached_property
    def _model(self) -> Ensemble:
        site = self.target.site
        if site.cohort.dropout is None:
            return site.censoring_models[self.arm]
        process = self.target.dropout.take(self._rows)
        return site.cross_fit(self.arm, process, site.of_arm(self.arm).kaplan_meier())

    def _blocks(self) -> Iterator[tuple[Array, _Rows]]:
        site = self.target.site
        for block in site.blocks(among=self._rows):
            yield block.rows, _Rows.of(site, block, self.target.dropout, self._model)

    @cached_property
    def _kept(self) -> list[tuple[Array, _Rows]]:
        """The blocks, unless they would take too much memory."""
        small = self._rows.sum() * self.target.site.grid.size <= _MOST_KEPT
        return [*self._blocks()] if small else []

    def _futures(self, factor: float) -> tuple[Array, Array, Array]:
        """Return `_Rows.futures` for the whole arm, with the last two averaged over time."""
        target = self.target
        values = np.zeros((len(self._rows), len(target.columns)))
        slopes = np.zeros((2, len(target.columns)))
        for rows, own in self._kept or self._blocks():
            values[rows], *by_time = own.futures(factor, *target.counted)
            slopes += target.widths[:-1] @ np.array(by_time)[:, 1:]
        return values, slopes[0], slopes[1]

    @cached_property
    def _unvaried(self) -> tuple[Array, Array, Array]:
        return self._futures(1.0)

    def _curves(self, factor: float) -> CurveEstimate:
        """Return the target's curves, with this arm's cells and their covariances varied."""
        target, arm = self.target, self.arm
        own, layout, columns = target.curves, target.site.layout, target.columns
        (values, moved, _), (before, unmoved, whole) = self._futures(factor), self._unvaried
        weight = target.site.arm_weight * self._rows
        change = np.average(values - before, axis=0, weights=weight)
        added = (values - before - change) * (weight / weight.mean())[:, None]
        rows, covariance = len(added), own.covariance.copy()
        with_phi = np.einsum("ari,rj->aij", target.influence, added) / (rows * (rows - 1))
        with_phi[arm] += added.T @ added / (2 * rows * (rows - 1))
        pairs = np.flatnonzero(np.isin(layout.pairs, columns).all(axis=0))
        left, right = np.searchsorted(columns, layout.pairs[:, pairs])
        covariance[:, arm, pairs] += with_phi[:, left, right]
        covariance[arm][:, pairs] += with_phi[:, right, left]
        # One more event now moves the dropouts too, which is all that widens an arm without events.
        sizes, value = own.sizes.copy(), own.proper(layout)
        sizes[arm] /= 1 + divide((moved - unmoved) * np.sign(whole), np.abs(whole)).max(initial=0)
        covariance += layout.one_more_event(sizes) - layout.one_more_event(own.sizes)
        value[arm, columns] += change
        return _Varied(**dict(own) | {"value": value, "covariance": covariance, "sizes": sizes})

    def result(self, factor: float) -> Array:
        """Return the primary estimate and its limits at this factor."""
        curves = self._curves(factor) if factor != 1 and self.count else self.target.curves
        own = QuantityEstimate.of(self.target.quantities, curves).inference(tested=False).reported()
        return np.array([own.estimate, own.lower, own.upper])[:, self.arm - 1]

    @cached_property
    def has_few(self) -> bool:
        """Whether the dropouts are so few that varying them would describe single people.

        Only those who left before some event move the estimate, so they have their own count.
        """
        site, own = self.target.site, self.target.site.of_arm(self.arm)
        seen = own.of_interest & (own.last <= self.target.ends.max())
        moving = self._dropouts_before(own.last[seen].max(initial=0))
        return any(0 < count < site.study.min_cell for count in (self.count, moving))

    def table(self) -> Array:
        """Return the estimate and its limits at the study's `dropout_hazards`, (3, factors)."""
        factors, none = self.target.site.study.dropout_hazards or (), np.full(3, np.nan)
        return np.transpose([none if self.has_few and f != 1 else self.result(f) for f in factors])

    def held(self) -> float | None:
        """Return the factor up to which the finding holds, going from 1 the way that hurts it."""
        study = self.target.site.study
        if not (side := finding(study, *self.result(1)[1:])):
            return None
        beyond = side * study.benefit(study.primary)  # 1 if the interval lies above the threshold
        way = beyond * study.primary.benefit  # 1 if more events under treatment pull it back

        def room(log_factor: float) -> float:
            limit = self.result(math.exp(way * log_factor))[1 if beyond > 0 else 2]
            return np.nan_to_num(beyond * (limit - study.threshold), nan=-1)

        holds = 0.0
        for tried in np.log(_SCANNED):
            if room(tried) <= 0:
                root = scipy.optimize.brentq(room, holds, tried, xtol=10.0 ** -(_DIGITS + 2))
                factor = math.exp(way * root)
                digits = _DIGITS - 1 - math.floor(math.log10(factor))
                return way * math.floor(way * factor * 10**digits) / 10**digits
            holds = tried
        return LARGEST_FACTOR**way


def varied_arms(site: SiteModels, curves: CurveEstimate) -> list[VariedArm]:
    """Return the target's treated arms, given its own `curves`, if the study varies dropouts."""
    target = _Target(site, curves)
    return [VariedArm(target, arm) for arm in site.every_arm[1:] if site.study.dropout_hazards]


def dropout_results(site: SiteModels, curves: CurveEstimate) -> tuple[DropoutResult, ...]:
    """Compute each treated arm's results at the study's `dropout_hazards`, and where they tip."""
    found = []
    for arm in varied_arms(site, curves):
        own = Dropouts(count=None) if arm.has_few else Dropouts(count=arm.count, held=arm.held())
        estimate, lower, upper = arm.table()
        found.append(DropoutResult(dropouts=own, estimate=estimate, lower=lower, upper=upper))
    return tuple(found)
