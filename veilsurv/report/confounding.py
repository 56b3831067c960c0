"""Whether a hazard ratio can be read as the treatment's effect.

That takes randomised arms, for the adjusted ratio too: its covariates only add precision.

Only a report written beside the target's rows knows how well its arms are balanced. Any other has
the study's keys and the adjusted estimates to go by.
"""

import math

from veilsurv.report import words
from veilsurv.report.rows import Row
from veilsurv.report.tipping import tipping_rows
from veilsurv.report.variables import titled
from veilsurv.report.view import ResultView


def adjusted_difference(result: ResultView, arm: int) -> Row | None:
    """Find the target's own difference between the curves, which is adjusted for the covariates."""
    if row := result.rows.get("target", result.study.tipped, arm):
        return row
    rows = [] if result.tipping.empty else list(tipping_rows(result, arm).values())
    return rows[-1] if rows and rows[-1].borrowed == 0 else None


def balance_is_unknown(result: ResultView, row: Row) -> bool:
    """Return whether `row` is a hazard ratio that the covariates might explain, for all that is
    known.
    """
    study, own = result.study, result.diagnostics.get(result.run.sites[0])
    if not row.entry.reads("hazard") or (own and own.imbalance):
        return False
    randomised = not isinstance(study.propensity, str)
    return not randomised and len(study.adjusted_for) > len(study.strata or ())


def objection(result: ResultView, row: Row) -> str:
    """Say why no conclusion is drawn from the target's `row`, or return "" if one is."""
    own = result.diagnostics.get(result.run.sites[0])
    if not row.entry.reads("hazard") or math.isnan(row.estimate):
        return ""
    if own and own.imbalance and (found := own.imbalance[row.arm - 1]).beyond_chance:
        return (
            f"the arms are imbalanced beyond chance ({words.p_clause(found.p_value)}; they are "
            f"{abs(found.gap):.2f} standard deviations apart in "
            f"{titled(result.study, found.column)!r})"
        )
    study = result.study
    if not balance_is_unknown(result, row) or not study.primary.reads("hazard"):
        return ""
    adjusted = adjusted_difference(result, row.arm)
    if (
        adjusted
        and adjusted.entry.benefit * adjusted.estimate * row.entry.benefit * row.position() < 0
    ):
        if row.entry.adjusted:
            return "the difference between the curves, which allows for confounding, disagrees"
        return "the estimate that is adjusted for the covariates points the other way"
    return ""
