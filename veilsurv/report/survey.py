"""A survey's report: what the consortium can support, its participants, and the score."""

import math
from typing import Any

import numpy as np

from study_protocol.base.errors import counted
from study_protocol.plan.describing import Describing
from study_protocol.plan.score import terms_of
from study_protocol.plan.study import Study
from veilsurv.report import explanations, participant_tables, style, words
from veilsurv.report.chart import Chart, Panel, mark
from veilsurv.report.estimate_tables import ReportTable, table_of
from veilsurv.report.feasibility import Feasibility
from veilsurv.report.participant_tables import groups_of
from veilsurv.report.score_file import SCORE_FILE
from veilsurv.report.view import ResultView

SUBJECT = "Survey of the participants"
BLIND = (
    "No effect is estimated. Apart from the arms' sizes, everything here is for all arms together, "
    "and would be the same however the arms were dealt among a site's participants."
)


def feasibility(result: ResultView) -> Feasibility:
    """Return the survey's groups with their verdicts."""
    return Feasibility(result.study, groups_of(result))


def question(study: Study) -> dict[str, str]:
    """State what was surveyed."""
    shown = ("Treatment", "Population", "Data cut", "Endpoint (variable)")
    return {name: text for name, text in explanations.question(study).items() if name in shown}


def settings(study: Study) -> dict[str, Any]:
    """Return the settings that a survey depends on. Those for estimating play no part in it."""
    used = {*Describing.model_fields, "horizon", "times", "min_cell", "data_cut"}
    return {key: value for key, value in study.settings().items() if key in used}


def findings(result: ResultView) -> dict[str, list[str]]:
    """Say what the consortium can support, under headings."""
    found = feasibility(result)
    return found.findings() | {"Score": [" ".join(_on_the_score(result, found))]}


def _on_the_score(result: ResultView, found: Feasibility) -> list[str]:
    group, target = found.scored, result.study.target
    sites, events = (group.value("score", name) for name in ("sites", "events"))
    if not sites > 0:
        return ["No score was fitted, since that needs covariates and a site with enough events."]
    basis = f"{counted(int(events), 'event')} at {counted(int(sites), 'site')}"
    if not result.score:
        return [f"In {basis}, the columns predict no better than chance, so there is no score."]
    said = [
        f"It was fitted to {basis}, and one standard deviation of it multiplies the hazard by "
        f"{math.exp(group.value('score', 'sd')):.2f} there. To use it, add {SCORE_FILE} to "
        "the study."
    ]
    if target:
        return [*said, f"No row of {target} entered it."]
    return [
        *said,
        "Any later target's own outcomes are in it, which can make that target's intervals too "
        "narrow. For a confirmatory claim, name the `target` in the survey.",
    ]


def score_table(result: ResultView) -> ReportTable:
    """Tabulate the score's terms."""
    study = result.study
    rows = [
        [
            study.column_title(term.column),
            term.category or "For one unit",
            f"{term.coefficient:.4g}",
            f"{math.exp(min(term.coefficient, 700)):.4g}",
        ]
        for term in terms_of(result.score, study.baseline_columns)
    ]
    note = (
        "A ridge Cox model of the event by the horizon, stratified by site and with the arms "
        "pooled. A category stands against the commonest one. The coefficients are shrunk, and "
        "serve to predict; they are not effects."
    )
    return table_of("The prognostic score", ["", "", "Coefficient", "Hazard ratio"], rows, note)


def tables(result: ResultView) -> dict[str, list[ReportTable]]:
    """Return the survey's tables, under the report's headings."""
    study, found = result.study, feasibility(result)
    named = any(group.kind == "site" for group in found.groups)
    return {
        "Follow-up": [
            found.horizons(),
            *(participant_tables.at_risk(study, found.groups) if named else ()),
        ],
        "Covariates and subgroups": [found.covariates(), found.subgroups(), score_table(result)],
        "Participants": [
            participant_tables.flow(study, found.groups, ""),
            *participant_tables.baseline(study, found.groups),
        ],
    }


def notes(result: ResultView) -> list[str]:
    """List the run's warnings, and what reading found at the sites whose rows were here."""
    found, said = feasibility(result), [*result.run.warnings]
    if withheld := int(found.everybody.value("sites", "withheld")):
        said.append(
            f"{counted(withheld, 'site')} gave no outcomes, having too few participants or "
            "nearly all in one arm. The horizons, subgroups, events and score are without them."
        )
    return said


def who_learned_what(result: ResultView) -> str:
    """Say how the survey was run, and what its parties saw."""
    study, mode = result.study, result.run.mode
    if mode == "fit":
        return "One process held every row and added plain sums. Nothing was hidden from it."
    apart = (
        "each site's own"
        if study.describe == "by_site"
        else study.target and f"{study.target}'s own"
    )
    how = "The sites ran on their own machines, and no row left any of them."
    if mode in ("local", "flower"):
        how = "This was a simulation: one machine held every row, and ran the encrypted protocol."
    return (
        f"{how} Every party learned these tables' sums over the sites"
        f"{f', {apart} description' if apart else ''}, and the summed information and slope of the "
        "score's model. A site can subtract its own part. No noise was added, so someone who knows "
        "every other row can tell whether a person took part."
    )


def charts(result: ResultView) -> dict[str, Chart]:
    """Chart the risk of the event and the share still at risk, with the arms pooled."""
    study, groups = result.study, groups_of(result)
    shown = [g for g in groups if g.kind in ("target", "others")] or groups[:1]
    risks, followed, legend = [], [], {}
    for index, group in enumerate(shown):
        look = legend[group.title] = style.arm_style(index) | {"marker": "o", "markersize": 3}
        risk, at_risk = (
            [group.value("follow_up", name, time=time) for time in study.times]
            for name in ("risk", "at_risk")
        )
        size = max(group.size().value, 1)
        risks.append(mark("plot", [0, *study.times], [0, *risk], **look))
        followed.append(mark("plot", [0, *study.times], [1, *np.divide(at_risk, size)], **look))
    label, reach = words.time_label(study), (0, 1.02 * study.horizon)
    panels = [
        Panel(title, marks, label, ylabel, xlim=reach, ylim=(0, None))
        for title, marks, ylabel in (
            ("Risk of the event", risks, "Cumulative risk"),
            ("Still at risk", followed, "Share of participants"),
        )
    ]
    return {"follow_up": Chart(panels, legend)}
