"""The cells that a study needs from a file, before any is interpreted."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np

from site_app.reading.cells import Cell, Cells, indices, marked, new_index
from site_app.reading.choices import Choices
from study_protocol.base.errors import DataError, suggest
from study_protocol.base.labels import label_key, spelling
from study_protocol.base.limits import MAX_FILE_BYTES, MAX_ROWS
from study_protocol.base.records import Array

HEADER_SEARCH = 50  # rows in which to look for the header, below any titles
_CHUNK = 5_000
_SEPARATORS = re.compile(r"[\s_.()\u200b-]")
Row = tuple[int, Sequence[Any]]  # with its number in the file


@dataclass(frozen=True)
class Request:
    """The `wanted` columns, and `words` from the study, which help to tell a text encoding.

    Of several sheets, or of those it is `among`, the one with the `essential` columns is meant.
    """

    wanted: Sequence[str]
    words: Sequence[str]
    choices: Choices
    essential: Sequence[str] = ()
    among: Sequence[str] | None = None
    subject_level: bool = False


@dataclass(frozen=True, repr=False)
class Joined:
    """The `columns` that came from a subject-level `table`, and each row's number in that."""

    title: str
    table: "Table"
    columns: Sequence[str]
    rows: Array


@dataclass(repr=False)
class Table:
    """The wanted `columns` that exist, and the file's number for each of their `rows`.

    `size` also counts the rows that are empty in those columns or could not be split into cells.
    """

    columns: dict[str, Cells]
    rows: Array
    header: list[str]
    size: int
    last_rows: Sequence[Row] = ()
    delimiter: str | None = None
    from_1904: bool = False  # a workbook's dates count from then
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    other_sheets: Sequence[str] = ()
    joined: Joined | None = None
    not_joined: str = ""  # why not, if another sheet has the site column

    def origin(self, column: str) -> "Table":
        """Return the table that a column was read from. Two files need not be written alike."""
        return self.joined.table if self.joined and column in self.joined.columns else self


def check_rows(count: int) -> None:
    """Raise `DataError` if there are more rows than veilsurv accepts."""
    if count > MAX_ROWS:
        raise DataError(
            f"There are over {MAX_ROWS:,} rows, the limit. Export one row for each participant, "
            "and one file for each site."
        )


def check_size(size: int) -> None:
    """Raise `DataError` if a file holds more bytes than veilsurv accepts."""
    if size > MAX_FILE_BYTES:
        raise DataError(
            "The file holds over 2 GiB, the limit, packed or not. Export only the study's columns."
        )


def loose_key(name: object) -> str:
    """Return a key under which `Start Date`, `start_date` and R's `Start.Date` are one name."""
    return _SEPARATORS.sub("", label_key(name))


def locate(header: Sequence[object], wanted: Iterable[str]) -> dict[str, int]:
    """Find the position of each wanted column that exists. The closest spelling wins."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for index, name in enumerate(header):
        exact.setdefault(label_key(name), []).append(index)
        loose.setdefault(loose_key(name), []).append(index)
    found, others = {}, []
    for name in wanted:
        matches = exact.get(label_key(name), [])
        if (count := len(matches)) > 1:
            matches = [index for index in matches if spelling(header[index]) == name]
            if len(matches) != 1:
                raise DataError(f"{count} columns are called {name!r}. Rename all but one.")
        if matches:
            found[name] = matches[0]
        else:
            others.append(name)
    for name in others:
        matches = loose.get(loose_key(name), [])
        if loose_key(name) and len(matches) == 1 and matches[0] not in found.values():
            found[name] = matches[0]
    return found


def header_score(row: Sequence[object], wanted: Iterable[str]) -> tuple[int, int]:
    """Score how much a row looks like the header: wanted names in it, then other words."""
    cells = set(map(loose_key, row)) - {""}
    return len(cells & set(map(loose_key, wanted))), sum(any(map(str.isalpha, c)) for c in cells)


def is_adsl(name: str) -> bool:
    """Return whether a sheet or file is named as CDISC's subject-level table."""
    return "adsl" in name.casefold()


def choose_sheet(
    names: Sequence[str], noun: str, header: Callable[[str], Sequence[object]], request: Request
) -> str:
    """Choose the mapping's sheet or data set, or else the one with the most of the study's columns.

    The essential ones count first, as a subject-level sheet may well have more of the others.
    """
    names = request.among or names

    def score(name: str) -> tuple[int, bool, int]:
        essential, wanted = (
            header_score(header(name), columns)[0]
            for columns in (request.essential, request.wanted)
        )
        # Other ADaM tables repeat the subject-level columns, on many rows for each subject.
        return essential, request.subject_level and is_adsl(name), wanted

    def infer() -> str:
        scores = {name: score(name) for name in names}
        best, *rivals = [name for name in names if scores[name] == max(scores.values())]
        if rivals and scores[best][0 if request.among else 2]:
            key = "subjects.sheet" if request.subject_level else "sheet"
            raise DataError(
                f"{len(rivals) + 1} {noun}s have the study's columns ({best!r}, {rivals[0]!r}). "
                f"Keep one, or name it as `{key}` in the site's mapping."
            )
        return best

    chosen = request.choices.of_file("sheet", infer)
    for same in (str, spelling, label_key):
        if found := [name for name in names if same(name) == same(chosen)]:
            return found[0]
    raise DataError(f"No {noun} is called {chosen!r}.{suggest(chosen, names)}")


def is_blank(row: Sequence[object]) -> bool:
    """Return whether every cell of a row is empty or only spaces."""
    return all(cell is None or (isinstance(cell, str) and not cell.strip()) for cell in row)


def collect(
    header: Sequence[object],
    rows: Iterable[Row],
    wanted: Iterable[str],
    convert: Callable[[Any], Cell] | None = None,
) -> Table:
    """Build a table from numbered rows, keeping only the wanted columns' distinct
    cells in memory.
    """
    found, remaining = locate(header, wanted), iter(rows)
    index = {name: new_index() for name in found}
    codes = {name: [np.zeros(0, dtype=np.int32)] for name in found}
    numbers, last, count = [np.zeros(0, dtype=int)], deque[Row](maxlen=5), 0
    while chunk := list(islice(remaining, _CHUNK)):
        check_rows(count := count + len(chunk))
        last.extend(chunk[-5:])
        numbers.append(np.array([number for number, _ in chunk]))
        lines = [row for _, row in chunk]
        for name, at in found.items():
            cells = map(itemgetter(at), lines)
            codes[name].append(indices(index[name], map(convert, cells) if convert else cells))
    columns = {name: Cells(np.concatenate(codes[name]), list(index[name])) for name in found}
    names = [spelling(name) for name in header]
    return Table(columns, np.concatenate(numbers), names, count, tuple(last))


def from_columns(columns: Mapping[str, Cells], header: Sequence[object], size: int) -> Table:
    """Build a table without the rows that are empty in all of these columns."""
    filled = np.full(size, not columns)
    for cells in columns.values():
        filled |= ~marked(cells.distinct, lambda cell: cell == "")[cells.codes]
    kept = {name: Cells(cells.codes[filled], cells.distinct) for name, cells in columns.items()}
    return Table(kept, np.flatnonzero(filled) + 1, [spelling(name) for name in header], size)
