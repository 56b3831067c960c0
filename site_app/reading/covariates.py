"""Covariates from their columns."""

import re

import numpy as np

from site_app.cohort import Covariate
from site_app.reading.advice import (
    by_column,
    change_study,
    codes_table,
    either,
    missing_codes,
    recode,
)
from site_app.reading.column import NOT_AVAILABLE, Column, code_key
from site_app.reading.follow_up import holds_dates
from site_app.reading.mapping import toml_key
from site_app.reading.measurements import holds_numbers, read_numbers
from site_app.reading.reading import Reading
from study_protocol.base.errors import DataError
from study_protocol.base.labels import YES, has_control_characters
from study_protocol.base.limits import MAX_CATEGORIES, MAX_NAME
from study_protocol.base.records import Array

_IDENTIFIER = re.compile(r"(u?subj(ect)?|pat(ient)?|participant|record|pt|p)?[ _.-]?id", re.I)
_MANY = 30  # rows from which all-different values are no coincidence


def read_covariate(reading: Reading, name: str) -> Covariate:
    """Read a covariate as numbers if every cell is one, or as categories if none is.

    `levels` in the study also makes it categorical. Any other mixture is an error.
    """
    levels = reading.study.levels.get(name)
    column = reading.labelled(reading.column(name), levels)
    if levels is not None:
        reading.reject(
            column,
            ~column.among(levels) & ~column.absent,
            "not among the study's `levels` for it. "
            + either(
                reading,
                site=recode(name, [("", levels)]),
                study="Add the category there, or correct the cells.",
            ),
        )
        return _categories(reading, column, column.among(levels))
    is_stratum = name not in reading.study.measured

    def infer() -> str:
        textual = (is_stratum or not holds_numbers(column)) and column.words.any()
        return "categories" if textual else "numbers"

    kind = reading.choices.of_column(name, "kind", infer)
    found = len(reading.problems)
    with reading.doubting():
        _refuse_identifiers_and_dates(reading, column)
    if len(reading.problems) > found:
        return Covariate(name, np.zeros(len(column.codes)))
    if kind == "categories":
        reading.note_cells(
            column,
            column.among(NOT_AVAILABLE - {"."}),
            "read as a category of that name. If they are missing, list the code under "
            f"{missing_codes(reading, name)}.",
        )
        return _categories(reading, column, ~column.among(["", "."]) & ~column.declared_missing)
    if is_stratum:
        return _categories(reading, column, ~column.absent)
    advice = either(
        reading,
        site=f", or give each its number under [codes.{toml_key(name)}]",
        study=", or declare the column's `levels` if it is categorical",
    )
    column, values = read_numbers(reading, column, advice)
    if not column.by_labels:
        reading.note_cells(
            column,
            column.labelled() & ~column.absent,
            "with a value label, but read as numbers. If they are missing, list the code under "
            f"{missing_codes(reading, name)}.",
        )
    _note_general_codes(reading, column, column.numbers)
    return Covariate(name, values)


def _note_general_codes(reading: Reading, column: Column, values: Array) -> None:
    """Note a general missing code that lies among this column's values, as it may be a real one."""
    if column.declared_missing.any() and not np.isnan(values).all():
        unmasked = reading.column(column.role, general=False).numbers
        among = (unmasked >= np.nanmin(values)) & (unmasked <= np.nanmax(values))
        reading.note_cells(
            column,
            column.declared_missing & among,
            "that `missing_values` made missing, although the value is an ordinary one here. If "
            f"it is meant for other columns, {by_column(reading)}.",
        )


def _categories(reading: Reading, column: Column, present: Array) -> Covariate:
    garbled = np.array([len(k) > MAX_NAME or has_control_characters(k) for k in column.keys], bool)
    reading.reject(column, present & garbled, "with free or garbled text. Recode them.")
    present = present & ~garbled
    labels = sorted({key for key, seen in zip(column.keys, present, strict=True) if seen})
    if len(labels) > MAX_CATEGORIES:
        reading.doubt(
            f"Column {column.name!r} has {len(labels):,} categories and the limit is "
            f"{MAX_CATEGORIES}. Group them under {codes_table(column.role)}, or "
            f"{change_study(reading, 'leave the column out')} if it is an identifier."
        )
    if len(labels) == 1 and labels[0] in (*YES, "x"):
        reading.note_cells(
            column,
            column.among([""]),
            f"read as missing, while all the others say {labels[0]!r}. If empty means no, recode "
            f'it as "" = "N" under {codes_table(column.role)}.',
        )
    index = {label: at for at, label in enumerate(labels)}
    positions = np.array([index.get(key, np.nan) for key in column.keys], dtype=float)
    shown = column.spellings()
    shown |= {code_key(level): level for level in reading.study.levels.get(column.role, ())}
    spellings = tuple(shown[label] for label in labels)
    return Covariate(column.role, positions[column.codes], tuple(labels), spellings)


def _refuse_identifiers_and_dates(reading: Reading, column: Column) -> None:
    remove = either(
        reading,
        site=f"Name the right column as columns.{toml_key(column.role)} in the mapping",
        study="Remove it from `covariates`",
    )
    filled = ~column.absent
    rows, distinct = int(filled[column.codes].sum()), int(filled.sum())
    if holds_dates(column):
        raise DataError(
            f"Column {column.name!r} holds dates in {rows:,} rows. {remove}, "
            "or derive a number from it, such as age at entry."
        )
    numbers = column.numbers[np.abs(column.numbers) < 1e100]
    if not len(numbers):
        unique = rows >= _MANY / 2 and distinct > 0.9 * rows and not holds_numbers(column)
    else:
        serial = len(numbers) >= _MANY and (numbers == numbers.round()).all()
        # Measurements this dense would repeat; serial numbers do not.
        unique = serial and len(numbers) == rows and numbers.max() < numbers.min() + rows**2 / 30
    if unique or (_IDENTIFIER.fullmatch(column.name) and distinct > rows / 2):
        raise DataError(
            f"Column {column.name!r} has {distinct:,} different values in {rows:,} rows, so it "
            f"looks like an identifier. {remove}."
        )
