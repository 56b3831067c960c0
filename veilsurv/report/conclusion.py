"""The primary result in sentences: the conclusion, and then what supports or qualifies it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from study_protocol.inference.bounded import finding
from study_protocol.plan.study import Study
from veilsurv.report import words
from veilsurv.report.explanations import fused_caveat
from veilsurv.report.rows import Row, of_arm, risk_ratio
from veilsurv.report.view import ResultView


def basis(result: ResultView, own: Row) -> Row:
    """The row that a conclusion rests on, given the target's `own`. Only these two keep half the
    error rate in each tail."""
    bounded = result.rows.like(own, "bounded")
    if bounded is None or result.context.bound_contradicted or not own.entry.is_smooth:
        return own
    return own if math.isnan(bounded.estimate + own.estimate) else bounded


def _stated(result: ResultView, row: Row, *, in_full: bool = False) -> str:
    """ "0.067 (0.021 to 0.114)"; `in_full` with the level and the p-value."""
    study = result.study
    if math.isnan(row.estimate):
        return words.interval_text(row)
    threshold = study.threshold if row.entry is study.primary else None
    estimate, lower, upper = words.numbers(row, result.rows.own(row), threshold)
    if row.entry.scale.in_time and study.time_unit:
        estimate += f" {study.time_unit}"
    limits = f"{lower} to {upper}"
    if in_full:
        level = words.level_text(study) if row.entry.is_contrast else words.percent(study.level)
        limits = f"{level} interval {limits}"
    if in_full and study.margin is None and not math.isnan(row.p_value):
        limits += "; log-rank " if row.entry.reads("hazard") else "; "
        limits += words.p_clause(row.p_value)
    return f"{estimate} ({limits})"


def _effect(study: Study, row: Row) -> str:
    better, arm = row.side() > 0, words.arm_word(study, row.arm)
    under = "under treatment" if arm == "treated" else f"with {arm}"
    if study.competing_values and row.entry.reads("hazard"):
        return f"a {'lower' if better else 'higher'} cause-specific hazard {under}"
    events = "events"
    if study.competing_values:
        events += " of interest" if row.entry.curve == "incidence" else " of any kind"
    return f"{'fewer or later' if better else 'more or earlier'} {events} {under}"


def verdict(study: Study, row: Row) -> str:
    """What the primary result's interval shows, to follow "This"."""
    if study.margin is None:
        return f"shows {_effect(study, row)}" if row.side() else "is compatible with no effect"
    margin = f"the margin of {study.threshold:g}"
    if row.side(study.threshold) > 0:
        also = {1: ", and also ", -1: ", although also "}.get(row.side())
        shown = f"shows non-inferiority at {margin}"
        return f"{shown}{also}{_effect(study, row)}" if also else shown
    missed = f"does not show non-inferiority at {margin}"
    return f"{missed}, and shows {_effect(study, row)}" if row.side() < 0 else missed


def _finding(result: ResultView, row: Row) -> Iterator[str]:
    study, entry = result.study, row.entry
    arms = words.arm_word(study, row.arm)
    if entry.is_contrast:
        arms += f" {'over' if entry.scale.logarithmic else 'minus'} {words.arm_word(study, 0)}"
    value = _stated(result, row, in_full=True)
    yield f"In {result.run.sites[0]}, the {words.phrase(study, entry)} ({arms}) is {value}."
    if not entry.is_contrast:
        return
    if math.isnan(row.estimate):
        if entry.reads("median"):
            yield "An arm's median is not reached by the horizon, so there is no conclusion."
        else:
            yield from _without_a_ratio(result, row)
        return
    if entry is risk_ratio(study):
        yield f"That is an efficacy of {_stated(result, row.as_efficacy())}."
    yield f"This {verdict(study, row)}."
    rejects = row.p_value < 1 - study.level
    if entry.reads("hazard") and study.margin is None and rejects != bool(row.side()):
        yield "The log-rank test and Wald's interval disagree, so the finding is borderline."


def _without_a_ratio(result: ResultView, row: Row) -> Iterator[str]:
    yield "An arm has no events or no survivors, so this ratio gives no conclusion."
    if not math.isnan(row.p_value):
        yield f"The log-rank test gives {words.p_clause(row.p_value)}."
    differences = (
        result.rows.get("target", entry, row.arm)
        for entry in result.study.entries
        if entry.is_contrast and entry.is_smooth and not entry.scale.logarithmic
    )
    if other := next(differences, None):
        value = _stated(result, other, in_full=True)
        yield f"The {words.phrase(result.study, other.entry)} is {value}."


def conclusion(result: ResultView) -> list[str]:
    """A paragraph for each treated arm, and one on what they rest on."""
    study, own = result.study, result.rows.primary()
    rows = [basis(result, row) for row in own]
    rests = f"The conclusion rests on the data of {result.run.sites[0]} alone"
    if any(row.method == "bounded" for row in rows):
        alone = _by_arm(study, {row.arm: _stated(result, row) for row in own})
        rests = (
            "The conclusion borrows from the other regions, and holds only if together they are "
            f"off by at most bias_bound = {study.bias_bound:g}. The target's own data give {alone}"
        )
    elif result.context.bound_contradicted:
        rests += f", because the data contradict bias_bound = {study.bias_bound:g}"
    elif study.bias_bound is not None and not study.primary.is_smooth:
        rests += ", because a bias bound does not carry over to this estimand"
    return [*(" ".join(_finding(result, row)) for row in rows), f"{rests}."]


def _by_arm(study: Study, texts: dict[int, str]) -> str:
    if len(study.arm_names) == 2:
        return "; ".join(texts.values())
    return "; ".join(f"{text} for {words.arm_word(study, arm)}" for arm, text in texts.items())


def _for_each_arm(study: Study, sentences: dict[int, str]) -> str:
    """One sentence if it is the same for all arms."""
    if len(set(sentences.values())) == 1 and len(sentences) == len(study.arm_names) - 1:
        return next(iter(sentences.values()))
    return " ".join(f"{words.arm_name(study, arm)}: {text}" for arm, text in sentences.items())


def gain_text(result: ResultView, row: Row) -> str:
    """How the interval of a row that borrows compares with the target's own."""
    own, people = result.rows.own(row), words.people_text(result.worth(row))
    change = row.width / own.width - 1 if own.width > 0 else math.nan
    if not abs(change) >= 0.005:
        return "no narrower than the target's own"
    text = f"{abs(change):.0%} {'wider' if change > 0 else 'narrower'} than the target's own"
    if people in ("", "0"):
        return text
    return f"{text}, as with about {people[1:]} {'fewer' if change > 0 else 'more'} participants"


def borrowing(result: ResultView) -> str:
    study = result.study
    entry = study.primary if study.primary.is_fused else study.tipped
    fused = (result.rows.get("fed", entry, row.arm) for row in result.rows.primary())
    rows = [row for row in fused if row and not math.isnan(row.estimate)]
    sentences = [] if entry is study.primary else ["A hazard ratio is not fused."]
    if rows:
        values = _by_arm(study, {row.arm: _stated(result, row) for row in rows})
        sentences.append(f"The fused {words.phrase(study, entry)} is {values}.")
        gains = {
            row.arm: f"The other regions carry {row.borrowed:.0%} of the weight, and the interval "
            f"is {gain_text(result, row)}."
            for row in rows
        }
        if len(rows) <= 2:  # the table has the rest
            sentences.append(_for_each_arm(study, gains) if rows[0].arm else gains[0])
        sentences.append(fused_caveat(study))
    for row in (basis(result, own) for own in result.rows.primary()):
        if row.method == "bounded" and len(study.arm_names) == 2:
            sentences.append(f"The bias-bounded interval is {gain_text(result, row)}.")
    return " ".join(sentences)


def tipping_rows(result: ResultView, arm: int) -> dict[float, Row]:
    """The tipping table's rows, by bias bound."""
    entry, found = result.study.tipped, {}
    time = result.study.time_of(entry)
    blank = Row("bounded", entry, arm, time, *(math.nan for _ in range(6)))
    for cells in of_arm(result.study, result.tipping, arm).to_dict("records"):
        values: dict[str, Any] = {k: cells[k] for k in ("estimate", "lower", "upper", "borrowed")}
        row = replace(blank, **values)
        found[cells["bias_bound"]] = replace(row, se=(row.upper - row.lower) / 4)  # for its digits
    return found


def shows(study: Study, row: Row) -> str:
    """What a row of the tipping table shows: "benefit", "non-inferiority", "harm" or nothing."""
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
            f"{point:g} ({100 * point:.4g} percentage points)."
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


def tipping(result: ResultView) -> str:
    study = result.study
    if result.tipping.empty:
        return "This result was saved without one. Run the study again to get it."
    text = _for_each_arm(study, {arm: _tips(result, arm) for arm in range(1, len(study.arm_names))})
    if study.tipped is study.primary:
        return text
    against = "" if study.margin is None else ", against no effect and not the margin"
    return (
        f"The {words.phrase(study, study.tipped)} stands in for the primary result{against}. {text}"
    )


def consistency_of(result: ResultView, row: Row) -> Any:
    """The quantity's row of `consistency`, if at least two regions could be compared."""
    if result.consistency.empty:
        return None
    table = of_arm(result.study, result.consistency, row.arm)
    found = table[
        (table.estimand == row.entry.name) & (table.time == row.time) & (table.regions > 1)
    ]
    return next(found.itertuples(), None)


def retained_text(found: Any) -> str:
    """ "62% (21%, 104%)"."""
    if math.isnan(found.retained):
        return words.NOT_ESTIMABLE
    limits = found.retained_lower, found.retained_upper
    if not all(map(math.isfinite, limits)):
        return f"{words.share_text(found.retained)} (unbounded)"
    return "{} ({}, {})".format(*map(words.share_text, (found.retained, *limits)))


def _overall(result: ResultView, row: Row, *, with_target: bool) -> Iterator[str]:
    yield f"The {words.phrase(result.study, row.entry)} is {_stated(result, row, in_full=True)}."
    if result.left_out and row.entry.is_fused:
        yield f"It leaves out {result.left_out} of the {len(result.run.sites)} regions."
    if (found := consistency_of(result, row)) is None:
        if row.entry.is_contrast:
            yield "Too few regions have an estimate to judge consistency."
        return
    if with_target and not math.isnan(found.retained):
        share = retained_text(found).replace("%, ", "% to ").replace("(unb", "(interval unb")
        scale = ", on the log scale" if row.entry.scale.logarithmic else ""
        yield f"{result.run.sites[0]} retains {share} of that effect{scale} (method 1)."
    if not math.isnan(found.same_direction):
        yield f"{found.same_direction:.0f} of {found.regions:.0f} regions point its way (method 2)."
    if not math.isnan(found.p_interaction):
        test = f"Q = {found.q:.1f}, {words.p_clause(found.p_interaction)}"
        yield f"Cochran's test for a difference between regions gives {test}."


def overall(result: ResultView, *, with_target: bool = True) -> list[str]:
    """The primary result over all regions and their consistency: a paragraph for each arm."""
    study, paragraphs = result.study, []
    for own in result.rows.primary():
        if row := result.rows.like(own, "overall"):
            text = " ".join(_overall(result, row, with_target=with_target))
            several = len(study.arm_names) > 2
            paragraphs.append(f"{words.arm_name(study, row.arm)}: {text}" if several else text)
    return paragraphs


def support(result: ResultView) -> dict[str, list[str]]:
    """Paragraphs to follow the conclusion, by heading."""
    parts = {
        "Borrowing": [borrowing(result)],
        "Tipping point": [tipping(result)],
        words.method_name(result, "overall"): overall(result),
    }
    return {heading: paragraphs for heading, paragraphs in parts.items() if any(paragraphs)}
