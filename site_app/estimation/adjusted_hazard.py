"""The hazard ratio and the log-rank test, made more precise by baseline covariates.

This is the adjustment of Ye, Shao and Yi (2024). Each row's part in the score is regressed on its
covariates within its arm, and the score loses what the arms' chance imbalance explains. That
imbalance has a mean of 0 only if the arms were randomised. The ratio that is estimated is then
the unadjusted one, and not one for people with given covariates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from site_app.estimation.hazard import Comparison
from site_app.estimation.site_models import SiteModels
from site_app.models.encoding import encode, learn_encoding
from study_protocol.base.records import Array
from study_protocol.inference.score_tests import FEWEST_EVENTS, ROWS_FOR_A_COLUMN, Reason

_FLAT = 1e-9  # a direction with this share of the largest variance is taken to have none
_MOST_EXPLAINED = 0.9  # of a score's variance; covariates that seem to explain more are overfitted


@dataclass(frozen=True, repr=False)
class Adjustment:
    """One comparison of hazards with its rows' covariates `x`, (rows, columns)."""

    pair: Comparison
    x: Array

    @cached_property
    def _basis(self) -> tuple[Array, Array]:
        """The covariates without their redundant directions, and the arms' imbalance in them.

        The imbalance is the treated arm's total less what randomisation within the strata leads one
        to expect. The directions are scaled so that its covariance is the identity.
        """
        _, stratum = np.unique(self.pair.stratum, return_inverse=True)
        size, treated = np.bincount(stratum), np.bincount(stratum, self.pair.is_treated)
        weight = treated * (size - treated) / (size * np.maximum(size - 1, 1))
        centred = _centred(self.x, stratum) * (weight > 0)[stratum, None]
        values, vectors = np.linalg.eigh(centred.T * weight[stratum] @ centred)
        kept = values > _FLAT * values.max(initial=1)
        basis = centred @ (vectors[:, kept] / np.sqrt(values[kept]))
        return basis, basis[self.pair.is_treated].sum(axis=0)

    @cached_property
    def _arms(self) -> list[tuple[Array, Array]]:
        """For each arm, which rows it has and their strata, numbered from 0."""
        sides = (self.pair.is_treated == side for side in (False, True))
        return [(r, np.unique(self.pair.stratum[r], return_inverse=True)[1]) for r in sides]

    def _part(self, residuals: Array) -> Array:
        """Return what the imbalance explains of the score with these residuals, and of its spread.

        The slopes' own error makes the explained variance look larger and the estimate vary more.
        Both are allowed for, although they vanish in large samples.
        """
        basis, imbalance = self._basis
        slope, error = np.zeros(len(imbalance)), 0.0
        for sign, (rows, stratum) in zip((-1, 1), self._arms, strict=True):
            x, y = _centred(basis[rows], stratum), _centred(residuals[rows, None], stratum)[:, 0]
            inverse = np.linalg.pinv(x.T @ x, _FLAT, hermitian=True)
            own = inverse @ (y @ x)
            noise = np.square(y - x @ own).sum() / (_free_rows(stratum) - len(own))
            slope += sign * own
            error += noise * (np.trace(inverse) + imbalance @ inverse @ imbalance)
        return np.array([slope @ imbalance, slope @ slope - error])

    @cached_property
    def _outcome(self) -> tuple[Array, Reason]:
        pair, columns, none = self.pair, len(self._basis[1]), np.zeros(4)
        if not columns:
            return none, ""
        if pair.sets.events.sum() < FEWEST_EVENTS["adjusted_log_rank"]:
            return none, "few_events"
        if min(_free_rows(stratum) for _, stratum in self._arms) < ROWS_FOR_A_COLUMN * columns:
            return none, "many_covariates"
        fitted = np.isfinite(pair.log_ratio)
        of_ratio = self._part(pair.residuals(pair.log_ratio)) if fitted else none[:2]
        of_test = self._part(pair.residuals(None))
        most = _MOST_EXPLAINED * np.array(
            [pair.score(pair.solve(of_ratio[0]))[1], pair.log_rank[1]]
        )
        if of_ratio[1] > most[0] or of_test[1] > most[1]:
            return none, "many_covariates"
        return np.concatenate([of_ratio, of_test]), ""

    @property
    def reason(self) -> Reason:
        """Why the comparison cannot be adjusted, or "" if it can."""
        return self._outcome[1]

    @property
    def terms(self) -> Array:
        """What comes off Cox's score and off its variance, and then off the log-rank test's two.

        They are 0 where there is a `reason`, so that such a site counts unadjusted in a sum.
        """
        return self._outcome[0]

    def summary(self) -> Array:
        """Return the adjusted counterpart of `Comparison.summary`; NaN if there is a `reason`."""
        if self.reason:
            return np.full(4, np.nan)
        root = self.pair.solve(self.terms[0])
        information = self.pair.score(root)[1]
        variance = np.nan if np.isnan(root) else (information - self.terms[1]) / information**2
        return np.array([root, variance, *(self.pair.log_rank - self.terms[2:])])


def _centred(values: Array, group: Array) -> Array:
    """Take each group's mean off `values` (rows, columns). Groups are numbered from 0."""
    size = np.bincount(group)
    totals = np.array([np.bincount(group, column) for column in values.T])
    return values - (totals.reshape(values.shape[1], len(size)) / size).T[group]


def _free_rows(stratum: Array) -> int:
    """Count the rows that are left to learn slopes from, once each stratum has its own mean."""
    return len(stratum) - len(np.bincount(stratum))


def adjustments(site: SiteModels, pairs: list[Comparison]) -> list[Adjustment]:
    """Give each comparison its covariates. They are encoded from its own two arms' rows alone."""
    found = []
    for pair in pairs:
        cohort = site.all_rows.take(pair.rows)
        found.append(Adjustment(pair, encode(cohort, learn_encoding(cohort, impute=True))[0]))
    return found
