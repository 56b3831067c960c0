"""Joining a subject-level table, such as CDISC's ADSL, to the time-to-event one."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from site_app.on_demand import pd
from site_app.reading.cells import Cells
from site_app.reading.choices import Choices
from site_app.reading.column import NOT_AVAILABLE, code_key
from site_app.reading.dates import possible_dates
from site_app.reading.files.opening import Data, open_table
from site_app.reading.mapping import FileLayout, SiteMapping, Subjects
from site_app.reading.numerals import number
from site_app.reading.structure import identifier_columns
from site_app.reading.table import Joined, Request, Table, is_adsl
from study_protocol.base.errors import DataError, counted
from study_protocol.base.labels import spelling
from study_protocol.base.records import Array
from study_protocol.plan.study import Study

_WHOLE_NUMBER = re.compile(r"0*([0-9]+)(\.0*)?")


def subject_file(data: Data, mapping: SiteMapping) -> Data | None:
    """Return the separate subject-level table that the mapping names.

    A path starts beside `data`.
    """
    file = mapping.subjects.file if mapping.subjects else None
    if not isinstance(file, str):
        return file
    folder = Path() if isinstance(data, pd.DataFrame) else Path(data).parent
    return folder / Path(file).expanduser()


def with_subjects(
    table: Table, data: Data, study: Study, request: Request, selecting: Sequence[str]
) -> Table:
    """Return `table` with the columns that only the subject-level table has, if there is such a
    table.

    It is the one that the mapping names, or else another sheet that has columns of the study, or
    columns `selecting` the rows of its further analyses.
    """
    mapping = request.choices.mapping
    named = [*study.columns, *selecting, *filter(None, [study.site])]
    used = [*dict.fromkeys(map(mapping.own_name, named))]
    lacking = [name for name in used if name not in table.columns]
    if mapping.subjects is None and (request.choices.blind or not (lacking and table.other_sheets)):
        return table
    try:
        return _joined(table, data, study, replace(request, essential=lacking), used)
    except DataError as error:
        meant = mapping.subjects or any(map(is_adsl, table.other_sheets))
        if meant or lacking != [mapping.own_name(study.site or "")]:
            raise
        # A site's own file needs no site column, and any sheet might have one.
        return replace(table, not_joined=f" {error.problems[0]}")


def _joined(table: Table, data: Data, study: Study, request: Request, used: Sequence[str]) -> Table:
    choices, mapping, lacking = request.choices, request.choices.mapping, request.essential
    given, file = mapping.subjects or Subjects(), subject_file(data, mapping)
    if file is None and not table.other_sheets:
        raise DataError(
            "The mapping's [subjects] names no `file`, and this file holds only one table. Give "
            "the subject-level file."
        )
    layout = Choices(SiteMapping(**_layout(given)), blind=choices.blind, settling=choices.settling)
    among = table.other_sheets if file is None else None
    asked = replace(request, choices=layout, among=among, subject_level=True)
    try:
        subjects = open_table(data if file is None else file, asked)
    except DataError as error:
        named = f" ({file})" if isinstance(file, Path) else ""
        raise DataError(*(f"The subject-level table{named}: {p}" for p in error.problems)) from None
    if mapping.subjects is None and not any(name in subjects.columns for name in lacking):
        return table
    settled = given.model_copy(update=_layout(layout.settled()))
    title = file.name if isinstance(file, Path) else "the subject-level table"
    title = f"the sheet {settled.sheet!r}" if file is None else title
    joined = _Join(table, subjects, title, blind=choices.blind).table(study, mapping, used)
    choices.settle("subjects", settled)
    return joined


def advice_on_subjects(data: Data) -> str:
    """Advise, for a missing column, how to give a subject-level file, and which one lies nearby."""
    if isinstance(data, pd.DataFrame):
        return ""
    beside = {path.name for path in Path(data).parent.glob("*.*")} - {Path(data).name}
    found = sorted(filter(is_adsl, beside))
    return f" If it is in {found[0]!r}, give that file as --subjects." if found else ""


def _layout(written: FileLayout) -> dict[str, object]:
    return {key: getattr(written, key) for key in FileLayout.model_fields}


class _Join:
    """The joining of a subject-level table to the time-to-event one.

    Each fault stops the reading, except at a private source, which drops the row.
    """

    def __init__(self, events: Table, subjects: Table, title: str, *, blind: bool) -> None:
        self._events, self._subjects, self._title, self._blind = events, subjects, title, blind
        self._faults: list[str] = []
        self._kept = np.ones(len(events.rows), dtype=bool)

    def table(self, study: Study, mapping: SiteMapping, used: Sequence[str]) -> Table:
        events, subjects = self._events, self._subjects
        key = self._key(study, mapping)
        partner = self._partners(key)
        if not self._blind:
            self._check_sharing(key, mapping.own_name(study.site or ""), partner)
        for name in used:
            if name in events.columns and name in subjects.columns and name not in key:
                self._compare(name, partner)
        if self._faults and not self._blind:
            raise DataError(*self._faults)
        kept, partner = np.flatnonzero(self._kept), partner[self._kept]
        added = [name for name in subjects.columns if name not in events.columns]
        columns = {name: cells.take(kept) for name, cells in events.columns.items()}
        columns |= {name: subjects.columns[name].take(partner) for name in added}
        labels = {n: subjects.value_labels[n] for n in added if n in subjects.value_labels}
        return replace(
            events,
            columns=columns,
            rows=events.rows[kept],
            header=[*dict.fromkeys([*events.header, *subjects.header])],
            value_labels=events.value_labels | labels,
            joined=Joined(self._title, subjects, added, subjects.rows[partner]),
            notes=[*events.notes, *self._notes(key, [n for n in added if n in used], partner)],
        )

    def _notes(self, key: Sequence[str], added: Sequence[str], partner: Array) -> list[str]:
        notes = [f"Joined {self._title} by {_quoted(key)}, for {_quoted(added) or 'no column'}."]
        if unused := len(self._subjects.rows) - len(np.unique(partner)):
            notes.append(
                f"Left out {counted(unused)} of {self._title} with no time-to-event row. That is "
                "right for people who were never randomised."
            )
        notes += [f"In {self._title}: {note}" for note in self._subjects.notes]
        return [*notes, *(f"{fault} They were dropped." for fault in self._faults)]

    def _key(self, study: Study, mapping: SiteMapping) -> list[str]:
        """Return the study's `subject`, or else the surest usual identifier that both
        tables have.
        """
        names = [*map(mapping.own_name, identifier_columns(study))]
        shared = [n for n in names if n in self._events.columns and n in self._subjects.columns]
        if study.subject_columns and shared != names:
            lacking = [name for name in names if name not in shared]
            raise DataError(
                f"Joining {self._title} needs the identifier {_quoted(lacking)} in both tables. "
                "Add it, or name the one that both have as `subject` in the mapping."
            )
        if not shared:
            raise DataError(
                f"There is no identifier by which to join {self._title}. Give both tables a column "
                "such as USUBJID, or name theirs as `subject` in the mapping."
            )
        return shared if study.subject_columns else shared[:1]

    def _partners(self, key: Sequence[str]) -> Array:
        """Return the index of each time-to-event row's subject."""
        events, subjects = self._events, self._subjects
        ours, theirs = _identifiers(events, key), _identifiers(subjects, key)
        repeated = theirs.duplicated().to_numpy() & (theirs != "").to_numpy()
        if repeated.any():
            self._faults.append(
                f"In {self._title}, {_example(subjects, key, repeated)} repeating a subject. A "
                "subject-level table has one row for each. If numbering restarts, list the "
                "columns of the key as `subject` in the mapping."
            )
        single = np.flatnonzero(~theirs.duplicated(keep=False) & (theirs != ""))
        partner = np.append(single, -1)[pd.Index(theirs.iloc[single]).get_indexer(pd.Index(ours))]
        self._kept &= partner >= 0
        if (unmatched := ~self._kept & ~ours.isin(theirs[repeated]).to_numpy()).any():
            some = next((_shown(subjects, key, at) for at in single[:1]), "nobody")
            self._faults.append(
                f"In the time-to-event table, {_example(events, key, unmatched)} with no subject "
                f"in {self._title}, which has such as {some}. Export both tables from the same "
                "data, with the identifier written the same way and no row of totals or units."
            )
        return partner

    def _check_sharing(self, key: Sequence[str], site: str, partner: Array) -> None:
        """Check which rows share a subject.

        Rows of several parameters share a subject, but not those of two sites, nor 7 and 07.
        """
        events = self._events
        written = {
            name: Cells.of(spelling(cell).casefold() for cell in cells.distinct).codes[cells.codes]
            for name, cells in events.columns.items()
            if name in key or (name == site and name not in self._subjects.columns)
        }
        another = ~pd.DataFrame(np.column_stack([partner, *written.values()])).duplicated()
        if (shared := (another & pd.Series(partner).duplicated()).to_numpy() & self._kept).any():
            self._faults.append(
                f"In the time-to-event table, {_example(events, key, shared)} that shares its "
                f"subject in {self._title} with a row of another site or spelling. If numbering "
                "restarts, list the columns of the key as `subject` in the mapping."
            )

    def _compare(self, name: str, partner: Array) -> None:
        """Check that a column that both tables have says the same in both."""
        rows = np.flatnonzero(self._kept)
        ours, theirs = self._events.columns[name], self._subjects.columns[name]
        width = max(len(theirs.distinct), 1)
        paired = ours.codes[rows].astype(np.int64) * width + theirs.codes[partner[rows]]
        pairs, pair_of_row = np.unique(paired, return_inverse=True)
        cells = [(ours.distinct[p // width], theirs.distinct[p % width]) for p in pairs.tolist()]
        labels = [table.value_labels.get(name, {}) for table in (self._events, self._subjects)]
        agree = [
            _same(one, other) or _same(labels[0].get(one, one), labels[1].get(other, other))
            for one, other in cells
        ]
        if len(differing := rows[~np.array(agree, dtype=bool)[pair_of_row]]):
            self._kept[differing] = False
            at, theirs_at = differing[0], partner[differing[0]]
            self._faults.append(
                f"Column {name!r} differs between the two tables in {counted(len(differing))} "
                f"(such as {_shown(self._events, [name], at)} in row {self._events.rows[at]}, but "
                f"{_shown(self._subjects, [name], theirs_at)} in row "
                f"{self._subjects.rows[theirs_at]} of {self._title}). Export both from the same "
                "data, or remove the column from one."
            )


def _identifiers(table: Table, key: Sequence[str]) -> "pd.Series[str]":
    """Return each row's identifier as it is compared, or "" if a part of it is missing."""
    parts = [_compared(table.columns[name]) for name in key]
    joined = ("\0".join(row) if all(row) else "" for row in zip(*parts, strict=True))
    return pd.Series(list(joined), dtype=object)


def _compared(cells: Cells) -> Array:
    """Return identifiers in the form in which they are compared.

    A spreadsheet makes 7 of 007, so those match. 1.1 and 1.10 may be two people, and do not.
    """
    texts = (spelling(cell).casefold() for cell in cells.distinct)
    plain = (whole[1] if (whole := _WHOLE_NUMBER.fullmatch(text)) else text for text in texts)
    return np.array(["" if text in NOT_AVAILABLE else text for text in plain], object)[cells.codes]


def _same(one: object, other: object) -> bool:
    """Return whether two cells hold one value, though two formats may write it differently."""
    keys = code_key(one), code_key(other)
    if keys[0] == keys[1] or set(keys) <= {"", *NOT_AVAILABLE}:
        return True
    if math.isclose(number(keys[0], None), number(keys[1], None), rel_tol=2e-7):  # single precision
        return True
    return bool(possible_dates(spelling(one)) & possible_dates(spelling(other)))


def _shown(table: Table, names: Sequence[str], at: int) -> str:
    columns = (table.columns[name] for name in names)
    return repr(" ".join(spelling(cells.distinct[cells.codes[at]]) for cells in columns)[:40])


def _example(table: Table, key: Sequence[str], rows: Array) -> str:
    first = int(np.argmax(rows))
    return (
        f"column {_quoted(key)} has {counted(int(rows.sum()))} (such as "
        f"{_shown(table, key, first)} in row {table.rows[first]})"
    )


def _quoted(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))
