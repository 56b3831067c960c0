"""Every choice about reading that rests on more than one row.

Each goes through `Choices`. That is what makes a private source's reading local: there a choice
comes from the mapping or is refused, so no row can change how another is read.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from site_app.reading.mapping import ColumnFormat, FileLayout, SiteMapping, entry
from study_protocol.base.errors import DataError

Choice = TypeVar("Choice")


class Choices:
    """The choices made in reading one file.

    A `blind` reading may not look at the rows to choose, nor refuse the file over a cell. One that
    is also `settling` does choose, and still refuses over no cell.
    """

    def __init__(self, mapping: SiteMapping, *, blind: bool, settling: bool = False) -> None:
        self.mapping, self.blind, self.settling = mapping, blind, settling or not blind
        self._file: dict[str, Any] = {}
        self._columns: dict[str, dict[str, Any]] = {}

    def of_file(self, key: str, infer: Callable[[], Choice]) -> Choice:
        """Choose `key` for the whole file: as the mapping gives it, or else by calling `infer`."""
        self._file[key] = self._choose(key, getattr(self.mapping, key), infer)
        return cast(Choice, self._file[key])

    def settle(self, key: str, value: object) -> None:
        """Record what the rows showed, for a key that a mapping may also leave out."""
        self._file[key] = value

    def known(self, key: str) -> Any:
        """Return what was chosen for the file so far, or else what the mapping gives."""
        return self._file.get(key, getattr(self.mapping, key))

    def of_column(self, name: str, key: str, infer: Callable[[], Choice]) -> Choice:
        """Choose `key` for one column, as `of_file` does for the file.

        A column with two roles is read one way in both.
        """
        made = entry(self._columns, name) or self._columns.setdefault(name, {})
        if key not in made:
            given = entry(self.mapping.formats, name) or ColumnFormat()
            made[key] = self._choose(f"formats.{name}.{key}", getattr(given, key), infer)
        return cast(Choice, made[key])

    def _choose(self, key: str, given: Any, infer: Callable[[], Choice]) -> Choice:
        if given is not None:
            return cast(Choice, given)
        if not self.settling:
            raise DataError(
                "Under differential privacy the way the file is read must be fixed beforehand, "
                f"and `{key}` is not. Approve the study again, with `veilsurv site approve`."
            )
        return infer()

    def settled(self) -> SiteMapping:
        """Return the mapping with every choice made so far."""
        made = {"format_version": 3, "formats": self._columns, **self._file}
        return SiteMapping(**dict(self.mapping) | made)


_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first, or name their month"}
_CLOCKS = {
    "exact": "Times of day count in follow-up, where the end has one.",
    "calendar": "Follow-up is counted in calendar days.",
    "nearest": "Follow-up is rounded to whole days, to undo summer time.",
}


def describe_mapping(mapping: SiteMapping) -> list[str]:
    """Describe what a settled mapping fixes, in sentences for the steward."""
    sentences = _describe_layout(mapping)
    if subjects := mapping.subjects:
        where = subjects.file if isinstance(subjects.file, str) else "the same file"
        joined = f"Subject-level columns are joined from {where}."
        sentences.append(" ".join([joined, *_describe_layout(subjects)]))
    endpoints = {f"Follow-up for {name!r}": own for name, own in mapping.follow_up.items()}
    for what, own in {"Follow-up": mapping, **endpoints}.items():
        if own.follow_up_columns:
            sentences.append(
                f"{what} is read from {' to '.join(map(repr, own.follow_up_columns))}."
            )
    for name in dict.fromkeys([*mapping.scale, *mapping.offset]):
        scale, offset = mapping.conversion(name) or (1, 0)
        added = f", {'plus' if offset > 0 else 'minus'} {abs(offset):g}" if offset else ""
        sentences.append(f"{name!r} is {mapping.own_name(name)!r} times {scale:g}{added}.")
    if mapping.time_unit:
        sentences.append(f"Times are in {mapping.time_unit}.")
    if mapping.no_competing_events:
        sentences.append("This site may have no competing events.")
    if mapping.date_order:
        sentences.append(f"Dates are written {_ORDERS[mapping.date_order]}.")
    if mapping.clock:
        sentences.append(_CLOCKS[mapping.clock])
    columns: dict[str, list[str]] = {}
    for name, written in mapping.formats.items():
        for fact in _facts(written, mapping):
            columns.setdefault(fact, []).append(repr(mapping.own_name(name)))
    return [*sentences, *(f"{fact}: {', '.join(names)}." for fact, names in columns.items())]


def _describe_layout(layout: FileLayout) -> list[str]:
    sentences = []
    if layout.sheet:
        sentences.append(f"The table is {layout.sheet!r}.")
    if layout.encoding:
        sentences.append(f"The text's encoding is {layout.encoding}.")
    if layout.header_line:
        sentences.append(f"The header is in line {layout.header_line}.")
    if layout.delimiter:
        lines = "may span several lines" if layout.multiline else "is one line"
        named = " and starts with a row name" if layout.row_names else ""
        delimiter = _DELIMITERS[layout.delimiter]
        sentences.append(f"Cells are separated by {delimiter}. A row {lines}{named}.")
    return sentences


def _facts(written: ColumnFormat, mapping: SiteMapping) -> list[str]:
    facts = []
    if written.kind == "categories":
        facts.append("Categories")
    elif mark := written.decimal or (written.kind and mapping.decimal):
        facts.append(f"Numbers, with a decimal {'point' if mark == '.' else 'comma'}")
    elif written.kind:
        facts.append("Categories that are coded as numbers")
    if written.value_labels is not None:
        facts.append(
            "Read by value labels" if written.value_labels else "Read by codes, not labels"
        )
    if written.implied:
        facts.append(f"The code that the study does not name is {written.implied!r}")
    elif written.implied is not None:
        facts.append("No single code besides those that the study names")
    return facts
