"""Tables of the target against the other regions, and of every region as the target in turn."""

import math

from study_protocol.inference.regional import NOT_ASSESSABLE
from study_protocol.plan.catalogue import CATALOGUE
from veilsurv.report import words
from veilsurv.report.confounding import objection
from veilsurv.report.dropout import HEADING, dropout_cell
from veilsurv.report.estimate_tables import (
    GAIN,
    RETAINED,
    ReportTable,
    agreement_cells,
    arm_cell,
    borrowed_cells,
    interval_cells,
    interval_header,
    table_of,
)
from veilsurv.report.explanations import fused_caveat
from veilsurv.report.other_regions import EXCHANGEABLE, LITTLE_POWER, tau_text, versus_others
from veilsurv.report.overall import consistency_row
from veilsurv.report.rows import EFFICACY, Row
from veilsurv.report.score_tests import DOUBTFUL, p_cell
from veilsurv.report.view import RegionsView, ResultView

_AGAINST = [
    *("Other regions (CI)", "Target v others (CI)", "Interaction p"),
    *("Shrunk (CI)", "τ", "Method 1", "Method 2"),
]


def _against_cells(result: ResultView, own: Row) -> list[str]:
    """Return one contrast's cells under `_AGAINST`. What the study does not ask for is empty."""
    study, found, cells = result.study, consistency_row(result, own), [""] * len(_AGAINST)
    if "others" in study.methods:
        gap = versus_others(own, found)
        cells[0] = interval_cells(result, result.rows.like(own, "others"))[0]
        if not math.isnan(gap.p_value):
            cells[1:3] = words.interval_text(gap), words.p_text(gap.p_value)
    if shrunk := result.rows.like(own, "shrunk"):
        cells[3:5] = interval_cells(result, shrunk)[0], tau_text(found)
    if study.retention is not None:
        doubted = objection(result, own)
        cells[5:] = [NOT_ASSESSABLE] * 2 if doubted else [found.method_1, found.method_2]
    return cells


def _against_note(result: ResultView, *, with_caveat: bool) -> str:
    study, notes = result.study, []
    if "others" in study.methods:
        notes.append(
            "“Target v others” is the target's own effect minus the other regions', or for a ratio "
            f"divided by it, with a {words.percent(study.level)} interval and a test on 1 degree "
            f"of freedom. {LITTLE_POWER}"
        )
    if "shrunk" in study.methods:
        notes.append(
            "τ is the estimated standard deviation of the regions' true effects, for a ratio on "
            "the log scale."
        )
        notes += [EXCHANGEABLE] if with_caveat else []
    if study.retention is not None:
        notes.append(
            f"Method 1 asks that the target retain {words.percent(study.retention)} of the overall "
            "effect, and method 2 that every region point to benefit. Neither is assessable unless "
            "the interval for all regions shows a benefit, nor for a hazard ratio that the "
            "covariates may explain."
        )
    return " ".join(notes)


def against_others(result: ResultView) -> ReportTable:
    """Tabulate each contrast at the primary time against the other regions, as the study asks."""
    study, rows = result.study, []
    time = study.time_of(CATALOGUE["survival_difference"])
    for own in () if result.consistency.empty else result.rows.shown([time], contrasts=True):
        if own.entry is not EFFICACY and any(cells := _against_cells(result, own)):
            rows.append([words.quantity_name(study, own.entry, own.arm), f"{own.time:g}", *cells])
    note = _against_note(result, with_caveat=False)  # its paragraph has that
    return table_of("The target against the other regions", ["", "Time", *_AGAINST], rows, note)


def each_against_others(regions: RegionsView, *, narrow: bool = False) -> ReportTable:
    """Tabulate each target's primary result against the other regions, as the study asks.

    A `narrow` table leaves out the others' own estimate and τ.
    """
    first, rows = regions.first, []
    asked = first.study.primary.is_contrast and not first.consistency.empty
    for index, any_row in enumerate(first.rows.primary() if asked else ()):
        for name, result in regions.results.items():
            if any(cells := _against_cells(result, result.rows.primary()[index])):
                if narrow:
                    cells[0] = cells[4] = ""
                rows.append([arm_cell(first, any_row.arm), name, *cells])
    note = _against_note(first, with_caveat=True)
    return table_of("Each region against the others", ["Arm", "Target", *_AGAINST], rows, note)


def regional(regions: RegionsView, *, with_fused: bool = True) -> ReportTable:
    """Tabulate each target's primary result, and then the overall one."""
    first, rows = regions.first, []
    for index, any_row in enumerate(first.rows.primary()):
        arm = arm_cell(first, any_row.arm)
        for name, result in regions.results.items():
            own = result.rows.primary()[index]
            fed, counts = result.rows.like(own, "fed"), words.counts_text(result, "target", own.arm)
            fused = interval_cells(result, fed)[0] if with_fused else ""
            cells = *interval_cells(result, own), fused, agreement_cells(result, own)[0]
            rows.append([arm, name, counts, *cells])
        if row := first.rows.like(any_row, "overall"):
            name, counts = (
                words.method_name(first, "overall"),
                words.counts_text(first, "overall", row.arm),
            )
            rows.append([arm, name, counts, *interval_cells(first, row), "", ""])
    study = first.study
    column = "No borrowing" if "overall" in study.methods else "Target only"  # true of every row
    alone = interval_header(first, column, contrast=study.primary.is_contrast)
    notes = [
        "Events are by the horizon, treated v control. No interval allows for looking at "
        "several regions."
    ]
    if study.primary.is_fused:
        notes.append(fused_caveat(study))
    if "overall" in study.methods:
        notes.append(RETAINED)
    return table_of(
        f"Primary result: {words.phrase(study, study.primary)}",
        ["Arm", "Target", "Events/participants", alone, "p", "Fused (CI)", "Retained (CI)"],
        rows,
        " ".join(notes),
    )


def regional_contrasts(regions: RegionsView) -> ReportTable:
    """Tabulate each target's contrasts at the primary time, contrast by contrast."""
    study, rows = regions.first.study, []
    contrasts, time = study.primary.is_contrast, study.time_of(CATALOGUE["survival_difference"])
    for quantity in regions.first.rows.shown([time], contrasts=contrasts):
        title = words.quantity_name(study, quantity.entry, quantity.arm)
        title += f" {words.when(study, quantity.entry, quantity.time)}"
        for name, result in regions.results.items():
            own, fed = result.rows.own(quantity), result.rows.like(quantity, "fed")
            cells = (
                *interval_cells(result, own),
                *interval_cells(result, fed),
                *borrowed_cells(result, fed),
            )
            rows.append([title, name, *cells])
    alone = interval_header(regions.first, "Target only", contrast=contrasts)
    header = ["", "Target", alone, "p", "Fused (CI)", "p", "Borrowed", "Gain"]
    return table_of("Each region's estimates", header, rows, f"{fused_caveat(study)} {GAIN}")


def regional_checks(regions: RegionsView) -> ReportTable:
    """Tabulate each target's tests and dropout tipping point, if the study has any of them."""
    first, rows = regions.first, []
    named = [(name, result, "target") for name, result in regions.results.items()]
    for arm in range(1, len(first.study.arm_names)):
        for name, result, method in [*named, (words.METHOD_NAMES["overall"], first, "overall")]:
            cells = [p_cell(result, kind, method, arm) for kind in ("proportional_hazards", "gray")]
            cells.append(dropout_cell(result, arm) if method == "target" else "")
            if any(cells):
                rows.append([arm_cell(first, arm), name, *cells])
    header = ["Arm", "Target", "Proportional hazards, p", "Gray's test, p", HEADING]
    note = "Each region's report explains these, and says why any is not given."
    if any(row[2] for row in rows):
        note += f" Where the first p is under {DOUBTFUL}, the ratio seems to change over time."
    return table_of("Further tests and checks", header, rows, note)
