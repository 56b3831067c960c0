"""The design file: what a trial is expected to be like. docs/planning.md explains each key."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, ValidationError

from site_app.estimation.source import MIN_EFFECTIVE_SIZE
from study_protocol.base import limits
from study_protocol.base.errors import InputError, StudyError, explain, suggest
from study_protocol.base.files import check_format, newest_format, read_toml
from study_protocol.base.labels import label_key
from study_protocol.base.records import Array, Name, Record
from study_protocol.base.settings import move_up
from study_protocol.plan.codes import listed
from study_protocol.plan.keys import Count, Number
from study_protocol.plan.study import Study
from veilsurv.planning.goal import Goal

MAX_REPLICATES = 100_000
MAX_SIZE = 1_000_000  # of all regions together
STUDY_KEYS = (
    *("format_version", "target", "title", "horizon", "times", "time_unit", "grid_step", "arms"),
    *("estimands", "primary_estimand", "primary_time", "margin", "level", "multiplicity"),
    "event_is",
    *("borrowing", "tolerance", "max_borrow", "interval", "bias_bound", "min_cell"),
)
_OWN_TABLES = "Give each region a table of its own, such as [regions.Japan]."
_NOT_SIMULATED = {
    ("covariates", "strata", "levels", "learners", "basis", "repeats"): "it draws no covariates",
    ("competing_values",): "it draws no competing events",
    ("epsilon", "delta"): "privacy noise cannot be seeded, and rules out the overall effect",
    ("penalty",): "it needs each source's summary on its own",
    ("propensity",): "it randomises by `allocation`, above [study]",
    ("methods",): "it compares the target-only, fused and bounded results",
    ("sources", "regions"): "every table [regions.NAME] but the target's is a source",
    ("seed",): "its `seed` goes above [study]",
    ("retention",): "its `retention` goes above [study]",
}


def _below_one(value: float) -> float:
    if value >= 1:
        raise ValueError("expected a probability below 1, such as 0.15 for 15%")
    return value


Probability = Annotated[Number, AfterValidator(_below_one)]
Ratios = Annotated[
    tuple[Annotated[Number, Field(ge=0.01, le=100)], ...],
    BeforeValidator(listed),
    Field(min_length=1, max_length=30),
]


class Region(Record):
    """One region of a design.

    `control_risk` and `dropout` are chances by the horizon, each as if it acted alone.
    """

    size: Count = Field(ge=1, le=MAX_SIZE)
    control_risk: Probability = Field(ge=1e-6)
    hazard_ratio: Ratios  # of each treated arm, or one for them all
    dropout: Probability = Field(0.0, ge=0)
    allocation: Ratios | None = None


class Design(Record):
    """A planned trial: its regions, its study keys, and the scenarios in which it is simulated."""

    format_version: Literal[1] = 1
    replicates: Count = Field(500, ge=2, le=MAX_REPLICATES)
    seed: Count = Field(0, ge=0, lt=2**32)
    vary: Literal["target", "sources"] = "target"
    factors: Ratios = (0.8, 1.0, 1.2, 1.4)
    retention: Probability = Field(0.5, ge=0)
    allocation: Ratios | None = None
    shape: Number = Field(1.0, ge=0.2, le=5)
    follow_up: Annotated[tuple[Number, ...], BeforeValidator(listed)] | None = None
    goal: Goal | None = None
    study: Mapping[str, Any]
    regions: Mapping[Name, Region]

    @classmethod
    def load(cls, path: Path, **changes: Any) -> Self:
        """Read a design file, with `changes` in place of its own keys."""
        keys = read_toml(path)
        check_format(keys, path, newest_format(cls))
        try:
            return cls.of(keys | changes)
        except InputError as error:
            raise InputError(*(f"{path}: {problem}" for problem in error.problems)) from None

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> Self:
        """Make a design that can be simulated. Raises `InputError` listing every problem."""
        _raise([*_misplaced(keys)])
        try:
            design = cls.model_validate(keys)
        except ValidationError as error:
            tables = {item["loc"][1] for item in error.errors() if len(item["loc"]) > 2}
            inner = [f"regions.{name}.{key}" for name in tables for key in Region.model_fields]
            inner += [f"goal.{key}" for key in Goal.model_fields]
            raise InputError(*explain(error, [*cls.model_fields, *inner])) from None
        _raise([*design._study_problems()])
        _raise([*design._question_problems(), *design._goal_problems(), *design._region_problems()])
        return design

    @cached_property
    def analysis(self) -> Study:
        """The study that each simulated trial gets. Its columns are never read."""
        keys = dict(self.study)
        keys.setdefault("estimands", [keys.get("primary_estimand", "survival_difference")])
        columns = {"time": "time", "event": "event", "treatment": "arm", "control": "control"}
        columns |= {} if "arms" in keys else {"treated": "treated"}
        # Without covariates nothing is cross-fitted, so further deals of the folds would be idle.
        return Study(**keys, **columns, methods=["overall"], repeats=1)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The regions, the target first."""
        target = label_key(self.analysis.target)
        return tuple(sorted(self.regions, key=lambda name: label_key(name) != target))

    def allocation_of(self, name: str) -> tuple[float, ...]:
        """Return the arms' shares in a region, the control first."""
        return (
            self.regions[name].allocation or self.allocation or (1,) * len(self.analysis.arm_names)
        )

    def arm_sizes(self, name: str) -> Array:
        """Return a region's participants in each arm, as near to its allocation as whole numbers
        go.
        """
        region, parts = self.regions[name], np.cumsum(self.allocation_of(name))
        return np.diff(np.round(region.size * parts / parts[-1]), prepend=0).astype(int)

    def _study_problems(self) -> Iterator[str]:
        reasons = {key: why for keys, why in _NOT_SIMULATED.items() for key in keys}
        refused = [key for key in self.study if key not in STUDY_KEYS]
        for key in refused:
            if key in Study.model_fields:
                why = reasons.get(key, "it reads no data and writes no trial's report")
                yield f"A plan cannot simulate the study key `{key}`: {why}. Remove it."
            else:
                yield f"Unknown key {key!r} in [study].{suggest(key, STUDY_KEYS)}"
        if refused:
            return
        try:
            self.analysis  # noqa: B018
        except StudyError as error:
            # A mistake in `primary_estimand` is not one in the `estimands` that we made of it.
            ours = () if "estimands" in self.study else ("estimands",)
            for problem in error.problems:
                copied = problem.startswith(ours)
                shown = problem.replace("estimands", "primary_estimand", 1) if copied else problem
                yield f"In [study]: {shown}"

    def _question_problems(self) -> Iterator[str]:
        study, follow_up = self.analysis, self.follow_up
        if not study.primary.is_contrast:
            yield "A plan is about a contrast; name one as `primary_estimand` in [study]."
        if study.bias_bound is not None and not study.primary.is_fused:
            yield (
                f"{study.primary.name} is not fused, so `bias_bound` does nothing for it. Remove "
                "it, or plan for average_hazard_ratio."
            )
        if follow_up is None:
            return
        if len(follow_up) != 2 or not 0 <= follow_up[0] <= follow_up[1]:
            yield "`follow_up` is the shortest and the longest, such as [18, 36]."
        elif follow_up[0] < study.horizon >= follow_up[1]:
            yield f"With this `follow_up` nobody is followed to the horizon ({study.horizon:g})."

    def _goal_problems(self) -> Iterator[str]:
        study, goal = self.analysis, self.goal or Goal()
        if goal.method != "target" and not study.primary.is_fused:
            yield f'{study.primary.name} is not fused, so goal.method can only be "target".'
        elif goal.method == "bounded" and study.bias_bound is None:
            yield 'goal.method = "bounded" needs a `bias_bound` in [study].'
        if goal.method != "target" and "power" not in goal.chances:
            yield "goal.method says whose power is meant, so give goal.power too, or remove it."

    def _region_problems(self) -> Iterator[str]:
        study, keys = self.analysis, [label_key(name) for name in self.regions]
        arms = study.arm_names
        if label_key(study.target) not in keys:
            hint = suggest(study.target, self.regions)
            yield f"The target {study.target!r} has no table under [regions]; add it.{hint}"
        if len(keys) < 2:
            yield "A plan needs the target and at least one other region under [regions]."
        if len(keys) > limits.MAX_SOURCES + 1:
            yield (
                f"There are {len(keys):,} regions, and the limit is {limits.MAX_SOURCES + 1} with "
                "the target. Pool the smallest ones."
            )
        if len(set(keys)) < len(keys):
            yield "Two regions have the same name, but for case or spaces; rename one."
        if sum(region.size for region in self.regions.values()) > MAX_SIZE:
            yield f"The limit is {MAX_SIZE:,} participants in all regions together."
        for name, region in self.regions.items():
            if len(region.hazard_ratio) not in (1, len(arms) - 1):
                yield (
                    f"regions.{name}.hazard_ratio needs one number, or one for each of `arms` in "
                    "[study]."
                )
            if len(self.allocation_of(name)) != len(arms):
                key = f"regions.{name}.allocation" if region.allocation else "`allocation`"
                yield f"{key} needs {len(arms)} numbers, for {', '.join(arms)} in that order."
            elif (fewest := self.arm_sizes(name).min()) < MIN_EFFECTIVE_SIZE:
                yield (
                    f"regions.{name} has {fewest} participants in an arm, and needs at least "
                    f"{MIN_EFFECTIVE_SIZE:g} in each. Enlarge it, or pool it with another."
                )


def _misplaced(keys: Mapping[str, Any]) -> Iterator[str]:
    """Yield a sentence for each key that stands in the wrong table.

    TOML puts a key into the table whose header came last, which is easy to overlook.
    """
    regions, above = keys.get("regions"), Design.model_fields.keys() - {"regions", "study"}
    if "study" not in keys and "target" in keys:
        yield "This looks like a study file. `veilsurv plan --out DIR` writes a design to edit."
        return
    for key in keys:
        if key in STUDY_KEYS and key not in Design.model_fields:
            yield f"`{key}` is a study key; move it below the line [study]."
    regions = {} if regions is None else regions
    if not isinstance(regions, Mapping):
        yield _OWN_TABLES
        return
    loose = {key: value for key, value in regions.items() if not isinstance(value, Mapping)}
    if loose.keys() - above - set(STUDY_KEYS):
        yield _OWN_TABLES
    tables = [("study", keys.get("study"), Study.model_fields.keys()), ("regions", loose, set())]
    tables += [("goal", keys.get("goal"), Goal.model_fields.keys())]
    tables += [(f"regions.{n}", table, Region.model_fields.keys()) for n, table in regions.items()]
    for name, table, own in tables:
        for key in (key for key in table if key not in own) if isinstance(table, Mapping) else ():
            if key in above:
                yield f"`{key}` belongs to the whole design; move it above the first [table]."
            elif key in STUDY_KEYS:
                yield move_up(key, name, "study")
    for key in keys:
        if key in Goal.model_fields:
            yield f"`{key}` belongs to the goal; write it as goal.{key}."
    for table in (keys, keys.get("study")):
        for key in table if isinstance(table, Mapping) else ():
            if key in Region.model_fields and key not in above:
                yield f"`{key}` belongs to a region; move it below each line [regions.NAME]."


def _raise(problems: list[str]) -> None:
    if problems:
        raise InputError(*dict.fromkeys(problems))
