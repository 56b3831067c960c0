"""A column's cells in one form, whatever the file's format. Each is converted on its own."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from itertools import count
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd

from study_protocol.base.labels import spelling
from study_protocol.base.records import Array

Cell = str | float | timedelta  # a date is ISO text, and an empty cell is ""


def as_cell(value: object) -> Cell:
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return "" if math.isnan(value) else float(value) + 0.0  # turns -0.0 into 0.0
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, bool | np.bool_):
        return spelling(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return as_cell(pd.Series([value]).iloc[0])
    if isinstance(value, Integral):
        return float(value) if abs(int(value)) < 1e15 else str(value)
    if isinstance(value, Decimal):
        return as_cell(float(value)) if value.adjusted() < 15 else str(value)
    if isinstance(value, Real):
        return as_cell(float(value))
    if isinstance(value, datetime):
        return value.isoformat(" ")
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, timedelta):
        return value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@dataclass(frozen=True, repr=False)
class Cells:
    """`codes` gives each row's index among the `distinct` cells."""

    codes: Array
    distinct: list[Any]

    @classmethod
    def of(cls, values: Iterable[Any]) -> Self:
        """From values of one type, or from cells: Python holds True and 1 to be the same."""
        index = new_index()
        return cls(indices(index, values), list(index))

    def converted(self, convert: Callable[[Any], Cell] = as_cell) -> "Cells":
        merged = Cells.of(map(convert, self.distinct))
        return Cells(merged.codes[self.codes], merged.distinct)

    def take(self, rows: Array) -> "Cells":
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.distinct)) > 0
        distinct = [self.distinct[at] for at in np.flatnonzero(used).tolist()]
        return Cells((np.cumsum(used) - 1)[codes], distinct)


def new_index() -> defaultdict[Any, int]:
    return defaultdict(count().__next__)


def indices(index: defaultdict[Any, int], values: Iterable[Any]) -> Array:
    """Each value's number in `index`, which grows by the values that it has not seen."""
    return np.fromiter(map(index.__getitem__, values), dtype=np.int32)
