"""The primary result with the treated dropouts at another risk: in words, a table and a chart."""

import math
from dataclasses import replace
from typing import Any

from study_protocol.base.errors import counted
from study_protocol.plan.dropouts import LARGEST_FACTOR
from veilsurv.report import words
from veilsurv.report.phrases import for_each_arm
from veilsurv.report.rows import Row, of_arm
from veilsurv.report.tipping import shows
from veilsurv.report.view import ResultView

HEADING = "Dropout tipping point"


def dropout_rows(result: ResultView, arm: int) -> dict[float, Row]:
    """Return an arm's rows by hazard factor, in order. The main result is among them, at 1."""
    main = result.rows.primary()[arm - 1]
    found = {1.0: main}
    for cells in of_arm(result.study, result.dropout, arm).to_dict("records"):
        values: dict[str, Any] = {key: cells[key] for key in ("estimate", "lower", "upper")}
        found[cells["hazard_factor"]] = replace(main, p_value=math.nan, **values)
    return dict(sorted(found.items()))


def varied_arms(result: ResultView) -> list[int]:
    """Return the treated arms that have dropouts enough to be varied."""
    return [arm for arm, own in enumerate(result.context.dropouts, 1) if own.count]


def _tips(result: ResultView, arm: int) -> str:
    study, count = result.study, result.context.dropouts[arm - 1].count
    before = f"before {words.time_text(study, study.time_of(study.primary))}"
    if count is None:
        return (
            f"It is left empty: fewer than min_cell = {study.min_cell} treated participants "
            f"dropped out {before}, or before the last event until then, and the results would "
            "describe them one by one."
        )
    if not count:
        return f"No treated participant dropped out {before}, so no factor changes the result."
    treated = counted(result.counts["target"].rows[arm], "treated participant")
    point, main = result.dropout_tipping_point[study.arm_names[arm]], result.rows.primary()[arm - 1]
    opening = f"{count:,} of {treated} dropped out {before}."
    if not study.dropout_values:
        opening = (
            f"{count:,} of {treated} were censored {before}, and all count as dropouts, since the "
            "study has no dropout_values."
        )
    if point is None:
        lacks = "does not show non-inferiority" if study.margin is not None else "is inconclusive"
        lacks = "cannot be estimated" if main.is_empty else lacks
        return f"{opening} There is no finding to tip, since the target's own interval {lacks}."
    hazard = "hazard of the event of interest" if study.competing_values else "hazard"
    if point in (0, math.inf):
        condition = (
            f"even if their later {hazard} is {LARGEST_FACTOR ** (1 if point else -1):g} times"
        )
    else:
        # The point is 1 itself only if it lies within rounding of it, on one side or the other.
        bound = "at most" if point > 1 else "at least" if point < 1 else "just"
        condition = f"as long as their later {hazard} is {bound} {point:g} times"
    return (
        f"{opening} The target's own interval shows {shows(study, main)} {condition} that of "
        f"similar treated participants who stayed.{_beyond_the_margin(result, arm)}"
    )


def _beyond_the_margin(result: ResultView, arm: int) -> str:
    """Say what becomes of a benefit that is shown besides non-inferiority, which tips sooner."""
    study, rows = result.study, dropout_rows(result, arm)
    lost = [f for f, row in rows.items() if study.benefit(row.entry) * row.position() <= 0]
    if study.margin is None or 1 in lost:
        return ""
    if not lost:
        return " It also shows benefit at every listed factor."
    first = min(lost, key=lambda factor: abs(math.log(factor)))
    return f" Of the listed factors, {first:g} is the first at which it no longer shows benefit."


def dropout_paragraph(result: ResultView) -> str:
    """Say how much higher or lower a risk of the dropouts the finding bears, if the study asks."""
    arms = range(1, len(result.context.dropouts) + 1)
    return for_each_arm(result.study, {arm: _tips(result, arm) for arm in arms})


def who_dropped_out(result: ResultView) -> str:
    """Say who counts as a dropout, and what is not varied."""
    study = result.study
    if study.dropout_values:
        codes = " or ".join(code or "empty" for code in study.dropout_values)
        who = f"A dropout is a censoring with {study.event_column} = {codes}"
    else:
        who = (
            "Every censoring before the horizon counts as a dropout, even at a planned end of "
            "follow-up, since the study has no dropout_values"
        )
    return f"{who}. The control's dropouts keep their modelled risk, and nothing is borrowed."


def dropout_cell(result: ResultView, arm: int) -> str:
    """Return an arm's dropout tipping point for a table, or "" if the study asks for none."""
    if not result.context.dropouts:
        return ""
    own = result.context.dropouts[arm - 1]
    if not own.count:
        return words.NOT_GIVEN if own.count is None else "no dropouts"
    if own.held is None:
        return "no finding"
    return f"{'beyond ' if own.held in (LARGEST_FACTOR, 1 / LARGEST_FACTOR) else ''}{own.held:g}"
