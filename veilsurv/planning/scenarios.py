"""The scenarios that a design is tried in: what is true in each, and trials drawn from it.

An arm's survival is exp(-H (t / horizon)^shape), where H is its cumulative hazard at the horizon.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import hyp1f1

from site_app.cohort import Cohort
from study_protocol.base.errors import InputError
from study_protocol.base.records import Array
from study_protocol.plan.catalogue import CATALOGUE
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study
from veilsurv.planning.design import Design

PLANNED, NULL = "as planned", "null"
_SEARCHED = np.geomspace(1, 100, 50)  # hazard ratios, for the one that sits on the margin


def primary_rows(study: Study) -> Array:
    """Return where the primary result is among the study's quantities, for each treated arm."""
    quantities, entry = Quantities.of(study), study.primary
    at_its_time = quantities.time == study.time_of(entry)
    return np.flatnonzero((quantities.estimand == entry.name) & at_its_time)


@dataclass(frozen=True, eq=False)
class Scenario:
    """One assumption about the true effects.

    `hazard_ratios` is (regions, treated arms), in the order of the design's `names`.
    """

    design: Design
    name: str
    hazard_ratios: Array

    @cached_property
    def _hazards(self) -> Array:
        """The cumulative hazard H at the horizon, (regions, arms)."""
        risks = np.array([self.design.regions[name].control_risk for name in self.design.names])
        return -np.log1p(-risks)[:, None] * np.insert(self.hazard_ratios, 0, 1, axis=1)

    @cached_property
    def _cells(self) -> Array:
        """The true survival at the readouts, then RMST over the horizon, (regions,
        arms, columns).
        """
        study, shape, hazards = self.design.analysis, self.design.shape, self._hazards[..., None]
        elapsed = Quantities.of(study).layout.times / study.horizon
        area = hyp1f1(1 / shape, 1 + 1 / shape, -hazards)
        return np.concatenate([np.exp(-hazards * elapsed**shape), area], axis=-1)

    @property
    def medians(self) -> Array:
        """The true median time in each of the target's arms."""
        design = self.design
        return design.analysis.horizon * (np.log(2) / self._hazards[0]) ** (1 / design.shape)

    @property
    def truth(self) -> Array:
        """The target's primary estimand for each treated arm, as it is reported."""
        study = self.design.analysis
        if study.primary.reads("hazard"):
            return self.hazard_ratios[0]
        if study.primary.reads("median"):
            return self.medians[1:] - self.medians[0]
        quantities = Quantities.of(study)
        return quantities.reported(quantities.linearise(self._cells[0])[0])[primary_rows(study)]

    def _over_sources(self, values: Array) -> Array:
        sizes = [self.design.regions[name].size for name in self.design.names[1:]]
        return np.average(values[1:], axis=0, weights=sizes)

    @property
    def source_hazard_ratio(self) -> Array:
        """The geometric mean of the sources' hazard ratios, weighted by size."""
        return np.exp(self._over_sources(np.log(self.hazard_ratios)))

    @property
    def source_bias(self) -> Array:
        """About the smallest `bias_bound` that holds for the primary result: the sources are pooled
        by size here, and by their size after censoring in the analysis."""
        study = self.design.analysis
        quantities, rows = Quantities.of(study), primary_rows(study)
        if not study.primary.is_smooth:
            return np.full(len(rows), np.nan)
        apart = quantities.layout.to_channels @ (self._over_sources(self._cells) - self._cells[0])
        matters = np.abs(quantities.by_channel(quantities.linearise(self._cells[0])[1])) > 1e-9
        return (np.abs(apart)[:, quantities.column] * matters).max(axis=(0, 1))[rows].round(12)

    def draw(self, replicate: int) -> list[Cohort]:
        """Draw one trial. Every scenario has the same random numbers, so that they compare well."""
        regions = range(len(self.design.names))
        return [self.draw_region(replicate, index).canonical() for index in regions]

    def draw_region(self, replicate: int, index: int) -> Cohort:
        """Draw one region of a trial. It depends on no other region's size or hazard ratio."""
        design, horizon = self.design, self.design.analysis.horizon
        name, hazards = design.names[index], self._hazards[index]
        shortest, longest = design.follow_up or (horizon, horizon)
        rng = np.random.default_rng([design.seed, replicate, index])
        arm = np.repeat(np.arange(len(hazards)), design.arm_sizes(name))
        event = horizon * (rng.exponential(size=len(arm)) / hazards[arm]) ** (1 / design.shape)
        leaving = max(-np.log1p(-design.regions[name].dropout), 1e-100)
        censoring = np.minimum(
            horizon * rng.exponential(size=len(arm)) / leaving,
            rng.uniform(shortest, longest, len(arm)),
        )
        return Cohort(name, np.minimum(event, censoring), event <= censoring, arm)


def scenarios(design: Design) -> list[Scenario]:
    """Make a scenario for each factor and one for the plan itself, by rising hazard ratio.

    Where the target varies there is also the null: no effect in the target, or an effect right on
    the margin.
    """
    arms = len(design.analysis.arm_names) - 1
    ratios = np.array([np.resize(design.regions[name].hazard_ratio, arms) for name in design.names])
    varied = (np.arange(len(ratios)) == 0) == (design.vary == "target")
    found = [
        Scenario(
            design,
            PLANNED if factor == 1 else f"× {factor:g}",
            ratios * np.where(varied, factor, 1)[:, None],
        )
        for factor in sorted({1.0, *design.factors})
    ]
    if design.vary == "target":
        null = _null(design, ratios)
        same = [s for s in found if np.allclose(s.hazard_ratios, null.hazard_ratios)]
        found = [s for s in found if s not in same or s.name == PLANNED] + [null]
        found.sort(key=lambda scenario: scenario.hazard_ratios[0, 0])
    for scenario in found:
        _check(scenario)
    return found


def _null(design: Design, planned: Array) -> Scenario:
    study = design.analysis

    def with_target(ratio: float) -> Scenario:
        return Scenario(design, NULL, np.vstack([np.full(planned.shape[1], ratio), planned[1:]]))

    def better(ratio: float) -> float:
        return study.benefit(study.primary) * (with_target(ratio).truth[0] - study.threshold)

    if study.threshold == study.primary.scale.null:
        return with_target(1.0)
    # A harmful treatment raises the hazard of a bad event, and lowers that of a wanted one.
    worse = _SEARCHED ** -study.benefit(CATALOGUE["hazard_ratio"])
    beyond = next((ratio for ratio in worse if better(ratio) < 0), None)
    if beyond is None:
        raise InputError(
            f"No hazard ratio from 1 to {worse[-1]:g} makes {study.primary.name} as bad as the "
            f"`margin` of {study.margin:g}. Check it against the target's `control_risk`."
        )
    return with_target(brentq(better, 1, beyond))


def _check(scenario: Scenario) -> None:
    study = scenario.design.analysis
    if study.primary.reads("median") and scenario.medians.max() >= study.horizon:
        raise InputError(
            f"In the scenario '{scenario.name}' a true median of the target is "
            f"{scenario.medians.max():.3g}, which is not within the horizon ({study.horizon:g}). "
            "Change `horizon`, `control_risk` or `factors`, or choose another `primary_estimand`."
        )
