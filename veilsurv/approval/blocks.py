"""The parts of a decision's record. They hold plain text, with no markup and no layout.

Any text may quote a study or a data file, so a renderer must escape it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from study_protocol.base.labels import has_control_characters


@dataclass(frozen=True)
class Line:
    """An item of a list, or with a `label` a named fact. A `grave` one must stand out.

    If the text may not leave the site, `outside` is what a document says in its place, and ""
    if it says nothing.
    """

    text: str
    label: str = ""
    grave: bool = False
    outside: str | None = None


@dataclass(frozen=True)
class Table:
    """Rows of cells, of which the first is the header. A `local` table may not leave the site."""

    rows: tuple[tuple[str, ...], ...]
    has_header: bool = True
    local: bool = False


@dataclass(frozen=True)
class Listing:
    """Lines of a file, to be shown as they are."""

    lines: tuple[str, ...]


Block = Line | Table | Listing


@dataclass(frozen=True)
class Section:
    """Blocks under a title."""

    title: str
    blocks: tuple[Block, ...]

    def for_outside(self) -> "Section":
        """Return the section without anything that may not leave the site."""
        kept: list[Block] = []
        for block in self.blocks:
            if isinstance(block, Line) and block.outside is not None:
                line = replace(block, text=block.outside, outside=None)
                kept += [line] if line.text and line not in kept else []
            elif not (isinstance(block, Table) and block.local):
                kept.append(block)
        return Section(self.title, tuple(kept))


def section(title: str, parts: Iterable[Block | str]) -> Section:
    """Make a section, in which each plain text becomes a line."""
    return Section(title, tuple(Line(part) if isinstance(part, str) else part for part in parts))


def table(rows: Iterable[Iterable[str]], *, has_header: bool = True, local: bool = False) -> Table:
    """Make a table from rows of cells."""
    return Table(tuple(map(tuple, rows)), has_header, local)


def printable(text: str) -> str:
    """Put a space for whatever could move a cursor or break a document, and so hide a line."""
    return "".join(" " if has_control_characters(c) or c in "\ufffe\uffff" else c for c in text)


def local(texts: Iterable[str]) -> list[Line]:
    """Make a line of each text, which no document that leaves the site will hold."""
    return [Line(text, outside="") for text in texts]
