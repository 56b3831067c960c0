"""The bias tipping point: the primary result under each bound on the other regions' bias."""

import math
from dataclasses import replace
from typing import Any

from study_protocol.inference.decision import finding
from study_protocol.plan.study import Study
from veilsurv.report import words
from veilsurv.report.phrases import for_each_arm
from veilsurv.report.rows import Row, of_arm
from veilsurv.report.view import ResultView

HEADING = "Bias tipping point"


def tipping_rows(result: ResultView, arm: int) -> dict[float, Row]:
    """Return the tipping table's rows, by bias bound."""
    entry, found = result.study.tipped, {}
    time = result.study.time_of(entry)
    blank = Row("bounded", entry, arm, time, *(math.nan for _ in range(6)))
    for cells in of_arm(result.study, result.tipping, arm).to_dict("records"):
        values: dict[str, Any] = {k: cells[k] for k in ("estimate", "lower", "upper", "borrowed")}
        row = replace(blank, **values)
        found[cells["bias_bound"]] = replace(row, se=(row.upper - row.lower) / 4)  # for its digits
    return found


def shows(study: Study, row: Row) -> str:
    """Return what a row of the tipping table shows: "benefit", "non-inferiority", "harm" or
    nothing.
    """
    with_margin = study.margin is not None and study.tipped is study.primary
    names = {1: "non-inferiority" if with_margin else "benefit", -1: "harm", 0: ""}
    return names[finding(study, row.lower, row.upper)]


def _tips(result: ResultView, arm: int) -> str:
    study, rows = result.study, list(tipping_rows(result, arm).values())
    point, first = result.tipping_point[study.arm_names[arm]], shows(study, rows[0])
    if all(math.isnan(row.estimate) for row in rows):
        return "There is none, since the result is not estimable."
    if not any(row.borrowed > 0 for row in rows):
        return "Nothing can be borrowed, so no bound changes the target's own result."
    if point == math.inf:
        return f"The interval shows {first} whatever the other regions' bias."
    if point is not None:
        held = (
            f"The interval shows {first} as long as the other regions are off by at most "
            f"{words.plain(point)} ({words.plain(100 * point)} percentage points)."
        )
        if (least := result.context.least_bound) <= point:
            return held
        return f"{held} That does not stand: the data show them to be off by at least {least:.4g}."
    if alone := shows(study, rows[-1]):
        return (
            f"There is none. The target's own data show {alone}, but the interval does not if the "
            "other regions are taken to be unbiased."
        )
    with_margin = study.margin is not None and study.tipped is study.primary
    state = "does not show non-inferiority" if with_margin else "is inconclusive"
    return f"There is none: the interval {state} even if the other regions have no bias."


def tipping_paragraph(result: ResultView) -> str:
    """Say in words how much bias the primary result can bear."""
    study = result.study
    if result.tipping.empty:
        return "This result was saved without one. Run the study again to get it."
    text = for_each_arm(study, {arm: _tips(result, arm) for arm in range(1, len(study.arm_names))})
    if study.tipped is study.primary:
        return text
    against = "" if study.margin is None else ", against no effect and not the margin"
    return (
        f"The {words.phrase(study, study.tipped)} stands in for the primary result{against}. {text}"
    )
