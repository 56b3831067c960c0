"""Fusing the target's summary and the sources' sums into the published result."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from study_protocol.base.records import Array
from study_protocol.inference import medians, overall, regional
from study_protocol.inference.arrays import empty
from study_protocol.inference.borrowing import rule_of
from study_protocol.inference.borrowing.pointwise import PointwiseRule
from study_protocol.inference.borrowing.rule import Borrowed, Totals
from study_protocol.inference.bounded import (
    bounded,
    bounded_loan,
    least_bound,
    level_contradicts,
)
from study_protocol.inference.channels import Channels
from study_protocol.inference.curves import CurveEstimate
from study_protocol.inference.hazard import stratified, summed_tests, with_hazard_ratios
from study_protocol.inference.intervals import Inference, QuantityEstimate
from study_protocol.inference.lean import Lean, guaranteed
from study_protocol.inference.participants import participants
from study_protocol.inference.results import Band, Consistency, Counts, Estimates, Fusion
from study_protocol.inference.shrinkage import RandomEffects
from study_protocol.inference.summaries import Medians, OwnEstimate, TargetSummary
from study_protocol.inference.terms import OwnSums, Sums
from study_protocol.inference.tipping import tipping
from study_protocol.plan.layout import Layout
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study


def curve_estimates(
    study: Study, curves: CurveEstimate, own: Medians | None, hazard: Array | None = None
) -> Estimates:
    """Return every quantity, from curves that are known only at the readouts. `own` are the
    target's medians, if the study asks for any."""
    inference = QuantityEstimate.of(Quantities.of(study), curves).inference()
    found = (inference if hazard is None else with_hazard_ratios(inference, hazard)).reported()
    if own is None:
        return found
    return medians.with_medians(study, found, medians.from_readouts(study, curves, own.stepped))


def own_estimates(
    study: Study, own: OwnEstimate, scores: QuantityEstimate | None = None
) -> Estimates:
    """Return every quantity, from one site's rows alone. `scores` are its curves', if made."""
    inference = (scores or QuantityEstimate.of(Quantities.of(study), own.curves)).inference(
        borrowed=0.0
    )
    found = with_hazard_ratios(inference, own.hazard).reported()
    return found if own.medians is None else medians.with_medians(study, found, own.medians)


@dataclass(frozen=True)
class Fuser:
    """Each method's estimates, computed when first asked for.

    `given` overrides the closed form of pointwise weights.
    """

    study: Study
    summary: TargetSummary
    sums: Sums
    given: Totals | None = None

    @cached_property
    def channels(self) -> Channels:
        """The target's and the pooled sources' moments, by channel."""
        return Channels.of(Layout.of(self.study), self.summary, self.sums)

    @cached_property
    def own(self) -> QuantityEstimate:
        """The target's own estimate of each quantity, on the working scale."""
        return QuantityEstimate.of(Quantities.of(self.study), self.summary.own.curves)

    @cached_property
    def borrowed(self) -> Borrowed:
        """The fused estimate and its weights, by the study's rule."""
        known = self.summary, self.own, self.channels
        if self.given:
            return PointwiseRule(self.study).apply(*known, self.given)
        return rule_of(self.study).borrow(*known, self.sums)

    @cached_property
    def target(self) -> Estimates:
        """The target-only estimates, as they are reported."""
        return own_estimates(self.study, self.summary.own, self.own)

    @cached_property
    def fed(self) -> Estimates:
        """The fused estimates, with the kind of interval that the study asks for."""
        study, borrowed = self.study, self.borrowed
        curves, scores, share = borrowed.curves, borrowed.quantities, borrowed.share
        if study.interval != "guaranteed":
            return self._reported(scores.inference(share), curves)
        return self._reported(guaranteed(scores.inference(share, tested=False), self.lean), curves)

    @property
    def lean(self) -> Lean:
        """How the guaranteed interval leans towards the sources."""
        return Lean.of(self.channels, self.own, borrows=self.study.max_borrow > 0)

    def bounded(self, bound: float) -> Estimates:
        """Return the estimates whose limits allow for a bias of up to `bound` in the sources."""
        loan = bounded_loan(self.study, self.channels, bound)
        curves, scores = bounded(loan, self.own, bound)
        return self._reported(scores.inference(loan.borrowed(self.own.quantities)), curves)

    @cached_property
    def least_bound(self) -> float:
        """The smallest bias bound that the data do not contradict."""
        return least_bound(self.study, self.channels)

    @property
    def bound_contradicted(self) -> bool:
        """Whether the sources' effect is clearly farther off than the study's `bias_bound`."""
        return self.study.bias_bound is not None and self.study.bias_bound < self.least_bound

    def multipliers(self) -> tuple[Array, Array]:
        """Return what a source multiplies its raw weight by for each quantity, and likewise by arm
        if it lends single arms."""
        multiplier, layout = self.borrowed.multiplier, self.channels.layout
        by_channel = np.atleast_2d(np.where(np.isnan(self.fed.estimate), 0, multiplier))
        whole, single = np.split(by_channel, [len(layout.arms)])
        return whole.sum(axis=0), single if single.size else empty()

    def lenders(self, weight: Array) -> tuple[int, ...]:
        """Return, for each treated arm, how many people stand behind a `weight` (channels, columns)
        in its contrast. It is their effective number, and so never more than there are."""
        layout = self.channels.layout
        member = layout.to_channels != 0
        people = weight.max(axis=1) * member.sum(axis=1) ** 2 / (member @ (1 / self.summary.sizes))
        whole, single = np.split(people, [len(layout.arms)])
        total = whole[1:] + (single[0] + single[1:] if single.size else 0)
        return tuple(int(count + 1e-3) for count in total.clip(0))

    def _reported(self, inference: Inference, curves: CurveEstimate) -> Estimates:
        """Return the estimates of a method that borrows, with the medians of its `curves`."""
        study, own, found = self.study, self.summary.own, inference.reported()
        if own.medians is None:
            return found
        moved = medians.borrowing(study, curves, own.curves, own.medians)
        found = medians.with_medians(study, found, moved)
        borrowed = np.where(np.isnan(found.estimate), 0, inference.borrowed)
        return found.model_copy(update={"borrowed": borrowed})

    def bands(self) -> dict[str, Band]:
        """Return the simultaneous bands.

        The fused one is the target's, widened to hold its intervals.
        """
        own = self.own.band(self.summary.band_critical)
        lower, upper = np.minimum(own.lower, self.fed.lower), np.maximum(own.upper, self.fed.upper)
        return {"target": own, "fed": Band(lower=lower, upper=upper)}

    @cached_property
    def own_sums(self) -> OwnSums:
        """The sums of every site's own estimates, the target's included."""
        return OwnSums.read(self.study, self.sums.own + self.summary.own_terms)

    @cached_property
    def source_sums(self) -> OwnSums:
        """The sums of the sources' own estimates, without the target's."""
        return OwnSums.read(self.study, self.sums.own)

    @cached_property
    def random_effects(self) -> RandomEffects:
        """The model behind `shrunk`, fitted to every site's own estimates."""
        return RandomEffects.of(self.own_sums)

    def together(self, sums: OwnSums) -> Estimates:
        """Return the estimates of the regions in `sums` together. If none of them followed every
        arm to the horizon, there are only hazard ratios."""
        study, own = self.study, self.summary.own
        curves = overall.overall_curves(Layout.of(study), sums, own.curves)
        found = curve_estimates(study, curves, own.medians, stratified(sums))
        unknown = Quantities.of(study).is_fused & (sums.regions[0] < 0.5)
        return Estimates(**{name: np.where(unknown, np.nan, values) for name, values in found})

    def others(self) -> dict[str, Estimates]:
        """Return the estimates of `bounded` and of the methods of all regions, if asked for."""
        study, sums, found = self.study, self.own_sums, {}
        if study.bias_bound is not None:
            found["bounded"] = self.bounded(study.bias_bound)
        if "ivw" in study.methods:
            found["ivw"] = overall.inverse_variance(sums, self.own).reported()
        if "overall" in study.methods:
            found["overall"] = self.together(sums)
        if "others" in study.methods:
            found["others"] = self.together(self.source_sums)
        if "shrunk" in study.methods:
            quantities = Quantities.of(study)
            own = overall.working_moments(quantities, self.target)
            found["shrunk"] = self.random_effects.shrunk(quantities, *own).reported()
        return found

    def consistency(self, methods: dict[str, Estimates]) -> Consistency:
        """Compare the target with the other regions, given the `methods` that `others` returned."""
        study, quantities, sums = self.study, Quantities.of(self.study), self.own_sums
        whole = methods["overall"]
        asked: dict[str, Array] = {}
        found = overall.consistency(quantities, self.summary.own, sums, self.target, whole)
        if "others" in methods:
            asked |= regional.interaction(study, self.target, methods["others"])
        if "shrunk" in methods:
            asked["tau"] = np.sqrt(self.random_effects.between) * quantities.unit
        if study.retention is not None:
            asked |= regional.verdicts(study, found, whole, round(sums.sites[0]))
        return found.model_copy(update=asked)


def fuse(study: Study, summary: TargetSummary, total: Array, given: Totals | None = None) -> Fusion:
    """Compute the result, from the `total` of the sources' terms. `given` is as in `Fuser`."""
    fuser = Fuser(study, summary, Sums.read(study, total), given)
    own, others, bound = summary.own, fuser.others(), study.bias_bound
    counts = {"target": _counts(own.rows, own.events, 1)}
    for method, sums in (("overall", fuser.own_sums), ("others", fuser.source_sums)):
        if method in others:
            counts[method] = _counts(sums.rows, sums.events, sums.regions[0])
    channels, (multiplier, arm_multipliers) = fuser.channels, fuser.multipliers()
    weights = {"fed": fuser.borrowed.weight}
    weights |= {} if bound is None else {"bounded": channels.pooled_weight}
    return Fusion(
        fed=fuser.fed,
        target=fuser.target,
        others=others,
        bands=fuser.bands(),
        tipping=tipping(study, channels),
        consistency=fuser.consistency(others) if "overall" in others else None,
        dropout=summary.dropout,
        tests=summary.tests + summed_tests(study, fuser.own_sums, fuser.source_sums),
        counts=counts,
        participants=participants(study, summary.description, fuser.sums.description),
        bound_contradicted=fuser.bound_contradicted,
        least_bound=fuser.least_bound,
        level_contradicted=bound is not None and bool(level_contradicts(study, channels, bound)),
        lenders={method: fuser.lenders(weight) for method, weight in weights.items()},
        multiplier=multiplier,
        arm_multipliers=arm_multipliers,
        inverse_tolerance=np.broadcast_to(fuser.borrowed.inverse_tolerance, multiplier.shape),
    )


def _counts(rows: Array, events: Array, regions: float) -> Counts:
    return Counts(
        rows=tuple(map(round, rows)), events=tuple(map(round, events)), regions=round(regions)
    )
