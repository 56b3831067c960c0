"""A column's cells in one form, whatever the file's format. Each is converted on its own."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from itertools import count
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from site_app.on_demand import pd
from study_protocol.base.labels import spelling
from study_protocol.base.records import Array

Cell = str | float | timedelta  # a date is ISO text, and an empty cell is ""
_NOT_NUMBERS = str, timedelta
_EXACT = 1e15  # larger integers are kept as text, since a float could round them
_SAMPLE = 4096  # cells that show at once whether a column has many ties


def as_cell(value: object) -> Cell:
    """Convert a value of any type to a cell: text, a number or a duration. Missing becomes ""."""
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
        return float(value) if abs(int(value)) < _EXACT else str(value)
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


@dataclass(frozen=True, repr=False, eq=False)
class Numbers(Sequence[Cell]):
    """Cells that are all numbers or empty (NaN), in an array: a measurement can have millions."""

    array: Array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, at: Any) -> Any:
        return Numbers(self.array[at]) if isinstance(at, slice) else as_cell(self.array[at])

    def __iter__(self) -> Iterator[Cell]:
        return map(as_cell, self.array.tolist())


def floats(cells: Sequence[Cell]) -> Array:
    """Return the cells that are stored as numbers, and NaN for the others."""
    if isinstance(cells, Numbers):
        return cells.array.copy()
    return np.array([cell if isinstance(cell, float) else np.nan for cell in cells], dtype=float)


def others(cells: Sequence[Cell]) -> Iterator[tuple[int, str | timedelta]]:
    """Yield the cells that are not stored as numbers, each after its index."""
    if isinstance(cells, Numbers):
        return ((at, "") for at in np.flatnonzero(np.isnan(cells.array)).tolist())
    return ((at, cell) for at, cell in enumerate(cells) if isinstance(cell, _NOT_NUMBERS))


def marked(cells: Sequence[Cell], test: Callable[[str | timedelta], bool]) -> Array:
    """Mark the cells that are not stored as numbers, and that pass `test`."""
    passed = np.zeros(len(cells), dtype=bool)
    passed[[at for at, cell in others(cells) if test(cell)]] = True
    return passed


@dataclass(frozen=True, repr=False)
class Cells:
    """A column, stored as its `distinct` cells and each row's index among them in `codes`."""

    codes: Array
    distinct: Sequence[Any]

    @classmethod
    def of(cls, values: Iterable[Any]) -> Self:
        """Collect values of one type, or cells.

        Types must not mix, since Python holds True equal to 1.
        """
        index = new_index()
        return cls(indices(index, values), list(index))

    @classmethod
    def of_array(cls, codes: Array, values: Array) -> "Cells":
        """Do what `Cells(codes, values).converted()` does, but fast, for an array of numbers."""
        with np.errstate(all="ignore"):  # a signalling NaN
            numbers = np.add(values, 0.0, dtype=float)
        if values.dtype.kind != "f" and (np.abs(numbers) >= _EXACT).any():
            return cls(codes, values.tolist()).converted()
        if _all_differ(numbers[:_SAMPLE]) and _all_differ(numbers):  # a tenth of hashing's time
            return cls(codes.astype(np.int32), Numbers(numbers))
        merged, distinct = pd.factorize(numbers, use_na_sentinel=False)
        return cls(merged.astype(np.int32)[codes], Numbers(distinct))

    def converted(self, convert: Callable[[Any], Cell] = as_cell) -> "Cells":
        """Return the column with each distinct cell converted, and equal results merged."""
        merged = Cells.of(map(convert, self.distinct))
        return Cells(merged.codes[self.codes], merged.distinct)

    def take(self, rows: Array) -> "Cells":
        """Return the column with only these rows, and only the cells that they use."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.distinct)) > 0
        if used.all():
            return Cells(codes, self.distinct)
        codes = (np.cumsum(used, dtype=np.int32) - 1)[codes]
        if isinstance(self.distinct, Numbers):
            return Cells(codes, Numbers(self.distinct.array[used]))
        return Cells(codes, [self.distinct[at] for at in np.flatnonzero(used).tolist()])


def _all_differ(numbers: Array) -> bool:
    ordered = np.sort(numbers)  # NaN comes last
    return not ((ordered[:-1] == ordered[1:]) | np.isnan(ordered[:-1])).any()


def new_index() -> defaultdict[Any, int]:
    """Return a dictionary that numbers each new key as it is first looked up."""
    return defaultdict(count().__next__)


def indices(index: defaultdict[Any, int], values: Iterable[Any]) -> Array:
    """Return each value's number in `index`, which grows by the values that it has not seen."""
    return np.fromiter(map(index.__getitem__, values), dtype=np.int32)
