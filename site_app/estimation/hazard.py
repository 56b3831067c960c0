"""A site's comparison of hazards: Cox's score with Efron's ties, and the log-rank test.

Each treated arm is compared with the control alone, within the study's strata, on the observed
times up to the horizon. A competing event ends follow-up, so the hazard is cause-specific.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from site_app.estimation.site_models import SiteModels
from site_app.models.follow_up import FollowUp, exact_follow_up
from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide

_WIDEST = 30.0  # log hazard ratio
_NO_SCORE = 1e-6


@dataclass(frozen=True, repr=False)
class RiskSets:
    """Each stratum's risk set at each of its event times, one stratum after another."""

    events: Array  # (2, sets), the control's first
    at_risk: Array  # (2, sets)
    time: Array  # (sets,), as an index of the grid
    first: Array  # (rows,): a row is at risk in the sets from this one up to the one before `past`
    past: Array


@dataclass(frozen=True, repr=False)
class Comparison:
    """The rows of one treated arm and of the control."""

    rows: Array  # marks them among all of the site's rows
    follow_up: FollowUp
    is_treated: Array
    stratum: Array

    def strata(self) -> Iterator[Array]:
        """Mark the rows of each stratum in turn."""
        return (self.stratum == code for code in np.unique(self.stratum))

    @cached_property
    def sets(self) -> RiskSets:
        """The events of interest and the rows at risk, wherever a stratum has such an event."""
        follow_up, tables, count = self.follow_up.causes()[0], [np.zeros((5, 0))], 0
        first, past = np.zeros((2, len(self.stratum)), dtype=int)
        for rows in self.strata():
            own = follow_up.take(rows)
            times, own = np.unique(own.last[own.happened]), own.compressed()
            arms = [own.take(self.is_treated[rows] == side).table() for side in (False, True)]
            tables.append(np.vstack([np.concatenate(arms)[:, 1:], times]))
            first[rows], past[rows], count = count, count + own.last, count + len(times)
        table = np.hstack(tables)
        return RiskSets(table[0:4:2], table[1:4:2], table[4].astype(int), first, past)

    @cached_property
    def tied(self) -> tuple[Array, Array]:
        """Each event's risk set, and the share of that set's events that Efron takes as gone."""
        events = self.sets.events.sum(axis=0)
        own = np.repeat(np.arange(len(events)), events.astype(int))
        return own, (np.arange(len(own)) - (np.cumsum(events) - events)[own]) / events[own]

    @cached_property
    def _left(self) -> Array:
        """The rows at risk at each event in Efron's sense, (2, events)."""
        own, gone = self.tied
        return self.sets.at_risk[:, own] - gone * self.sets.events[:, own]

    def chances(self, log_ratio: float) -> Array:
        """Return the chance that each event is a treated row's, at this log hazard ratio."""
        weighted = self._left[1] * np.exp(log_ratio)
        return weighted / (weighted + self._left[0])

    def score(self, log_ratio: float) -> tuple[float, float]:
        """Return Cox's score and its information at this log hazard ratio."""
        chance = self.chances(log_ratio)
        return self.sets.events[1].sum() - chance.sum(), chance @ (1 - chance)

    def solve(self, shift: float = 0.0) -> float:
        """Return the log hazard ratio at which the score equals `shift`, or NaN if none does."""

        def miss(log_ratio: float) -> float:
            return self.score(log_ratio)[0] - shift

        if miss(-_WIDEST) < _NO_SCORE or miss(_WIDEST) > -_NO_SCORE:
            return np.nan
        return scipy.optimize.brentq(miss, -_WIDEST, _WIDEST, xtol=1e-13)

    @cached_property
    def log_ratio(self) -> float:
        """Cox's estimate of the log hazard ratio, or NaN if it is not finite."""
        return self.solve()

    @cached_property
    def log_rank(self) -> Array:
        """The treated arm's observed less expected events, and the variance of that."""
        events, at_risk = self.sets.events.sum(axis=0), self.sets.at_risk.sum(axis=0)
        share, ties = self.sets.at_risk[1] / at_risk, divide(at_risk - events, at_risk - 1)
        excess = self.sets.events[1].sum() - events @ share
        return np.array([excess, events * share * (1 - share) @ ties])

    def summary(self) -> Array:
        """Return the log hazard ratio and its variance (NaN if not finite), then `log_rank`."""
        variance = np.nan if np.isnan(self.log_ratio) else 1 / self.score(self.log_ratio)[1]
        return np.array([self.log_ratio, variance, *self.log_rank])

    def residuals(self, log_ratio: float | None) -> Array:
        """Return each row's part in Cox's score at `log_ratio`, or with None in the log-rank's."""
        sets, (own, gone), arm = self.sets, self.tied, self.is_treated.astype(int)
        left = self._left
        if log_ratio is None:
            log_ratio, gone, left = 0.0, 0 * gone, sets.at_risk[:, own]
        risk = np.exp([0.0, log_ratio])[:, None]
        total = (risk * left).sum(axis=0)
        surprise = np.array([[0], [1]]) - risk[1] * left[1] / total  # (2, events)
        expected = surprise * risk / total

        def by_set(values: Array) -> Array:
            """Add up over each set's events, after a column of zeros."""
            return np.array([np.bincount(own + 1, v, len(sets.time) + 1) for v in values])

        exposure = by_set(expected).cumsum(axis=1)
        event = by_set(surprise / sets.events.sum(axis=0)[own] + gone * expected)
        found = np.where(self.follow_up.of_interest, event[arm, sets.past], 0)
        return found - exposure[arm, sets.past] + exposure[arm, sets.first]


def comparisons(site: SiteModels) -> list[Comparison]:
    """Compare each treated arm with the control. They take every row, however small its arm."""
    cohort = site.all_rows
    follow_up = exact_follow_up(cohort, site.layout.grid)[1]
    stratum = np.zeros(len(cohort)) if cohort.stratum is None else cohort.stratum
    pairs = (np.isin(cohort.arm, (0, arm)) for arm in site.every_arm[1:])
    return [Comparison(r, follow_up.take(r), cohort.arm[r] > 0, stratum[r]) for r in pairs]
