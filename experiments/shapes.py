"""Trials as they are observed: at visits or not, in any unit, with strata and competing events.

A row's event has a hazard that is proportional in its arm, stage and age. With visits, its time is
that of the visit that finds it, and a dropout is censored at its last visit. A censoring has its
own place in the visit's window, so given the covariates it is independent of the observed time of
the event. Everything is drawn in days and then converted. `experiments.truths` has the true values.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from site_app.cohort import Cohort, Covariate
from study_protocol.base.errors import StudyError
from study_protocol.base.records import Array
from study_protocol.plan.catalogue import CATALOGUE
from study_protocol.plan.study import METHODS, Study
from veilsurv.local.federation import Federation
from veilsurv.local.pipeline import Pipeline
from veilsurv.output.run_record import RunRecord
from veilsurv.results.result import Result

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 30.4375, "years": 365.25}
ARMS = ("placebo", "low", "high")
STAGES = np.array(["I", "II", "III"])
# The kinds of people: every whole age from 35 to 85 in every stage.
AGE, STAGE = (values.ravel() for values in np.meshgrid(np.arange(35, 86), np.arange(len(STAGES))))
_DECADES = (AGE - 60) / 10
_DROPOUT = 0.2 / 364  # a day, at the age of 60


@dataclass(frozen=True)
class Region:
    """One site. Its `baseline` multiplies the hazard of the event, and `effect` is the power to
    which the arms' hazard ratios are raised. Its people are `older` by that many decades."""

    name: str
    rows: int
    baseline: float = 1.0
    effect: float = 1.0
    older: float = 0.0
    control_only: bool = False


def _regions(target: int, sources: int = 200, **differences: Any) -> tuple[Region, ...]:
    return Region("A", target), *(Region(name, sources, **differences) for name in "BC")


@dataclass(frozen=True)
class Shape:
    """One kind of trial. Its times are in days, and its first region is the target."""

    unit: str = "days"
    gap: int = 0  # between visits; 0 for continuous times
    window: int = 0  # a visit falls on any day up to this far from its scheduled one
    horizon: float = 364
    ends_at_horizon: bool = False  # otherwise follow-up goes on beyond it
    hazard: float = 1.3  # the control arm's cumulative hazard over 364 days
    all_by: float | None = None  # the day by which everyone has had the event
    competing: float = 0.0  # the cumulative hazard of a competing event over 364 days
    hazard_ratios: tuple[float, ...] = (1.0, 0.7)  # by arm, given the covariates
    strata: bool = False  # whether stage counts, and the study is stratified by it
    covariates: bool = False  # whether age counts, and the study adjusts for it
    regions: tuple[Region, ...] = _regions(160)

    @property
    def arms(self) -> tuple[str, ...]:
        """The names of the arms, the control first."""
        return ARMS[: len(self.hazard_ratios)]

    @property
    def reporting_days(self) -> tuple[float, ...]:
        """The days at which the study reports.

        The first falls between visits, and the second on a visit of a quarterly schedule.
        """
        return 100, 182, self.horizon

    @property
    def last_visit(self) -> int:
        """The number of the visit at which follow-up ends."""
        return math.ceil(self.horizon / self.gap) + (0 if self.ends_at_horizon else 1)

    def arms_of(self, region: Region) -> int:
        """Return how many arms a region has."""
        return 1 if region.control_only else len(self.arms)

    def people(self, region: Region) -> Array:
        """Return the share of each kind of person in `region`."""
        density = np.exp(-((_DECADES - region.older) ** 2) / 2)
        return density / density.sum()

    def rates(self, region: Region) -> Array:
        """Return the hazards of the event and its competitor on the `clock`, (2, arms, kinds)."""
        risk = np.exp(0.5 * _DECADES * self.covariates + 0.5 * (STAGE - 1) * self.strata)
        ratios = np.array(self.hazard_ratios)[:, None] ** region.effect
        event = self.hazard * region.baseline * ratios * risk
        return np.array([event, np.broadcast_to(self.competing / np.sqrt(risk), event.shape)])

    def dropout_rates(self) -> Array:
        """Return the daily hazard of dropping out, for each kind of person."""
        return _DROPOUT * np.exp(0.4 * _DECADES * self.covariates)

    def clock(self, days: Array) -> Array:
        """Return the cumulative baseline hazard. Under `all_by` it is infinite from that day on."""
        if self.all_by is None:
            return days / 364
        with np.errstate(divide="ignore"):
            return -np.log1p(-np.minimum(days / self.all_by, 1))

    def days_at(self, clock: Array) -> Array:
        """Return the day on which the `clock` reaches each value."""
        return 364 * clock if self.all_by is None else -self.all_by * np.expm1(-clock)


_OLDER = _regions(160, older=0.4)
SHAPES = {
    "continuous": Shape(),
    "continuous, years, age": Shape("years", horizon=365.25, covariates=True, regions=_OLDER),
    "visits, weeks": Shape("weeks", gap=84),
    "visits, months, strata": Shape("months", gap=91, horizon=365.25, strata=True),
    "windows, age": Shape(gap=91, window=10, covariates=True, regions=_OLDER),
    "ties at the horizon": Shape("months", gap=91, ends_at_horizon=True, covariates=True),
    "rare events": Shape("years", gap=28, hazard=0.07, regions=_regions(300, 300)),
    "curve reaches 0": Shape("weeks", gap=14, hazard=1.5, all_by=300),
    "competing events": Shape("months", gap=91, hazard=0.9, competing=0.5, strata=True),
    "three arms": Shape("weeks", gap=28, window=3, hazard_ratios=(1, 0.8, 0.6)),
    "small target": Shape(gap=1, covariates=True, regions=_regions(50)),
    "large target": Shape("months", gap=42, regions=_regions(2000, 100)),
    "regions differ": Shape(gap=28, regions=_regions(160, baseline=1.2, effect=1.7)),
    "no effect": Shape("months", gap=91, window=7, hazard_ratios=(1, 1), strata=True),
    "control-only source": Shape(
        gap=28,
        regions=(Region("A", 160), Region("B", 100), Region("C", 300, 1.2, control_only=True)),
    ),
}


def resized(shape: Shape, *rows: int) -> Shape:
    """Return `shape` with these numbers of rows in its first regions, and without the others."""
    regions = (replace(region, rows=n) for region, n in zip(shape.regions, rows, strict=False))
    return replace(shape, regions=tuple(regions))


def draw(shape: Shape, rng: np.random.Generator, *, censored: bool = True) -> pd.DataFrame:
    """Draw one trial.

    Its `status` is 0 for a censoring, 1 for the event and 2 for a competing one.
    """
    sites = [_draw_region(shape, region, rng, censored) for region in shape.regions]
    return pd.DataFrame({name: np.concatenate([s[name] for s in sites]) for name in sites[0]})


def _draw_region(
    shape: Shape, region: Region, rng: np.random.Generator, censored: bool
) -> dict[str, Array]:
    rows = region.rows
    kind = rng.choice(len(AGE), rows, p=shape.people(region))
    arm = rng.permutation(rows) % shape.arms_of(region)
    event, competing = shape.rates(region)[:, arm, kind]
    day = shape.days_at(rng.exponential(1 / (event + competing)))
    status = np.where(rng.random(rows) * (event + competing) < event, 1, 2)
    last_seen = rng.exponential(1 / shape.dropout_rates()[kind])
    if shape.gap:
        # Only the visit that is scheduled nearest to the event can fall on either side of it.
        nearest = np.maximum(np.round(day / shape.gap), 1)
        this, following = (_visit_days(shape, nearest + later, rng) for later in (0, 1))
        day = np.where(day <= this, this, following)
        last_seen = _visit_days(shape, np.minimum(last_seen // shape.gap, shape.last_visit), rng)
    else:
        last_seen = np.minimum(last_seen, shape.horizon * (1 if shape.ends_at_horizon else 1.25))
    if censored:
        day, status = np.minimum(day, last_seen), np.where(day <= last_seen, status, 0)
    return {
        "site": np.full(rows, region.name),
        "arm": np.array(ARMS)[arm],
        "time": day / DAYS_IN[shape.unit],
        "status": status,
        "age": AGE[kind],
        "stage": STAGES[STAGE[kind]],
    }


def _visit_days(shape: Shape, visit: Array, rng: np.random.Generator) -> Array:
    """Draw the days on which these visits take place. Visit 0 is the day of randomisation."""
    late = rng.integers(-shape.window, shape.window + 1, len(visit))
    return np.where(visit > 0, visit * shape.gap + late, 0)


def study(shape: Shape, **changes: Any) -> Study:
    """Return the study of `shape`, with every estimand and method that the product
    accepts for it.
    """
    unit, (control, *treated) = DAYS_IN[shape.unit], shape.arms
    keys: dict[str, Any] = {
        **{"target": "A", "site": "site", "time": "time", "event": "status", "treatment": "arm"},
        **({"arms": treated} if len(treated) > 1 else {"treated": treated}),
        "control": control,
        "event_values": 1,
        "horizon": shape.horizon / unit,
        "times": [day / unit for day in shape.reporting_days],
    }
    optional = {
        "competing_values": 2 if shape.competing else None,
        "covariates": ["age"] if shape.covariates else None,
        "strata": ["stage"] if shape.strata else None,
        "single_arm_sources": any(region.control_only for region in shape.regions),
    }
    keys |= {key: value for key, value in optional.items() if value} | changes
    asked = {
        key: [name for name in names if _is_accepted(keys | {key: [name]})]
        for key, names in (("estimands", CATALOGUE), ("methods", METHODS))
    }
    return Study(**asked | keys)


def _is_accepted(keys: dict[str, Any]) -> bool:
    try:
        Study(**keys)
    except StudyError:
        return False
    return True


def cohorts(frame: pd.DataFrame, shape: Shape, covariates: Sequence[str]) -> list[Cohort]:
    """Return each region's rows without reading them, which would take longer than a quick fit."""
    arm, stage = (
        pd.Index(ARMS).get_indexer(pd.Index(frame.arm)),
        np.searchsorted(STAGES, frame.stage),
    )
    columns = [Covariate(name, frame[name].to_numpy(float)) for name in covariates]
    columns += [Covariate("stage", stage * 1.0, tuple(STAGES))] if shape.strata else []
    status, site = frame.status.to_numpy(), frame.site.to_numpy()
    rows = Cohort(
        "",
        frame.time.to_numpy(),
        status == 1,
        arm,
        tuple(columns),
        competing=status == 2 if shape.competing else None,
        stratum=stage if shape.strata else None,
    )
    return [replace(rows.take(site == own.name), name=own.name) for own in shape.regions]


def pipeline(frame: pd.DataFrame, settings: Study) -> Pipeline:
    """Return the analysis of `frame`, after the reading and the checks that `fit` makes."""
    federation = Federation(settings, frame)
    federation.check()
    return Pipeline(settings, federation.cohorts)


@cache
def _record(settings: Study, *sites: str) -> RunRecord:
    """Return one record for all replicates, since looking up the libraries' versions is slow."""
    return RunRecord.of(settings, "fit", sites)


def result(analysis: Pipeline) -> Result:
    """Assemble what `fit` returns, but for the diagnostics, which are slow and hold no interval."""
    names = [cohort.name for cohort in analysis.cohorts]
    fusion, weights = analysis.fusion()
    run = _record(analysis.study, *names)
    by_site = dict(zip(names[1:], weights, strict=True))
    return Result.assemble(run, fusion, by_site, comparators=analysis.comparators())
