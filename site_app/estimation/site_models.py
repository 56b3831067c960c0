"""One site's cross-fitted models, and the predictions and augmentation that they give each row."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from site_app.cohort import Cohort
from site_app.models.curves import Task
from site_app.models.density_ratio import effective_size
from site_app.models.encoding import encode, learn_encoding
from site_app.models.ensemble import FLOOR, Ensemble, fit_ensemble
from site_app.models.folds import Folds, default_repeats, row_blocks
from site_app.models.follow_up import FollowUp, exact_follow_up, just_before
from site_app.models.jump_points import JumpPoints
from site_app.models.learners import STEPPED, Estimators, make_learner
from site_app.models.own_grid import followed_until, own_grid, reaching_horizon
from site_app.models.propensity import Propensity, fit_propensity, mixed_with_share
from site_app.models.residuals import curves_from, residuals
from site_app.models.score import with_score
from study_protocol.base.labels import label_key
from study_protocol.base.limits import MIN_ARM
from study_protocol.base.records import Array
from study_protocol.inference.briefing import Briefing, Encoding
from study_protocol.plan.grid import ROUNDING, TimeGrid
from study_protocol.plan.layout import Layout
from study_protocol.plan.overrides import alone
from study_protocol.plan.study import Study

SCORED_TIMES = 20
MOST_INFLATION = 4.0  # of a row's censoring weight, over its arm's Kaplan-Meier weight
Answer = TypeVar("Answer")


@dataclass(frozen=True, repr=False)
class RowBlock:
    """Some rows of one arm, few enough for their curves to fit in memory together."""

    arm: int
    rows: Array


def by_name(cohort: Cohort) -> Cohort:
    """Return `cohort` with its covariates sorted by name, so that their order never counts."""
    ordered = tuple(sorted(cohort.covariates, key=lambda covariate: label_key(covariate.name)))
    if all(ours is theirs for ours, theirs in zip(ordered, cohort.covariates, strict=True)):
        return cohort
    return replace(cohort, covariates=ordered).canonical()


class SiteModels:
    """A cohort's nuisance models. Each is fitted when first used.

    An arm with fewer than `MIN_ARM` rows cannot be cross-fitted, and its rows are left out.
    `chances` (rows, arms) replaces the study's known probabilities, for rows of several sites.
    """

    def __init__(
        self,
        cohort: Cohort,
        study: Study,
        estimators: Estimators | None = None,
        chances: Array | None = None,
    ) -> None:
        self.study, self.estimators, self.layout = study, estimators or {}, Layout.of(study)
        self.all_rows = by_name(with_score(cohort, study))
        self.known_chances = study.known_chances(cohort.name) if chances is None else chances
        self.chances_by_row = chances is not None
        self.every_arm = range(len(self.layout.arms))
        self.arms = [arm for arm in self.every_arm if (cohort.arm == arm).sum() >= MIN_ARM]
        self.cohort = reaching_horizon(self.all_rows, study.horizon)
        if not self.has_every_arm:
            self.cohort = self.cohort.take(np.isin(self.cohort.arm, self.arms))
        self.grid = own_grid(self.cohort, self.layout.grid)
        self.follow_up = FollowUp.of(self.cohort, self.grid)
        self._answers: dict[str, tuple[Briefing, Any]] = {}
        self._chances: dict[tuple[str, int, bytes], Propensity] = {}
        self._unbriefed: dict[str, Any] = {}

    def for_study(self, study: Study) -> Self:
        """Return the same fitted models for a study that differs in no key that they depend on."""
        twin = copy.copy(self)
        twin.study, twin.layout, twin._answers = study, Layout.of(study), {}
        return twin

    def for_any_target(self, work: Callable[[], Answer]) -> Answer:
        """Call `work` once for all the analyses that differ in their target alone."""
        settings = alone(self.study.settings()).items()
        key = repr([pair for pair in settings if pair[0] not in ("target", "sources")])
        if key not in self._unbriefed:
            self._unbriefed[key] = work()
        found: Answer = self._unbriefed[key]
        return found

    def once(self, name: str, briefing: Briefing, work: Callable[[], Answer]) -> Answer:
        """Call `work` once for the latest briefing, since the terms and the diagnostics both need
        it.
        """
        if name not in self._answers or self._answers[name][0] is not briefing:
            self._answers[name] = briefing, work()
        return self._answers[name][1]

    def forget_briefing(self) -> None:
        """Free what `once` has kept."""
        self._answers.clear()

    @property
    def has_every_arm(self) -> bool:
        """Whether every arm of the study has enough rows here to be fitted."""
        return len(self.arms) == len(self.every_arm)

    def of_arm(self, arm: int) -> FollowUp:
        """Return the follow-up of one arm's rows."""
        return self.follow_up.take(self.cohort.arm == arm)

    @property
    def exact(self) -> tuple[TimeGrid, FollowUp]:
        """A grid through every event time, however many there are, and the rows on it."""
        return exact_follow_up(self.cohort, self.layout.grid)

    @cached_property
    def thinning_error(self) -> Array:
        """What thinning the site's grid adds to each arm's Kaplan-Meier curves, (arms, columns).

        It adds nearly the same to every estimate that is made on that grid, so it is taken off.
        """
        error, exact = np.zeros(self.layout.shape), self.exact
        if exact[0].size == self.grid.size:
            return error
        for sign, (grid, follow_up) in ((1, (self.grid, self.follow_up)), (-1, exact)):
            for arm in self.arms:
                causes = follow_up.take(self.cohort.arm == arm).causes()
                curves = curves_from([cause.kaplan_meier() for cause in causes])
                error[arm] += sign * np.concatenate([grid.reduce(curve) for curve in curves])
        return error

    @cached_property
    def encoding(self) -> Encoding:
        """How the site's own models turn its covariates into numbers."""
        return learn_encoding(self.cohort, impute=True)

    @cached_property
    def x(self) -> Array:
        """The covariates as a numeric matrix, (rows, columns)."""
        return encode(self.cohort, self.encoding)[0]

    @cached_property
    def folds(self) -> Folds:
        """The folds for cross-fitting. They share out each arm's events, cause by cause."""
        follow_up, study = self.follow_up, self.study
        groups = 3 * self.cohort.arm + follow_up.happened + follow_up.of_interest
        repeats = study.repeats or default_repeats(*self.x.shape)
        return Folds.deal(groups, study.seed, repeats)

    @property
    def validation_folds(self) -> Array | None:
        """Folds for choosing the tolerance. They are not stratified by event: a held-out fold
        would then echo the training folds, and the choice would lean against borrowing."""
        if not self.study.cross_validated:
            return None
        return Folds.deal(self.cohort.arm, self.study.seed + 1).of_row[0]

    @cached_property
    def event_models(self) -> dict[int, list[Ensemble]]:
        """The models of each cause's curve given the covariates, for each arm."""
        return {
            arm: [
                self.cross_fit(arm, cause, just_before(cause.censoring().kaplan_meier()))
                for cause in self.of_arm(arm).causes()
            ]
            for arm in self.arms
        }

    @cached_property
    def censoring_models(self) -> dict[int, Ensemble]:
        """The model of the censoring curve G(t | a, X), for each arm."""
        events = {arm: self.of_arm(arm) for arm in self.arms}
        return {a: self.cross_fit(a, e.censoring(), e.kaplan_meier()) for a, e in events.items()}

    @cached_property
    def censoring_floors(self) -> dict[int, Array]:
        """The least G that is used, for each arm on the grid. Without it one row with an extreme
        covariate, still followed late, can carry most of the variance."""
        marginal = {arm: self.of_arm(arm).censoring().kaplan_meier() for arm in self.arms}
        return {arm: np.maximum(curve / MOST_INFLATION, FLOOR) for arm, curve in marginal.items()}

    @cached_property
    def every_step(self) -> JumpPoints:
        """The whole of the site's grid, for curves that may move anywhere."""
        return JumpPoints.of(self.grid, np.arange(self.grid.size))

    @cached_property
    def event_steps(self) -> dict[int, JumpPoints]:
        """The grid points at which each arm's event curves can move."""
        if not STEPPED.issuperset(self.study.learners):
            return dict.fromkeys(self.arms, self.every_step)
        rows = {arm: self.of_arm(arm) for arm in self.arms}
        return {arm: JumpPoints.of(self.grid, own.last[own.happened]) for arm, own in rows.items()}

    def censoring(self, block: RowBlock, columns: Array) -> Array:
        """Return the chance G of being uncensored for the block's rows, raised to its floor."""
        fitted = self.censoring_models[block.arm].survival(block.rows, columns)
        return np.maximum(fitted, self.censoring_floors[block.arm][columns], order="F")

    def cross_fit(self, arm: int, process: FollowUp, observable: Array) -> Ensemble:
        """Fit the study's learners to one arm's `process`. `observable` is as in `fit_ensemble`."""
        at_risk = process.last >= 0
        rows = np.flatnonzero(self.cohort.arm == arm)[at_risk]
        learners = {n: make_learner(n, self.study, self.estimators) for n in self.study.learners}
        task = Task(self.x, self.folds, rows, process.take(at_risk))
        # A competing event removes rows by their covariates, so no one curve says who is seen.
        marginal = None if self.study.competing_values else observable
        return fit_ensemble(learners, task, marginal, self.grid.cuts(SCORED_TIMES))

    def probability_of(self, label: Array, labels: int, model: str) -> Propensity:
        """Cross-fit each row's chance of each label, with the named `model`."""
        members = (label == np.arange(labels)[:, None]).T
        if model == "ensemble":
            return mixed_with_share(self.probability_of(label, labels, "logistic"), members)
        if (key := (model, labels, np.packbits(members.T).tobytes())) not in self._chances:
            self._chances[key] = fit_propensity(
                model, self.x, members, self.folds, self.study, self.estimators
            )
        return self._chances[key]

    @property
    def propensity(self) -> Propensity:
        """Each row's chance of each arm, which is known or else fitted. Only the fit is kept.

        Without covariates the estimate is Kaplan-Meier's whatever one site's probability is, and
        only the observed share gives its standard error.
        """
        model, known, shape = self.study.propensity, self.known_chances, len(self.every_arm)
        if known is not None and (self.x.shape[1] or self.chances_by_row):
            known = known * np.isin(self.every_arm, self.arms)  # among the arms that are here
            known = known / known.sum(axis=-1, keepdims=True)
            return Propensity(np.broadcast_to(known, (len(self.cohort), shape)), {"known": 1.0})
        return self.probability_of(self.cohort.arm, shape, str(model))

    @cached_property
    def arm_weight(self) -> Array:
        """Each row's inverse probability of the arm that it is in, 1 / π(A | X)."""
        return 1 / np.maximum(self.propensity.of(self.cohort.arm), FLOOR)

    def effective_sizes(self, ratio: Array | float = 1.0) -> Array:
        """Return Kish's effective size of each arm under the weights ω / π, and at least 1."""
        weights = ratio * self.arm_weight
        sizes = [effective_size(weights[self.cohort.arm == arm]) for arm in self.every_arm]
        return np.maximum(sizes, 1)

    def followed_sizes(self, ratio: Array | float = 1.0) -> Array:
        """Return `effective_sizes`, shrunk by the censoring weights 1 / G averaged over the
        reporting times.

        They stand for a site's precision, and take no account of who had an event.
        """
        times = np.maximum(self.grid.readouts[self.layout.reporting] - 1, 0)
        squares, inflated = (ratio * self.arm_weight) ** 2, np.ones(len(self.cohort))
        for block in self.blocks(len(times)):
            inflated[block.rows] = (1 / self.censoring(block, times)).mean(axis=1)
        plain, weighted = (
            np.bincount(self.cohort.arm, weights, len(self.every_arm)) + 1e-300
            for weights in (squares, squares * inflated)
        )
        return self.effective_sizes(ratio) * plain / weighted

    def supported(self, usable: Array | bool = True) -> Array:
        """Mark the cells (arms, columns) in which enough `usable` rows were followed that long."""
        support = np.zeros((len(self.every_arm), self.layout.readouts), dtype=bool)
        for arm in self.arms:
            rows = (self.cohort.arm == arm) & usable
            if rows.sum() >= MIN_ARM:
                end = followed_until(self.cohort, rows) + ROUNDING * self.grid.horizon
                support[arm] = self.grid.points[self.grid.needed] <= end
        return self.layout.for_each_curve(support)

    def blocks(self, width: int | None = None, among: Array | bool = True) -> Iterator[RowBlock]:
        """Yield the rows `among` those marked, in blocks that each lie in one arm."""
        for arm in self.arms:
            rows = np.flatnonzero((self.cohort.arm == arm) & among)
            yield from (RowBlock(arm, part) for part in row_blocks(rows, width or self.grid.size))

    def residuals(self, block: RowBlock, causes: Sequence[Array], steps: JumpPoints) -> list[Array]:
        """Return the block's residuals U under the models `causes`, not yet weighted by arm."""
        follow_up = steps.place(self.follow_up.take(block.rows))
        censoring = self.censoring(block, steps.kept[1 : follow_up.width] - 1)
        return residuals(causes, censoring, follow_up)

    def augmentation(self, block: RowBlock, causes: Sequence[Array], steps: JumpPoints) -> Array:
        """Return the residuals U times the arm's weight, (rows, columns).

        In other arms they are 0.
        """
        return steps.read(self.residuals(block, causes, steps)) * self.arm_weight[block.rows, None]

    def causes(self, arm: int, rows: Array) -> list[Array]:
        """Predict each cause's curve in `arm` for these rows, at that arm's `event_steps`."""
        kept = self.event_steps[arm].kept
        return [model.survival(rows, kept) for model in self.event_models[arm]]

    def influence(self, block: RowBlock, ratio: Array | float = 1.0) -> Array:
        """Return the influence values φ, (arms, rows, columns).

        They are the curves of the site's own event models, less `ratio` times the residuals U.
        """
        values = np.zeros((*self.layout.shape, len(block.rows))).swapaxes(1, 2)
        for arm, steps in self.event_steps.items():
            model, *competing = self.event_models[arm]
            if arm != block.arm and not competing:
                values[arm] = model.survival(block.rows, steps.kept, steps.grid.reduce)
                continue
            causes = self.causes(arm, block.rows)
            values[arm] = steps.read(curves_from(causes))
            if arm == block.arm:
                values[arm] -= ratio * self.augmentation(block, causes, steps)
        return values
