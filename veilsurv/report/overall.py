"""All regions together, and the target's consistency with them, in words."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import chdtrc

from study_protocol.base.errors import counted
from veilsurv.report import words
from veilsurv.report.not_estimable import cause
from veilsurv.report.phrases import stated
from veilsurv.report.rows import Row, of_arm
from veilsurv.report.view import ResultView

UNDEFINED = "undefined"
_LARGEST_SHARE = 5  # a share beyond 500% says only that its denominator is small


def consistency_row(result: ResultView, row: Row) -> Any:
    """Return the quantity's row of `consistency`, or None if it has none."""
    if result.consistency.empty:
        return None
    table = of_arm(result.study, result.consistency, row.arm)
    found = table[(table.estimand == row.entry.name) & (table.time == row.time)]
    return next(found.itertuples(), None)


def consistency_of(result: ResultView, row: Row) -> Any:
    """Return the quantity's row of `consistency`, if at least two regions could be compared."""
    found = consistency_row(result, row)
    return found if found and found.regions > 1 else None


def retained_text(found: Any, overall: Row | None, between: str = ", ") -> str:
    """Write the share retained as "62% (21%, 104%)". That of a doubtful effect is undefined."""
    if math.isnan(found.retained):
        return words.NOT_ESTIMABLE
    shares = found.retained, found.retained_lower, found.retained_upper
    if not (overall and overall.position()):
        return UNDEFINED
    if not all(map(math.isfinite, shares)):
        return f"{_share(found.retained)} (no limits)"
    share, lower, upper = map(_share, shares)
    return f"{share} ({lower}{between}{upper})"


def _share(value: float) -> str:
    if abs(value) <= _LARGEST_SHARE:
        return words.share_text(value)
    return f"over {_LARGEST_SHARE:.0%}" if value > 0 else f"under {-_LARGEST_SHARE:.0%}"


def degrees_of_freedom(found: Any) -> int | None:
    """Recover Cochran's degrees of freedom from Q and its p-value, or None if several would fit.

    They can be fewer than `regions` - 1, since a region may have a direction and no estimate.
    """
    misses = np.abs(chdtrc(np.arange(1, found.regions), found.q) - found.p_interaction)
    (best,) = np.nonzero(misses == misses.min())
    return int(best[0]) + 1 if len(best) == 1 else None


def _retention(result: ResultView, row: Row, found: Any) -> str:
    target, share = result.run.sites[0], retained_text(found, row, " to ")
    if share == UNDEFINED:
        return (
            f"That effect may be none, so the share that {target} retains is undefined (method 1)."
        )
    # A hazard ratio gets no verdict here, since no report has every region's balance.
    harms = row.entry.is_fused and result.study.benefit(row.entry) * row.position() < 0
    effect = "harm" if harms else "effect" if row.entry.is_fused else "unadjusted ratio"
    effect = "ratio" if row.entry.adjusted else effect
    scale = ", on the log scale" if row.entry.scale.logarithmic else ""
    of_that = f"{share} of that {effect}{scale} (method 1)."
    if found.retained < 0:
        return f"The estimate in {target} points the other way, at {of_that}"
    return f"{target} retains {of_that}"


def _overall(result: ResultView, row: Row, *, with_target: bool) -> Iterator[str]:
    yield f"The {words.phrase(result.study, row.entry)} is {stated(result, row, in_full=True)}."
    if math.isnan(row.estimate) and row.entry.is_contrast:
        yield f"That is because {cause(result, row)}."
    if result.left_out and row.entry.is_fused:
        yield f"It leaves out {result.left_out} of the {len(result.run.sites)} regions."
    if (found := consistency_of(result, row)) is None:
        if row.entry.is_contrast:
            yield "Too few regions have an estimate to judge consistency."
        return
    if with_target and not math.isnan(found.retained):
        yield _retention(result, row, found)
    if not math.isnan(found.same_direction):
        same = f"{found.same_direction:.0f} of {found.regions:.0f} regions"
        yield f"In {same} the estimate points the same way as the overall one (method 2)."
    if not math.isnan(found.p_interaction):
        degrees = degrees_of_freedom(found)
        on = f" on {counted(degrees, 'degree')} of freedom" if degrees else ""
        test = f"Q = {found.q:.1f}{on}, {words.p_clause(found.p_interaction)}"
        yield f"Cochran's test for a difference between regions gives {test}."


def overall_paragraphs(result: ResultView, *, with_target: bool = True) -> list[str]:
    """Describe the overall primary result and the regions' consistency, in a paragraph per arm."""
    study, found = result.study, []
    for own in result.rows.primary():
        if row := result.rows.like(own, "overall"):
            text = " ".join(_overall(result, row, with_target=with_target))
            several = len(study.arm_names) > 2
            found.append(f"{words.arm_name(study, row.arm)}: {text}" if several else text)
    return found
