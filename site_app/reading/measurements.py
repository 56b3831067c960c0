"""Columns of measured numbers: their decimal mark, their faults, and likely placeholders."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from site_app.reading.advice import missing_codes
from site_app.reading.cells import others
from site_app.reading.column import Column
from site_app.reading.mapping import Mark, entry
from site_app.reading.numerals import AMBIGUOUS, MARKS, ascii_digits, number
from site_app.reading.reading import Reading
from study_protocol.base.errors import DataError
from study_protocol.base.records import Array

_LARGEST = 1e100
_USUAL_MARK: dict[str | None, set[Mark]] = {",": {"."}, ";": {","}}  # by delimiter
_PLACEHOLDER = re.compile(r"-[1789]|-?(9+[6-9]|88+|77+)(\.9+)?|-?9\.9+|-1000*")
_ENOUGH = 10  # rows among which a value can stand out


def read_numbers(reading: Reading, column: Column, alternative: str = "") -> tuple[Column, Array]:
    """Return the column under its decimal mark, and each row's number or else NaN.

    The rows' numbers have the mapping's `scale` and `offset`. The column's own do not.
    """
    mark = reading.choices.of_column(
        column.role, "decimal", lambda: reading.mapping.decimal or _find_mark(reading, column)
    )
    column, place = replace(column, mark=mark), missing_codes(reading, column.role)
    reading.reject(
        column,
        column.words,
        "with text where numbers are expected. Correct them, or list codes for a missing value "
        f"under {place}{alternative}.",
    )
    infinite = np.abs(column.numbers) > _LARGEST
    reading.reject(column, infinite, "with an infinite value. Correct or empty them.")
    values = np.where(infinite, np.nan, column.numbers)[column.codes]
    reading.note(~np.isnan(values), lambda ours: _placeholders(column, values, ours, place))
    converted = _converted(values, reading.mapping.conversion(column.role))
    reading.measured[column.role] = converted, reading.site
    return column, converted


def _converted(values: Array, conversion: tuple[float, float] | None) -> Array:
    """Scale and shift each number on its own, and keep 12 digits of the larger part.

    Without that rounding, 1.1 m times 100 would lie above a limit of 110 cm.
    """
    if conversion is None:
        return values
    scaled, offset = values * conversion[0], conversion[1]
    size = np.clip(np.maximum(np.abs(scaled), abs(offset)), 1e-100, None)
    power = 10 ** (11 - np.floor(np.log10(size)))
    return np.clip(np.round((scaled + offset) * power) / power, -_LARGEST, _LARGEST) + 0.0


def check_conversions(reading: Reading) -> None:
    """Doubt a `scale` or an `offset` for a column of the study that was not read as numbers."""
    conditions = [*(reading.study.where or {}).items(), *reading.agreed.selecting]
    coded = [name for name, condition in conditions if not isinstance(condition, dict)]
    unmeasured = [name for name in reading.study.columns if entry(reading.measured, name) is None]
    for name in dict.fromkeys([*unmeasured, *coded]):
        if reading.mapping.conversion(name):
            reading.doubt(
                f"The mapping has a `scale` or an `offset` for {name!r}, which is read as codes "
                "or dates, not as measurements. Remove it; codes are changed under [codes]."
            )


def holds_numbers(column: Column) -> bool:
    """Return whether any cell is a number, under either decimal mark."""
    return any(not np.isnan(c.numbers).all() for c in (replace(column, mark=m) for m in MARKS))


def _evidence(column: Column) -> tuple[dict[Mark, Array], Array]:
    """Mark which cells are numbers under one mark alone, and which are two different numbers."""
    only = {mark: np.zeros(len(column.cells), dtype=bool) for mark in MARKS}
    ambiguous = np.zeros(len(column.cells), dtype=bool)
    for at, value in others(column.values):
        if isinstance(value, str) and not value.isdecimal() and not column.absent[at]:
            if AMBIGUOUS.fullmatch(ascii_digits(value)):
                ambiguous[at] = True
            elif len(marks := [m for m in MARKS if not np.isnan(number(value, m))]) == 1:
                only[marks[0]][at] = True
    return only, ambiguous


def _find_mark(reading: Reading, column: Column) -> Mark:
    """Find the decimal mark from the column, or else from the file's other measurements.

    1.376 alone settles nothing.
    """
    only, ambiguous = _evidence(column)
    proven = [mark for mark in MARKS if only[mark].any()]
    if len(proven) == 2:
        rarer, usual_mark = sorted(MARKS, key=lambda mark: only[mark][column.codes].sum())
        is_clear = only[usual_mark][column.codes].sum() > ambiguous[column.codes].sum()
        if reading.choices.blind and is_clear:  # the others are dropped, since it may not refuse
            return usual_mark
        stray = only[rarer][column.codes]
        raise DataError(
            f"{column.describe(stray)} with another decimal mark than the rest, or "
            "a misplaced thousands separator. Export the column with one decimal mark."
        )
    if not ambiguous.any():
        _refuse_converted_thousands(column)
        return proven[0] if proven else "."
    written = ascii_digits(
        "".join(str(column.values[at]) for at in np.flatnonzero(ambiguous).tolist())
    )
    used = {mark for mark in MARKS if mark in written}
    if proven and not (proven[0] in used and _look_like_thousands(column, ambiguous, proven[0])):
        return proven[0]
    if not proven and len(used) == 1:
        elsewhere = _marks_elsewhere(reading, column)
        if len(elsewhere) == 1 and elsewhere != used:
            return elsewhere.pop()
        usual = elsewhere or _USUAL_MARK.get(reading.table.origin(column.name).delimiter)
        texts = np.array([isinstance(value, str) for value in column.values])
        if usual == used and not (texts & ~ambiguous & ~np.isnan(column.numbers)).any():
            return used.pop()  # three decimals throughout
    raise DataError(
        f"{column.describe(ambiguous[column.codes])} that could use either a decimal mark or a "
        'thousands separator. Give the decimal mark as `decimal = "."` or "," in the site\'s '
        "mapping, or export the column without thousands separators."
    )


def _look_like_thousands(column: Column, ambiguous: Array, mark: Mark) -> bool:
    """Return whether only the smallest numbers, by far, have three decimals, as 1.376
    beside 397.
    """
    numbers = np.abs(replace(column, mark=mark).numbers)
    plain = ~ambiguous & np.isfinite(numbers)
    if not plain.any() or (numbers[plain] != numbers[plain].round(2)).any():
        return False
    small, rest = (np.median(numbers[column.codes][c[column.codes]]) for c in (ambiguous, plain))
    return bool(rest > 50 * small)


def _refuse_converted_thousands(column: Column) -> None:
    """Refuse a column in which an earlier program seems to have taken 1.376 for a decimal."""
    numbers = np.abs(np.nan_to_num(column.numbers, posinf=0, neginf=0))
    if numbers.max(initial=0) >= 1000 or (numbers.round(3) != numbers).any():
        return
    broken = numbers != numbers.round()
    if (numbers.round(2) != numbers).sum() < 3 or numbers[broken].min() < 1:
        return
    if _look_like_thousands(column, broken, "."):
        raise DataError(
            f"{column.describe(broken[column.codes])} with up to three decimals among much larger "
            "whole numbers, as when a thousands separator was taken for a decimal mark. Correct "
            'them; if they are right, set decimal = "." in the site\'s mapping.'
        )


def _marks_elsewhere(reading: Reading, column: Column) -> set[Mark]:
    study, marks = reading.study, set[Mark]()
    for name in filter(None, (study.time, *study.covariates)):
        if name != column.role and name not in study.levels:
            with suppress(DataError):  # a column that is not there is reported in its turn
                other = reading.column(name)
                if other.table == column.table and holds_numbers(other):
                    marks |= {mark for mark, cells in _evidence(other)[0].items() if cells.any()}
    return marks


def _placeholders(column: Column, values: Array, ours: Array, place: str) -> str | None:
    """Return a sentence about values such as -99 or 9999 that lie far from the site's others."""
    distinct = np.unique(values[ours])
    ends = np.unique(np.concatenate([distinct[:3], distinct[-3:]]))
    suspects = [value for value in ends if _PLACEHOLDER.fullmatch(f"{value:.7g}")]
    if not suspects or len(rest := values[ours & ~np.isin(values, suspects)]) < _ENOUGH:
        return None
    low, high = rest.min(), rest.max()
    far = [
        value
        for value in suspects
        if max(low - value, value - high) > (high - low) / 2 or (value < -1 and low >= 0)
        if value != -1 or (low >= 0 and high > 1)
    ]
    if not far:
        return None
    codes = " or ".join(f"{value:g}" for value in far)
    return (
        f"{column.describe(ours & np.isin(values, far))} with {codes}, "
        f"far from the rest ({low:g} to {high:g}), and read as a number. If that stands for "
        f"missing, list it under {place}."
    )
