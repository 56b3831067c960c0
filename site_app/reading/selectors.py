"""The columns that pick a further analysis's rows from those of the main analysis."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from site_app.cohort import Cohort, Covariate
from site_app.reading.advice import either
from site_app.reading.column import NOT_AVAILABLE, Column, code_key
from site_app.reading.mapping import toml_key
from site_app.reading.measurements import read_numbers
from site_app.reading.reading import Reading
from study_protocol.base.labels import has_control_characters, label_key
from study_protocol.base.limits import MAX_NAME
from study_protocol.base.records import Array
from study_protocol.plan.populations import Condition, Range, codes_in, lower, upper

Conditions = list[tuple[str, Condition]]


def read_range(reading: Reading, name: str) -> tuple[Column, Array]:
    """Read a column that a range selects on, and return it with each row's number."""
    own = f", or give each its number under [codes.{toml_key(name)}]"
    advice = either(reading, site=own, study=", or select on codes instead of a range")
    return read_numbers(reading, reading.labelled(reading.column(name), ()), advice)


def in_range(values: Array, ends: Range) -> Array:
    """Mark the values that lie in a range. A missing one lies in none."""
    return (values >= lower(ends)) & (values < upper(ends))


def read_selectors(reading: Reading, conditions: Conditions) -> tuple[Covariate, ...]:
    """Read each column of `conditions`, as numbers for its ranges and as categories for codes."""
    found = {}
    for name, condition in conditions:
        if (key := (label_key(name), isinstance(condition, dict))) in found:
            continue
        same = [codes_in(other) for column, other in conditions if label_key(column) == key[0]]
        found[key] = (
            Covariate(name, read_range(reading, name)[1])
            if isinstance(condition, dict)
            else _read_codes(reading, name, [code for codes in same for code in codes])
        )
    return tuple(found.values())


def _read_codes(reading: Reading, name: str, declared: list[str]) -> Covariate:
    column = reading.labelled(reading.column(name, declared), declared or None)
    labels, positions = np.unique(column.keys, return_inverse=True)
    values = np.where(column.declared_missing, np.nan, positions)[column.codes]
    shown = column.spellings()
    keys = tuple(labels.tolist())
    return Covariate(name, values, keys, tuple(shown.get(key, key) for key in keys))


def _selector(cohort: Cohort, name: str, *, as_numbers: bool) -> Covariate:
    named = (column for column in cohort.selectors if label_key(column.name) == label_key(name))
    return next(column for column in named if (column.labels is None) == as_numbers)


def narrowed(cohort: Cohort, conditions: Mapping[str, Condition]) -> Cohort:
    """Return the rows that meet every condition, as the cohort of one analysis alone."""
    chosen = np.ones(len(cohort), dtype=bool)
    for name, condition in conditions.items():
        column = _selector(cohort, name, as_numbers=isinstance(condition, dict))
        if isinstance(condition, dict):
            chosen &= in_range(column.values, condition)
        else:
            chosen &= column.positions([code_key(code) for code in condition]) >= 0
    alone = replace(cohort, selectors=(), others={})
    return alone if chosen.all() else alone.take(np.flatnonzero(chosen))


def categories_of(cohort: Cohort, name: str, fewest: int) -> tuple[str, ...]:
    """List a subgroup variable's categories that have at least `fewest` rows, in order.

    Numbers come first, by their value. An empty cell and a word such as NA are no category.
    """
    column = _selector(cohort, name, as_numbers=False)
    labels, seen = column.labels or (), column.values[~np.isnan(column.values)].astype(int)
    counts = np.bincount(seen, minlength=len(labels))
    found = [
        text
        for key, text, count in zip(labels, column.spellings or (), counts, strict=True)
        if count >= fewest and key not in {"", *NOT_AVAILABLE}
        if len(text) <= MAX_NAME and not has_control_characters(text)
    ]
    return tuple(sorted(found, key=_in_order))


def _in_order(text: str) -> tuple[float, str]:
    key = label_key(text)
    return float(key) if key.lstrip("+-").replace(".", "", 1).isdecimal() else np.inf, key
