"""Which rows belong to the analysis: one parameter, the study's sites, each subject once."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from site_app.reading.column import Column
from study_protocol.base.errors import DataError, counted, suggest
from study_protocol.base.labels import has_control_characters, label_key
from study_protocol.base.limits import MAX_NAME, MAX_SOURCES
from study_protocol.base.records import Array
from study_protocol.plan.study import Study

PARAMETER_COLUMN = "PARAMCD"
SUBJECT_COLUMNS = (
    *("USUBJID", "SUBJID", "subject_id", "subject", "patient_id", "patient", "participant_id"),
    *("patid", "ptid", "id"),
)
OTHER_SITE, NO_SITE = -1, -2


def select_parameter(column: Column, study: Study) -> Array:
    """The rows of the study's parameter in an ADaM file."""
    if study.parameter is None:
        if len(set(column.keys) - {""}) > 1:
            raise DataError(
                f"Column {column.name!r} holds several parameters: {column.listing()}. Choose "
                "one with `parameter` in the study."
            )
        return np.ones(len(column.codes), dtype=bool)
    chosen = column.among([study.parameter])
    if not chosen.any():
        raise DataError(
            f"`parameter` is {study.parameter!r}, which matches 0 rows of column {column.name!r}; "
            f"it holds {column.listing()}.{suggest(study.parameter, column.texts[:1000])}"
        )
    return chosen[column.codes]


def select_where(column: Column, allowed: Sequence[str]) -> Array:
    """The rows that have one of the `allowed` values."""
    column.use_labels(allowed)
    if not (chosen := column.among(allowed)).any():
        raise DataError(
            f"`where` keeps 0 rows of column {column.name!r}; it holds {column.listing()}."
            f"{suggest(allowed[0], column.texts[:1000])}"
        )
    return chosen[column.codes]


def pool_sites(column: Column, study: Study) -> Column:
    """The site column with each value that a region lists replaced by that region's name."""
    listed = [value for values in (study.regions or {}).values() for value in values]
    column.use_labels([*listed, study.target])
    names = np.array([study.region_of(text) for text in column.texts], dtype=object)
    return Column(column.name, pd.Series(names[column.codes], index=column.rows))


def assign_sites(column: Column, named: Sequence[str], only: bool) -> tuple[list[str], Array]:
    """The sites' names, the `named` first, and each row's index among them.

    With `only`, rows of other sites get `OTHER_SITE`. Rows without a site get `NO_SITE`.
    """
    column.use_labels(named)
    if not only and len(set(column.keys) - {""}) > MAX_SOURCES + 1:
        raise DataError(
            f"Column {column.name!r} names {len(set(column.keys) - {''}):,} sites and the limit is "
            f"{MAX_SOURCES} sources. Group them, or choose some with `sources`."
        )
    counts = np.bincount(column.codes, minlength=len(column.cells))
    spellings: dict[str, list[str]] = {}
    for index in sorted(range(len(counts)), key=lambda at: (-counts[at], column.texts[at])):
        spellings.setdefault(column.keys[index], []).append(column.texts[index])
    spellings.pop("")
    keys = [label_key(name) for name in named]
    problems = [
        f"The site {name!r} matches 0 rows of column {column.name!r}, which holds "
        f"{column.listing()}.{suggest(name, column.texts[:1000])}"
        for name, key in zip(named, keys, strict=True)
        if key not in spellings
    ]
    if problems:
        raise DataError(*problems)
    keys += [] if only else sorted(set(spellings) - set(keys))
    for key in keys:
        written = sorted({text.casefold() for text in spellings[key]})
        if len(written) > 1 and np.isfinite(column.numbers[column.keys.index(key)]):
            problems.append(
                f"Column {column.name!r} has the sites {column.listing(column.among([key]))}, "
                "which would merge. Spell one site one way, and give different sites different "
                "numbers."
            )
        if len(key) > MAX_NAME or has_control_characters(key):
            where = column.describe(column.among([key]))
            problems.append(f"{where} with a garbled or overlong site name. Correct it.")
    if problems:
        raise DataError(*problems)
    position = {"": NO_SITE} | {key: at for at, key in enumerate(keys)}
    by_cell = np.array([position.get(key, OTHER_SITE) for key in column.keys])
    return [*named, *(spellings[key][0] for key in keys[len(named) :])], by_cell[column.codes]


def check_subjects(column: Column, site: Array) -> None:
    """No subject may appear twice within a site."""
    subject = pd.factorize(np.array([text.casefold() for text in column.texts], dtype=object))[0]
    pairs = pd.DataFrame({"site": site, "subject": subject[column.codes]})
    named = np.array([bool(text) for text in column.texts])[column.codes]
    if (again := pairs.duplicated().to_numpy() & named).any():
        raise DataError(
            f"Column {column.name!r} has {counted(again.sum())} (such as row "
            f"{column.rows[again][0]}) repeating a subject. Export one row for each participant, "
            "choose one `parameter`, or name the right identifier as `subject`."
        )
