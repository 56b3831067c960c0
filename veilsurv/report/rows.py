"""The estimates one at a time, by method, estimand, arm and time."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from study_protocol.plan.catalogue import CATALOGUE, DIFFERENCE, Estimand
from study_protocol.plan.study import Study

EFFICACY = replace(CATALOGUE["risk_ratio"], name="efficacy", benefit=1, scale=DIFFERENCE)


@dataclass(frozen=True)
class Row:
    """One method's estimate of one quantity, as a row of `estimates` has it."""

    method: str
    entry: Estimand
    arm: int  # the treated arm that it describes or compares; 0 for the control's own
    time: float
    estimate: float
    se: float
    lower: float
    upper: float
    p_value: float
    borrowed: float

    @property
    def width(self) -> float:
        """The width of the interval, which for a ratio is on the log scale."""
        if self.entry.scale.logarithmic:
            return math.log(self.upper) - math.log(self.lower)
        return self.upper - self.lower

    @property
    def is_empty(self) -> bool:
        """Whether it has neither an estimate nor a limit."""
        return all(map(math.isnan, (self.estimate, self.lower, self.upper)))

    def limits_within(self, edges: tuple[float, float]) -> tuple[float, float]:
        """Return the limits, with an open one at its edge."""
        low, high = (math.nan, math.nan) if self.is_empty else edges
        return low if math.isnan(self.lower) else self.lower, high if math.isnan(
            self.upper
        ) else self.upper

    @property
    def is_within_bias(self) -> bool:
        """Whether this is a bounded contrast that its allowed bias alone could explain."""
        tested = self.method == "bounded" and self.entry.is_contrast and self.entry.is_smooth
        return tested and math.isnan(self.p_value) and not math.isnan(self.estimate)

    def position(self, threshold: float | None = None) -> int:
        """Return 1 if the interval is wholly above `threshold` (by default no effect), -1 if it is
        wholly below, and otherwise 0.

        `Study.benefit` says which of those favours treatment.
        """
        value = self.entry.scale.null if threshold is None else threshold
        return int(self.lower > value) - int(self.upper < value)

    def as_efficacy(self) -> "Row":
        """Turn a risk ratio into the efficacy, which is one minus it."""
        turned = {"estimate": 1 - self.estimate, "lower": 1 - self.upper, "upper": 1 - self.lower}
        return replace(self, entry=EFFICACY, **turned)  # type: ignore[arg-type]


def edges(rows: Iterable[Row | None]) -> tuple[float, float]:
    """Return where a plot draws the open ends of these intervals: beyond every other number."""
    shown = [row for row in rows if row and not row.is_empty]
    if not shown:
        return math.nan, math.nan
    scale = shown[0].entry.scale
    values = [v for row in shown for v in (row.estimate, row.lower, row.upper) if not math.isnan(v)]
    low, high = min(*values, scale.null), max(*values, scale.null)
    if scale.logarithmic:
        room = max(high / low, 2) ** 0.2
        return low / room, high * room
    room = 0.2 * (high - low or 1)
    return low - room, high + room


def risk_ratio(study: Study) -> Estimand:
    """Return the ratio of the risks of the event of interest."""
    return CATALOGUE["incidence_ratio" if study.competing_values else "risk_ratio"]


def has_efficacy(study: Study, entry: Estimand) -> bool:
    """Return whether 1 - `entry` is an efficacy, which is the share of harmful events prevented."""
    return entry is risk_ratio(study) and study.benefit(entry) < 0


def arms_of(study: Study, entry: Estimand) -> range:
    """Return the arms for which `entry` has a value: the treated ones, or else the control."""
    return range(1, len(study.arm_names)) if entry.involves_treated else range(1)


def of_arm(study: Study, table: pd.DataFrame, arm: int) -> pd.DataFrame:
    """Return an arm's part of a result's table."""
    return table[table.arm == (study.arms[arm - 1] if arm else "")] if study.arms else table


class Rows:
    """A result's estimates, indexed so that they can be looked up one by one."""

    def __init__(self, study: Study, estimates: pd.DataFrame) -> None:
        self._study = study
        self.listed = [self._read(cells) for cells in estimates.itertuples()]
        self.methods = tuple(dict.fromkeys(row.method for row in self.listed))
        self.with_curves = tuple(method for method in self.methods if method != "shrunk")
        self._series: dict[tuple[str, str, int], dict[float, Row]] = {}
        for row in self.listed:
            self._series.setdefault((row.method, row.entry.name, row.arm), {})[row.time] = row

    def _read(self, cells: Any) -> Row:
        entry, arms = CATALOGUE[cells.estimand], self._study.arms
        arm = 0
        if entry.involves_treated:
            arm = arms.index(cells.arm) + 1 if arms else 1
        numbers = (cells.estimate, cells.se, cells.lower, cells.upper, cells.p_value)
        return Row(cells.method, entry, arm, cells.time, *numbers, cells.borrowed)

    def series(self, method: str, entry: Estimand, arm: int) -> list[Row]:
        """Return a quantity's row at every time."""
        if entry is EFFICACY:
            return [row.as_efficacy() for row in self.series(method, risk_ratio(self._study), arm)]
        return list(self._series.get((method, entry.name, arm), {}).values())

    def get(self, method: str, entry: Estimand, arm: int, time: float | None = None) -> Row | None:
        """Return a quantity's row at `time`, or else at the primary time."""
        if entry is EFFICACY:
            ratio = self.get(method, risk_ratio(self._study), arm, time)
            return ratio and ratio.as_efficacy()
        when = self._study.time_of(entry) if time is None else time
        return self._series.get((method, entry.name, arm), {}).get(when)

    def like(self, row: Row, method: str) -> Row | None:
        """Return the same quantity by another method."""
        return self.get(method, row.entry, row.arm, row.time)

    def own(self, row: Row) -> Row:
        """Return the same quantity from the target's rows alone, which every result has."""
        return self.like(row, "target") or row

    def primary(self) -> list[Row]:
        """Return the target's own primary result, for each arm."""
        entry = self._study.primary
        found = (self.get("target", entry, arm) for arm in arms_of(self._study, entry))
        return [row for row in found if row]

    def shown(self, times: list[float], *, contrasts: bool) -> Iterator[Row]:
        """Yield the target's own contrasts, or else each arm's values, at these times."""
        for entry in self._study.entries:
            for kind in (entry, EFFICACY) if has_efficacy(self._study, entry) else (entry,):
                for arm in arms_of(self._study, kind) if kind.is_contrast == contrasts else ():
                    rows = self.series("target", kind, arm)
                    yield from (row for row in rows if row.time in times or not kind.over_time)
