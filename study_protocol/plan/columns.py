"""The study's keys that say which rows and columns to read, and what their codes mean."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from study_protocol.base import limits
from study_protocol.base.errors import suggest
from study_protocol.base.labels import label_key
from study_protocol.base.records import Name, Record


def listed(value: Any) -> Any:
    """Accept one value where a list is expected, and arrays for lists."""
    if isinstance(value, str | int | float | np.generic):
        return (value,)
    return value.tolist() if hasattr(value, "tolist") else value


Names = Annotated[tuple[Name, ...], BeforeValidator(listed)]


class Columns(Record):
    """The part of a `Study` that reading needs."""

    target: Name
    sources: Names | None = None
    site: Name | None = None

    time: Name | None = None
    start: Name | None = None
    end: Name | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    time_unit: Name | None = None
    event: Name | None = None
    event_values: Names | None = None
    censored_values: Names | None = None
    censor_column: Name | None = None
    treatment: Name
    treated: Names | None = None
    control: Names | None = None
    covariates: Names = Field((), max_length=limits.MAX_COVARIATES)
    levels: Mapping[Name, Annotated[Names, Field(max_length=limits.MAX_CATEGORIES)]] = {}
    subject: Name | None = None
    parameter: Name | None = None
    missing: Literal["error", "drop", "impute"] = "error"
    missing_values: Names = ()

    def _column_problems(self) -> Iterator[str]:
        given = (self.time is not None, self.start is not None, self.end is not None)
        if given not in ((True, False, False), (False, True, True)):
            yield "Give follow-up either as `time` or as both `start` and `end`."
        if (self.event is None) == (self.censor_column is None):
            yield "Give either `event` or `censor_column` (0 = event, as in CDISC's CNSR)."
        if self.event is not None and label_key(self.event) == "cnsr":
            yield (
                'event = "CNSR" is probably inverted: CDISC codes an event as 0. '
                'Use censor_column = "CNSR".'
            )
        if self.censor_column and (self.event_values or self.censored_values):
            yield "`event_values` and `censored_values` go with `event`, not `censor_column`."
        for first, second in (("treated", "control"), ("event_values", "censored_values")):
            ours, theirs = getattr(self, first), getattr(self, second)
            if ours == () or theirs == () or (theirs and not ours):
                yield f"`{first}` needs at least one value, and so does `{second}` if given."
            elif ours and theirs and set(map(label_key, ours)) & set(map(label_key, theirs)):
                yield f"`{first}` and `{second}` share a value; list it under one of them."
        if repeated := _repeated([*self.columns, *filter(None, [self.site, self.subject])]):
            yield f"The column {repeated!r} is used twice; give each column one role."
        if repeated := _repeated([self.target, *(self.sources or ())]):
            yield f"The site {repeated!r} is named twice in `target` and `sources`; name it once."
        for name, levels in self.levels.items():
            if name not in self.covariates:
                yield f"`levels` names {name!r}, not a covariate.{suggest(name, self.covariates)}"
            elif not levels or _repeated(list(levels)):
                yield f"`levels` for {name!r} must list each category once."

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the analysis reads."""
        roles = (self.time, self.start, self.end, self.event, self.censor_column, self.treatment)
        return (*filter(None, roles), *self.covariates)

    @property
    def time_column(self) -> str:
        """The column that ends follow-up: `time` or `end`."""
        return str(self.time or self.end)

    @property
    def event_column(self) -> str:
        """`event` or `censor_column`, whichever is given."""
        return str(self.event or self.censor_column)


def _repeated(names: list[str]) -> str | None:
    keys = [label_key(name) for name in names]
    return next((name for name, key in zip(names, keys, strict=True) if keys.count(key) > 1), None)
