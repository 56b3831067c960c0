"""The target against the other regions, its shrinkage estimate and the verdicts, in words."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from study_protocol.base.errors import counted
from study_protocol.inference.regional import MET, NOT_ASSESSABLE, NOT_MET
from veilsurv.report import words
from veilsurv.report.confounding import balance_is_unknown, objection
from veilsurv.report.not_estimable import cause
from veilsurv.report.overall import consistency_of, consistency_row, degrees_of_freedom
from veilsurv.report.phrases import stated
from veilsurv.report.rows import Row
from veilsurv.report.view import ResultView

LITTLE_POWER = "The test has little power, so a large p does not show that the regions agree."
EXCHANGEABLE = (
    "The shrinkage estimate assumes that nothing sets the target apart from the other regions, and "
    "its interval takes τ as known. If the target truly differs, it can cover well below its "
    "level, so no conclusion rests on it."
)


def versus_others(own: Row, found: Any) -> Row:
    """Return the target's effect less the other regions', or for a ratio over it, as a row."""
    limits = {"lower": found.versus_others_lower, "upper": found.versus_others_upper}
    return replace(own, estimate=found.versus_others, p_value=found.p_versus_others, **limits)


def tau_text(found: Any) -> str:
    """Write the standard deviation of the regions' true effects, to two significant digits."""
    return "" if math.isnan(found.tau) else words.plain(float(f"{found.tau:.2g}"))


def _others(result: ResultView, own: Row) -> Iterator[str]:
    study, target, row = result.study, result.run.sites[0], result.rows.like(own, "others")
    assert row is not None
    phrase = words.phrase(study, row.entry)
    yield f"Without {target}, the {phrase} is {stated(result, row, in_full=True)}."
    if result.left_out and row.entry.is_fused and not row.is_empty:
        yield f"It leaves out {result.left_out} of the {len(result.run.sites) - 1} other regions."
    if not row.entry.is_contrast:
        return
    if math.isnan(row.estimate):
        yield f"That is because {cause(result, row)}."
    gap = versus_others(own, consistency_row(result, own))
    if math.isnan(gap.p_value):
        lacking = "a median has no standard error" if own.entry.reads("median") else None
        yield f"There is no test of interaction, since {lacking or 'it needs both estimates'}."
        return
    estimate, lower, upper = words.numbers(gap)
    if gap.entry.scale.logarithmic:
        apart = f"The ratio in {target} is {estimate} times that"
    else:
        unit = f" {study.time_unit}" if gap.entry.scale.in_time and study.time_unit else ""
        apart = f"The effect in {target} minus that one is {estimate}{unit}"
    test = f"interaction on 1 degree of freedom, {words.p_clause(gap.p_value)}"
    level = words.percent(study.level)
    alone = "" if words.level_text(study) == level else f"{level} interval, not simultaneous, "
    yield f"{apart} ({alone}{lower} to {upper}; {test})."


def _shrunk(result: ResultView, own: Row) -> Iterator[str]:
    study, target, row = result.study, result.run.sites[0], result.rows.like(own, "shrunk")
    if row is None:
        yield "A median has no standard error, and so no shrinkage estimate."
    elif math.isnan(row.estimate):
        why = f"{target} has no estimate of its own"
        if not math.isnan(own.estimate):
            why = "no other region has an estimate, or they differ more than the model allows"
        yield f"There is no shrinkage estimate, because {why}."
    else:
        found, sites, mean = (
            consistency_row(result, own),
            len(result.run.sites),
            "the mean of all regions",
        )
        # The model has the regions that Cochran's test has.
        if (degrees := degrees_of_freedom(found)) and degrees + 1 < sites:
            yield f"Only {degrees + 1} of the {sites} regions have an estimate."
            mean = "their mean"
        yield (
            f"Shrunk towards {mean}, the {words.phrase(study, row.entry)} in "
            f"{target} is {stated(result, row)}, with {words.share_text(row.borrowed)} of the "
            "weight on the others."
        )
        scale = ", on the log scale" if row.entry.scale.logarithmic else ""
        yield (
            f"The regions' true effects have an estimated standard deviation τ of "
            f"{tau_text(found)}{scale}."
            if found.tau
            else "The regions differ no more than by chance (τ = 0), so that is their mean itself."
        )


def _why_no_verdict(result: ResultView, own: Row) -> str:
    """Say why neither method can be judged, or return "" if one may be."""
    study, overall = result.study, result.rows.like(own, "overall")
    assert overall is not None
    if why := objection(result, own):
        return why
    if study.benefit(own.entry) * overall.position() <= 0:
        why = "the interval for all regions shows no benefit for them to share"
        margin = ". They measure from no effect, not from the margin"
        return why if study.margin is None else why + margin
    if math.isnan(overall.estimate):
        return f"the estimate for all regions is {words.NOT_GIVEN}"
    return "" if consistency_of(result, own) else "too few regions have an estimate"


def _verdicts(result: ResultView, own: Row) -> Iterator[str]:
    study, target, found = result.study, result.run.sites[0], consistency_row(result, own)
    sites = len(result.run.sites)
    assert study.retention is not None
    if why := _why_no_verdict(result, own):
        yield f"Methods 1 and 2 are {NOT_ASSESSABLE}, because {why}."
        return
    asked = f"{words.percent(study.retention)} of the overall effect"
    lacking = f"{target} has no estimate" if math.isnan(own.estimate) else "there is no share"
    first = {
        MET: f"{target} retains at least {asked}",
        NOT_MET: f"{target} retains less than {asked}",
        NOT_ASSESSABLE: f"{lacking} to hold against {asked}",
    }
    yield f"Method 1 is {found.method_1}: {first[found.method_1]}."
    against, unknown = found.regions - found.same_direction, sites - found.regions
    second = {
        MET: f"the estimate points to benefit in all {sites} regions",
        NOT_MET: f"the estimate does not point to benefit in {against:.0f} of the {sites} regions",
        NOT_ASSESSABLE: f"there is no direction for {counted(int(unknown), 'region')} of {sites}",
    }
    yield f"Method 2 is {found.method_2}: {second[found.method_2]}."
    if balance_is_unknown(result, own):
        yield "That holds only if the arms were randomised."


def _by_arm(result: ResultView, say: Callable[[ResultView, Row], Iterator[str]]) -> list[str]:
    study, texts = result.study, {own: " ".join(say(result, own)) for own in result.rows.primary()}
    if len(study.arm_names) == 2:
        return list(texts.values())
    return [f"{words.arm_name(study, own.arm)}: {text}" for own, text in texts.items()]


def regional_paragraphs(result: ResultView) -> dict[str, list[str]]:
    """Describe the primary result in each way that the study asks for, by heading."""
    study, found = result.study, {}
    if study.retention is not None and study.primary.is_contrast:
        found["Consistency"] = _by_arm(result, _verdicts)
        if any(f" {MET}:" in text for text in found["Consistency"]):
            found["Consistency"][-1] += " Both methods go by the estimates, not their intervals."
    if "others" in study.methods:
        found[words.METHOD_NAMES["others"]] = _by_arm(result, _others)
    if "shrunk" in study.methods and study.primary.is_contrast:
        found["Shrinkage"] = _by_arm(result, _shrunk)
        shrunk = (result.rows.like(own, "shrunk") for own in result.rows.primary())
        if any(row and not row.is_empty for row in shrunk):
            found["Shrinkage"][-1] += f" {EXCHANGEABLE}"
    return found
