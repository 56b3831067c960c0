"""Times and covariates from their columns."""

import re

import numpy as np

from site_app.cohort import Covariate
from site_app.reading.column import NOT_AVAILABLE, Column
from site_app.reading.dates import ORDERS, day_number
from study_protocol.base.errors import DataError, gathering
from study_protocol.base.labels import has_control_characters, label_key
from study_protocol.base.limits import MAX_CATEGORIES, MAX_NAME
from study_protocol.base.records import Array
from study_protocol.plan.study import Study

_LARGEST = 1e100
_IDENTIFIER = re.compile(r"(u?subj(ect)?|pat(ient)?|participant|record|pt|p)?[ _.-]?id", re.I)
_MANY = 30  # rows from which all-different values are no coincidence


def read_numbers(column: Column, alternative: str = "") -> Array:
    """Each row's number, NaN where missing."""
    problems = []
    if column.words.any():
        problems.append(
            f"{column.describe(column.words)} with text where numbers are expected. Correct "
            f"them, or list codes for a missing value under `missing_values`{alternative}."
        )
    if (infinite := np.abs(column.numbers) > _LARGEST).any():
        problems.append(
            f"{column.describe(infinite)} with an infinite value. Correct or empty them."
        )
    if problems:
        raise DataError(*problems)
    return column.numbers[column.codes]


def read_times(column: Column) -> Array:
    if _holds_dates(column):
        raise DataError(
            f"Column {column.name!r} holds dates in {len(column.codes):,} rows, not durations. "
            "Give two date columns as `start` and `end` instead of `time`."
        )
    problems = []
    if (negative := column.numbers < 0).any():
        problems.append(f"{column.describe(negative)} with a negative time. Correct them.")
    with gathering(problems):
        times = read_numbers(column)
    if problems:
        raise DataError(*problems)
    return times + 0.0  # turns -0.0 into 0.0


def read_covariate(name: str, column: Column, study: Study, notes: list[str]) -> Covariate:
    """Numbers if every cell is one, categories if none is or `levels` says so, else an error."""
    levels = study.levels.get(name)
    column.use_labels(levels)
    if levels is not None:
        unknown = ~column.among([*levels, "", *NOT_AVAILABLE])
        if unknown.any():
            raise DataError(
                f"{column.describe(unknown)} not among the study's `levels` for it. Add the "
                "category there, or correct the cells."
            )
        return _categories(name, column, column.among(levels))
    _refuse_identifiers_and_dates(column)
    if name not in study.covariates:  # a stratum
        absent = ["", "."] if column.words.any() else ["", *NOT_AVAILABLE]
        return _categories(name, column, ~column.among(absent))
    if column.words.any() and np.isnan(column.numbers).all():
        if (unclear := column.among(NOT_AVAILABLE - {"."})).any():
            notes.append(
                f"{column.describe(unclear)} read as a category of that name. If they are "
                "missing, list the code under `missing_values`."
            )
        return _categories(name, column, ~column.among(["", "."]))
    if (labelled := column.labelled()).any():
        notes.append(
            f"{column.describe(labelled)} with a value label, but read as numbers. If they "
            "are missing, list the code under `missing_values`."
        )
    values = read_numbers(column, ", or declare the column's `levels` if it is categorical")
    return Covariate(name, values + 0.0)


def _categories(name: str, column: Column, present: Array) -> Covariate:
    labels = sorted({key for key, seen in zip(column.keys, present, strict=True) if seen})
    if len(labels) > MAX_CATEGORIES:
        raise DataError(
            f"Column {column.name!r} has {len(labels):,} categories and the limit is "
            f"{MAX_CATEGORIES}. Group them, or leave the column out if it is an identifier."
        )
    garbled = np.array([len(key) > MAX_NAME or has_control_characters(key) for key in column.keys])
    if garbled.any():
        raise DataError(f"{column.describe(garbled)} with free or garbled text. Recode them.")
    index = {label: at for at, label in enumerate(labels)}
    positions = np.array([index.get(key, np.nan) for key in column.keys])
    return Covariate(name, positions[column.codes], tuple(labels))


def _holds_dates(column: Column) -> bool:
    sample = [
        text for text in map(label_key, column.cells[:50]) if text not in {"", *NOT_AVAILABLE}
    ]
    dates = [any(np.isfinite(day_number(text.upper(), o)) for o in ORDERS) for text in sample]
    return bool(dates) and all(dates)


def _refuse_identifiers_and_dates(column: Column) -> None:
    filled = np.isfinite(column.numbers) | column.words
    rows, distinct = int(filled[column.codes].sum()), int(filled.sum())
    if _holds_dates(column):
        raise DataError(
            f"Column {column.name!r} holds dates in {rows:,} rows. Remove it from `covariates`, "
            "or derive a number from it, such as age at entry."
        )
    if np.isnan(column.numbers).all():
        unique = rows >= _MANY / 2 and distinct > 0.9 * rows
    else:
        numbers = column.numbers[np.isfinite(column.numbers)]
        serial = len(numbers) >= _MANY and (numbers == numbers.round()).all()
        # Measurements this dense would repeat; serial numbers do not.
        unique = serial and len(numbers) == rows and numbers.max() < numbers.min() + rows**2 / 30
    if unique or (_IDENTIFIER.fullmatch(column.name) and distinct > rows / 2):
        raise DataError(
            f"Column {column.name!r} has {distinct:,} different values in {rows:,} rows, so it "
            "looks like an identifier. Remove it from `covariates`."
        )
