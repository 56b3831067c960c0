"""The published result. Everything here is on the reported scale, and NaN where there is none."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from study_protocol.base.errors import ProtocolError
from study_protocol.base.records import Array, Floats, FloatsWithGaps, Record
from study_protocol.inference.arrays import empty, require_shapes
from study_protocol.inference.dropout import DropoutResult, check_dropout
from study_protocol.inference.participants import Statistic
from study_protocol.inference.score_tests import ScoreTest, check_tests
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

# Why a target did not run an analysis: its rows, a rule of its policy, or it was left out.
Skip = Literal[
    "data", "left_out", "min_rows", "min_events", "max_parameters_per_row", "min_difference"
]
Blocked = Literal["own", "all"]  # which of an analysis's sums a source made unreadable


class Estimates(Record):
    """One method's results for each quantity."""

    estimate: FloatsWithGaps
    se: FloatsWithGaps
    lower: FloatsWithGaps
    upper: FloatsWithGaps
    p_value: FloatsWithGaps
    borrowed: FloatsWithGaps


class Band(Record):
    """Limits that hold at all reporting times at once, for each quantity."""

    lower: FloatsWithGaps
    upper: FloatsWithGaps


class Tipping(Record):
    """One treated arm's primary result under each of a rising list of bias bounds."""

    bias_bound: Floats
    estimate: FloatsWithGaps
    lower: FloatsWithGaps
    upper: FloatsWithGaps
    borrowed: FloatsWithGaps


class Consistency(Record):
    """The target beside all regions, for each quantity. An unbounded limit is infinite."""

    region: FloatsWithGaps
    overall: FloatsWithGaps
    retained: FloatsWithGaps
    retained_lower: FloatsWithGaps
    retained_upper: FloatsWithGaps
    same_direction: FloatsWithGaps
    regions: FloatsWithGaps
    q: FloatsWithGaps
    p_interaction: FloatsWithGaps
    # With `others`: their estimate, and the target's less it, or for a ratio over it.
    others: FloatsWithGaps | None = None
    versus_others: FloatsWithGaps | None = None
    versus_others_lower: FloatsWithGaps | None = None
    versus_others_upper: FloatsWithGaps | None = None
    p_versus_others: FloatsWithGaps | None = None
    # With `shrunk`: the standard deviation of the regions' true effects; a ratio's in logarithms.
    tau: FloatsWithGaps | None = None
    # With `retention`: 1 if met, 0 if not, and NaN if not assessable.
    method_1: FloatsWithGaps | None = None
    method_2: FloatsWithGaps | None = None

    @property
    def columns(self) -> dict[str, Array]:
        """The fields that the study asked for, by name."""
        return {name: values for name, values in self if values is not None}


class Counts(Record):
    """By arm: participants, and events of interest by the horizon."""

    rows: tuple[int, ...]
    events: tuple[int, ...]
    regions: int = 1


class Further(Record):
    """The results of a study's further analyses by name, and what became of the others."""

    categories: dict[str, tuple[str, ...]] = Field(default_factory=dict)  # the target's
    fusions: dict[str, "Fusion"] = Field(default_factory=dict)
    skipped: dict[str, Skip] = Field(default_factory=dict)
    blocked: dict[str, Blocked] = Field(default_factory=dict)


class Fusion(Record):
    """The whole result of a run, as the coordinator publishes it and each site checks it."""

    fed: Estimates
    target: Estimates
    others: dict[str, Estimates] = Field(default_factory=dict)  # the further methods, by name
    bands: dict[str, Band]  # by method
    tipping: tuple[Tipping, ...]
    consistency: Consistency | None = None
    tests: tuple[ScoreTest, ...] = ()
    dropout: tuple[DropoutResult, ...] = ()  # by treated arm, if the study asks
    counts: dict[str, Counts]  # "target", "overall" and "others"
    participants: tuple[Statistic, ...] = ()  # if the study asks for a description
    bound_contradicted: bool = False  # an effect or a single arm is clearly beyond `bias_bound`
    least_bound: float = Field(0.0, ge=0, allow_inf_nan=False)  # that the data allow for those
    level_contradicted: bool = False  # the level is, and so borrows nothing
    # For `fed` and `bounded`, by treated arm: the effective number of people borrowed from.
    lenders: dict[str, tuple[Annotated[int, Field(ge=0)], ...]] = Field(default_factory=dict)
    multiplier: Floats  # (quantities,): a source's weight is this times its own raw weight
    arm_multipliers: Floats = Field(default_factory=empty)  # likewise, by arm, for single arms
    inverse_tolerance: Floats  # 1 / c, as given or as cross-validation chose it
    further: Further | None = None  # if the study has several analyses, and this is the main one

    @classmethod
    def of_survey(cls, participants: tuple[Statistic, ...]) -> Self:
        """Return the result of a survey, which has no quantities."""
        nothing = Estimates(**dict.fromkeys(Estimates.model_fields, empty()))
        return cls(
            fed=nothing,
            target=nothing,
            bands={},
            tipping=(),
            counts={},
            participants=participants,
            multiplier=empty(),
            inverse_tolerance=empty(),
        )

    def check(self, study: Study) -> None:
        """Raise `ProtocolError` unless the result has the study's shapes and possible values."""
        if study.survey:
            return  # it has only rows that name themselves
        quantities, methods = Quantities.of(study), [self.fed, self.target, *self.others.values()]
        arrays = [a for part in (*methods, *self.bands.values()) for a in dict(part).values()]
        rest = [self.multiplier, self.inverse_tolerance]
        rest += self.consistency.columns.values() if self.consistency else []
        require_shapes(*((a, (len(quantities),)) for a in [*arrays, *rest]))
        arms = len(study.arm_names)
        by_arm = (arms, len(quantities)) if study.single_arm_sources else (0,)
        lenders = (np.array(people) for people in self.lenders.values())
        require_shapes((self.arm_multipliers, by_arm), *((a, (arms - 1,)) for a in lenders))
        check_dropout(study, self.dropout)
        if self.tests:  # earlier releases signed none
            check_tests(study, self.tests, overall="overall" in study.methods)
        if np.isinf(arrays).any() or any(
            (part.lower > part.upper).any() or (part.lower[quantities.is_ratio] <= 0).any()
            for part in methods
        ):
            raise ProtocolError("the result holds impossible values")
