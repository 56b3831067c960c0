"""The primary result in each subgroup, with tests of interaction, from the analyses' tables."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from study_protocol.plan.catalogue import Estimand
from veilsurv.report import words
from veilsurv.report.estimate_tables import interval_cells
from veilsurv.report.interaction import p_interaction, working
from veilsurv.report.rows import arms_of
from veilsurv.report.view import ResultView

EVERYONE = "All participants"
# A test on these would pick up the other regions' interaction, so they get the target's own.
_BORROWING = ("fed", "bounded", "shrunk")
_TEXTS = ("variable", "level", "method")
_NUMBERS = ("rows", "events", "estimate", "lower", "upper", "p_interaction")


@dataclass(frozen=True)
class Level:
    """One subgroup, with the name of its `analysis`. It has no `result` if it was skipped."""

    name: str
    analysis: str
    result: ResultView | None


@dataclass(frozen=True)
class Variable:
    """A column that divides people into subgroups, with its `title` in the report."""

    column: str
    title: str
    levels: list[Level]


@dataclass(frozen=True)
class Interaction:
    """The test between the `tested` levels, and why any other that ran was `left_out` of it."""

    p_value: float = math.nan
    tested: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def text(self) -> str:
        """The p-value for a table."""
        return words.p_text(self.p_value) or "no test"


def variables(result: ResultView) -> list[Variable]:
    """Return the study's subgroup variables, each with its levels in order."""
    study, listings = result.study, [x for x in result.context.analyses if x.kind == "subgroup"]
    return [
        Variable(
            column,
            study.column_title(column),
            [
                Level(found.level, found.name, result.analyses.get(found.name))
                for found in listings
                if found.variable == column
            ],
        )
        for column in study.splits
    ]


def why_untested(entry: Estimand) -> str:
    """Say why an estimand has no test of interaction, or return "" if it has one."""
    if not entry.is_contrast:
        return "the primary result compares no arms"
    return "a median has no usable standard error" if entry.reads("median") else ""


def _why_left_out(main: ResultView, own: ResultView, method: str, arm: int) -> str:
    entry = main.study.primary
    row = own.rows.get(method, entry, arm)
    if row is None or math.isnan(row.estimate) or not row.se > 0:
        return "for want of an estimate"
    if method in words.TOGETHER and entry.is_fused and own.left_out > main.left_out:
        return "because a region is missing, which could pass for an interaction"
    return ""


def interaction(result: ResultView, variable: Variable, method: str, arm: int) -> Interaction:
    """Test whether the primary result differs between a variable's levels."""
    entry, method = result.study.primary, "target" if method in _BORROWING else method
    if why_untested(entry):
        return Interaction()
    numbers, left_out = {}, {}
    for name, own in ((level.name, level.result) for level in variable.levels if level.result):
        if why := _why_left_out(result, own, method, arm):
            left_out[name] = why
        elif row := own.rows.get(method, entry, arm):
            # Where a comparator's counts are unknown, the target's err on the safe side.
            counts = own.counts.get(method) or own.counts.get("overall") or own.counts["target"]
            numbers[name] = row.estimate, row.se, counts.rows[0] + counts.rows[arm], counts.regions
    if len(numbers) < 2:
        return Interaction(left_out=left_out)
    estimate, se, rows, regions = np.array(list(numbers.values())).T
    p_value = p_interaction(*working(estimate, se, entry.scale.logarithmic), rows, regions)
    return Interaction(float(p_value), list(numbers), left_out)


def cells(own: ResultView | None, method: str, arm: int) -> list[str]:
    """Return a subgroup's counts, and its estimate with the interval, as text."""
    if own is None:
        return ["not given", "skipped"]
    if (row := own.rows.get(method, own.study.primary, arm)) is None:
        return ["not given", "not given"]
    return [words.counts_text(own, method, arm, row.entry), interval_cells(own, row)[0]]


def _numbers(own: ResultView | None, method: str, arm: int) -> list[float]:
    """Return the rows and events in the arms compared, and the estimate with its limits."""
    if own is None or (row := own.rows.get(method, own.study.primary, arm)) is None:
        return [math.nan] * 5
    counts, sizes = own.counts.get("target" if method in _BORROWING else method), [math.nan] * 2
    is_partial = method in words.TOGETHER and own.left_out and not row.entry.is_fused
    if counts and not is_partial:  # a hazard ratio has regions that the counts lack
        arms = {0, arm} if row.entry.is_contrast else {arm}
        sizes = [sum(by_arm[at] for at in arms) for by_arm in (counts.rows, counts.events)]
    return [*sizes, row.estimate, row.lower, row.upper]


def table(result: ResultView) -> pd.DataFrame:
    """Tabulate the primary result by variable, level, method and arm, as subgroups.csv has it.

    `rows` and `events` count the two arms compared, up to the horizon. They are empty for the
    comparators, and for an overall hazard ratio that has more regions than were counted. The
    p-value stands only on the levels that were tested.
    """
    study, entry, records = result.study, result.study.primary, []
    series = [(m, a) for m in result.rows.methods for a in arms_of(study, entry)]
    series = [(method, arm) for method, arm in series if result.rows.get(method, entry, arm)]
    for variable in variables(result):
        tests = {pair: interaction(result, variable, *pair) for pair in series}
        for level in variable.levels:
            for (method, arm), test in tests.items():
                p_value = test.p_value if level.name in test.tested else math.nan
                numbers = *_numbers(level.result, method, arm), p_value
                arm_name = study.arm_names[arm] if arm else ""
                records.append([variable.column, level.name, method, *numbers, arm_name])
    types = dict.fromkeys(_TEXTS, str) | dict.fromkeys(_NUMBERS, float) | {"arm": str}
    found = pd.DataFrame(records, columns=list(types)).astype(types)
    return found if study.arms else found.drop(columns="arm")
