"""A planned trial's summaries, from counts of events and censorings in place of working models.

Without covariates every model is Kaplan-Meier's curve, and rows that leave an arm at the same time
and in the same way have the same influence value. So the sums over rows that `site_app.estimation`
takes are sums over a site's grid here. They give the same numbers, for a tenth of the work.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from site_app.estimation.discrepancy import Counterpart, discrepancy
from site_app.estimation.moments import Moments
from site_app.estimation.own import own_estimate, own_terms
from site_app.estimation.site_models import SiteModels
from site_app.models.ensemble import FLOOR
from site_app.models.follow_up import just_before
from site_app.models.residuals import TINY
from site_app.models.shared import SharedModel, fit_arm_model
from study_protocol.base.records import Array
from study_protocol.inference.arrays import empty
from study_protocol.inference.borrowing import rule_of, source_terms
from study_protocol.inference.briefing import Briefing
from study_protocol.inference.fusion import Fuser
from study_protocol.inference.summaries import OwnEstimate, TargetSummary
from study_protocol.inference.terms import OwnSums, Sums
from study_protocol.plan.layout import transform
from study_protocol.plan.quantities import Quantities


class CountedSite(SiteModels):
    """A site without covariates or competing events, and with at least 10 rows in every arm."""

    @cached_property
    def counts(self) -> Array:
        """How many rows leave at each grid point, without and with an event: (2, arms, grid)."""
        shape = 2, len(self.every_arm), self.grid.size
        cells = self.follow_up.happened, self.cohort.arm, self.follow_up.last
        return np.bincount(np.ravel_multi_index(cells, shape), None, np.prod(shape)).reshape(shape)

    @cached_property
    def _curves(self) -> Array:
        """Each arm's Kaplan-Meier curve, and its chance G of being uncensored: (2, arms, grid)."""
        censored, events = self.counts
        at_risk = (censored + events)[:, ::-1].cumsum(axis=1)[:, ::-1]
        hazards = np.array([events, censored]) / np.maximum([at_risk, at_risk - events], 1)
        curves = np.cumprod(1 - hazards, axis=-1)
        curves[1] = np.maximum(curves[1], FLOOR)
        return curves

    @cached_property
    def _reading(self) -> Array:
        """What each grid point adds to each of the layout's columns, (grid, columns)."""
        reading = np.zeros((self.grid.size, self.layout.readouts))
        reading[self.grid.readouts, np.arange(len(self.grid.readouts))] = 1
        reading[:-1, -1] = np.diff(self.grid.points) / self.grid.horizon
        return reading

    @cached_property
    def _support(self) -> Array:
        return super().supported()

    def supported(self, usable: Array | bool = True) -> Array:
        """Mark the cells in which an arm was followed that long. Every row is usable."""
        return self._support

    def effective_sizes(self, ratio: Array | float = 1.0) -> Array:
        """Return each arm's rows, which all have the same weight."""
        return self.counts.sum(axis=(0, 2)).astype(float)

    def followed_sizes(self, ratio: Array | float = 1.0) -> Array:
        """Return each arm's rows, over its mean censoring weight at the reporting times."""
        times = np.maximum(self.grid.readouts[self.layout.reporting] - 1, 0)
        return self.effective_sizes() / (1 / self._curves[1][:, times]).mean(axis=1)

    def residual_moments(self, survival: Array) -> Moments:
        """Return the moments of the weighted residuals U under each arm's curve `survival`.

        As in `site_app.models.residuals`, U(t) / S(t) is a running sum that stops where a row
        leaves, with one more step if that is by an event.
        """
        survival, followed = np.maximum(survival, TINY), just_before(self._curves[1])
        running = np.cumsum((1 / just_before(survival) - 1 / survival) / followed, axis=1)
        stopped = np.array([running, running + 1 / (survival * followed)])
        read = survival[:, :, None] * self._reading
        so_far = np.zeros_like(read)
        np.cumsum((read * running[:, :, None])[:, :-1], axis=1, out=so_far[:, 1:])
        values = so_far + stopped[..., None] * read[:, ::-1].cumsum(axis=1)[:, ::-1]
        rows = len(self.cohort)
        values *= 1 / np.maximum(self.effective_sizes() / rows, FLOOR)[:, None, None]
        counted, (left, right) = values * self.counts[..., None], self.layout.pairs
        products = np.einsum("eajm,eajn->amn", counted, values)[:, left, right]
        cross = np.eye(len(products))[:, :, None] * products
        total = np.einsum("eajm->am", counted)
        return Moments(self.layout.pairs, np.array([rows * 1.0]), total[None], cross, empty())

    @cached_property
    def own(self) -> OwnEstimate:
        """The site's own results."""
        survival = self._curves[0]
        residuals = self.residual_moments(survival)
        # The influence value is S - U, and S is the same for all, so it is added afterwards.
        found = own_estimate(self, replace(residuals, total=-residuals.total))
        value, covariance = found.curves.value + survival @ self._reading, found.curves.covariance
        return found.model_copy(update={"curves": found.curves.with_values(value, covariance)})

    @cached_property
    def own_terms(self) -> Array:
        """The site's part of `OwnSums`, as a flat vector."""
        return own_terms(self, self.own)

    def counterpart(self, shared: Array) -> Counterpart:
        """Compute a source's mean weighted residuals, under the curves of the target's `shared`
        model on the shared grid."""
        moments = self.residual_moments(shared[:, self.layout.grid.at_or_before(self.grid.points)])
        covariance = moments.covariance + self.layout.one_more_event(self.effective_sizes())
        means = moments.mean + self.thinning_error
        return Counterpart(means[None], covariance[None], self.followed_sizes(), self._support)


@dataclass(frozen=True)
class CountedTrial:
    """One trial's sites, the target first, and what the protocol would make of them."""

    sites: Sequence[CountedSite]

    @cached_property
    def summary(self) -> TargetSummary:
        """The target's summary, less the bands, which a plan does not read.

        The shared model predicts the same for everybody, so b and g are the target's own V0.
        """
        target = self.sites[0]
        covariance = target.own.curves.covariance[None]
        return TargetSummary.model_construct(
            own=target.own,
            reference_covariance=covariance,
            cross_covariance=covariance,
            miss=np.zeros((1, *target.layout.shape)),
            sizes=target.followed_sizes(),
            band_critical=np.zeros(len(Quantities.of(target.study))),
            own_terms=target.own_terms,
        )

    def fuser(self, *, borrows: bool) -> Fuser:
        """Return the trial's methods. Unless it `borrows`, the sources are not compared."""
        study, sources = self.sites[0].study, self.sites[1:]
        total = np.zeros(Sums.length(study))
        if not borrows:
            own = sum((source.own_terms for source in sources), np.zeros(OwnSums.length(study)))
            return Fuser(study, self.summary, replace(Sums.read(study, total), own=own))
        shared, briefing = self._briefing()
        for source in sources:
            compared = discrepancy(study, briefing, source.counterpart(shared))
            total += source_terms(study, compared.model_copy(update={"own": source.own_terms}))
        return Fuser(study, self.summary, Sums.read(study, total))

    def _briefing(self) -> tuple[Array, Briefing]:
        """Return the shared model's curves, and those parts of the briefing that sources read."""
        target, summary = self.sites[0], self.summary
        study, layout = target.study, target.layout
        models = []
        for arm in map(target.of_arm, target.every_arm):
            none = np.zeros((len(arm.last), 0)), empty()  # of covariates, and their spreads
            models.append((fit_arm_model(*none, arm, target.grid, layout.grid, study.min_cell),))
        shared = SharedModel(tuple(models), empty(), layout.grid)
        predicted = np.exp(-np.array([shared.cox[arm][0].hazard[0] for arm in target.every_arm]))
        gradient, variance = rule_of(study).briefing(summary)
        between = transform(layout.to_channels, summary.reference_covariance[0])
        return predicted, Briefing.model_construct(  # type: ignore[call-arg]
            sizes=summary.sizes,
            reference=(layout.grid.reduce(predicted) - summary.own.curves.value)[None],
            channel_variance=layout.variances(between),
            gradient=gradient,
            quantity_variance=variance,
        )
