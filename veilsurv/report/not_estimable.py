"""Why a contrast has no estimate, worked out from what every party's copy of the result holds."""

import math
from collections.abc import Iterator

from study_protocol.inference.terms import LOG_HAZARD_RATIOS
from veilsurv.report import words
from veilsurv.report.rows import Row, arms_of
from veilsurv.report.score_tests import found_test, why_empty
from veilsurv.report.variables import titles
from veilsurv.report.view import ResultView


def cause(result: ResultView, row: Row) -> str:
    """Say in a clause why the target's or the overall contrast in `row` is not estimable."""
    study, entry = result.study, row.entry
    if entry.reads("median"):
        if row.method != "target" and not (math.isnan(row.lower) and math.isnan(row.upper)):
            return "the curves are known only at times that are too far apart to place a median"
        return "an arm's median is not reached by the horizon"
    events = "events of interest" if study.competing_values else "events"
    if entry.reads("hazard"):
        test = found_test(result, "adjusted_log_rank", row.method, row.arm)
        if entry.adjusted and test is not None and test.reason not in ("", "no_information"):
            return why_empty(result, test)
        if entry.adjusted and row.method == "others" and math.isnan(row.p_value):
            return f"no other region has enough {events} in both arms to be adjusted"
        return _without_events(result, row, events) or _hazard_cause(result, row, events)
    if row.method == "others" and not result.counts["others"].regions:
        return "no other region has enough participants in every arm, followed to the horizon"
    if not entry.scale.logarithmic:
        return "no region followed every arm to the horizon"
    by_then = f"by {words.time_text(study, row.time)}"
    if not any(term.complement or term.curve == "incidence" for term in entry.terms):
        return f"nobody in one of the arms is still free of events {by_then}"
    if study.competing_values and entry.curve == "survival":
        return f"an arm has no events of any kind {by_then}"
    return _without_events(result, row, events) or f"an arm has no {events} {by_then}"


def _without_events(result: ResultView, row: Row, events: str) -> str:
    """Name the arms without events, if the counts show that there are any."""
    counts = result.counts.get(row.method)
    partial = row.method in words.TOGETHER and result.left_out  # the counts lack some regions
    if counts is None or partial:
        return ""
    empty = [arm for arm in (row.arm, 0) if not counts.events[arm]]
    if len(empty) == 1:
        return f"the {words.arm_word(result.study, empty[0])} group has no {events} by the horizon"
    return f"neither arm has {events} by the horizon" if empty else ""


def _hazard_cause(result: ResultView, row: Row, events: str) -> str:
    """Say why a hazard ratio has no estimate.

    Cox's model learns only from events at which both arms are at risk in the same stratum. With
    none, the log-rank test has no p-value; with all of them in one arm, the ratio diverges.
    """
    overall, strata = row.method in words.TOGETHER, result.study.strata
    groups = ["region"] if overall else []
    groups += [f"stratum of {titles(result.study, strata, ' and ')}"] if strata else []
    group = " and ".join(groups)
    if math.isnan(row.p_value):
        if not group:
            return f"no {events} occurred while both arms were followed"
        return f"the arms share no {group} in which {events} occurred while both were followed"
    within = f" within any {group}" if group else ""
    apart = (
        f"the arms' {events} do not overlap in time{within} (one arm has none for as long as the "
        "other is followed), which makes the ratio diverge"
    )
    if not overall:
        return apart
    widest = round(math.exp(LOG_HAZARD_RATIOS[-1]))
    return f"either {apart}, or it lies outside the range that is searched, 1/{widest} to {widest}"


def hazard_ratio_gaps(
    result: ResultView, methods: tuple[str, ...], *, with_primary: bool = True
) -> Iterator[str]:
    """Give a sentence for each hazard ratio by these `methods` that is not estimable."""
    study = result.study
    entries = (entry for entry in study.entries if with_primary or entry is not study.primary)
    for entry in (entry for entry in entries if entry.reads("hazard")):
        rows = (result.rows.get(m, entry, arm) for m in methods for arm in arms_of(study, entry))
        for row in (row for row in rows if row and math.isnan(row.estimate)):
            where = "all regions together" if row.method == "overall" else result.run.sites[0]
            arm = f" for {words.arm_word(study, row.arm)}" if len(study.arm_names) > 2 else ""
            yield (
                f"In {where}, the {words.phrase(study, entry)}{arm} is not estimable, because "
                f"{cause(result, row)}."
            )


def median_gaps(result: ResultView) -> Iterator[str]:
    """Say why medians are left empty, if any are."""
    empty = [r for r in result.rows.listed if r.entry.reads("median") and math.isnan(r.estimate)]
    if any(row.method == "target" for row in empty):
        yield (
            "A median is not reached unless its curve falls below a half by the horizon. A curve "
            "that stays exactly at a half has its median in the middle of that stretch, whose end "
            "must then be seen."
        )
    unplaced = (row for row in empty if row.method not in ("target", "ivw"))
    if methods := {
        words.method_name(result, row.method): None
        for row in unplaced
        if row.upper < math.inf or not math.isnan(result.rows.own(row).estimate)
    }:
        yield (
            f"Some medians are not given ({', '.join(methods)}), because those curves are known "
            "only at some times. Between them they may fall in steps, as with visits, or too "
            "steeply to interpolate; or they stay at or above a half. The limits that are shown "
            "hold."
        )
    if any(row.method == "ivw" for row in empty):
        yield "The inverse-variance method has no medians, which lack a standard error with visits."
