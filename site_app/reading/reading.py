"""A table on its way to cohorts: the rows still in play, and what has been found about them."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from site_app.reading.adapting import as_exported, for_study
from site_app.reading.choices import Choices
from site_app.reading.column import Column, code_key
from site_app.reading.mapping import entry, toml_key
from site_app.reading.table import Table
from study_protocol.base.errors import DataError, counted, suggest
from study_protocol.base.labels import NO, YES, label_key, spelling
from study_protocol.base.records import Array
from study_protocol.base.settings import move_up
from study_protocol.plan.codes import EVERY_COLUMN
from study_protocol.plan.study import Study

OTHER_SITE, NO_SITE = -1, -2


class Reading:
    """The state of reading one table: the rows that are left, and the faults and notes so far.

    Faults come in two kinds: `reject` is about single rows, and `doubt` about the whole file.

    Ordinarily both are `problems`. When the choices are blind, a rejected row is dropped and a
    doubt is only a note, because a refusal would tell the outside about a row.
    `own` names the site whose file this is, and is None for a file that holds every site.
    `agreed` is the study as it was given, and `study` has this site's own columns of follow-up.
    """

    def __init__(self, table: Table, study: Study, choices: Choices, own: str | None) -> None:
        self.table, self.agreed, self.choices, self.own = table, study, choices, own
        self.mapping = for_study(choices.mapping, study)
        self.study = as_exported(study, self.mapping)
        self.names = [own] if own else study.named_sites
        self.problems: list[str] = []
        self.advice_on_columns: Callable[[], str] = str  # where else a missing one might be
        # Each column read as numbers, in the study's unit, with each of its rows' site.
        self.measured: dict[str, tuple[Array, Array]] = {}
        self._kept = np.arange(len(table.rows))
        self.site = np.zeros(len(table.rows), dtype=int)  # each row's index in `names`
        self.rejected = np.zeros(len(table.rows), dtype=bool)
        self._file_notes = list(table.notes)
        self._notes: dict[int, list[str]] = {}

    @property
    def rows(self) -> Array:
        """The file's numbers of the rows in play."""
        return self.table.rows[self._kept]

    @property
    def at_source(self) -> bool:
        """Whether this is a source's own file, which may lack an arm or a kind of event."""
        return self.own is not None and label_key(self.own) != label_key(self.study.target)

    def has(self, name: str | None) -> bool:
        """Return whether the table has the study's column `name`."""
        return name is not None and self.mapping.own_name(name) in self.table.columns

    def column(self, name: str, meant: Collection[str] = (), *, general: bool = True) -> Column:
        """Return a column of the study, for the rows that are left.

        Codes that are missing in every column apply to it if `general`, but for those that are
        `meant` as values here.
        """
        own = self.mapping.own_name(name)
        if own not in self.table.columns:
            header = [name for name in self.table.header if name]
            hint = suggest(own, header[:5000]) or f" The columns are {header[:12]!r:.300}."
            if name in (self.study.where or ()) and name in Study.model_fields:
                hint = f" {move_up(name, 'where')}"
            elsewhere = self.table.not_joined or self.advice_on_columns()
            if self.own is not None and not elsewhere:
                elsewhere = self._advice_on_name(name)
            raise DataError(f"No column is called {own!r}.{hint}{elsewhere}")
        joined = None if self.table.origin(own) is self.table else self.table.joined
        cells = self.table.columns[own].take(self._kept)
        shared = [c for c in self.general_codes() if code_key(c) not in map(code_key, meant)]
        labels = self.table.value_labels.get(own, {})
        return Column(
            own,
            name,
            cells.distinct,
            cells.codes,
            joined.rows[self._kept] if joined else self.rows,
            missing_codes=[*self.own_codes(name), *(shared if general else ())],
            recoding={code_key(ours): code for ours, code in self.mapping.recoding(name).items()},
            labels={code_key(code): spelling(label) for code, label in labels.items()},
            table=joined.title if joined else "",
        )

    def _advice_on_name(self, name: str) -> str:
        """Say where the mapping takes a site's own name for a column that was not found."""
        mapping, study = self.mapping, self.study
        given = [*mapping.follow_up_columns, *(study.subject_columns if mapping.subject else ())]
        if name in given or entry(mapping.columns, name) is not None:
            return " Correct the name in the mapping."
        advice = f' Give your name for it in the mapping, as columns.{toml_key(name)} = "..."'
        if name == study.time:
            return f"{advice}, or two columns of dates as `start` and `end` above any [table]."
        if name in (study.start, study.end):
            return f"{advice}, or a column of durations as `time`."
        return f"{advice}."

    def general_codes(self) -> tuple[str, ...]:
        """Return the codes that mean missing in every column."""
        declared = self.study.missing_values
        return (*(() if isinstance(declared, Mapping) else declared), *self.own_codes(EVERY_COLUMN))

    def own_codes(self, name: str) -> tuple[str, ...]:
        """Return the codes that the study or the mapping gives as missing in this very column."""
        tables = (self.study.missing_values, self.mapping.missing_values)
        return tuple(c for t in tables if isinstance(t, Mapping) for c in entry(t, name) or ())

    def labelled(self, column: Column, declared: Collection[str] | None = None) -> Column:
        """Return a Stata or SPSS column by its value labels, as its CSV export would show it.

        The codes stay if some have no label, or if the `declared` values name none of the labels.
        """
        if not column.labels:
            return column

        def infer() -> bool:
            keys = map(code_key, column.labels.values())
            shown = {code_key(column.recoding.get(key, key)) for key in keys}
            if declared is None:
                return bool((column.labelled() | column.among([""])).all())
            named = shown & set(map(code_key, declared)) - {""}
            if not named or (
                set(declared) == {*YES, *NO} and named <= {"0", "1"} and shown - named
            ):
                return False
            return bool((column.labelled() | column.absent).all() or named & set(column.labels))

        return replace(column, by_labels=self.choices.of_column(column.role, "value_labels", infer))

    def keep(self, rows: Array, reason: str | None = None) -> None:
        """Keep only the marked rows, and note the `reason` for leaving the others out."""
        if reason:
            self.note(~rows, lambda ours: f"Left out {counted(ours.sum())} {reason}.")
        self._kept, self.site, self.rejected = (
            self._kept[rows],
            self.site[rows],
            self.rejected[rows],
        )

    def reject(self, column: Column, cells: Array, fault: str) -> None:
        """Reject the rows that have these cells, since they cannot be analysed."""
        self.reject_rows(column, cells[column.codes], fault)

    def reject_rows(self, column: Column, rows: Array, fault: str) -> None:
        """Reject the marked rows, and say what `fault` the column has in them."""
        self.rejected = self.rejected | rows
        if rows.any():
            problem = f"{column.describe(rows)} {fault}"
            self.doubt(f"{problem} They were dropped." if self.choices.blind else problem)

    def doubt(self, *problems: str) -> None:
        """Record problems with the whole file. In a blind reading they are only notes."""
        if self.choices.blind:
            self._file_notes += problems
        else:
            self.problems += problems

    @contextmanager
    def doubting(self) -> Iterator[None]:
        """Turn a `DataError` into a `doubt`, around checks of the whole file that
        decide nothing.
        """
        try:
            yield
        except DataError as error:
            self.doubt(*error.problems)

    def stop_at_problems(self) -> None:
        """Raise `DataError` with every problem so far, if there is any."""
        if self.problems:
            raise DataError(*dict.fromkeys(self.problems))

    def sites(self) -> Iterator[tuple[int, Array]]:
        """Yield each site's index, with a mask of its rows."""
        return ((index, self.site == index) for index in range(len(self.names)))

    def note(self, rows: Array, sentence: Callable[[Array], str | None]) -> None:
        """Give each site that has some of these rows a sentence about its own."""
        for index, ours in self.sites() if rows.any() else ():
            if (rows & ours).any() and (said := sentence(rows & ours)):
                self._notes.setdefault(index, []).append(said)

    def note_cells(self, column: Column, cells: Array, remark: str) -> None:
        """Note a `remark` for each site that has rows with these cells."""
        self.note(cells[column.codes], lambda ours: f"{column.describe(ours)} {remark}")

    def note_file(self, sentence: str) -> None:
        """Add a note about the whole file."""
        self._file_notes.append(sentence)

    def notes(self, index: int) -> tuple[str, ...]:
        """Return a site's notes.

        The first site carries those about the whole file, marked as such.
        """
        whole = self._file_notes if index == 0 else []
        if self.own is None:
            whole = [f"In the whole file: {note[0].lower()}{note[1:]}" for note in whole]
        return (*whole, *self._notes.get(index, ()))
