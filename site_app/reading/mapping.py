"""How one site's export differs from the study's names and codes, and how it is written."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import AfterValidator, Field, StrictBool, ValidationError, model_validator

from site_app.on_demand import pd
from study_protocol.base.errors import InputError, explain
from study_protocol.base.labels import label_key
from study_protocol.base.records import Name, Record
from study_protocol.plan.codes import Code, Codes, Subject
from study_protocol.plan.keys import Number
from study_protocol.plan.units import UNIT_NAMES, days_in

Mark = Literal[".", ","]
Entry = TypeVar("Entry")


class ColumnFormat(Record):
    """How one column is written. `implied` is the code of the control arm, or of censoring, that
    the study leaves unsaid; it is empty if there is no single one."""

    kind: Literal["numbers", "categories"] | None = None
    decimal: Mark | None = None
    value_labels: bool | None = None
    implied: Code | None = None


class FileLayout(Record):
    """Where a table is in its file, and how its cells are told apart."""

    sheet: Name | None = None
    encoding: Name | None = None
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    header_line: int | None = Field(None, ge=1, le=10_000)
    row_names: bool | None = None
    multiline: bool | None = None


def _file(value: object) -> object:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or (value if isinstance(value, str) else isinstance(value, pd.DataFrame)):
        return value
    raise ValueError("expected the path of a file, in quotes")


def _unit(name: str) -> str:
    if days_in(name) is None:
        raise ValueError(f"choose from {', '.join(UNIT_NAMES.values())}")
    return name


def _factor(number: float) -> float:
    if not 1e-30 < abs(number) < 1e30:
        raise ValueError("expected the number by which yours are multiplied, and not 0")
    return number


class FollowUpColumns(Record):
    """The site's own columns in place of the study's follow-up: durations, or two dates."""

    time: Name | None = None
    start: Name | None = None
    end: Name | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.start is None) != (self.end is None) or (self.time and self.start):
            raise ValueError("Give follow-up either as `time` or as both `start` and `end`.")
        if self.start and label_key(self.start) == label_key(self.end):
            raise ValueError("`start` and `end` name one column. Give two.")
        return self

    @property
    def follow_up_columns(self) -> tuple[str, ...]:
        """The columns that are given, in order."""
        return tuple(filter(None, (self.time, self.start, self.end)))


class Subjects(FileLayout):
    """The subject-level table: in `file`, which `fit` also takes as a frame, or else on another
    sheet of the data file."""

    file: Annotated[Any, AfterValidator(_file)] = None


class SiteMapping(FollowUpColumns, FileLayout):
    """How one site's file differs from the study's names and codes.

    `columns` maps the study's names to the site's; `codes` maps, for a column of the study, the
    site's codes to the study's; `missing_values` adds the site's own codes for missing. A number
    times its column's `scale`, plus its `offset`, is in the study's unit. `time`, or `start` and
    `end`, and `subject` name the site's own columns in place of the study's keys. With several
    endpoints, `follow_up` has those of each, by the column that ends it in the study.

    The other keys say how the file is written. Whatever they leave open is worked out from the
    file, except at a private source. docs/data.md explains each key.
    """

    USUAL_NAMES: ClassVar = ("time", "start", "end", "subject", "scale", "offset", "follow_up")

    format_version: Literal[1, 2, 3] = 3
    columns: Mapping[Name, Name] = {}
    codes: Mapping[Name, Mapping[Code, Name]] = {}
    missing_values: Mapping[Name, Codes] = {}
    scale: Mapping[Name, Annotated[Number, AfterValidator(_factor)]] = {}
    offset: Mapping[Name, Annotated[Number, Field(gt=-1e30, lt=1e30)]] = {}
    follow_up: Mapping[Name, FollowUpColumns] = {}
    subject: Subject | None = None
    subjects: Subjects | None = None
    time_unit: Annotated[Name, AfterValidator(_unit)] | None = None
    no_competing_events: StrictBool | None = None

    decimal: Mark | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    clock: Literal["exact", "calendar", "nearest"] | None = None
    formats: Mapping[Name, ColumnFormat] = {}

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise InputError(*explain(error, type(self).model_fields)) from None

    # Inside a policy or a file, pydantic must report each problem itself, under its whole key.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        key = (self.subject,) if isinstance(self.subject, str | bool) else self.subject or ()
        endpoints: list[FollowUpColumns] = [self, *self.follow_up.values()]
        times = (name for own in endpoints for name in own.follow_up_columns)
        for name in (*times, *(part for part in key if isinstance(part, str))):
            if label_key(self.own_name(name)) != label_key(name):
                raise ValueError(
                    f"`time`, `start`, `end` and `subject` take this site's own names, but "
                    f"[columns] has {name!r} as the study's name for {self.own_name(name)!r}."
                )
        for table in ("scale", "offset"):
            keys = [label_key(name) for name in getattr(self, table)]
            if twice := [n for n in getattr(self, table) if keys.count(label_key(n)) > 1]:
                raise ValueError(f"`{table}` has {twice[0]!r} twice; give it once.")
        return self

    def for_endpoint(self, column: str) -> Self:
        """Return the mapping with the follow-up that it gives for this time or end of the study."""
        own = entry(self.follow_up, column)
        return self if own is None else self.model_copy(update=dict(own))

    def conversion(self, column: str) -> tuple[float, float] | None:
        """Return the scale and the offset of a column of the study, if it has either."""
        scale, offset = entry(self.scale, column), entry(self.offset, column)
        return None if scale is None and offset is None else (scale or 1.0, offset or 0.0)

    def with_subjects(self, file: object) -> Self:
        """Return the same mapping with this subject-level file or frame."""
        path = isinstance(file, str | os.PathLike)
        given = {"file": Path(str(file)).expanduser().absolute() if path else file}
        return type(self)(**dict(self) | {"subjects": dict(self.subjects or {}) | given})

    def own_name(self, column: str) -> str:
        """Return the site's name for a column of the study."""
        return entry(self.columns, column) or column

    def recoding(self, column: str) -> Mapping[str, str]:
        """Return the study's code for each of the site's own codes in a column."""
        return entry(self.codes, column) or {}

    def named_columns(self) -> list[str]:
        """Return the study's columns about which the mapping says anything."""
        tables = (
            self.columns,
            self.codes,
            self.missing_values,
            self.scale,
            self.offset,
            self.formats,
        )
        return [*dict.fromkeys(name for table in tables for name in table)]


def entry(table: Mapping[str, Entry], column: str) -> Entry | None:
    """Return what a table of settings says about a column, however its name is spelt there."""
    return next((v for name, v in table.items() if label_key(name) == label_key(column)), None)


def toml_text(text: str) -> str:
    r"""Quote `text` for a mapping file, so that it stays text in a value and in a comment.

    >>> print(toml_text('a "b"\n'))
    "a \"b\"\u000A"
    """

    def escaped(char: str) -> str:
        if char.isprintable():
            return f"\\{char}" if char in '"\\' else char
        code = 0xFFFD if 0xD800 <= ord(char) <= 0xDFFF else ord(char)  # TOML has no surrogates
        return f"\\u{code:04X}" if code < 2**16 else f"\\U{code:08X}"

    return f'"{"".join(map(escaped, text))}"'


def toml_key(name: str) -> str:
    """Write a column's name as a key of a mapping file, in quotes unless it needs none."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_text(name)
