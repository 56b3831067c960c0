"""Follow-up from a start and an end date. The order of day and month is never guessed."""

import re
from datetime import UTC, datetime

import numpy as np

from site_app.reading.column import NOT_AVAILABLE, Column
from study_protocol.base.errors import DataError, counted
from study_protocol.base.records import Array

_CLOCK = r"(?:[ T:](?P<clock>\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)?)(?P<zone>Z|[+-]\d{2}:?\d{2})?)?"
_FORMS = [
    re.compile(form + _CLOCK, re.ASCII)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d{1,2})[-/.](?P<day>\d{1,2})",
        r"(?P<year>(?:19|20)\d{2})(?P<month>\d{2})(?P<day>\d{2})",
        r"(?P<day>\d{1,2})[- /]?(?P<month>[A-Za-z]{3,9})[- /]?(?P<year>\d{4})",
        r"(?P<month>[A-Za-z]{3,9}) (?P<day>\d{1,2}),? (?P<year>\d{4})",
        r"(?P<first>\d{1,2})[-/.](?P<second>\d{1,2})[-/.](?P<year>\d{4})",
    )
]
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
ORDERS = ("dmy", "mdy")


def day_number(text: str, order: str) -> float:
    """Days since 1970, or NaN if `text` is not a whole date with a four-digit year."""
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None:
        return np.nan
    parts = match.groupdict()
    if "first" in parts:
        names = ("day", "month") if order == "dmy" else ("month", "day")
        parts.update(zip(names, (parts["first"], parts["second"]), strict=True))
    try:
        month = parts["month"]
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
        hour, _, rest = (parts["clock"] or "0:00").partition(":")
        stamp = f"{parts['year']}-{number:02}-{parts['day']:0>2}T{hour:0>2}:{rest}"
        moment = datetime.fromisoformat(stamp + (parts["zone"] or ""))
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86400
    except (ValueError, OverflowError):
        return np.nan


def days_between(start: Column, end: Column, order: str | None) -> Array:
    """End minus start for each row, in days; NaN where either is missing."""
    columns = (start, end)
    readings = {
        candidate: [np.array([day_number(t, candidate) for t in c.texts]) for c in columns]
        for candidate in ([order] if order else ORDERS)
    }
    days = min(readings.values(), key=lambda both: sum(np.isnan(part).sum() for part in both))
    problems = []
    for column, values in zip(columns, days, strict=True):
        unread = np.isnan(values) & ~column.among(NOT_AVAILABLE | {""})
        if unread.any():
            problems.append(
                f"{column.describe(unread)} that cannot be read as a date, or not in the same "
                "order of day and month as the rest. Write whole dates as YYYY-MM-DD."
            )
    if problems:
        raise DataError(*problems)
    for other in readings.values():
        if all((np.isnan(a) == np.isnan(b)).all() for a, b in zip(days, other, strict=True)):
            for column, ours, theirs in zip(columns, days, other, strict=True):
                if (differing := np.abs(ours - theirs) > 0).any():
                    raise DataError(
                        f"{column.describe(differing)} that could be day first or month first. "
                        'Set date_order = "dmy" or "mdy", or write dates as YYYY-MM-DD.'
                    )
    duration = days[1][end.codes] - days[0][start.codes]
    if (backwards := duration < 0).any():
        raise DataError(
            f"Column {end.name!r} has {counted(backwards.sum())} (such as row "
            f"{end.rows[backwards][0]}) ending before {start.name!r}. Correct the dates."
        )
    return duration
