"""The check of proportional hazards and Gray's test in words, and why a test may be empty."""

import math
from collections.abc import Iterator
from typing import Any

from study_protocol.base.labels import label_key
from study_protocol.inference.score_tests import FEWEST_EVENTS, ROWS_FOR_A_COLUMN, Kind
from study_protocol.plan.study import Study
from veilsurv.report import words
from veilsurv.report.phrases import for_each_arm
from veilsurv.report.rows import of_arm
from veilsurv.report.variables import titles
from veilsurv.report.view import ResultView

DOUBTFUL = 0.05  # the p-value below which hazards are not taken as proportional
_INSTEAD = "average_hazard_ratio and the differences between the curves need no such assumption."


def found_test(result: ResultView, kind: Kind, method: str, arm: int) -> Any:
    """Return a row of the result's `tests`, or None if it has no such test."""
    if result.tests.empty:
        return None
    table = of_arm(result.study, result.tests, arm)
    return next(table[(table.test == kind) & (table.method == method)].itertuples(), None)


def has_covariates(study: Study) -> bool:
    """Return whether the study has a covariate or a score, besides its strata."""
    strata = set(map(label_key, study.strata or ()))
    return bool(study.score or set(map(label_key, study.covariates)) - strata)


def why_empty(result: ResultView, test: Any) -> str:
    """Say in a clause why a test has no p-value."""
    events = "events of interest" if result.study.competing_values else "events"
    whose = "an arm has" if test.test == "proportional_hazards" else "the two arms have"
    does = "can adjust" if test.test == "adjusted_log_rank" else "has a check of its own"
    return {
        "few_events": f"{whose} fewer than {FEWEST_EVENTS[test.test]} {events}",
        "many_covariates": "the covariates are too many for the rows (each arm needs "
        f"{ROWS_FOR_A_COLUMN} rows for each of their columns, and some variation must be left)",
        "heavy_ties": f"the {events} fall on so few times that ties would decide it",
        "no_information": f"the arms' {events} do not overlap in time within any stratum",
        "no_region": f"no region {does}",
    }[test.reason]


def rejects_proportionality(result: ResultView, method: str, arm: int) -> bool:
    """Return whether the check speaks against proportional hazards."""
    test = found_test(result, "proportional_hazards", method, arm)
    return test is not None and test.p_value < DOUBTFUL


def _checks(result: ResultView, arm: int) -> Iterator[str]:
    """Give a sentence on the checks that have a p-value, and one on each that has none."""
    sites, found, gaps = len(result.run.sites), [], []
    places = {
        "target": (f"in {result.run.sites[0]}", 1),
        "others": ("over the other regions", sites - 1),
        "overall": ("over all regions", sites),
    }
    for method, (where, regions) in places.items():
        if (test := found_test(result, "proportional_hazards", method, arm)) is None:
            continue
        if test.reason:
            gaps.append(f"There is no check {where}, because {why_empty(result, test)}.")
        else:
            part = f" ({test.regions:.0f} of {regions} can be checked)" * (test.regions < regions)
            found.append(f"{words.p_clause(test.p_value)} {where}{part}")
    if found:
        yield f"The test for a trend in the unadjusted hazard ratio gives {', and '.join(found)}."
    yield from gaps


def proportionality(result: ResultView) -> str:
    """Say what the check of proportional hazards found, or return "" if there is none."""
    study, arms = result.study, range(1, len(result.study.arm_names))
    found = {arm: " ".join(_checks(result, arm)) for arm in arms}
    if not any(found.values()):
        return ""
    text = for_each_arm(study, found)
    lowest = result.tests.p_value[result.tests.test == "proportional_hazards"].min()
    if lowest < DOUBTFUL:
        return (
            f"{text} Where p < {DOUBTFUL}, the ratio seems to change over time. It is then an "
            f"average that depends on the length of follow-up; {_INSTEAD}"
        )
    if math.isnan(lowest):
        return text
    return (
        f"{text} That is no evidence of a change over time, and no proof that there is none: the "
        "test needs many events."
    )


def gray_paragraph(result: ResultView) -> str:
    """Say what Gray's test found, or return "" if the result has none."""
    study, found = result.study, {}
    for arm in range(1, len(study.arm_names)):
        if (test := found_test(result, "gray", "target", arm)) is None:
            return ""
        found[arm] = (
            f"It is left empty, because {why_empty(result, test)}."
            if test.reason
            else f"It gives {words.p_clause(test.p_value)}."
        )
    within = f", within strata of {titles(study, study.strata, ' and ')}" if study.strata else ""
    unadjusted = ", without the covariates" if has_covariates(study) else ""
    joint = study.multiplicity and len(found) > 1
    corrected = " Its p-values have Bonferroni's correction for the arms." if joint else ""
    return (
        f"It compares the arms' cumulative incidence in {result.run.sites[0]} up to the horizon"
        f"{within}{unadjusted}.{corrected} {for_each_arm(study, found)}"
    )


def unadjusted_regions(result: ResultView, arm: int) -> str:
    """Say how many regions enter the overall adjusted hazard ratio unadjusted, if some do."""
    test, regions = found_test(result, "adjusted_log_rank", "overall", arm), len(result.run.sites)
    if test is None or test.regions in (0, regions):
        return ""
    return (
        f"In the overall adjusted hazard ratio, {regions - test.regions:.0f} of the {regions} "
        "regions count without adjustment, for want of events or rows."
    )


def p_cell(result: ResultView, kind: Kind, method: str, arm: int) -> str:
    """Return a test's p-value for a table, or "" if the result has no such test."""
    if (test := found_test(result, kind, method, arm)) is None:
        return ""
    return words.NOT_GIVEN if math.isnan(test.p_value) else words.p_text(test.p_value)
