"""The primary result in sentences: the conclusion, and then what supports or qualifies it."""

import math
from collections.abc import Iterator

from study_protocol.inference.decision import finding, rests_on_bound
from study_protocol.plan.study import Study
from veilsurv.report import dropout, tipping, words
from veilsurv.report.confounding import adjusted_difference, balance_is_unknown, objection
from veilsurv.report.explanations import borrowing_limits, fused_caveat
from veilsurv.report.not_estimable import cause, hazard_ratio_gaps, median_gaps
from veilsurv.report.other_regions import regional_paragraphs
from veilsurv.report.overall import overall_paragraphs
from veilsurv.report.phrases import for_each_arm, log_rank, stated
from veilsurv.report.rows import Row, has_efficacy
from veilsurv.report.score_tests import gray_paragraph, proportionality, rejects_proportionality
from veilsurv.report.view import ResultView


def basis(result: ResultView, own: Row) -> Row:
    """Return the row that a conclusion rests on, given the target's `own`."""
    bounded, contradicted = (
        result.rows.like(own, "bounded") or own,
        result.context.bound_contradicted,
    )
    borrows = rests_on_bound(
        result.study, bounded.estimate, own.estimate, contradicted=contradicted
    )
    return bounded if borrows else own


def _effect(study: Study, row: Row) -> str:
    """Describe the effect that an interval shows, and for a wanted event whom it favours."""
    fewer, arm = row.position() == row.entry.benefit, words.arm_word(study, row.arm)
    under = "under treatment" if arm == "treated" else f"with {arm}"
    if study.event_is_good and (side := study.benefit(row.entry) * row.position()):
        under += f", which is a {'benefit' if side > 0 else 'harm'}"
    if study.competing_values and row.entry.reads("hazard"):
        return f"a {'lower' if fewer else 'higher'} cause-specific hazard {under}"
    events = "events"
    if study.competing_values:
        events += " of interest" if row.entry.curve == "incidence" else " of any kind"
    return f"{'fewer or later' if fewer else 'more or earlier'} {events} {under}"


def verdict(study: Study, row: Row) -> str:
    """Say what the primary result's interval shows, in words that follow "This"."""
    if study.margin is None:
        return f"shows {_effect(study, row)}" if row.position() else "is compatible with no effect"
    margin, benefit = f"the margin of {study.threshold:g}", study.benefit(row.entry)
    side = benefit * row.position()
    if finding(study, row.lower, row.upper, study.primary) > 0:
        also = {1: ", and also ", -1: ", although also "}.get(side)
        shown = f"shows non-inferiority at {margin}"
        return f"{shown}{also}{_effect(study, row)}" if also else shown
    missed = f"does not show non-inferiority at {margin}"
    return f"{missed}, and shows {_effect(study, row)}" if side < 0 else missed


def _finding(result: ResultView, row: Row) -> Iterator[str]:
    study, entry = result.study, row.entry
    arms = words.arm_word(study, row.arm)
    if entry.is_contrast:
        arms += f" {'over' if entry.scale.logarithmic else 'minus'} {words.arm_word(study, 0)}"
    value = stated(result, row, in_full=True)
    yield f"In {result.run.sites[0]}, the {words.phrase(study, entry)} ({arms}) is {value}."
    if not entry.is_contrast:
        return
    if math.isnan(row.estimate):
        why = cause(result, result.rows.own(row))
        yield f"{why[0].upper()}{why[1:]}, so there is no conclusion."
        if not entry.reads("median"):
            yield from _in_place_of_a_ratio(result, row)
        return
    if has_efficacy(study, entry):
        yield f"That is an efficacy of {stated(result, row.as_efficacy())}."
    if why := objection(result, row):
        yield f"No conclusion is drawn from it, because {why}."
        if entry.adjusted:
            yield "Its adjustment is for randomised arms; without them, use average_hazard_ratio."
        if other := adjusted_difference(result, row.arm):
            value = stated(result, other, in_full=True)
            yield f"Adjusted for the covariates, the {words.phrase(study, other.entry)} is {value}."
        return
    this = "If the arms were randomised, this" if balance_is_unknown(result, row) else "This"
    yield f"{this} {verdict(study, row)}."
    if row.is_within_bias:
        yield "The estimate lies within its allowed bias of no effect, so it has no p-value."
    rejects, test = row.p_value < 1 - study.level, log_rank(row)
    if entry.reads("hazard") and study.margin is None and rejects != bool(row.position()):
        yield f"The {test} test and Wald's interval disagree, so the finding is borderline."
    if entry.reads("hazard") and rejects_proportionality(result, "target", row.arm):
        yield "The hazards do not seem proportional, so the ratio is only an average over time."


def _in_place_of_a_ratio(result: ResultView, row: Row) -> Iterator[str]:
    if not math.isnan(row.p_value):
        yield f"The {log_rank(row)} test gives {words.p_clause(row.p_value)}."
    differences = (
        result.rows.get("target", entry, row.arm)
        for entry in result.study.entries
        if entry.is_contrast and entry.is_smooth and not entry.scale.logarithmic
    )
    if other := next(differences, None):
        value = stated(result, other, in_full=True)
        yield f"The {words.phrase(result.study, other.entry)} is {value}."


def conclusion(result: ResultView) -> list[str]:
    """State the conclusion in a paragraph for each treated arm, and one on what they rest on."""
    study, own = result.study, result.rows.primary()
    rows = [basis(result, row) for row in own]
    rests = f"The conclusion rests on the data of {result.run.sites[0]} alone"
    if all(objection(result, row) for row in rows):
        rests = f"These estimates use the data of {result.run.sites[0]} alone"
    elif any(row.method == "bounded" and row.borrowed > 0 for row in rows):
        alone = _by_arm(study, {row.arm: stated(result, row) for row in own})
        rests = (
            f"The conclusion borrows from the other regions, and holds only if {_bounded(result)} "
            f"off by at most bias_bound = {study.bias_bound:g}. The target's own data give {alone}"
        )
    elif result.context.bound_contradicted:
        rests += f", because the data contradict bias_bound = {study.bias_bound:g}"
    elif any(row.method == "bounded" for row in rows):
        rests += f", because at bias_bound = {study.bias_bound:g} borrowing would gain nothing"
    elif study.bias_bound is not None and not study.primary.is_smooth:
        rests += ", because a bias bound does not carry over to this estimand"
    if any(balance_is_unknown(result, row) for row in rows):
        rests += (
            ". This report cannot test whether the arms are balanced, which takes the target's "
            "rows; a report that is written beside them does"
        )
    if study.margin is not None and study.event_is is None:
        rests += '. The margin takes events as harmful; for a wanted one, set event_is = "good"'
    return [*(" ".join(_finding(result, row)) for row in rows), f"{rests}."]


def _bounded(result: ResultView) -> str:
    """Say what the bias bound is about, as the subject of a clause."""
    effect = result.context.level_contradicted and not result.study.single_arm_sources
    return "together their effect is" if effect else "together they are"


def _by_arm(study: Study, texts: dict[int, str]) -> str:
    if len(study.arm_names) == 2:
        return "; ".join(texts.values())
    return "; ".join(f"{text} for {words.arm_word(study, arm)}" for arm, text in texts.items())


def gain_text(result: ResultView, row: Row) -> str:
    """Say how the interval of a row that borrows compares with the target's own."""
    own, people = result.rows.own(row), words.people_text(result.worth(row))
    change = row.width / own.width - 1 if own.width > 0 else math.nan
    if not abs(change) >= 0.005:
        return "no narrower than the target's own"
    text = f"{abs(change):.0%} {'wider' if change > 0 else 'narrower'} than the target's own"
    if people in ("", "0"):
        return text
    return f"{text}, as with about {people[1:]} {'fewer' if change > 0 else 'more'} participants"


def _fused_gain(result: ResultView, row: Row) -> str:
    carried = f"The other regions carry {row.borrowed:.0%} of the weight"
    if row.entry.reads("median"):
        return f"{carried}, and the limits are the target's own."
    if row.borrowed < 0.005 and row.width < 0.995 * result.rows.own(row).width:
        return (
            "The other regions carry none of the estimate's weight, since their whole curves "
            "disagree with the target's. They are near it for this quantity, which makes the "
            f"interval {gain_text(result, row)}."
        )
    return f"{carried}, and the interval is {gain_text(result, row)}."


def borrowing(result: ResultView) -> str:
    """Say what borrowing gave, in a paragraph."""
    study = result.study
    entry = study.primary if study.primary.is_fused else study.tipped
    fused = (result.rows.get("fed", entry, row.arm) for row in result.rows.primary())
    rows = [row for row in fused if row and not math.isnan(row.estimate)]
    sentences = (
        [] if entry is study.primary else [f"The {study.primary.label.lower()} is not fused."]
    )
    if study.primary.reads("median") and not rows:
        sentences.append("The fused median difference is left empty.")
    if rows:
        values = _by_arm(study, {row.arm: stated(result, row) for row in rows})
        sentences.append(f"The fused {words.phrase(study, entry)} is {values}.")
        gains = {row.arm: _fused_gain(result, row) for row in rows}
        if len(rows) <= 2:  # the table has the rest
            sentences.append(for_each_arm(study, gains) if rows[0].arm else gains[0])
        sentences += [fused_caveat(study), *borrowing_limits(result)]
    for row in (basis(result, own) for own in result.rows.primary()):
        if row.method == "bounded" and row.borrowed > 0 and len(study.arm_names) == 2:
            sentences.append(f"The bias-bounded interval is {gain_text(result, row)}.")
    return " ".join(sentences)


def support(result: ResultView) -> dict[str, list[str]]:
    """Return the paragraphs to follow the conclusion, by heading."""
    parts = {
        "Not estimable": [
            # The conclusion and the overall paragraph speak for the primary one.
            *hazard_ratio_gaps(result, ("target", "overall"), with_primary=False),
            *median_gaps(result),
        ],
        "Proportional hazards": [proportionality(result)],
        "Gray's test": [gray_paragraph(result)],
        "Borrowing": [borrowing(result)],
        tipping.HEADING: [tipping.tipping_paragraph(result)],
        dropout.HEADING: [dropout.dropout_paragraph(result)],
        words.method_name(result, "overall"): overall_paragraphs(result),
        **regional_paragraphs(result),
    }
    return {heading: paragraphs for heading, paragraphs in parts.items() if any(paragraphs)}
