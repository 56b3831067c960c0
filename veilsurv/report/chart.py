"""A figure as plain data, which another process can paint without loading the analysis."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

Look = Mapping[str, Any]  # matplotlib's keywords
Kind = Literal["plot", "fill_between", "vlines", "axhline", "axvline"]


@dataclass(frozen=True)
class Mark:
    """One call of the axes' method `kind`."""

    kind: Kind
    values: Sequence[Any]
    look: Look


def mark(kind: Kind, *values: Iterable[float] | float, **look: Any) -> Mark:
    """Make a `Mark`, with its values as plain numbers."""
    plain = [[*map(float, v)] if isinstance(v, Iterable) else float(v) for v in values]
    return Mark(kind, plain, look)


@dataclass(frozen=True)
class Panel:
    """One pair of axes with its marks.

    `sides` says what left and right mean. `below` is a table with a column at each of `ticks`: a
    heading, then rows that each start with their label.
    """

    title: str
    marks: Sequence[Mark]
    xlabel: str = ""
    ylabel: str = ""
    xlim: tuple[float | None, float | None] = (None, None)
    ylim: tuple[float | None, float | None] = (None, None)
    log: Literal["", "x", "y", "xy"] = ""
    sides: Sequence[str] = ()
    ticks: Sequence[float] = ()
    below: Sequence[Sequence[str]] = ()


@dataclass(frozen=True)
class Chart:
    """Panels in a grid. `height` is a panel's, in inches.

    `rows` names the positions y = 0, -1, … on the left, and those in `bold` stand out. Each of
    `columns` is a heading and then a text for each row, on the right.
    """

    panels: Sequence[Panel]
    legend: Mapping[str, Look] = field(default_factory=dict)
    across: int = 3
    height: float = 2.4
    share_y: bool = False
    rows: Sequence[str] = ()
    columns: Sequence[Sequence[str]] = ()
    bold: Collection[int] = ()
