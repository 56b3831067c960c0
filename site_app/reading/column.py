"""One column's distinct cells, as numbers or as labels. Each is interpreted on its own."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property

import numpy as np

from site_app.reading.cells import Cell, Numbers, floats, marked, others
from site_app.reading.dates import DAY, possible_dates
from site_app.reading.mapping import Mark
from site_app.reading.numerals import number, pointed
from study_protocol.base.errors import counted
from study_protocol.base.labels import label_key, spelling
from study_protocol.base.records import Array

# Missing in a column of numbers, dates, events or arms. As a site or category they are names.
NOT_AVAILABLE = frozenset({"na", "n/a", "#n/a", "nan", "nat", "<na>", "null", "\\n", "."})


def code_key(value: object) -> str:
    """Return the form in which a code is compared, whatever its case or decimal mark."""
    return label_key(pointed(spelling(value)))


@dataclass(frozen=True, repr=False)
class Column:
    """One column of the table, with all that is needed to interpret its cells.

    `codes` gives each row's index among the distinct `cells`, and `rows` its number in the file.

    `name` is the site's name for the column and `role` the study's. `labels` are Stata's or SPSS's
    value labels, which stand in for the cells if `by_labels`. With a decimal `mark` the cells are
    measurements, which may have thousands separators.
    """

    name: str
    role: str
    cells: Sequence[Cell]
    codes: Array
    rows: Array
    missing_codes: Collection[str] = ()
    recoding: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    by_labels: bool = False
    mark: Mark | None = None
    table: str = ""  # what the subject-level table is called, if `rows` are its own

    @cached_property
    def values(self) -> Sequence[Cell]:
        """Each cell after its value label and the site's recoding, without surplus spaces."""
        values = self.cells
        if not isinstance(values, Numbers):
            values = [" ".join(c.split()) if isinstance(c, str) else c for c in values]
        if self.by_labels:
            values = [self.labels.get(code_key(value), value) for value in values]
        if self.recoding:
            values = [self.recoding.get(code_key(value), value) for value in values]
        return values

    @cached_property
    def _numbers(self) -> Array:
        numbers = floats(self.values)
        for at, value in others(self.values):
            numbers[at] = _number(value, self.mark)
        return numbers

    @cached_property
    def declared_missing(self) -> Array:
        """Which cells are one of the `missing_codes`, whatever their type and spelling."""
        missing = np.zeros(len(self.cells), dtype=bool)
        if not self.missing_codes:
            return missing
        codes = np.array(
            [number(c, mark) for c in self.missing_codes for mark in (None, self.mark)]
        )
        missing |= np.isin(self._numbers, codes)
        with np.errstate(over="ignore"):  # -99.9 is another number in single precision
            inexact = codes[(codes != codes.round()) | (np.abs(codes) > 2**24)].astype(np.float32)
            missing |= np.isin(self._numbers.astype(np.float32), inexact[np.isfinite(inexact)])
        keys = set(map(code_key, self.missing_codes))
        dates = {date for code in self.missing_codes for date in possible_dates(code)}
        for at in (
            range(len(missing)) if dates else np.flatnonzero(np.isnan(self._numbers)).tolist()
        ):
            text = spelling(self.values[at])
            missing[at] |= code_key(text) in keys or bool(dates and dates & possible_dates(text))
        for at, key in enumerate(map(code_key, self.cells) if self.labels else ()):
            if key in self.labels:
                missing[at] |= key in keys or code_key(self.labels[key]) in keys
        return missing

    @cached_property
    def texts(self) -> list[str]:
        """Each cell as text, with a decimal point; "" where empty or declared missing."""
        pairs = zip(self.values, self.declared_missing.tolist(), strict=True)
        return ["" if missing else pointed(spelling(value)) for value, missing in pairs]

    @cached_property
    def keys(self) -> list[str]:
        """Each cell in the form in which codes are compared."""
        return [label_key(text) for text in self.texts]

    @cached_property
    def numbers(self) -> Array:
        """Each cell as a number, or NaN. A duration is in days."""
        return np.where(self.declared_missing, np.nan, self._numbers) + 0.0  # no -0.0

    @cached_property
    def absent(self) -> Array:
        """Which cells are empty, declared missing, or a usual word for missing."""
        unsaid = marked(
            self.values, lambda cell: cell == "" or str(cell).casefold() in NOT_AVAILABLE
        )
        return self.declared_missing | unsaid

    @cached_property
    def words(self) -> Array:
        """Which cells are neither a number nor absent."""
        return np.isnan(self._numbers) & ~self.absent

    def among(self, values: Collection[str]) -> Array:
        """Mark the cells that are one of `values`.

        "" is the empty cell, not one declared missing.
        """
        keys = set(map(code_key, values))
        return np.array([key in keys for key in self.keys], dtype=bool) & ~self.declared_missing

    def labelled(self) -> Array:
        """Mark the cells that have a value label."""
        if not self.labels:
            return np.zeros(len(self.cells), dtype=bool)
        return np.array([code_key(cell) in self.labels for cell in self.cells], dtype=bool)

    def describe(self, rows: Array) -> str:
        """Describe the marked rows, as in: Column 'AGE' has 2 rows (such as '<5' in row 17)."""
        first = int(np.argmax(rows))
        example = f"{spelling(self.cells[self.codes[first]])[:40]!r} in row {self.rows[first]}"
        example += f" of {self.table}" if self.table else ""
        return f"Column {self.name!r} has {counted(int(rows.sum()))} (such as {example})"

    def counts(self, rows: Array | None = None) -> Counter[str]:
        """Count how many of the marked rows have each text."""
        totals = np.bincount(self.codes if rows is None else self.codes[rows])
        counts = Counter[str]()
        for at in np.flatnonzero(totals).tolist():
            counts[self.texts[at]] += int(totals[at])
        return counts

    def spellings(self) -> dict[str, str]:
        """Return each code's commonest spelling, by the form in which codes are compared."""
        rarest_first = sorted(self.counts().items(), key=lambda pair: (pair[1], pair[0]))
        return {label_key(text): text for text, _ in rarest_first}

    def listing(self, rows: Array | None = None) -> str:
        """List the commonest values in the marked rows, with their counts."""
        counts = self.counts(rows)
        shown = [f"{text:.40} ({count:,})" for text, count in counts.most_common(8) if text]
        more = ", ..." if len(counts) > 8 else ""
        return ", ".join(map(_printable, shown)) + more or "nothing"


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else "?" for char in text)


def _number(value: str | timedelta, mark: Mark | None) -> float:
    if isinstance(value, timedelta):
        return value.total_seconds() / DAY
    return number(value, mark)
