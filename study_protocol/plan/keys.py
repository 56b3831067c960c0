"""The types of the study's analysis keys, with their checks."""

import math
from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from study_protocol.base.errors import suggest
from study_protocol.base.labels import has_control_characters
from study_protocol.base.records import Name
from study_protocol.plan.codes import at_most, listed

PROPENSITIES = ("ensemble", "logistic", "interactions")
CUSTOM = "custom:"  # prefix that records an estimator object handed to `fit`
LEAST_CHANCE = 0.025  # of any arm
_LONGEST_WORDS = 500
_LONGEST_CUT = 60


def _number(value: Any) -> Any:
    if isinstance(value, bool | str | np.bool_):
        raise ValueError("expected a number, without quotes")
    return value


def among(choices: tuple[str, ...], *, custom: bool = False) -> AfterValidator:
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


def is_number(value: Any) -> bool:
    """Tell whether a key's value is a finite number. True and False are none."""
    is_real = isinstance(value, int | float | np.integer | np.floating)
    return is_real and not isinstance(value, bool) and -math.inf < value < math.inf


def _chances(value: Any) -> float | tuple[float, ...]:
    several = isinstance(value, list | tuple)
    each = value if several else [value]
    if each and all(is_number(p) and LEAST_CHANCE <= p <= 1 - LEAST_CHANCE for p in each):
        return tuple(map(float, each)) if several else float(value)
    raise ValueError(f"choose from {', '.join(PROPENSITIES)}, or a probability in 0.025..0.975")


def _propensity(value: Any) -> Any:
    if isinstance(value, str) and (value in PROPENSITIES or value.startswith(CUSTOM)):
        return value
    if isinstance(value, Mapping) and value:
        return {site: _chances(chances) for site, chances in value.items()}
    return _chances(value)


def _tolerance(value: Any) -> Any:
    if (isinstance(value, str) and value == "cv") or (is_number(value) and value > 0):
        return value
    raise ValueError('expected a positive number or "cv"')


def _retention(value: float) -> float:
    if not 0 <= value < 1:
        raise ValueError("expected a share from 0 to below 1, such as 0.5 for half of the effect")
    return value


def _words(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("expected text, in quotes")
    text = " ".join(value.split())
    if not 0 < len(text) <= _LONGEST_WORDS or has_control_characters(text):
        raise ValueError(f"expected 1 to {_LONGEST_WORDS} printable characters")
    return text


def _data_cut(value: Any) -> str:
    text = value.isoformat() if isinstance(value, date) else value
    if not isinstance(text, str) or not 0 < len(" ".join(text.split())) <= _LONGEST_CUT:
        raise ValueError(f"expected a date, or 1 to {_LONGEST_CUT} characters in quotes")
    return _words(text)


DataCut = Annotated[str, BeforeValidator(_data_cut)]


def _some(texts: tuple[str, ...]) -> tuple[str, ...]:
    if not texts:
        raise ValueError("expected at least one text")
    return texts


Number = Annotated[float, BeforeValidator(_number)]
Count = Annotated[int, BeforeValidator(_number)]
Times = Annotated[tuple[Number, ...], BeforeValidator(listed)]
Retention = Annotated[Number, AfterValidator(_retention)]
Words = Annotated[str, BeforeValidator(_words)]
Statements = Annotated[
    tuple[Words, ...], BeforeValidator(listed), AfterValidator(_some), at_most(20, "statements")
]
Chances = float | tuple[float, ...]  # of each treated arm; the control has the rest
PropensityKey = Annotated[str | Chances | Mapping[Name, Chances], BeforeValidator(_propensity)]
Tolerance = Annotated[float | Literal["cv"], BeforeValidator(_tolerance)]
