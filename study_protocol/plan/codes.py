"""The types of the study's lists of names and codes."""

from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, TypeAdapter, ValidationError

from study_protocol.base.records import Name

EVERY_COLUMN = "*"
_NAME = TypeAdapter(Name)


def listed(value: Any) -> Any:
    """Accept one value where a list is expected, and arrays for lists."""
    if isinstance(value, str | int | float | np.generic | date):
        return (value,)
    return value.tolist() if hasattr(value, "tolist") else value


def at_most(limit: int, things: str) -> AfterValidator:
    """Refuse a longer list, in the user's words."""

    def check(values: tuple[Any, ...]) -> tuple[Any, ...]:
        if len(values) > limit:
            raise ValueError(f"these are {len(values):,} {things}; give at most {limit}")
        return values

    return AfterValidator(check)


def _valid(adapter: TypeAdapter[Any], value: Any) -> Any:
    try:
        return adapter.validate_python(value)
    except ValidationError as error:
        raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None


def _code(value: Any) -> Any:
    if isinstance(value, str) and not value.strip():
        return ""
    return _valid(_NAME, value.isoformat() if isinstance(value, date) else value)


Names = Annotated[tuple[Name, ...], BeforeValidator(listed)]
Code = Annotated[str, BeforeValidator(_code)]  # a name, a date, or "" for an empty cell
Codes = Annotated[tuple[Code, ...], BeforeValidator(listed)]

_NAMES, _CODES = TypeAdapter(Names), TypeAdapter(Codes)
_CODES_BY_COLUMN = TypeAdapter(dict[Name, Codes])


def as_names(value: Any) -> tuple[str, ...]:
    """Validate one name or a list of them, within a key that is validated by hand."""
    return tuple(_valid(_NAMES, value))


def as_codes(value: Any) -> tuple[str, ...]:
    """Validate one code or a list of them, likewise."""
    return tuple(_valid(_CODES, value))


def _missing_values(value: Any) -> Any:
    return _valid(_CODES_BY_COLUMN if isinstance(value, Mapping) else _CODES, value)


def _subject(value: Any) -> Any:
    if value is False:
        return False
    if value is True or not (names := _valid(_NAMES, value)):
        raise ValueError("expected a column, a list of columns, or false")
    return names[0] if len(names) == 1 else names


# Validated by hand, since pydantic would report every member of the union as a problem.
MissingValues = Annotated[
    tuple[str, ...] | dict[str, tuple[str, ...]], BeforeValidator(_missing_values)
]
Subject = Annotated[str | tuple[str, ...] | bool, BeforeValidator(_subject)]
