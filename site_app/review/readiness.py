"""Whether the rows that were read can answer the study. Each check raises `DataError`."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from site_app.cohort import Cohort
from site_app.description.survey import check_survey
from site_app.estimation.target import check_target
from study_protocol.base.errors import DataError, counted
from study_protocol.base.limits import MIN_ARM
from study_protocol.plan.study import Study

_IMPLAUSIBLE = 0.001  # the chance of a site without competing events, if all sites were alike


def check_rows(cohorts: Sequence[Cohort], study: Study, *, at_site: bool = False) -> None:
    """Check the target, which comes first, beside whichever sources are on this machine.

    `at_site`, the advice is for a steward.
    """
    if study.survey:
        check_survey(study, cohorts)
        return
    target = cohorts[0]
    try:
        check_target(target, study, at_site=at_site)
    except DataError as error:
        short = np.bincount(target.arm, minlength=len(study.arm_names)).min() < MIN_ARM
        lost = [note for note in target.notes if note.startswith(("Left out", "Dropped"))]
        cause = [f"The cause may be in reading the target: {' '.join(lost)}"] if lost else []
        raise DataError(*error.problems, *(cause if short else ())) from None
    if study.competing_values:
        _check_competing(cohorts, study)


def _check_competing(cohorts: Sequence[Cohort], study: Study) -> None:
    """Raise `DataError` for a site whose competing events seem to be coded as censoring.

    Competing events that are coded as censoring make the incidence 1 - Kaplan-Meier.

    A site may truly have none, so it passes if the other sites show that the code is in use and
    that chance explains its lack. A source matters only if its own estimates enter the result.
    """
    counts = [0 if c.competing is None else int(c.competing.sum()) for c in cohorts]
    rows, competing, problems = sum(map(len, cohorts)), sum(counts), []
    codes = ", ".join(map(repr, study.competing_values or ()))
    for index, (cohort, count) in enumerate(zip(cohorts, counts, strict=True)):
        if count or cohort.no_competing_events or (index and not study.shares_own_estimates):
            continue
        if competing and _chance_of_none(len(cohort), competing, rows) < _IMPLAUSIBLE:
            where = f"at {cohort.name!r} but {counted(competing)} elsewhere, which is beyond chance"
        elif not competing and index == 0:
            where = "at any site" if len(cohorts) > 1 else f"at the target {cohort.name!r}"
        else:
            continue
        problems.append(
            f"`competing_values` ({codes}) matches 0 rows of column {study.event_column!r} "
            f"{where}. If competing events are coded as censoring, or marked in another column, "
            "the incidence would be too high: give them their own code in this column. If there "
            "truly were none, say no_competing_events = true in that site's mapping."
        )
    if problems:
        raise DataError(*problems)


def _chance_of_none(drawn: int, marked: int, rows: int) -> float:
    """Return the hypergeometric chance that none of the `marked` rows is among the `drawn`."""
    ways = gammaln([rows - marked + 1, rows - drawn + 1, rows - marked - drawn + 1, rows + 1])
    return float(np.exp(ways[0] + ways[1] - ways[2] - ways[3]))
