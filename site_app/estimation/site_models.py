"""One site's cross-fitted models, and the augmentation U that they give each row."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from site_app.cohort import Cohort
from site_app.models.density_ratio import effective_size
from site_app.models.encoding import encode, learn_encoding
from site_app.models.ensemble import FLOOR, Ensemble, assign_folds, fit_ensemble, row_blocks
from site_app.models.follow_up import FollowUp, just_before
from site_app.models.learners import Estimators, make_learner
from site_app.models.propensity import Propensity, fit_propensity
from site_app.models.scores import residual
from study_protocol.base.limits import FOLDS, MIN_ARM
from study_protocol.base.records import Array
from study_protocol.plan.layout import Layout
from study_protocol.plan.study import Study

SCORED_TIMES = 20


@dataclass(frozen=True, repr=False)
class Block:
    """Some rows of one fold and one arm."""

    fold: int
    arm: int
    rows: Array


class SiteModels:
    """A cohort's nuisance models. Each is fitted when first used.

    An arm with fewer than `MIN_ARM` rows cannot be cross-fitted, and its rows are left out.
    """

    def __init__(self, cohort: Cohort, study: Study, estimators: Estimators | None = None) -> None:
        self.study, self.estimators = study, estimators or {}
        self.all_rows = cohort
        self.layout = Layout.of(study)
        self.every_arm = range(len(self.layout.arms))
        self.arms = [arm for arm in self.every_arm if (cohort.arm == arm).sum() >= MIN_ARM]
        self.cohort = cohort if self.has_every_arm else cohort.take(np.isin(cohort.arm, self.arms))
        self.grid = self.layout.grid
        self.outcome = FollowUp.on(self.grid, self.cohort.time, self.cohort.event)
        self.folds = assign_folds(self.cohort.arm, self.outcome.happened, study.seed)
        self.encoding = learn_encoding(self.cohort, impute=True)

    @property
    def has_every_arm(self) -> bool:
        return len(self.arms) == len(self.every_arm)

    @property
    def validation_folds(self) -> Array | None:
        """Folds for choosing the tolerance. They are not stratified by event: a held-out fold
        would then echo the training folds, and the choice would lean against borrowing."""
        if not self.study.cross_validated:
            return None
        return assign_folds(self.cohort.arm, np.zeros(len(self.cohort)), self.study.seed + 1)

    @cached_property
    def x(self) -> Array:
        return encode(self.cohort, self.encoding)[0]

    @cached_property
    def event_models(self) -> dict[int, Ensemble]:
        """S(t | a, X) for each arm."""
        return {arm: self._cross_fit(arm, censoring=False) for arm in self.arms}

    @cached_property
    def censoring_models(self) -> dict[int, Ensemble]:
        """G(t | a, X) for each arm."""
        return {arm: self._cross_fit(arm, censoring=True) for arm in self.arms}

    def _cross_fit(self, arm: int, *, censoring: bool) -> Ensemble:
        rows = np.flatnonzero(self.cohort.arm == arm)
        events = self.outcome.take(rows)
        if censoring:
            outcome, observable = events.censoring(), events.kaplan_meier()
        else:
            outcome, observable = events, just_before(events.censoring().kaplan_meier())
        names = self.study.learners
        learners = {name: make_learner(name, self.study, self.estimators) for name in names}
        scored = self.grid.cuts(SCORED_TIMES)
        return fit_ensemble(learners, self.x[rows], outcome, self.folds[rows], observable, scored)

    def probability_of(self, label: Array, model: str | float) -> Propensity:
        return fit_propensity(model, self.x, label, self.folds, self.estimators, self.study.seed)

    @cached_property
    def propensity(self) -> Propensity:
        return self.probability_of(self.cohort.arm, self.study.propensity)

    def own_arm_chance(self, propensity: Propensity) -> Array:
        """π(A | X), before the floor."""
        return np.where(self.cohort.arm, propensity.probability, 1 - propensity.probability)

    @cached_property
    def arm_weight(self) -> Array:
        """1 / π(A | X)."""
        return 1 / np.maximum(self.own_arm_chance(self.propensity), FLOOR)

    def effective_sizes(self, ratio: Array | float = 1.0) -> Array:
        """Kish's size of each arm under the weights ω / π, and at least 1."""
        weights = ratio * self.arm_weight
        sizes = [effective_size(weights[self.cohort.arm == arm]) for arm in self.every_arm]
        return np.maximum(sizes, 1)

    def supported(self, usable: Array | bool = True) -> Array:
        """(arms, columns): where each arm has enough `usable` rows, followed for long enough."""
        support = np.zeros(self.layout.shape, dtype=bool)
        for arm in self.arms:
            rows = (self.cohort.arm == arm) & usable
            if rows.sum() >= MIN_ARM:
                support[arm] = self.grid.needed <= self.outcome.take(rows).reach()
        return support

    def blocks(self) -> Iterator[Block]:
        for fold in range(FOLDS):
            for arm in self.arms:
                rows = np.flatnonzero((self.folds == fold) & (self.cohort.arm == arm))
                yield from (Block(fold, arm, part) for part in row_blocks(rows, self.grid.size))

    def censoring_survival(self, block: Block) -> Array:
        """G for the block's rows before the floor, (rows, grid)."""
        return self.censoring_models[block.arm].survival(block.fold, self.x[block.rows])

    def augmentation(self, block: Block, survival: Array) -> Array:
        """U under the event model `survival`, as (arms, rows, columns); zero in the other arm."""
        censoring = np.maximum(self.censoring_survival(block), FLOOR)
        own = self.grid.reduce(residual(survival, censoring, self.outcome.take(block.rows)))
        values = np.zeros((len(self.every_arm), *own.shape))
        values[block.arm] = own * self.arm_weight[block.rows, None]
        return values

    def predictions_and_augmentation(self, block: Block) -> tuple[Array, Array]:
        """S and U from the site's own event models, each (arms, rows, columns). φ is S - U."""
        x = self.x[block.rows]
        curves = {arm: model.survival(block.fold, x) for arm, model in self.event_models.items()}
        augmentation = self.augmentation(block, curves[block.arm])
        predictions = np.zeros_like(augmentation)
        for arm, survival in curves.items():
            predictions[arm] = self.grid.reduce(survival)
        return predictions, augmentation

    def extinct(self) -> Array:
        """(arms, columns): where an arm's Kaplan-Meier curve has reached 0."""
        curves = [
            self.outcome.take(self.cohort.arm == arm).kaplan_meier() for arm in self.every_arm
        ]
        return self.grid.reduce(np.array(curves)) == 0
