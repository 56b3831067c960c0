"""Follow-up times, from a column of them or from a start and an end date."""

from dataclasses import dataclass
from datetime import date
from functools import cache
from typing import Self

import numpy as np

from site_app.reading.advice import either, missing_codes
from site_app.reading.column import Column
from site_app.reading.dates import DAY, ORDERS, Moment, moment, possible_dates, serial_moment
from site_app.reading.measurements import read_numbers
from site_app.reading.reading import Reading
from site_app.reading.time_units import dates_in_unit, times_in_unit
from study_protocol.base.errors import DataError
from study_protocol.base.labels import spelling
from study_protocol.base.records import Array

_YEARS = range(1905, 2060)  # fixed, so that today's date never decides whether a row is read
_ZEROS = (date(1960, 1, 1), date(1970, 1, 1))  # what SAS, Stata, R and Unix make of 0
_FAR_AHEAD = 3653  # days
_HOUR = 3600


def read_follow_up(reading: Reading) -> Array:
    """Read each row's time in the study's unit. It is NaN where missing or rejected."""
    study = reading.study
    if study.time is None:
        return dates_in_unit(reading, _days_between(reading, str(study.start), str(study.end)))
    column = reading.column(study.time)
    if holds_dates(column):
        reading.doubt(
            f"Column {column.name!r} holds dates in {len(column.codes):,} rows, not durations. "
            "Give two date columns as `start` and `end` "
            + either(reading, site="in the mapping.", study="instead of `time`.")
        )
        if not reading.choices.blind:
            return np.zeros(len(column.codes))
    column, times = read_numbers(reading, column)
    reading.reject_rows(
        column,
        times < 0,
        "with a negative time. Correct them, or list a code for missing under "
        f"{missing_codes(reading, column.role)}.",
    )
    return times_in_unit(reading, column, times)


def holds_dates(column: Column) -> bool:
    """Return whether the column's first filled cells can all be read as dates."""
    sample = [spelling(column.cells[at]) for at in np.flatnonzero(~column.absent)[:50]]
    return bool(sample) and all(map(possible_dates, sample))


@dataclass(frozen=True)
class _Dates:
    """A column's distinct cells as moments, None where they are not."""

    column: Column
    moments: list[Moment | None]

    @classmethod
    def of(cls, column: Column, order: str, from_1904: bool) -> Self:
        moments = [
            moment(text, order) or serial_moment(number, from_1904=from_1904)
            for text, number in zip(column.texts, column.numbers.tolist(), strict=True)
        ]
        return cls(column, moments)

    def each(self, field: str) -> Array:
        """Return a field of each cell's moment, as numbers."""
        return np.array([getattr(found, field, None) for found in self.moments], dtype=float)

    @property
    def unread(self) -> Array:
        return np.array([not found for found in self.moments], dtype=bool) & ~self.column.absent

    def dates(self) -> list[date | None]:
        return [found.local.date() if found else None for found in self.moments]


def _days_between(reading: Reading, first: str, last: str) -> Array:
    columns = reading.column(first), reading.column(last)

    @cache
    def read(order: str) -> list[_Dates]:
        return [_Dates.of(c, order, reading.table.origin(c.name).from_1904) for c in columns]

    def infer() -> str:
        where = either(reading, site=" in the mapping", study="")
        if reading.study.date_order:
            return reading.study.date_order
        return _find_order({order: read(order) for order in ORDERS}, where)

    start, end = read(reading.choices.of_file("date_order", infer))
    for dates in (start, end):
        _check_dates(reading, dates)
    begins, ends = (dates.each("seconds")[dates.column.codes] for dates in (start, end))
    zone, end_zone = (dates.each("offset")[dates.column.codes] for dates in (start, end))
    # The same time of day is a whole number of days later, whatever summer time did in between.
    zoned = ~np.isnan(zone - end_zone) & ((ends - begins) % DAY != 0)
    exact = (ends - np.where(zoned, end_zone, 0)) / DAY - (begins - np.where(zoned, zone, 0)) / DAY
    calendar = ends // DAY - begins // DAY
    clock = reading.choices.of_file("clock", lambda: _find_clock(ends, exact))
    undated = (end.each("has_clock")[end.column.codes] == 0) | ((ends % DAY == 0) & (calendar == 0))
    days = {
        "exact": np.where(undated, calendar, exact),
        "calendar": calendar,
        "nearest": exact.round(),
    }[clock]
    backwards = (days < 0) & ~reading.rejected
    reading.reject_rows(
        end.column, backwards, f"ending before {start.column.name!r}. Correct the dates."
    )
    return days + 0.0


def _find_order(readings: dict[str, list[_Dates]], where: str) -> str:
    if not any(
        np.nansum(dates.each("needs_order")) for both in readings.values() for dates in both
    ):
        return "ymd"
    unread = {order: sum(d.unread.sum() for d in both) for order, both in readings.items()}
    if not any(unread.values()):
        for one, other in zip(*readings.values(), strict=True):
            differing = np.abs(one.each("seconds") - other.each("seconds")) > 0
            if differing.any():
                raise DataError(
                    f"{one.column.describe(differing[one.column.codes])} that could be day first "
                    f'or month first. Set date_order = "dmy" or "mdy"{where}, or write dates as '
                    "YYYY-MM-DD."
                )
    return min(unread, key=unread.__getitem__)


def _find_clock(ends: Array, exact: Array) -> str:
    """Decide how the times of day count in a difference of dates.

    Ends that are all at midnight are dates. Local dates that were stored in UTC lie whole days
    apart, give or take the hour of summer time.
    """
    known = ~np.isnan(exact)
    if (ends[known] % DAY == 0).all():
        return "calendar"
    off = (np.abs(exact - exact.round()) * DAY).round()[known]
    shifted = np.isin(off, (0, _HOUR)).all() and (off == 0).any() and (off == _HOUR).any()
    return "nearest" if shifted and exact[known].max() > 30 else "exact"


def _check_dates(reading: Reading, dates: _Dates) -> None:
    column, days = dates.column, dates.dates()
    place = missing_codes(reading, column.role)
    reading.reject(
        column,
        dates.unread,
        "that cannot be read as a date, or not in the same order of day and month as the rest. "
        "Write whole dates as YYYY-MM-DD"
        + either(
            reading, site=", or give a column of durations as `time` in the mapping.", study="."
        ),
    )
    reading.reject(
        column,
        np.array([day is not None and day.year not in _YEARS for day in days], dtype=bool),
        f"with a year before {_YEARS[0]} or after {_YEARS[-1]}, so a placeholder or a slip. Give "
        f"the real date, or list the placeholder under {place}.",
    )
    ahead = np.array([(day - date.today()).days if day else 0 for day in days], dtype=int)
    ahead[np.array([day is None or day.year not in _YEARS for day in days], dtype=bool)] = 0
    if (far := ahead > _FAR_AHEAD).any():
        reading.doubt(
            f"{column.describe(far[column.codes])} over ten years from now. Give the real date, "
            f"or list the placeholder under {place}."
        )
    reading.note_cells(column, (ahead > 1) & ~far, "in the future. Is that a planned date?")
    others = [day for day in days if day and day not in _ZEROS]
    if others and min(others).year > 1975:
        reading.note_cells(
            column,
            np.array([day in _ZEROS for day in days], dtype=bool),
            "with the date that software makes of a 0, years before the rest. If it stands for "
            f"missing, list it under {place}.",
        )
    with reading.doubting():
        _check_swapping(dates)


def _check_swapping(dates: _Dates) -> None:
    """Raise `DataError` if some dates seem to have their day and month swapped.

    A spreadsheet that expects the other order swaps what it can, and leaves the rest as text.
    """
    found = [(at, each) for at, each in enumerate(dates.moments) if each]
    left = [each.local.day for _, each in found if each.needs_order]
    taken = {at: each.local for at, each in found if not each.needs_order}
    swapped = [at for at, local in taken.items() if local.day != local.month]
    if left and swapped and min(left) > 12 >= max(local.day for local in taken.values()):
        column = dates.column
        raise DataError(
            f"{column.describe(np.isin(column.codes, swapped))} of date cells, none with a day "
            "above 12, among dates as text that all have one. A spreadsheet has probably swapped "
            "their days and months. Export the column again from its source, as YYYY-MM-DD."
        )
