"""What the report calls things, and how it writes numbers."""

import math

import numpy as np

from study_protocol.plan.catalogue import Estimand
from study_protocol.plan.study import Study
from veilsurv.report.rows import EFFICACY, Row, risk_ratio
from veilsurv.report.style import short
from veilsurv.report.view import ResultView

METHOD_NAMES = {
    "fed": "Fused",
    "target": "Target only",
    "bounded": "Bias-bounded",
    "overall": "All regions",
    "others": "Other regions",
    "shrunk": "Shrunk (random effects)",
    "ccod": "CCOD (pooled rows)",
    "pool": "Pooled (pooled rows)",
    "ivw": "Inverse variance",
    "clcox": "Stratified Cox (pooled rows)",
}
MAIN_METHODS = ("target", "fed", "bounded", "shrunk", "others", "overall")
TOGETHER = ("overall", "others")  # several regions' own results, taken together
NOT_ESTIMABLE, NOT_REACHED = "not estimable", "not reached"
NOT_GIVEN, NO_LIMIT = "not given", "no limit"
_WITH_COMPETING_EVENTS = {
    "Survival": "Event-free survival",
    "Survival difference": "Event-free survival difference",
    "Survival ratio": "Event-free survival ratio",
    "RMST": "Event-free RMST",
    "RMST difference": "Event-free RMST difference",
    "RMST ratio": "Event-free RMST ratio",
    "Risk ratio": "Risk ratio of any event",
    "Average hazard ratio": "Average hazard ratio of any event",
    "Median": "Event-free median",
    "Median difference": "Event-free median difference",
    "Unadjusted hazard ratio": "Unadjusted cause-specific hazard ratio",
    "Adjusted hazard ratio": "Adjusted cause-specific hazard ratio",
    "Incidence": "Cumulative incidence",
}
_WITH_A_WANTED_EVENT = {  # nobody survives a recovery, or is at risk of it
    "Survival": "Event-free probability",
    "Survival difference": "Event-free probability difference",
    "Survival ratio": "Event-free probability ratio",
    "RMST": "Mean event-free time",
    "RMST difference": "Mean event-free time difference",
    "RMST ratio": "Mean event-free time ratio",
    "Risk ratio": "Event probability ratio",
}
_WITH_BOTH = {
    "Risk ratio": "Probability ratio of any event",
    "Time lost difference": "Time gained difference",
}


def method_name(result: ResultView, method: str) -> str:
    """Return what the report calls a method."""
    return "Overall" if method == "overall" and result.left_out else METHOD_NAMES[method]


def arm_name(study: Study, arm: int) -> str:
    """Return what the report calls an arm."""
    label = study.labels[arm]
    return f"Arm {label}" if label.replace(".", "").isdigit() else label


def arm_word(study: Study, arm: int) -> str:
    """Return an arm's name as it stands within a sentence."""
    name = arm_name(study, arm)
    return name.lower() if name in ("Control", "Treated") else name


def estimand_name(study: Study, entry: Estimand) -> str:
    """Return what the report calls an estimand, without the arm."""
    if entry is EFFICACY:
        return f"Efficacy (1 - {risk_ratio(study).label.lower()})"
    name = entry.label.replace(",", "") if entry.is_contrast else entry.label.partition(",")[0]
    names = _WITH_COMPETING_EVENTS if study.competing_values else {}
    if study.event_is_good:
        names = names | _WITH_A_WANTED_EVENT | (_WITH_BOTH if study.competing_values else {})
    return names.get(name, name)


def quantity_name(study: Study, entry: Estimand, arm: int) -> str:
    """Return an estimand's name with its arm, unless it compares the only two."""
    name = estimand_name(study, entry)
    if entry.is_contrast and len(study.arm_names) == 2:
        return name
    return f"{name}, {arm_word(study, arm)}"


def when(study: Study, entry: Estimand, time: float) -> str:
    """Say at which time, or up to which, an estimand holds."""
    return f"{'at' if entry.over_time else 'up to'} {time_text(study, time)}"


def phrase(study: Study, entry: Estimand) -> str:
    """Name an estimand at the primary time, as in "survival difference at 180 days"."""
    name = estimand_name(study, entry)
    name = name if name.startswith("RMST") else name[0].lower() + name[1:]
    return f"{name} {when(study, entry, study.time_of(entry))}"


def level_text(study: Study) -> str:
    """Return the level of a contrast's interval, and say if it is simultaneous."""
    joint = study.multiplicity and len(study.arm_names) > 2
    return f"{percent(study.level)} simultaneous" if joint else percent(study.level)


def numbers(row: Row, like: Row | None = None, threshold: float | None = None) -> list[str]:
    """Format the estimate and its limits, with the digits that the standard error of `like`
    warrants, and more where a limit would look equal to no effect or `threshold`.
    """
    values, entry = (row.estimate, row.lower, row.upper), row.entry
    if entry.reads("median"):
        gaps = [NOT_GIVEN if row.upper < math.inf else NOT_REACHED, NOT_REACHED, NOT_REACHED]
        gaps = [NOT_GIVEN, NO_LIMIT, NO_LIMIT] if entry.is_contrast else gaps
        pairs = zip(_tidy(values), gaps, strict=True)
        return [gap if math.isnan(value) else f"{value:z.5g}" for value, gap in pairs]
    se = like.se if like and like.se > 0 else row.se
    digits = min(12, max(0, 1 - math.floor(math.log10(se)))) if 0 < se < math.inf else 3
    kind, hidden = "f", 0
    if entry is EFFICACY:
        kind, digits, hidden = "%", 0, 2
    elif entry.scale.logarithmic:
        digits = max(digits, 2)
    marks = [entry.scale.null, threshold] if entry.is_contrast else []
    for _ in range(2):
        if any(v not in marks and round(v, digits + hidden) in marks for v in values[1:]):
            digits += 1
    texts = (f"{v:z.{digits}{kind}}" if abs(v) < 1e9 else f"{v:.1e}" for v in values)
    gaps = [NO_LIMIT, NO_LIMIT, "100%"] if entry is EFFICACY else [NO_LIMIT, "0", NO_LIMIT]
    return [gap if text == "nan" else text for text, gap in zip(texts, gaps, strict=True)]


def _tidy(times: tuple[float, ...]) -> list[float]:
    return [round(time, 1) if abs(time) >= 10 else float(f"{time:.3g}") for time in times]


def interval_text(row: Row, like: Row | None = None, threshold: float | None = None) -> str:
    """Format an estimate with its limits, as in "0.074 (0.024, 0.124)"."""
    if math.isnan(row.estimate) and not row.entry.reads("median"):
        return NOT_ESTIMABLE
    if row.is_empty:
        return NOT_ESTIMABLE if row.entry.is_contrast or row.method == "ivw" else NOT_REACHED
    return "{} ({}, {})".format(*numbers(row, like, threshold))


def p_text(p_value: float) -> str:
    """Format a p-value for a table."""
    return "" if math.isnan(p_value) else "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def p_clause(p_value: float) -> str:
    """Format a p-value for a sentence."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def plain(value: float) -> str:
    """Write a number to four significant digits, without an exponent."""
    return np.format_float_positional(value, precision=4, fractional=False, trim="-")


def percent(share: float) -> str:
    """Format a level as a percentage."""
    return f"{100 * share:.4g}%"


def share_text(share: float) -> str:
    """Format a share as a whole percentage, or as "" if it is NaN."""
    return "" if math.isnan(share) else f"{share:z,.0%}"


def people_text(count: float) -> str:
    """Format a gain, to two significant digits."""
    if not math.isfinite(count):
        return ""
    return f"{float(f'{count:.2g}'):+,.0f}" if count else "0"


def time_text(study: Study, time: float) -> str:
    """Format a time with the study's unit."""
    return f"{time:g} {study.time_unit}" if study.time_unit else f"time {time:g}"


def time_label(study: Study) -> str:
    """Return the label of a time axis."""
    return f"Time ({short(study.time_unit)})" if study.time_unit else "Time"


def shown_times(study: Study, most: int) -> list[float]:
    """Choose up to `most` reporting times evenly, with the last among them, and add the primary."""
    step = math.ceil(len(study.times) / most)
    primary = {study.primary_time} & set(study.times)
    return sorted({*study.times[::-step], *(time for time in primary if time)})


def counts_text(result: ResultView, method: str, arm: int, entry: Estimand | None = None) -> str:
    """Format events and participants in `arm` and then the control, as in "69/471 v 103/469".

    Several regions' counts are of those in the curves, so an `entry` that is a hazard ratio may
    have more.
    """
    if (counts := result.counts.get(method)) is None:
        borrows = method in ("fed", "bounded", "shrunk") and "target" in result.counts
        return "the target's, and borrowed" if borrows else ""
    text = " v ".join(f"{counts.events[a]:,}/{counts.rows[a]:,}" for a in dict.fromkeys((arm, 0)))
    if method not in TOGETHER or not result.left_out:
        return text
    return f"{text} in the curves" if entry is None or entry.is_fused else f"at least {text}"
