"""The names and sentences that the terminal and the page share."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from site_app.custody.disclosure import FEW_SOURCES
from site_app.review.diagnostics import e_value
from study_protocol.plan.catalogue import CATALOGUE, DIFFERENCE
from study_protocol.plan.study import Study
from veilsurv.report.view import ResultView

EFFICACY = replace(
    CATALOGUE["risk_ratio"],
    name="efficacy",
    label="Efficacy (1 - risk ratio)",
    benefit=1,
    scale=DIFFERENCE,
)
SHOWN = CATALOGUE | {EFFICACY.name: EFFICACY}  # what a row of a table can be
METHOD_NAMES = {
    "fed": "Fused",
    "target": "Target only",
    "bounded": "Bias-bounded",
    "overall": "All regions",
    "ccod": "CCOD (pooled rows)",
    "pool": "Pooled (pooled rows)",
    "ivw": "Inverse variance",
    "clcox": "Stratified Cox (pooled rows)",
}
INTERVAL_NOTES = {
    "adjusted": "The fused interval is the adjusted one. It allows for the disagreement that was "
    "seen, but can cover less than its level when sources are off by one or two standard errors.",
    "oracle": "The fused interval is the oracle one. It ignores that the weights were chosen from "
    "the data, and covers less than its level.",
    "guaranteed": "The fused interval is the guaranteed one. It covers like the target-only "
    "interval whatever the sources' bias, and is not centred on the fused estimate.",
}
NOT_ESTIMABLE = "not estimable"


def with_efficacy(estimates: pd.DataFrame) -> pd.DataFrame:
    """The estimates, and each risk ratio once more as 1 - ratio."""
    risk = estimates[estimates.estimand == "risk_ratio"]
    efficacy = risk.assign(
        estimand="efficacy", estimate=1 - risk.estimate, lower=1 - risk.upper, upper=1 - risk.lower
    )
    return pd.concat([estimates, efficacy], ignore_index=True)


def interval_text(row: Any, like: Any = None) -> str:
    """ "0.074 (0.024, 0.124)", with the digits that the standard error of `like` warrants."""
    if not np.isfinite(row.estimate):
        return NOT_ESTIMABLE
    se = row.se if like is None or not like.se > 0 else like.se
    digits = min(12, max(0, 1 - math.floor(math.log10(se)))) if 0 < se < math.inf else 3
    if row.estimand == "efficacy":
        template = "{:.0%}"
    else:
        template = f"{{:z.{max(digits, 2 if SHOWN[row.estimand].scale.logarithmic else 0)}f}}"
    estimate, lower, upper = (
        template.format(value) if abs(value) < 1e9 else f"{value:.1e}"
        for value in (row.estimate, row.lower, row.upper)
    )
    return f"{estimate} ({lower}, {upper})"


def p_text(p_value: float) -> str:
    return "" if np.isnan(p_value) else "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def time_text(study: Study, time: float) -> str:
    return f"{time:g} {study.time_unit}" if study.time_unit else f"time {time:g}"


def shown_times(study: Study, most: int) -> list[float]:
    """At most `most` evenly chosen reporting times, the last among them."""
    step = math.ceil(len(study.times) / most)
    return sorted(study.times[::-step])


def pairs(result: ResultView, method: str = "fed") -> Iterator[tuple[Any, Any]]:
    """Each quantity's row for `method` beside its target-only row."""
    table = with_efficacy(result.estimates)
    ours, own = (table[table.method == name].itertuples() for name in (method, "target"))
    return zip(ours, own, strict=True)


def comparison_rows(result: ResultView, most_times: int, *, contrasts: bool) -> list[list[str]]:
    """A header, then fused beside target-only: the contrasts, or else each arm's values."""
    level, times = percent(result.study.level), shown_times(result.study, most_times)
    rows = [["", "Time", f"Fused ({level} CI)", "p", f"Target only ({level} CI)", "p", "Borrowed"]]
    for fed, own in pairs(result):
        wanted = SHOWN[fed.estimand].is_contrast == contrasts
        if wanted and (fed.time in times or not SHOWN[fed.estimand].over_time):
            cells = (
                interval_text(fed, own),
                p_text(fed.p_value),
                interval_text(own),
                p_text(own.p_value),
            )
            rows.append([SHOWN[fed.estimand].label, f"{fed.time:g}", *cells, f"{fed.borrowed:.0%}"])
    return rows


def answer(result: ResultView) -> list[str]:
    """The main finding in words."""
    study = result.study
    latest = {fed.estimand: (fed, own) for fed, own in pairs(result) if np.isfinite(fed.estimate)}
    order = ("survival_difference", "risk_ratio", "survival_ratio", "rmst_difference", *latest)
    if (name := next((name for name in order if name in latest), None)) is None:
        return ["None of the requested ratios is estimable: an arm has no events or no survivors."]
    fed, own = latest[name]
    meaning = SHOWN[name].meaning or f"“{SHOWN[name].label}”"
    value = interval_text(fed, own).replace("(", f"({percent(study.level)} interval ")
    sentences = [
        f"In {result.run.sites[0]}, {meaning} at {time_text(study, fed.time)} is "
        f"{value.replace(', ', ' to ')}."
    ]
    if SHOWN[name].is_contrast:
        verdict, alone = _verdict(fed), _verdict(own)
        sentences.append(
            f"This {verdict}. The target's own data give {interval_text(own)}, which "
            f"{'says the same' if verdict == alone else alone}."
        )
    change = _width(fed) / _width(own) - 1 if _width(own) else 0
    effect = (
        "about as wide as"
        if abs(change) < 0.005
        else (f"{abs(change):.0%} {'wider' if change > 0 else 'narrower'} than")
    )
    sentences.append(
        f"The other sites carry {fed.borrowed:.0%} of the weight, and the interval is {effect} the "
        "target's own."
    )
    contrasts = [
        (ours, own)
        for ours, own in pairs(result)
        if ours.estimand in study.estimands and SHOWN[ours.estimand].is_contrast
    ]
    if wider := sum(_width(ours) > 1.05 * _width(own) for ours, own in contrasts):
        sentences.append(
            f"For {wider} of the {len(contrasts)} contrasts the sites disagree enough that "
            "borrowing widens the interval by over 5%."
        )
    return sentences


def _width(row: Any) -> float:
    return (
        math.log(row.upper / row.lower)
        if SHOWN[row.estimand].scale.logarithmic
        else row.upper - row.lower
    )


def _verdict(row: Any) -> str:
    null = SHOWN[row.estimand].scale.null
    if row.lower <= null <= row.upper:
        return "is compatible with no effect"
    fewer_events = (row.lower > null) == (SHOWN[row.estimand].benefit > 0)
    return f"shows {'fewer or later' if fewer_events else 'more or earlier'} events under treatment"


def e_values(result: ResultView) -> list[list[str]]:
    """A header, then the E-value of each method's risk ratio at the last reporting time."""
    last, rows = result.study.times[-1], []
    for method in ("fed", "target"):
        table = result.estimates
        table = table[(table.method == method) & (table.time == last)].set_index("estimand")
        ratio, limit = np.nan, "needs the estimand risk_ratio"
        if "risk_ratio" in table.index:
            ratio, lower, upper = table[["estimate", "lower", "upper"]].T["risk_ratio"]
            limit = f"{e_value(min(max(1, lower), upper)):.2f}" if ratio > 0 else ""
        elif {"survival_control", "survival_treated"} <= set(table.index):
            control, treated = 1 - table.estimate[["survival_control", "survival_treated"]]
            ratio = treated / control if min(control, treated) > 1e-8 else np.nan
        if ratio > 0:
            rows.append([METHOD_NAMES[method], f"{ratio:.2f}", f"{e_value(ratio):.2f}", limit])
    return [["", "Risk ratio", "E-value", "E-value of the interval's limit"], *rows] if rows else []


def who_learned_what(result: ResultView) -> tuple[str, list[list[str]]]:
    """A sentence on how the run was made, and a table of what each party saw."""
    study, mode, sources = result.study, result.run.mode, len(result.run.sites) - 1
    if mode == "fit":
        return "One process held every row and added plain sums. Nothing was hidden from it.", []
    sums = f"The sums of the {sources} sources' terms, and no single source's terms directly."
    if sources == 1:
        sums = "The only source's own terms and weights, since a sum of one hides nothing."
    elif sources <= FEW_SOURCES:
        sums += " With so few sources, the sums may be solvable for per-site values."
    if study.publish_weights:
        sums += " Each source's weights, by name."
    if study.cross_validated:
        sums += " The sums for each fold and candidate tolerance, which disclose much more."
    person = "No noise was added, so the sums and the result can reveal facts about individuals."
    if study.private:
        person = (
            f"Each source released under differential privacy (epsilon = {study.epsilon:g}, delta "
            f"= {study.delta:g}). The target's participants are not covered."
        )
    rows = [
        ["Party", "Learned"],
        ["Coordinator", f"The target's summary. {sums}"],
        ["Each source", "The target's briefing, the result and its own weights."],
        ["The target", "The result."],
        ["About individuals", person],
    ]
    if mode in ("local", "flower"):
        return (
            "This was a simulation: one machine held every row, and ran the encrypted protocol "
            "between simulated parties. Across machines, each party would have learned this."
            + " The comparators used pooled rows, outside the protocol."
            * bool(study.comparators)
        ), rows
    return "The sites ran on their own machines, and no row left any of them.", rows
