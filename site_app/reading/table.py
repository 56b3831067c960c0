"""The cells that a study needs from a file, before any is interpreted."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import pandas as pd

from study_protocol.base.errors import DataError
from study_protocol.base.labels import label_key, spelling
from study_protocol.base.limits import MAX_ROWS

HEADER_SEARCH = 50  # rows in which to look for the header, below any titles
_CHUNK = 50_000


@dataclass(repr=False)
class Table:
    """`frame` has the wanted columns that exist, and the file's row numbers as its index."""

    frame: pd.DataFrame
    header: list[str]
    semicolons: bool = False
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise DataError(
            f"There are over {MAX_ROWS:,} rows, the limit. Export one row for each participant, "
            "and one file for each site."
        )


def locate(header: Sequence[object], wanted: Iterable[str]) -> dict[str, int]:
    """The position of each wanted column that exists, ignoring letter case and spaces."""
    positions: dict[str, list[int]] = {}
    for index, name in enumerate(header):
        if name is not None:
            positions.setdefault(label_key(name), []).append(index)
    found = {}
    for name in wanted:
        matches = positions.get(label_key(name), [])
        if len(matches) > 1 and len(matches := _exact(header, matches, name)) != 1:
            count = len(positions[label_key(name)])
            raise DataError(f"{count} columns are called {name!r}. Rename all but one.")
        if matches:
            found[name] = matches[0]
    return found


def _exact(header: Sequence[object], matches: list[int], name: str) -> list[int]:
    return [index for index in matches if spelling(header[index]) == name]


def header_score(row: Sequence[object], wanted: Iterable[str]) -> tuple[int, int]:
    """How much a row looks like the header: wanted names in it, then filled cells."""
    cells = {label_key(cell) for cell in row if cell is not None} - {""}
    return len(cells & set(map(label_key, wanted))), len(cells)


def is_blank(row: Sequence[object]) -> bool:
    return all(cell is None or (isinstance(cell, str) and not cell.strip()) for cell in row)


def collect(
    header: Sequence[object], rows: Iterable[tuple[int, Sequence[object]]], wanted: Iterable[str]
) -> Table:
    """A table from numbered rows, keeping only the wanted columns in memory."""
    found, remaining = locate(header, wanted), iter(rows)
    chunks, count = [pd.DataFrame(columns=list(found))], 0
    while chunk := list(islice(remaining, _CHUNK)):
        check_rows(count := count + len(chunk))
        cells = {name: [row[at] for _, row in chunk] for name, at in found.items()}
        chunks.append(pd.DataFrame(cells, index=[number for number, _ in chunk]))
    names = [spelling(name) for name in header if name is not None]
    return Table(pd.concat(chunks[1:] or chunks), names)
