"""One column's distinct cells, as numbers or as labels."""

import re
from collections.abc import Collection, Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from study_protocol.base.errors import DataError, counted
from study_protocol.base.labels import label_key, spelling
from study_protocol.base.records import Array

# Missing in a column of numbers, dates, events or arms. As a site or category they are names.
NOT_AVAILABLE = frozenset({"na", "n/a", "#n/a", "nan", "nat", "<na>", "null", "."})
_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)", re.I)
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]*,[0-9]+(e[+-]?[0-9]+)?", re.I)
_ASCII_DIGITS = str.maketrans("０１２３４５６７８９．−", "0123456789.-")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


class Column:
    """`codes` gives each row's index among the distinct `cells`. The last cell is the empty one."""

    def __init__(
        self,
        name: str,
        series: "pd.Series[Any]",
        *,
        missing: Collection[str] = (),
        recoding: Mapping[str, str] | None = None,
        value_labels: Mapping[Any, str] | None = None,
        semicolons: bool = False,
    ) -> None:
        if series.dtype.kind == "m":
            series = pd.to_timedelta(series).dt.total_seconds() / 86400
        try:
            codes, distinct = pd.factorize(series)
        except TypeError:
            raise DataError(f"Column {name!r} holds lists; give one value for each row.") from None
        self.name, self.rows = name, series.index.to_numpy()
        self.codes: Array = np.where(codes < 0, len(distinct), codes)
        self.cells: list[Any] = [*distinct.tolist(), ""]
        self._semicolons = semicolons
        self._labels = {label_key(code): text for code, text in (value_labels or {}).items()}
        self._plain = series.dtype.kind in "iuf" and not (recoding or missing or self._labels)
        self._recoding, self._missing = recoding or {}, set(map(label_key, missing))

    def use_labels(self, declared: Collection[str] | None = None) -> None:
        """Read a Stata or SPSS column by its value labels, as its CSV export would show it.

        The codes stay if some have no label, or if the `declared` values name none of the labels.
        """
        labels = [self._labels.get(label_key(cell)) for cell in self.cells[:-1] if self._labels]
        if not labels or None in labels:
            return
        keys = {self._recoded(label) for label in labels}
        if declared is None or set(map(label_key, keys)) & set(map(label_key, declared)):
            self.cells = [*labels, ""]

    def labelled(self) -> Array:
        """Which cells carry a value label that was not used."""
        if not self._labels:
            return np.zeros(len(self.cells), dtype=bool)
        return np.array([key in self._labels for key in self.keys])

    def _recoded(self, cell: object) -> str:
        text = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
        text = spelling(text)
        if self._recoding or self._missing:
            text = self._recoding.get(label_key(text), text)
            if {label_key(text), label_key(self._labels.get(label_key(text), ""))} & self._missing:
                return ""
        return text

    @cached_property
    def texts(self) -> list[str]:
        """Each cell after the site's recoding, with a decimal point; "" where missing."""
        texts = [self._recoded(cell) for cell in self.cells]
        commas = [text for text in texts if "," in text and _DECIMAL_COMMA.fullmatch(text)]
        points = [text for text in texts if "." in text and _NUMBER.fullmatch(text)]
        whole = any(text.isdecimal() for text in texts)
        doubtful = points if self._semicolons and whole else [] if self._semicolons else commas
        if (commas and points) or (doubtful and all(map(_THOUSANDS.fullmatch, doubtful))):
            unclear = set(doubtful or commas)
            where = self.describe(np.array([text in unclear for text in texts]))
            raise DataError(
                f"{where} that could use either a decimal mark or a thousands separator. Export "
                "the column with one decimal mark and no thousands separators."
            )
        decimals = set(commas)
        return [text.replace(",", ".") if text in decimals else text for text in texts]

    @cached_property
    def keys(self) -> list[str]:
        return [label_key(text) for text in self.texts]

    @cached_property
    def numbers(self) -> Array:
        """Each cell as a number, or NaN."""
        if self._plain:
            return np.array([*self.cells[:-1], np.nan], dtype=float)
        return np.array([_number(c, text) for c, text in zip(self.cells, self.texts, strict=True)])

    @cached_property
    def words(self) -> Array:
        """Which cells are neither a number nor missing."""
        words = np.zeros(len(self.cells), dtype=bool)
        for index in np.flatnonzero(np.isnan(self.numbers[:-1])):
            words[index] = self.texts[index].casefold() not in NOT_AVAILABLE | {"", "none"}
        return words

    def among(self, values: Collection[str]) -> Array:
        """Which cells are one of `values`."""
        keys = set(map(label_key, values))
        return np.array([key in keys for key in self.keys])

    def describe(self, cells: Array) -> str:
        """The marked cells, as in: Column 'AGE' has 2 rows (such as '<5' in row 17)."""
        rows = np.flatnonzero(cells[self.codes])
        example = f"{spelling(self.cells[self.codes[rows[0]]])[:40]!r} in row {self.rows[rows[0]]}"
        return f"Column {self.name!r} has {counted(len(rows))} (such as {example})"

    def listing(self, cells: Array | None = None) -> str:
        """The commonest values among the marked cells, with their counts."""
        chosen = self.codes if cells is None else self.codes[cells[self.codes]]
        counts = pd.Series(np.array(self.texts, dtype=object)[chosen]).value_counts()
        shown = [f"{text!s:.40} ({count:,})" for text, count in counts.head(8).items() if text]
        return ", ".join(map(_printable, shown)) + (", ..." if len(counts) > 8 else "") or "nothing"


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else "?" for char in text)


def _number(cell: object, text: str) -> float:
    text = text.translate(_ASCII_DIGITS)
    if not _NUMBER.fullmatch(text):
        return np.nan
    unchanged = isinstance(cell, Real) and spelling(cell) == text
    return float(cell) if unchanged and isinstance(cell, float) else float(text)
