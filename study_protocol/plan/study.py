"""The study: every setting that all parties agree on. docs/study-keys.md explains each key."""

import hashlib
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from study_protocol.base import limits
from study_protocol.base.errors import InputError, StudyError, explain, suggest
from study_protocol.base.files import check_format, read_toml
from study_protocol.plan.catalogue import CATALOGUE, DEFAULT_ESTIMANDS
from study_protocol.plan.columns import Columns, Names, listed

ESTIMANDS = tuple(CATALOGUE)
COMPARATORS = ("ccod", "pool", "ivw", "clcox")
METHODS = ("fed", "target", *COMPARATORS)
LEARNERS = ("km", "cox", "forest")
PROPENSITIES = ("ensemble", "logistic", "interactions")
CUSTOM = "custom:"  # prefix that records an estimator object handed to `fit`
DEFAULT_TIMES = 20
Interval = Literal["adjusted", "oracle", "guaranteed"]
INTERVALS = get_args(Interval)


def _number(value: Any) -> Any:
    if isinstance(value, bool | str | np.bool_):
        raise ValueError("expected a number, without quotes")
    return value


def _among(choices: tuple[str, ...], *, custom: bool = False) -> AfterValidator:
    """Check a list of names, and put it in the order of `choices`."""

    def check(names: tuple[str, ...]) -> tuple[str, ...]:
        extra = [name for name in dict.fromkeys(names) if name not in choices]
        for name in extra:
            if not (custom and name.startswith(CUSTOM)):
                raise ValueError(f"choose from {', '.join(choices)}.{suggest(name, choices)}")
        if not names:
            raise ValueError(f"give at least one of {', '.join(choices)}")
        return (*(choice for choice in choices if choice in names), *extra)

    return AfterValidator(check)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def _propensity(value: Any) -> Any:
    if isinstance(value, str) and (value in PROPENSITIES or value.startswith(CUSTOM)):
        return value
    if _is_number(value) and 0.025 <= value <= 0.975:
        return float(value)
    raise ValueError(f"choose from {', '.join(PROPENSITIES)}, or a probability in 0.025..0.975")


def _tolerance(value: Any) -> Any:
    if (isinstance(value, str) and value == "cv") or (_is_number(value) and 0 < value < math.inf):
        return value
    raise ValueError('expected a positive number or "cv"')


Number = Annotated[float, BeforeValidator(_number)]
Count = Annotated[int, BeforeValidator(_number)]
Times = Annotated[tuple[Number, ...], BeforeValidator(listed)]


class Study(Columns):
    """A validated, frozen study. Raises `StudyError` listing every problem.

    >>> Study(target="A", time="t", event="d", treatment="arm", horizon=90, times=[90, 30]).times
    (30.0, 90.0)
    """

    format_version: Literal[1] = 1

    horizon: Number = Field(gt=1e-50, lt=1e50)
    times: Times = Field((), max_length=limits.MAX_TIMES)
    grid_step: Number | None = Field(None, gt=0)
    estimands: Annotated[Names, _among(ESTIMANDS)] = DEFAULT_ESTIMANDS
    methods: Annotated[Names, _among(METHODS)] = METHODS[:2]
    level: Number = Field(0.95, ge=0.5, lt=1)
    seed: Count = Field(0, ge=0, lt=2**32)

    learners: Annotated[Names, _among(LEARNERS, custom=True)] = ("km", "cox")
    propensity: Annotated[str | float, BeforeValidator(_propensity)] = "ensemble"
    basis: Literal["linear", "quadratic"] = "linear"
    tolerance: Annotated[float | Literal["cv"], BeforeValidator(_tolerance)] = 5.0
    penalty: Number | None = Field(None, ge=0)
    max_borrow: Number = Field(0.7, ge=0, le=1)
    interval: Interval = "adjusted"

    min_cell: Count = Field(5, ge=1, le=limits.MAX_ROWS)
    publish_weights: bool = Field(False, strict=True)
    epsilon: Number | None = Field(None, ge=0.01, le=100)
    delta: Number | None = Field(None, ge=1e-15, le=0.01)

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise StudyError(*explain(error, type(self).model_fields)) from None

    def __hash__(self) -> int:
        """So that what a study compiles to can be cached."""
        return hash((self.horizon, self.times, self.estimands))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if problems := [*self._column_problems(), *self._analysis_problems()]:
            raise ValueError("\n".join(problems))
        times = tuple(sorted(set(self.times))) or _even_times(self.horizon)
        methods = ("fed", "target", *self.comparators)  # the fused result never stands alone
        self.__dict__.update(times=times, methods=methods)
        return self

    def _analysis_problems(self) -> Iterator[str]:
        if len(self.sources or ()) > limits.MAX_SOURCES:
            yield f"The limit is {limits.MAX_SOURCES} sources; group the smallest ones."
        if outside := [time for time in self.times if not 0 < time <= self.horizon]:
            yield (
                f"The reporting time {outside[0]:g} is not above 0 and within the horizon "
                f"({self.horizon:g}). Remove it or change `horizon`."
            )
        if self.grid_step and self.horizon / self.grid_step > limits.MAX_GRID:
            yield (
                f"`grid_step` gives more than the limit of {limits.MAX_GRID:,} grid points. "
                f"Use {self.horizon / limits.MAX_GRID:g} or more."
            )
        if (self.epsilon is None) != (self.delta is None):
            yield "Differential privacy needs both `epsilon` and `delta` (such as 3 and 1e-5)."
        if self.private and (self.cross_validated or self.comparators):
            yield '`epsilon` covers neither tolerance = "cv" nor pooled `methods`; remove those.'
        if self.penalty is not None and self.cross_validated:
            yield 'Give either `penalty` or tolerance = "cv", not both.'

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a study file."""
        try:
            keys = read_toml(Path(path))
            check_format(keys, path)
            return cls(**keys)
        except InputError as error:
            raise StudyError(*error.problems) from None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some keys changed. Default times follow a new horizon."""
        keys = self.model_dump()
        if self.times == _even_times(self.horizon):
            del keys["times"]
        return type(self)(**keys | changes)

    def settings(self) -> dict[str, Any]:
        """The keys as a study file would hold them."""
        return self.model_dump(mode="json", exclude_none=True)

    def digest(self) -> str:
        """SHA-256 of the settings. Sites store it, so a key added later must default to None."""
        return hashlib.sha256(json.dumps(self.settings(), sort_keys=True).encode()).hexdigest()

    @property
    def comparators(self) -> tuple[str, ...]:
        """The requested methods that need pooled rows."""
        return tuple(method for method in self.methods if method in COMPARATORS)

    @property
    def cross_validated(self) -> bool:
        return self.tolerance == "cv"

    @property
    def private(self) -> bool:
        """Whether the sources release under differential privacy."""
        return self.epsilon is not None


def _even_times(horizon: float) -> tuple[float, ...]:
    return (*(horizon * step / DEFAULT_TIMES for step in range(1, DEFAULT_TIMES)), horizon)
