"""What the target tells the sources, and what a source checks before it reads a row."""

from typing import Annotated

import numpy as np
from pydantic import Field

from study_protocol.base import limits
from study_protocol.base.errors import ProtocolError
from study_protocol.base.records import Array, Floats, Name, Record
from study_protocol.inference.arrays import (
    SMALLEST_VARIANCE,
    empty,
    moderate,
    require_shapes,
    split_count,
)
from study_protocol.inference.borrowing import rule_of
from study_protocol.plan.layout import Layout
from study_protocol.plan.study import Study

Label = Annotated[str, Field(max_length=4 * limits.MAX_NAME)]

# An honest target keeps within these, and a source refuses a briefing that does not.
FARTHEST = 10.0  # standard deviations from the centre at which a number is clipped
LEAST_SPREAD = 1e-4  # of a column of ψ
MAX_COEFFICIENT = 5.0  # of a log hazard, for one standard deviation of a column
MAX_RATE = 1e6  # events for one person over the horizon
LEAST_FOLLOWED = 0.1  # the floor of a private study's censoring curve
STRETCHES = 4  # of the horizon, at whose ends that curve is given


class CovariateCode(Record):
    """How one covariate becomes columns of ψ.

    A categorical covariate has `levels`, commonest first; a numeric one has `centre` and `scale`.
    Missing cells take the first level or `fill`, and get a column of their own if `flag_missing`.
    """

    name: Name
    levels: tuple[Label, ...] | None = Field(None, min_length=1, max_length=limits.MAX_CATEGORIES)
    centre: float = Field(0.0, gt=-1e110, lt=1e110)
    scale: float = Field(1.0, ge=1e-110)
    fill: float = Field(0.0, gt=-1e110, lt=1e110)
    squared: bool = False
    flag_missing: bool = False

    @property
    def columns(self) -> list[str]:
        """The names of the columns that this covariate becomes."""
        if self.levels is None:
            names = [self.name, f"{self.name} squared"] if self.squared else [self.name]
        else:
            names = [f"{self.name} = {level}" for level in self.levels[1:]]
        return [*names, f"{self.name} missing"] if self.flag_missing else names


class Encoding(Record):
    """How all covariates become the numeric basis ψ."""

    codes: tuple[CovariateCode, ...] = Field(max_length=limits.MAX_COVARIATES)

    @property
    def columns(self) -> list[str]:
        """The names of the columns of the basis."""
        return [column for code in self.codes for column in code.columns]


class ArmModel(Record):
    """One arm's model of one cause, within the shared model S~.

    It has Cox coefficients on ψ - mean ψ, and a baseline hazard (per horizon) that is constant up
    to each grid index in `ends`.
    """

    coefficients: Floats
    ends: tuple[Annotated[int, Field(ge=0, le=2 * limits.MAX_GRID)], ...] = Field(min_length=1)
    rates: Floats


class PrivateComparison(Record):
    """What a private source needs to compute the same z as the target, and to use it."""

    censoring: Floats  # (arms, stretches), the target's G at each stretch's end
    variance: Floats  # (arms,), of z
    slope: Floats  # (arms, columns), of -φ on z


class Briefing(Record):
    """All that a source learns from the target before the result."""

    encoding: Encoding
    coding: Annotated[str, Field(max_length=64)] = ""  # digest of codes the study left implicit
    basis_mean: Floats  # mean ψ
    basis_spread: Floats  # standard deviation of ψ
    model: tuple[tuple[ArmModel, ...], ...]  # S~, by arm and then by cause
    sizes: Floats  # (arms,), effective
    reference: Floats  # (splits, arms, columns), mean ξ
    channel_variance: Floats  # (channels, columns), b
    gradient: Floats = Field(default_factory=empty)  # if pointwise; 0 where it may not borrow
    quantity_variance: Floats = Field(default_factory=empty)  # likewise: (splits, quantities), b
    private: PrivateComparison | None = None  # under differential privacy

    def offset(self, basis: Array) -> Array:
        """Return how far the basis ψ lies from the target's mean, in its standard deviations."""
        return (basis - self.basis_mean) / self.basis_spread

    def check(self, study: Study) -> None:
        """Raise `ProtocolError` unless a source can safely compute with this."""
        layout, rule, splits = Layout.of(study), rule_of(study), split_count(study)
        columns, arms = len(self.encoding.columns), len(layout.arms)
        models = [m for arm in self.model for m in arm]
        require_shapes(
            (self.basis_mean, (columns,)),
            (self.basis_spread, (columns,)),
            (self.sizes, (arms,)),
            (self.reference, (splits, *layout.shape)),
            (self.channel_variance, (len(layout.to_channels), layout.shape[1])),
            *zip((self.gradient, self.quantity_variance), rule.briefing_shapes(), strict=True),
            *((model.coefficients, (columns,)) for model in models),
            *((model.rates, (len(model.ends),)) for model in models),
        )
        variances = np.append(self.channel_variance, self.quantity_variance)
        sound = (
            [len(causes) for causes in self.model] == [len(layout.curves)] * arms
            and self._encoding_is_sound(study)
            and all(self._model_is_sound(model, layout) for model in models)
            and moderate(self.reference, self.gradient, variances)
            and (variances > SMALLEST_VARIANCE).all()
            and _between(self.sizes, 1e-3, limits.MAX_ROWS)
            and self._private_is_sound(study, layout)
        )
        if not sound:
            raise ProtocolError("the briefing holds impossible values")

    def _encoding_is_sound(self, study: Study) -> bool:
        codes = self.encoding.codes
        names = [code.name for code in codes]
        return (
            len(self.basis_mean) <= limits.MAX_COLUMNS
            and len(set(names)) == len(names)
            and set(names) <= set(study.modelled)
            and (study.basis == "quadratic" or not any(code.squared for code in codes))
            and _between(self.basis_mean, -FARTHEST, FARTHEST**2)
            and _between(self.basis_spread, LEAST_SPREAD, FARTHEST**2)
        )

    def _model_is_sound(self, model: ArmModel, layout: Layout) -> bool:
        largest = MAX_COEFFICIENT * (1 + 1e-9)
        return (
            model.ends[-1] == layout.grid.size - 1
            and bool((np.diff(model.ends) > 0).all())
            and _between(model.rates, 0, MAX_RATE)
            and _between(model.coefficients * self.basis_spread, -largest, largest)
        )

    def _private_is_sound(self, study: Study, layout: Layout) -> bool:
        if (private := self.private) is None:
            return not study.private
        arms = len(layout.arms)
        require_shapes(
            (private.censoring, (arms, len(layout.grid.cuts(STRETCHES)))),
            (private.variance, (arms,)),
            (private.slope, layout.shape),
        )
        return (
            study.private
            and _between(private.censoring, LEAST_FOLLOWED, 1)
            and _between(private.variance, SMALLEST_VARIANCE, 1)
            and moderate(private.slope)
        )


def _between(values: Array, lowest: float, highest: float) -> bool:
    return bool(((lowest <= values) & (values <= highest)).all())
