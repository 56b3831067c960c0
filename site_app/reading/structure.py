"""Checks that a table has one row for each participant, and no other rows."""

import re
from collections.abc import Sequence

import numpy as np

from site_app.on_demand import pd
from site_app.reading.advice import either
from site_app.reading.cells import Cell, Cells, marked
from site_app.reading.column import Column
from site_app.reading.dates import possible_dates
from site_app.reading.measurements import holds_numbers
from site_app.reading.reading import Reading
from site_app.reading.selection import site_column
from site_app.reading.table import loose_key
from study_protocol.base.errors import DataError, counted
from study_protocol.base.labels import spelling
from study_protocol.base.records import Array
from study_protocol.plan.study import Study

# The surest first: `id` may only number the rows.
_IDENTIFIERS = (
    *("USUBJID", "SUBJID", "subject_id", "subject", "patient_id", "patient", "participant_id"),
    *("patid", "ptid", "participant", "person_id", "pid", "record_id", "pub_id", "mrn"),
    *("subject_number", "subject_no", "subjnum", "subj", "subject_key", "study_subject_id"),
    *("patient_number", "patient_no", "patno", "patnr", "patnum", "ptno", "ptnum"),
    *("participant_number", "participant_no", "case_id", "randomisation_number"),
    *("randomization_number", "randno", "rand_id", "id"),
)
_REDCAP = ("redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance")
_ENTRY = {  # the column that opens an interval, by the one that ends it
    **{"tstop": "tstart", "stop": "start", "time2": "time1", "t2": "t1", "t1": "t0"},
    **{"stoptime": "starttime", "timestop": "timestart", "tend": "tstart", "exit": "entry"},
    **{"endtime": "starttime", "end": "start", "stopday": "startday", "t": "_t0"},
}
_TOTALS = re.compile(
    r"((grand|sub) ?)?(totals?|totale|sum|summe|gesamt|mean|average|median|count|n ?=)\b\W*[\d,.]*"
    r"( \w+)?|合计|合計|总计",
    re.I,
)


def identifier_columns(study: Study) -> Sequence[str]:
    """Return the study's key for a subject, or else the usual names that have no other role."""
    if study.subject is not None:
        return study.subject_columns
    used = set(map(loose_key, [*study.columns, study.site or ""]))
    return [name for name in _IDENTIFIERS if loose_key(name) not in used]


def entry_column(own_time: str) -> str | None:
    """Return the column that usually says when follow-up opens, beside this time column."""
    return _ENTRY.get(loose_key(own_time))


def check_other_rows(reading: Reading) -> None:
    """Raise `DataError` at a repeated header, a row of units or a row of totals."""
    study, table = reading.study, reading.table
    header = set(map(loose_key, table.header)) - {""}
    longest = 2 * max(map(len, table.header), default=0)

    def is_name(cell: Cell) -> bool:
        return (
            isinstance(cell, str)
            and len(cell) <= longest
            and not cell[-1:].isdigit()
            and loose_key(cell) in header
        )

    named = np.zeros(len(table.rows), dtype=int)
    for cells in table.columns.values():
        named += marked(cells.distinct, is_name)[cells.codes]
    if (again := (named >= 2) & (2 * named >= len(table.columns))).any():
        raise DataError(
            f"The header is repeated in {counted(again.sum())} (such as row "
            f"{table.rows[again][0]}), as when exports are joined. Check that each part has its "
            "columns in the same order, and delete the repeats."
        )
    if not all(map(reading.has, (study.treatment, study.time_column, study.event_column))):
        return
    arm = reading.column(study.treatment)
    for number, row in table.last_rows:
        first = next((text for text in map(spelling, row) if text), "")
        # An operation may be called "Total" too, but then the row has an arm.
        if _TOTALS.fullmatch(first) and any(
            _is_alone(arm, at) for at in arm.codes[arm.rows == number]
        ):
            raise DataError(f"Row {number} ({first[:40]!r}) is a row of totals. Delete it.")
    if len(table.rows) > 1 and _starts_with_units(reading):
        raise DataError(
            f"Row {table.rows[0]}, below the header, holds units or labels and no participant. "
            "Delete it."
        )


def _is_alone(column: Column, cell: int) -> bool:
    """Return whether a cell is empty, or holds a code that no other row has."""
    return bool(column.absent[cell] or (column.codes == cell).sum() == 1)


def _starts_with_units(reading: Reading) -> bool:
    """Return whether the first row has words for its time, and codes that no other row has."""
    study = reading.study
    time, *coded = map(reading.column, (study.time_column, study.event_column, study.treatment))
    first, second = (
        Column("", "", [time.values[at]], np.zeros(1, dtype=int), time.rows[:1])
        for at in time.codes[:2]
    )
    is_time = [holds_numbers(c) or bool(possible_dates(c.texts[0])) for c in (first, second)]
    alone = [_is_alone(column, column.codes[0]) for column in coded]
    return bool(first.words[0] and is_time == [False, True] and all(alone))


def check_subjects(reading: Reading, *, from_file: bool) -> None:
    """Raise `DataError` if a subject appears twice within a site."""
    study = reading.study
    if study.subject is False:
        return
    names = study.subject_columns or [*filter(reading.has, identifier_columns(study))][:1]
    columns = [reading.column(name) for name in names]
    identified, folded = np.full(len(reading.rows), bool(columns)), [*map(_folded, columns)]
    for column, cells in zip(columns, folded, strict=True):
        identified &= ~column.absent[column.codes]
        if "none" in cells.distinct:
            identified &= cells.codes != cells.distinct.index("none")
    if identified.any():
        _check_repeats(reading, columns, [cells.codes for cells in folded], identified)
        reading.note(
            ~identified,
            lambda ours: (
                f"Column {columns[-1].name!r} gives no identifier in {counted(ours.sum())}, so "
                "those were not checked for repeats."
            ),
        )
    elif from_file or columns:
        reading.note_file(
            "No subject identifier was found, so repeated subjects would go unnoticed. Name the "
            f"column as `subject` in {_settings(reading)}, or set subject = false."
        )
    _check_intervals(reading, identified=bool(identified.any()))


def _settings(reading: Reading) -> str:
    return either(reading, site="the mapping", study="the study")


def _folded(column: Column) -> Cells:
    """Return the column's texts, whatever their letter case."""
    merged = Cells.of(map(str.casefold, column.texts))
    return Cells(merged.codes[column.codes], merged.distinct)


def _check_repeats(
    reading: Reading, columns: Sequence[Column], keys: Sequence[Array], identified: Array
) -> None:
    parts = [reading.site, *keys]
    if reading.study.regions and reading.has(reading.study.site):
        parts.append(_folded(site_column(reading)).codes)  # numbering may restart in each
    if not (
        again := pd.DataFrame(np.column_stack(parts)).duplicated().to_numpy() & identified
    ).any():
        return
    repeats = (
        f"Column {' with '.join(repr(column.name) for column in columns)} has "
        f"{counted(again.sum())} (such as row {reading.rows[again][0]}) repeating a subject."
    )
    is_redcap = set(map(loose_key, _REDCAP)) & set(map(loose_key, reading.table.header))
    if is_redcap or columns[0].role == "record_id":
        raise DataError(
            f"{repeats} REDCap's longitudinal export has a row for each event or repeated form. "
            "Reshape it to one row for each participant."
        )
    raise DataError(
        f"{repeats} Export one row for each participant (visits and start-stop rows are not "
        f"read){either(reading, site='', study=', or choose one `parameter`')}. If numbering "
        f"restarts, list the columns of the key as `subject` in {_settings(reading)}; subject = "
        "false turns this check off."
    )


def _check_intervals(reading: Reading, *, identified: bool) -> None:
    """Look for rows whose follow-up does not open at time 0.

    Follow-up that opens after time 0 is a later piece of a subject's, or a late entry.
    """
    name = entry_column(reading.mapping.own_name(reading.study.time or ""))
    if name is None or not reading.has(name) or name in reading.study.columns:
        return
    column = reading.column(name)
    late = (column.numbers > 0)[column.codes]
    if late.any() and not identified:
        raise DataError(
            f"{column.describe(late)} starting after time 0, so these look like start-stop rows. "
            "Export one row for each participant, followed from randomisation. If that is what "
            f"they are, name the identifier as `subject` in {_settings(reading)}, or set "
            "subject = false."
        )
    reading.note(
        late,
        lambda ours: (
            f"{column.describe(ours)} starting after time 0. Late entry is not allowed for: "
            "every row counts as followed from 0."
        ),
    )
