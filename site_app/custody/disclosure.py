"""What would leave a site under a study, as a record that others put into words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from site_app.cohort import Cohort
from site_app.estimation.target import shared_encoding
from site_app.reading import stated_unit
from study_protocol.exchange.schedule import BOTH, SOURCE, TARGET, Role, Step, steps_of
from study_protocol.inference.briefing import Encoding
from study_protocol.inference.score_tests import kinds_of
from study_protocol.plan.study import Study

FEW_SOURCES = 3  # up to this many unknown sources, the sums can be solved (docs/leaks.md)
FEW_EVENTS = 5  # up to this many in an arm, an area and its variance can date most (docs/leaks.md)

# What the target or a source tells of its own rows, and what a briefing holds.
Estimate = Literal[
    "curves", "estimates", "counts", "follow_up", "critical_values", "medians", "median_gaps",
    "hazard_ratio", "cox_scores", "directions", "adjusted_ratio", "adjustments", "trend", "gray",
    "dropout",
    "random_effects",
]  # fmt: skip
Briefed = Literal["covariates", "moments", "model", "model_error", "codes", "unit", "censoring"]
# What others could still learn. The first group is by the number of sources.
Risk = Literal[
    "only_source", "two_sources", "few_sources", "few_other_sources", "many_sources", "any_sources",
    "zero_weights", "single_arms", "noisy_release", "no_noise", "target_not_private", "event_days",
    "few_events", "no_events", "summed_event_days", "fold_event_days", "overall_subset",
    "others_subset", "estimates_solved",
    "event_order", "hazard_subset", "dropout_days",
]  # fmt: skip


@dataclass(frozen=True)
class Disclosure:
    """Each statistic that would leave one site, by who can read it, and the risks that remain."""

    study: Study
    is_target: bool
    risks: tuple[Risk, ...]
    readable: tuple[Estimate, ...] = ()  # by the coordinator and every source
    briefed: tuple[Briefed, ...] = ()  # readable by each source
    summed: tuple[Estimate, ...] = ()  # in the encrypted sum, beside the distance from the target
    names_weights: bool = False  # to the coordinator
    sources: int | None = None  # the fewest that a run may have, if that is known
    roster: int | None = None  # the sources before the coordinator leaves any out
    encoding: Encoding | None = None  # the covariates, as the briefing describes them
    unit: str | None = None  # of time
    both_roles: bool = False  # whether further analyses give the site the other role too

    @property
    def role(self) -> Role:
        """What the site does in the whole study."""
        return BOTH if self.both_roles else TARGET if self.is_target else SOURCE

    @property
    def steps(self) -> list[Step]:
        """The steps in which a message leaves."""
        return steps_of(self.role)

    @classmethod
    def of_target(cls, study: Study, cohort: Cohort) -> Self:
        """Describe what would leave the target, which has these rows."""
        unit = stated_unit(cohort.coding)
        briefed: list[Briefed] = ["covariates", "moments", "model", "model_error", "codes"]
        briefed += ["unit"] if unit else []
        briefed += ["censoring"] if study.private else []
        return cls(
            study,
            is_target=True,
            risks=(*_event_risks(study, cohort), "target_not_private"),
            readable=("curves", "counts", "follow_up", "critical_values", *_of_target(study)),
            briefed=tuple(briefed),
            encoding=shared_encoding(cohort, study),
            unit=unit,
        )

    @classmethod
    def of_source(cls, study: Study, roster: int | None, min_sources: int) -> Self:
        """Describe what would leave one of the `roster` sources.

        The coordinator alone can cut a run to `min_sources`, so the risks are those of that many.
        """
        sources = None if roster is None else min(roster, min_sources)
        summed: list[Estimate] = []
        if study.shares_own_estimates:
            summed = ["estimates", *_single_numbers(study)]
            summed += ["counts", "directions"] if "overall" in study.methods else []
            summed += ["random_effects"] if "shrunk" in study.methods else []
        risks: list[Risk] = [_who_could_solve(sources)]
        if "shrunk" in study.methods:  # no number of sources may then sound like a protection
            risks = ["estimates_solved", *(risk for risk in risks if risk != "many_sources")]
        risks += ["zero_weights"] if sources != 1 else []
        risks += ["overall_subset"] if "overall" in study.methods and sources != 1 else []
        risks += ["hazard_subset"] if "cox_scores" in summed and sources != 1 else []
        risks += ["others_subset"] if "others" in study.methods else []
        risks += ["single_arms"] if study.single_arm_sources else []
        risks += [] if study.private else ["summed_event_days"]
        return cls(
            study,
            is_target=False,
            risks=(*risks, "noisy_release" if study.private else "no_noise"),
            summed=tuple(summed),
            names_weights=study.publish_weights,
            sources=sources,
            roster=roster,
        )


def _event_risks(study: Study, cohort: Cohort) -> Iterator[Risk]:
    of_interest, competing = (
        np.bincount(cohort.arm[kind & (cohort.time <= study.horizon)], None, len(study.arm_names))
        for kind in (cohort.event, cohort.ended & ~cohort.event)
    )
    yield "event_days"
    if kinds_of(study):
        yield "event_order"
    if study.dropout_hazards:
        yield "dropout_days"
    if study.cross_validated:
        yield "fold_event_days"
    if any(0 < count <= FEW_EVENTS for count in (*of_interest, *competing)):
        yield "few_events"
    if not of_interest.all():
        yield "no_events"


def _single_numbers(study: Study) -> Iterator[Estimate]:
    if any(entry.reads("median") for entry in study.entries):
        yield from ("medians", "median_gaps")
    if any(entry.reads("hazard") for entry in study.entries):
        yield from ("hazard_ratio", "trend")
        if "overall" in study.methods:
            yield "cox_scores"
    if any(entry.adjusted for entry in study.entries):
        yield "adjusted_ratio"
        if "overall" in study.methods:
            yield "adjustments"


def _of_target(study: Study) -> Iterator[Estimate]:
    yield from _single_numbers(study)
    if study.competing_values:
        yield "gray"
    if study.dropout_hazards:
        yield "dropout"


def _who_could_solve(sources: int | None) -> Risk:
    if sources is None:
        return "any_sources"
    if sources <= 2:
        return "only_source" if sources == 1 else "two_sources"
    if sources <= FEW_SOURCES + 1:
        return "few_sources" if sources <= FEW_SOURCES else "few_other_sources"
    return "many_sources"
