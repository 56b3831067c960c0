"""The estimates as tables of text, which the terminal, the page and the document share."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

from site_app.review.diagnostics import e_value
from study_protocol.plan.catalogue import CATALOGUE
from veilsurv.report import conclusion, words
from veilsurv.report.confounding import objection
from veilsurv.report.dropout import dropout_rows, varied_arms, who_dropped_out
from veilsurv.report.explanations import fused_caveat
from veilsurv.report.overall import consistency_of, degrees_of_freedom, retained_text
from veilsurv.report.rows import EFFICACY, Row, risk_ratio
from veilsurv.report.tipping import shows, tipping_rows
from veilsurv.report.view import ResultView
from veilsurv.report.words import p_text

GAIN = (
    "“Borrowed” is the other regions' weight. “Gain” is how many more participants the target "
    "would need for an interval as narrow, and at most the people borrowed from; it is negative "
    "where borrowing widens the interval."
)
RETAINED = (
    "“Retained” is the target's own effect as a share of the overall one, ratios on the log scale "
    "(PMDA's method 1). It is undefined when the overall effect may be none."
)
_AGREEMENT = (
    "“Same way” counts the regions whose effect points the overall way (method 2). Q is Cochran's "
    "test for a difference between the regions that have a finite estimate. It has little power, "
    "so a large p does not show that they agree. Nothing here borrows."
)


@dataclass(frozen=True)
class ReportTable:
    """A table of text for the terminal, the page or the document.

    `rows` starts with the header, and is empty if there is nothing to show.
    """

    title: str
    rows: list[list[str]]
    note: str = ""

    @property
    def is_crowded(self) -> bool:
        """Whether it has many columns and long texts, so that limits may go below estimates."""
        return len(self.rows[0]) > 6 and any(len(cell) > 60 for row in self.rows for cell in row)

    @property
    def groups(self) -> list[list[list[str]]]:
        """The rows below the header, in runs that share their first cell."""
        return [list(run) for _, run in groupby(self.rows[1:], key=lambda row: row[0])]


def table_of(title: str, header: list[str], rows: list[list[str]], note: str = "") -> ReportTable:
    """Make a table, leaving out the columns that are empty."""
    used = [at for at in range(len(header)) if any(row[at] for row in rows)]
    return ReportTable(title, [[row[at] for at in used] for row in [header, *rows] if rows], note)


def interval_cells(result: ResultView, row: Row | None) -> list[str]:
    """Return the estimate with its interval, and the p-value."""
    if row is None:
        return ["", ""]
    threshold = result.study.threshold if row.entry is result.study.primary else None
    tested = "within bias" if row.is_within_bias else p_text(row.p_value)
    return [words.interval_text(row, result.rows.own(row), threshold), tested]


def borrowed_cells(result: ResultView, row: Row | None) -> list[str]:
    """Return the sources' weight, and the gain in participants."""
    if row is None or row.method not in ("fed", "bounded", "shrunk") or math.isnan(row.estimate):
        return ["", ""]
    counted = row.entry.is_contrast and row.entry is not EFFICACY and row.method != "shrunk"
    return [words.share_text(row.borrowed), words.people_text(result.worth(row)) if counted else ""]


def _names(result: ResultView, row: Row) -> list[str]:
    return [words.quantity_name(result.study, row.entry, row.arm), f"{row.time:g}"]


def arm_cell(result: ResultView, arm: int) -> str:
    """Return the arm's name, or "" where there is only one arm to compare."""
    return words.arm_name(result.study, arm) if len(result.study.arm_names) > 2 else ""


def interval_header(result: ResultView, name: str, *, contrast: bool = True) -> str:
    """Return a column's heading with the level of its intervals."""
    study = result.study
    return f"{name} ({words.level_text(study) if contrast else words.percent(study.level)} CI)"


def primary(result: ResultView) -> ReportTable:
    """Tabulate the primary result under each main method."""
    study, rows = result.study, []
    for own in result.rows.primary():
        for row in filter(None, (result.rows.like(own, m) for m in words.MAIN_METHODS)):
            name = words.method_name(result, row.method)
            if row.method == conclusion.basis(result, own).method and not objection(result, own):
                name += " *"
            counts = words.counts_text(result, row.method, row.arm, row.entry)
            cells = *interval_cells(result, row), *borrowed_cells(result, row)
            rows.append([arm_cell(result, row.arm), name, counts, *cells])
    estimate = interval_header(result, "Estimate", contrast=study.primary.is_contrast)
    note = "Events are by the horizon, treated v control."
    if any(row[1].endswith("*") for row in rows):
        note = f"* The conclusion rests on this row. {note}"
    return table_of(
        f"Primary result: {words.phrase(study, study.primary)}",
        ["Arm", "Analysis", "Events/participants", estimate, "p", "Borrowed", "Gain"],
        rows,
        f"{note} {GAIN}" if study.primary.is_fused else note,
    )


def comparison(result: ResultView, most_times: int, *, contrasts: bool) -> ReportTable:
    """Tabulate target-only beside fused: the contrasts, or else each arm's values."""
    study, rows = result.study, []
    for own in result.rows.shown(words.shown_times(study, most_times), contrasts=contrasts):
        fed = result.rows.like(own, "fed")
        cells = (
            *interval_cells(result, own),
            *interval_cells(result, fed),
            *borrowed_cells(result, fed),
        )
        rows.append([*_names(result, own), *cells])
    alone = interval_header(result, "Target only", contrast=contrasts)
    notes = [fused_caveat(study)]
    if any("RMST" in row[0] for row in rows):
        notes.append("RMST is the restricted mean survival time.")
    if len(study.times) > most_times:
        notes.append("estimates.csv has every reporting time.")
    header = ["", "Time", alone, "p", "Fused (CI)", "p", "Borrowed", "Gain"]
    return table_of("Contrasts" if contrasts else "Each arm", header, rows, " ".join(notes))


def _contrasts(result: ResultView, method: str, most_times: int) -> Iterator[Row]:
    shown = result.rows.shown(words.shown_times(result.study, most_times), contrasts=True)
    return filter(None, (result.rows.like(own, method) for own in shown))


def bounded(result: ResultView, most_times: int) -> ReportTable:
    """Tabulate the contrasts at the study's bias bound."""
    rows = [
        [*_names(result, row), *interval_cells(result, row), *borrowed_cells(result, row)]
        for row in _contrasts(result, "bounded", most_times)
    ]
    header = ["", "Time", interval_header(result, "Bias-bounded"), "p", "Borrowed", "Gain"]
    notes = ["The data contradict this bound."] if result.context.bound_contradicted else []
    if any("within bias" in row for row in rows):
        notes.append("An estimate that lies within its allowed bias of no effect has no p-value.")
    return table_of(
        f"Contrasts at bias_bound = {result.study.bias_bound or 0:g}", header, rows, " ".join(notes)
    )


def tipping(result: ResultView, every: int = 1) -> ReportTable:
    """Tabulate each `every`-th bound, with the last, the study's own and the tipping point."""
    study, rows = result.study, []
    for arm in () if result.tipping.empty else range(1, len(study.arm_names)):
        found = tipping_rows(result, arm)
        bounds, point = list(found), result.tipping_point[study.arm_names[arm]]
        remarks = {point: " (bias tipping point)", study.bias_bound: " (the study's)"}
        if point == study.bias_bound:
            remarks[point] = " (the study's, and the bias tipping point)"
        names = {
            bound: f"{bound:g}{remarks.get(bound, '')}"
            for bound in bounds
            if bound in (*bounds[::every], bounds[-1], *remarks)
        }
        if not any(row.borrowed > 0 for row in found.values()):
            names = {bounds[0]: "any"}
        threshold = study.threshold if study.tipped is study.primary else None
        for bound, name in names.items():
            row = found[bound]
            like = result.rows.like(row, "target") or found[bounds[-1]]
            cells = words.interval_text(row, like, threshold), words.share_text(row.borrowed)
            rows.append([arm_cell(result, arm), name, *cells, shows(study, row) or "-"])
    return table_of(
        f"Bias tipping point: {words.phrase(study, study.tipped)}",
        ["Arm", "Bias bound", interval_header(result, "Estimate"), "Borrowed", "Shows"],
        rows,
        "The bias bound is how far the other regions together may differ from the target, as a "
        "probability. The larger it is, the less is borrowed, until the target stands alone.",
    )


def dropout(result: ResultView) -> ReportTable:
    """Tabulate the target's own primary result at each factor on the treated dropouts' hazard."""
    study, rows = result.study, []
    for arm in varied_arms(result):
        for factor, row in dropout_rows(result, arm).items():
            name = "1 (the main result)" if factor == 1 else f"{factor:g}"
            cells = interval_cells(result, row)[0], shows(study, row) or "-"
            rows.append([arm_cell(result, arm), name, *cells])
    return table_of(
        f"Dropouts at another risk: {words.phrase(study, study.primary)}",
        ["Arm", "Hazard factor", interval_header(result, "Target only"), "Shows"],
        rows,
        "The factor multiplies a treated participant's modelled hazard from the day of dropping "
        f"out. {who_dropped_out(result)}",
    )


def agreement_cells(result: ResultView, row: Row) -> list[str]:
    """Return the share retained, the regions that point the same way, and Cochran's test."""
    if (found := consistency_of(result, row)) is None:
        return ["", "", ""]
    same = f"{found.same_direction:.0f} of {found.regions:.0f}"
    test = f"{found.q:.1f} ({degrees_of_freedom(found) or '?'}; {p_text(found.p_interaction)})"
    return [
        retained_text(found, result.rows.like(row, "overall")),
        "" if math.isnan(found.same_direction) else same,
        "" if math.isnan(found.q) else test,
    ]


def consistency(result: ResultView, most_times: int, *, with_target: bool = True) -> ReportTable:
    """Tabulate the overall effect, and the regions' consistency with it."""
    rows = []
    for row in _contrasts(result, "overall", most_times):
        retained, *others = agreement_cells(result, row)
        cells = *_names(result, row), *interval_cells(result, row), retained if with_target else ""
        if row.entry is not EFFICACY:
            rows.append([*cells, *others])
    overall = interval_header(result, words.method_name(result, "overall"))
    header = ["", "Time", overall, "p", "Retained (CI)", "Same way", "Q (df; p)"]
    note = f"{RETAINED} {_AGREEMENT}" if with_target else _AGREEMENT
    return table_of("The overall effect and consistency", header, rows, note)


def comparators(result: ResultView, most_times: int) -> ReportTable:
    """Tabulate the comparators, with their standard errors relative to the target's own."""
    rows = []
    for method in (m for m in result.rows.methods if m not in words.MAIN_METHODS):
        times = words.shown_times(result.study, most_times)
        arms = (row for row in result.rows.shown(times, contrasts=False) if not row.entry.over_time)
        for own in (*arms, *result.rows.shown(times, contrasts=True)):
            if own.entry is not EFFICACY and (row := result.rows.like(own, method)):
                relative = f"{row.se / own.se:.2f}" if row.se > 0 and own.se > 0 else ""
                name = words.METHOD_NAMES[method]
                rows.append([name, *_names(result, row), *interval_cells(result, row), relative])
    return table_of(
        "Comparators",
        ["Comparator", "", "Time", "Estimate (CI)", "p", "SE / target's"],
        rows,
        "CCOD assumes that outcomes given covariates are the same at every site, and the Cox model "
        "that hazard ratios are. The pooled and inverse-variance estimates describe all sites "
        "together, not the target. The latter leaves out an arm's own value where the sites have "
        "so few events that their weights would bias it.",
    )


def _risk_ratio(result: ResultView, method: str, arm: int) -> tuple[float, float]:
    """Return the ratio at the primary time, and its limit nearest to 1 if the study
    asked for it.
    """
    study = result.study
    if row := result.rows.get(method, risk_ratio(study), arm):
        return row.estimate, min(max(1, row.lower), row.upper)
    curve = risk_ratio(study).curve
    control = result.rows.get(method, CATALOGUE[f"{curve}_control"], 0)
    treated = result.rows.get(method, CATALOGUE[f"{curve}_treated"], arm)
    # Pointwise, the ratio of the fused curves is not the fused ratio.
    if not control or not treated or (method == "fed" and study.borrowing == "pointwise"):
        return math.nan, math.nan
    risks = [r.estimate if study.competing_values else 1 - r.estimate for r in (treated, control)]
    return risks[0] / risks[1] if min(risks) > 1e-8 else math.nan, math.nan


def e_values(result: ResultView) -> ReportTable:
    """Tabulate the E-values of the risk ratio at the primary time."""
    study, rows = result.study, []
    for arm in range(1, len(study.arm_names)):
        for method in ("target", "fed"):
            ratio, limit = _risk_ratio(result, method, arm)
            if ratio > 0:
                values = [f"{e_value(value):.2f}" if value > 0 else "" for value in (ratio, limit)]
                rows.append(
                    [arm_cell(result, arm), words.METHOD_NAMES[method], f"{ratio:.2f}", *values]
                )
    entry = risk_ratio(study)
    return table_of(
        f"E-values of the {words.phrase(study, entry)}",
        [
            "Arm",
            "Analysis",
            words.estimand_name(study, entry),
            "E-value",
            "E-value of the interval's limit",
        ],
        rows,
        "An unmeasured factor would need risk ratios of at least the E-value, with both the event "
        "and treatment or censoring, to explain the ratio away.",
    )
