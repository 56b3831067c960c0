"""The conditions that select people: a list of codes or a range, in `where` and in `subgroups`."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any

from pydantic import BeforeValidator

from study_protocol.base.labels import label_key
from study_protocol.plan.codes import as_codes, listed
from study_protocol.plan.keys import is_number

Range = dict[str, float]  # with the keys "from" and "below", or one of them
_ENDS = ("from", "below")


def _condition(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return as_codes(value)
    if not (value and set(value) <= set(_ENDS) and all(map(is_number, value.values()))):
        raise ValueError("a range has `from`, `below` or both, as in { from = 18, below = 90 }")
    ends = {end: float(value[end]) for end in _ENDS if end in value}
    if not lower(ends) < upper(ends):
        raise ValueError("`from` must be less than `below`")
    return ends


def _split(value: Any) -> Any:
    values = listed(value)
    if not isinstance(values, list | tuple):
        raise ValueError(
            'expected [] for every category, categories as ["F", "M"], or cuts as [65]'
        )
    if values and all(map(is_number, values)):
        if any(first >= second for first, second in pairwise(values)):
            raise ValueError("cuts must rise, as in [65, 75]")
        return tuple(map(float, values))
    if not all(isinstance(code, str) and code.strip() for code in values):
        raise ValueError("give either cuts, as numbers, or categories, each in quotes")
    if len(set(map(label_key, values))) < len(values):
        raise ValueError("list each category once")
    return as_codes(values)


# Validated by hand, since pydantic would report every member of the union as a problem.
Condition = Annotated[tuple[str, ...] | Range, BeforeValidator(_condition)]
Split = Annotated[tuple[str, ...] | tuple[float, ...], BeforeValidator(_split)]


def lower(ends: Range) -> float:
    """Return the least value in a range."""
    return ends.get("from", -math.inf)


def upper(ends: Range) -> float:
    """Return the value below which a range lies."""
    return ends.get("below", math.inf)


def codes_in(condition: Condition) -> tuple[str, ...]:
    """Return the codes that a condition lists. A range has none."""
    return condition if isinstance(condition, tuple) else ()


def levels_of(split: Split) -> list[Condition]:
    """Return the condition for each subgroup of a variable, in order.

    >>> levels_of((65.0, 75.0))
    [{'below': 65.0}, {'from': 65.0, 'below': 75.0}, {'from': 75.0}]
    """
    cuts = [cut for cut in split if isinstance(cut, float)]
    if not cuts:
        return [(str(code),) for code in split]
    between = ({"from": start, "below": end} for start, end in pairwise(cuts))
    return [{"below": cuts[0]}, *between, {"from": cuts[-1]}]


def within(condition: Condition, outer: Condition | None) -> Condition | None:
    """Return what meets both conditions on one column, or None if nothing does.

    Codes are taken to lie within a range, since only the rows can show otherwise.
    """
    if isinstance(condition, tuple):
        allowed = set(map(label_key, outer if isinstance(outer, tuple) else condition))
        return tuple(code for code in condition if label_key(code) in allowed) or None
    if not isinstance(outer, dict):
        return condition
    ends = max(lower(condition), lower(outer)), min(upper(condition), upper(outer))
    both = {end: value for end, value in zip(_ENDS, ends, strict=True) if math.isfinite(value)}
    return both if ends[0] < ends[1] else None


def level_words(condition: Condition) -> str:
    """Put a condition into words, without its column.

    >>> level_words({"from": 65.0, "below": 75.0}), level_words(("F", "M"))
    ('65 to below 75', 'F or M')
    """
    if isinstance(condition, tuple):
        return " or ".join(code or "empty" for code in condition)
    start, end = (f"{value:.12g}" for value in (lower(condition), upper(condition)))
    if "below" not in condition:
        return f"{start} and over"
    return f"{start} to below {end}" if "from" in condition else f"below {end}"


def condition_words(column: str, condition: Condition) -> str:
    """Put a condition on a column into words, such as "SEX = F" or "AGE below 65"."""
    return f"{column}{' =' if isinstance(condition, tuple) else ''} {level_words(condition)}"
