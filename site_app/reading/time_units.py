"""The unit that follow-up is written in, and its conversion to the study's."""

from datetime import timedelta

import numpy as np

from site_app.reading.advice import either
from site_app.reading.cells import marked
from site_app.reading.column import Column
from site_app.reading.mapping import entry
from site_app.reading.reading import Reading
from study_protocol.base.errors import DataError
from study_protocol.base.labels import label_key
from study_protocol.base.records import Array
from study_protocol.plan.units import UNIT_NAMES, days_in, days_in_column_name, days_in_title

UNIT_COLUMN, TITLE_COLUMN = "AVALU", "PARAM"  # where CDISC gives the unit of AVAL


def dates_in_unit(reading: Reading, days: Array) -> Array:
    """Convert the days between two dates to the study's unit."""
    if reading.mapping.start and reading.study.time_unit is None:
        reading.note_file(
            "Follow-up from dates is in days, and the study has no `time_unit`. Check that "
            "`horizon` and every other site's times are in days too."
        )
    return _converted(reading, days, np.ones(len(days)), "Follow-up from dates")


def times_in_unit(reading: Reading, column: Column, times: Array) -> Array:
    """Convert the numbers of the time `column` to the study's unit.

    A row's unit comes from its own cells or else from the mapping, so that a private source reads
    it from that row alone. A unit that the whole file shares is settled in the mapping.
    """
    timed, study = ~np.isnan(times), reading.study
    if entry(reading.mapping.scale, column.role):  # which leads to the study's unit by itself
        if reading.mapping.time_unit:
            raise DataError(
                f"The mapping has both a `time_unit` and a `scale` for {column.role!r}. Keep one."
            )
        return times
    lengths, origin = _stated(reading, column, timed)
    stated = np.unique(lengths[timed & ~np.isnan(lengths)]).tolist()
    subject = f"Column {column.name!r}{origin}"
    if len(stated) > 1 and not (_converts(reading) and not np.isnan(lengths[timed]).any()):
        advice = either(
            reading,
            site="give a `time_unit` in the mapping, for the rows that state none",
            study="give every row's unit and set `time_unit` and convert_time = true in the study",
        )
        can_convert = reading.own is None or days_in(study.time_unit or "")
        reading.doubt(
            f"{subject} is in {' and '.join(UNIT_NAMES[days] for days in stated)}. Export every "
            f"time in one unit{f', or {advice}' if can_convert else ''}."
        )
        if not reading.choices.blind:
            return times
    if (given := days_in(reading.mapping.time_unit or "")) and stated and given not in stated:
        reading.note_file(
            f"{subject} is not in {UNIT_NAMES[given]}, so the mapping's `time_unit` does not count."
        )
    if len(stated) == 1 and reading.choices.settling:
        reading.choices.settle("time_unit", UNIT_NAMES[stated[0]])
        lengths = np.full(len(times), stated[0])
    if not stated and timed.any():
        _note_unstated(reading, column)
    if study.convert_time:
        lengths = np.nan_to_num(lengths, nan=days_in_column_name(column.name) or 1)
    return _converted(reading, times, np.where(timed, lengths, np.nan), subject)


def unchecked_unit(reading: Reading) -> str:
    """Return the file's unit, if the study names none that it could be held against."""
    if days_in(reading.study.time_unit or ""):
        return ""
    if reading.study.time is None:
        return "days" if reading.mapping.start else ""
    return UNIT_NAMES.get(days_in(reading.choices.known("time_unit") or "") or 0, "")


def _converts(reading: Reading) -> bool:
    """Return whether times are converted: the study asks for it, or the mapping speaks of them."""
    study, mapping = reading.study, reading.mapping
    asked = study.convert_time or mapping.time_unit or mapping.start
    return bool(asked and days_in(study.time_unit or ""))


def _stated(reading: Reading, column: Column, timed: Array) -> tuple[Array, str]:
    """Return the length in days of each row's unit, or NaN, and words for where it was found."""
    durations = marked(column.values, lambda value: isinstance(value, timedelta))[column.codes]
    lengths, origin = np.where(durations, 1.0, np.nan), ""
    is_aval = label_key(column.name) == "aval"

    def add(found: Array, where: str) -> None:
        nonlocal origin
        new = np.isnan(lengths) & ~np.isnan(found)
        lengths[new] = found[new]
        origin = origin or (f", according to {where}," if (new & timed).any() else "")

    if is_aval and reading.has(UNIT_COLUMN):
        units = reading.labelled(reading.column(UNIT_COLUMN))
        known = np.array([*map(days_in, units.texts)], dtype=float)
        _check_unknown(reading, units, (np.isnan(known) & ~units.absent)[units.codes] & timed)
        add(known[units.codes], repr(units.name))
    add(np.full(len(lengths), days_in(reading.mapping.time_unit or ""), float), "the mapping")
    if is_aval and reading.has(TITLE_COLUMN):
        titles = reading.labelled(reading.column(TITLE_COLUMN))
        known = np.array([*map(days_in_title, titles.texts)], dtype=float)
        add(known[titles.codes], repr(titles.name))
    return lengths, origin


def _check_unknown(reading: Reading, units: Column, rows: Array) -> None:
    """Reject or note the rows whose unit is not known.

    A word such as "cycles" cannot be converted, and is fine only as the study's own unit.
    """
    rows = rows & ~units.among([reading.study.time_unit or ""])[units.codes]
    fault = "with a unit that is not known."
    if _converts(reading):
        advice = f"Recode it under [codes.{UNIT_COLUMN}] in the mapping, so that it is converted."
        reading.reject_rows(units, rows, f"{fault} {advice}")
    else:
        reading.note(rows, lambda ours: f"{units.describe(ours)} {fault} Is it the study's?")


def _note_unstated(reading: Reading, column: Column) -> None:
    """Note which unit is assumed for a time column that states none.

    A column's name is weak evidence: it may well have been kept through a conversion.
    """
    named, unit = days_in_column_name(column.name), reading.study.time_unit
    if reading.study.convert_time:
        reading.note_file(
            f"Column {column.name!r} states no unit, so `convert_time` takes it to be in "
            f"{UNIT_NAMES[named or 1]}. If it is not, give its `time_unit` in the mapping."
        )
    elif named and days_in(unit or "") not in (None, named):
        reading.note_file(
            f"Column {column.name!r} is read in {unit}, whatever its name says. If it is in "
            f"{UNIT_NAMES[named]}, say {_conversion_key(reading, named)}."
        )


def _conversion_key(reading: Reading, days: float) -> str:
    """Name the setting that has times converted from the unit of this many `days`."""
    own = f'time_unit = "{UNIT_NAMES[days]}" in the mapping'
    return either(reading, site=own, study="convert_time = true in the study")


def _converted(reading: Reading, times: Array, lengths: Array, subject: str) -> Array:
    """Convert times to the study's unit, from units of these `lengths` in days.

    `lengths` is NaN where a row's unit is taken to be the study's.
    """
    study = reading.study
    wanted = days_in(study.time_unit or "")
    if _converts(reading) and wanted:
        lengths = np.nan_to_num(lengths, nan=wanted)
        return np.where(lengths == wanted, times, times * lengths / wanted)
    for days in np.unique(lengths[~np.isnan(lengths)]).tolist():
        said = f"{subject} is in {UNIT_NAMES[days]}"
        if wanted and days != wanted:
            other = f", or give `time_unit`, `horizon` and `times` in {UNIT_NAMES[days]}"
            reading.doubt(
                f"{said}, but `time_unit` is {study.time_unit!r}. Set "
                f"{_conversion_key(reading, days)}"
                f"{either(reading, site=', and the times are converted', study=other)}."
            )
        elif not wanted and study.time_unit:
            reading.note_file(f"{said}. Check that `time_unit` ({study.time_unit!r}) means that.")
        elif not wanted and days != 1:
            reading.note_file(
                f"{said}, and the study has no `time_unit`. Check that `horizon` and every other "
                "site's times are in that unit too."
            )
    return times
