"""What a source computes: how far it is from the target, and how precisely it knows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from site_app.estimation.description import describe_source
from site_app.estimation.discrepancy import Counterpart, discrepancy
from site_app.estimation.moments import SplitMoments
from site_app.estimation.own import own_terms
from site_app.estimation.site_models import SiteModels
from site_app.models.density_ratio import DensityRatio, effective_size, fit_density_ratio, flatten
from site_app.models.encoding import encode, in_rare_categories
from site_app.models.shared import SharedModel
from site_app.reading import check_coding
from study_protocol.base.errors import DataError
from study_protocol.base.records import Array
from study_protocol.inference.arrays import empty, split_count
from study_protocol.inference.briefing import FARTHEST, Briefing
from study_protocol.inference.description import in_its_place
from study_protocol.inference.terms import Discrepancy

MIN_EFFECTIVE_SIZE = 10.0  # of an arm, unless a site's policy says otherwise
FEWEST_IN_A_CATEGORY = 5  # at this site; the target could give fewer a weight of their own
COVER = 8.0  # events of the largest weight that an arm's events should be expected to add up to
_FEWEST_KEPT_EVENTS = 3.0  # in an arm that the briefing's categories cut to under half
_SHARE_OF_EVENTS = 1 / 3  # of an arm's events, which is asked for instead where that is fewer
_NEGLIGIBLE = 0.01  # of the mean weight
_ROUNDING = 1e-6


@dataclass(frozen=True, repr=False)
class GuardedArm:
    """What the guards know of an arm when they flatten it. Who had an event is no part of that:
    weights that depended on it would bias the source's curves."""

    name: str
    rows: Array
    arm_weight: Array  # 1 / π of those rows
    events: int  # of interest, by the horizon
    floor: float  # on its effective size

    def is_large_enough(self, weights: Array | float = 1.0) -> bool:
        """Return whether the effective size reaches the floor, given the rows' weights."""
        return max(effective_size(weights * self.arm_weight), 1) >= self.floor - _ROUNDING

    def covers_its_heaviest_row(self, weights: Array) -> bool:
        """Return whether an event of the heaviest row would be one among many.

        Had the events fallen on the rows at random, their squared weights would be expected to
        add up to events × mean ω². That must be `COVER` times the largest square.
        """
        share = min(COVER / max(self.events, 1), _SHARE_OF_EVENTS)
        return bool(np.mean(weights**2) >= share * weights.max() ** 2)


@dataclass(frozen=True, repr=False)
class Alignment:
    """A source's rows, encoded and weighted as the target's briefing asks."""

    basis: Array  # ψ
    usable: Array  # rows whose categories the target has too, and that are not rare here
    shared: SharedModel  # S~
    briefing: Briefing
    arm: Array
    guarded: dict[int, GuardedArm]  # the arms that are large enough before any weighting

    @cached_property
    def fitted(self) -> DensityRatio:
        """The weights that the briefing asks for. The target's own diagnostics never need them."""
        return fit_density_ratio(self.briefing.offset(self.basis), self.usable, self.arm)

    @cached_property
    def ratio(self) -> DensityRatio:
        """The weights ω that are used: the fitted ones, flattened where need be."""
        return flatten(self.fitted, self._even_enough)

    def _even_enough(self, weights: Array) -> bool:
        return all(
            arm.is_large_enough(own := weights[arm.rows]) and arm.covers_its_heaviest_row(own)
            for arm in self.guarded.values()
        )


def align(site: SiteModels, briefing: Briefing, floor: float = MIN_EFFECTIVE_SIZE) -> Alignment:
    """Encode the site's rows as the briefing says. An arm needs an effective size of `floor`."""

    def work() -> Alignment:
        basis, usable = encode(site.cohort, briefing.encoding)
        usable &= ~in_rare_categories(site.cohort, briefing.encoding, FEWEST_IN_A_CATEGORY)
        shared = SharedModel.of(briefing, site.layout.grid, site.grid)
        arms = {index: _guarded_arm(site, index, floor) for index in site.arms}
        guarded = {index: arm for index, arm in arms.items() if arm.is_large_enough()}
        return Alignment(basis, usable, shared, briefing, site.cohort.arm, guarded)

    return site.once(f"alignment {floor:g}", briefing, work)


def _guarded_arm(site: SiteModels, index: int, floor: float) -> GuardedArm:
    rows = np.flatnonzero(site.cohort.arm == index)
    events = int(site.follow_up.of_interest[rows].sum())
    return GuardedArm(site.layout.arms[index], rows, site.arm_weight[rows], events, floor)


def compare(
    site: SiteModels, briefing: Briefing, floor: float = MIN_EFFECTIVE_SIZE, releases: int = 1
) -> Discrepancy:
    """Compare a source with the target, as χ_k = mean ξ - mean ωU and its variance.

    U is the residual under the target's shared model.

    The target shapes the briefing, so whatever goes wrong with it gives zero weight: a refusal
    would answer a question about the rows. An arm needs an effective size of `floor`. Under
    `epsilon`, the budget is shared among as many `releases` as one row can be in.
    """
    study = site.study
    check_coding(site.all_rows, briefing.coding)
    if study.private:
        from site_app.privacy.release import private_counterpart  # OpenDP is slow to import

        found = Counterpart(*private_counterpart(site.all_rows, study, briefing, floor, releases))
        return discrepancy(study, briefing, found)
    own = site.for_any_target(lambda: own_terms(site)) if study.shares_own_estimates else empty()
    found = counterpart(site, briefing, floor)
    more = {"own": own}
    if study.describe:
        ratio = align(site, briefing, floor).ratio if site.arms and not found.withheld else None
        more["description"] = in_its_place(study, site.all_rows.name, describe_source(site, ratio))
    return discrepancy(study, briefing, found).model_copy(update=more)


def counterpart(site: SiteModels, briefing: Briefing, floor: float) -> Counterpart:
    """Compute the mean weighted residuals of a source that is not under differential privacy."""
    if not site.arms:
        return _nothing(site, "")
    try:
        with np.errstate(all="ignore"):
            found = site.once(
                f"counterpart {floor}", briefing, lambda: _guarded(site, briefing, floor)
            )
        if np.isfinite(found.means).all() and np.isfinite(found.covariances).all():
            return found
    except (ArithmeticError, np.linalg.LinAlgError, MemoryError, DataError):
        pass
    return _nothing(site, "the target's briefing cannot be computed with here")


def _nothing(site: SiteModels, why: str) -> Counterpart:
    layout, splits = site.layout, split_count(site.study)
    means, covariances = (
        np.zeros((splits, *layout.shape)),
        np.zeros((splits, *layout.covariance_shape)),
    )
    return Counterpart(means, covariances, np.ones(len(layout.arms)), means[0] > 0, why)


def _guarded(site: SiteModels, briefing: Briefing, floor: float) -> Counterpart:
    alignment = align(site, briefing, floor)
    if why := _beyond_flattening(site, alignment):
        return _nothing(site, why)
    omega = alignment.ratio.weights / alignment.ratio.weights.mean()
    moments = SplitMoments(site.layout, site.validation_folds)
    for block in site.blocks():
        causes = alignment.shared.causes(block.arm, alignment.basis[block.rows])
        values = site.augmentation(block, causes, site.every_step)
        moments.add(values[None] * omega[block.rows, None], block.rows, first=block.arm)
    support = site.supported(alignment.usable)
    # An arm that is small in itself is only left out, whatever the briefing.
    support[[index not in alignment.guarded for index in site.every_arm]] = False
    extra = site.layout.one_more_event(site.effective_sizes(omega))
    return Counterpart(
        np.array([part.mean for part in moments.kept]) + site.thinning_error,
        np.array([part.covariance + extra for part in moments.kept]),
        site.followed_sizes(omega),
        support,
    )


def _beyond_flattening(site: SiteModels, alignment: Alignment) -> str:
    """Return why the source must have no weight at all, or "" if it may have some."""
    if not alignment.usable.any():
        return "none of its rows has the target's categories"
    if (np.abs(alignment.basis[alignment.usable]) >= FARTHEST).mean(axis=0).max(initial=0) > 0.5:
        return "most of a covariate's values lie far outside the target's scale"
    for arm in alignment.guarded.values():
        weights, kept = alignment.ratio.weights[arm.rows], alignment.usable[arm.rows]
        if not arm.is_large_enough(weights):
            return f"under {arm.floor:g} rows of its {arm.name} arm have the target's categories"
        # The categories could pick a group at low risk, so its events are counted, not expected.
        fewest = min(_FEWEST_KEPT_EVENTS, _SHARE_OF_EVENTS * arm.events)
        if kept.mean() < 0.5 and site.follow_up.of_interest[arm.rows[kept]].sum() < fewest:
            return (
                f"most of its {arm.name} arm lacks the target's categories, and the rest has "
                "too few events"
            )
        asked_for = alignment.fitted.weights[arm.rows[kept]]
        if alignment.ratio.flattened and kept.any() and np.median(asked_for) < _NEGLIGIBLE:
            return f"most of its {arm.name} arm is too unlike the target's people to count"
    return ""
