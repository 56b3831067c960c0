"""The report's sections on subgroups, other targets and sensitivity analyses."""

import io
import re
from dataclasses import replace
from itertools import combinations

import docx
import numpy as np
import pytest

from tests.helpers import KEYS, rows_of, trial
from tests.veilsurv.test_report import assert_legible
from veilsurv import fit
from veilsurv.report import further, sensitivity, text

QUICK = KEYS | {"covariates": [], "times": [60], "learners": "km", "propensity": 0.5}
LABEL = "<b>Age</b> & $more$"


def people():
    frame = trial((300, 200, 200))
    frame["group"] = np.resize(["x", "y", None], len(frame))
    frame["dose"] = np.where(frame.arm, np.resize(["low", "high", "high"], len(frame)), "none")
    return frame


@pytest.fixture(scope="module")
def result():
    analyses = [
        {"name": "Older", "where": {"age": {"from": 60}, "sex": []}},
        {"name": "Early", "horizon": 30, "times": [30], "primary_estimand": "rmst_difference"},
        {"name": "Doses", "treatment": "dose", "arms": ["low", "high"], "control": "none"}
        | {"propensity": "logistic"},
        {"name": "Abroad", "target": "B", "level": 0.9},
        {"name": "Nobody", "where": {"age": {"from": 200}}},
    ]
    keys = {"variables": {"age": {"label": LABEL, "unit": "years"}}, "where": {"sex": ["F", "M"]}}
    keys |= {"subgroups": {"group": [], "age": [50, 200]}, "targets": "all", "analyses": analyses}
    return fit(people(), **QUICK | keys, methods="overall")


def section(result, heading):
    return next(own for own in further.sections(result) if own.heading == heading)


def said(result):
    return " ".join(result.summary().split())


def test_the_page_the_document_and_the_terminal_have_the_sections_in_order(result):
    files = result.files_from(None)
    document = docx.Document(io.BytesIO(files["report-tables.docx"]))
    parts = ["is 0.1", "Subgroups are exploratory", "looked at 5 subgroups of 2 variables and skip"]
    parts += ["Subgroups in A", "Subgroups in all regions", "Each region: survival difference"]
    parts += ["The primary and the sensitivity", "Skipped analyses", "200 and over; Nobody. Its"]
    in_word = " ".join(paragraph.text for paragraph in document.paragraphs)
    for shown in (files["report.html"].decode(), in_word, said(result)):
        positions = [shown.index(part) for part in parts]
        assert positions == sorted(positions)
    assert f"{LABEL} (years)" in [cell.text for cell in document.tables[1].columns[0].cells]
    assert LABEL not in files["report.html"].decode()
    breakable = (node.text or "" for node in document.element.xpath("//w:t"))
    assert not any(re.search(r"[\s(]-\d", part) for part in breakable)
    assert max(map(len, result.summary().splitlines())) <= text.WIDTH


def test_people_in_no_subgroup_are_counted(result):
    frame = people().query("site == 'A'")
    assert section(result, "Subgroups").paragraphs[1] == (
        f"Of the 300 participants in A, {frame.group.isna().sum()} are in no subgroup of “group”."
    )


def test_the_forest_plots_draw_each_analysis_beside_its_own_name(result):
    wanted = {
        "subgroups": ("y", "group = y", "target"),
        "subgroups_overall": ("below 50", "age below 50", "overall"),
        "regions": ("C", "C", "fed"),
    }
    for name, (label, analysis, method) in wanted.items():
        axes = result.plot(name).axes[0]
        (y,) = (own.get_position()[1] for own in axes.texts if own.get_text() == label)
        row = rows_of(result.analyses[analysis], method, "survival_difference").iloc[-1]
        near = [list(line.get_xdata()) for line in axes.lines if abs(line.get_ydata()[0] - y) < 0.5]
        assert [row.lower, row.upper] in near
        assert [row.estimate] in near
    table = result.subgroups.query("method == 'target' and variable == 'group'")
    printed = [own.get_text() for own in result.plot("subgroups").axes[0].texts]
    assert f"{table.p_interaction.iloc[0]:.3f}" in printed


def test_each_sensitivity_analysis_says_what_it_changed_and_what_it_estimates(result):
    rows = sensitivity.table(result, {}).rows[1:]
    at_60 = "Survival difference at time 60"
    doses = "Doses: treatment = dose (was arm); arms = low, high; control = none; propensity = "
    assert [row[:2] for row in rows] == [
        ["Primary analysis", f"{at_60}, treated v control, in A"],
        [f"Older: only {LABEL} (years) 60 and over; any sex", f"{at_60}, treated v control, in A"],
        [
            "Early: horizon = 30 (was 60); times = 30 (was 60); primary_estimand = rmst_difference",
            "RMST difference up to time 30, treated v control, in A",
        ],
        [f"{doses}logistic (was 0.5)", f"{at_60}, low v none, in A"],
        [f"{doses}logistic (was 0.5)", f"{at_60}, high v none, in A"],
        [
            "Abroad: target = B (was A); level = 0.9 (was 0.95)",
            f"{at_60}, treated v control, in B, with 90% intervals",
        ],
    ]
    early = rows_of(result.analyses["Early"], "target", "rmst_difference").iloc[0]
    assert rows[2][3] == f"{early.estimate:.1f} ({early.lower:.1f}, {early.upper:.1f})"


def test_a_serious_note_of_a_further_analysis_is_carried_up_and_marked(result):
    notes = section(result, "About the further analyses").lists["Notes on the further analyses"]
    few = next(note for note in notes if "below 50" in note and "by the horizon" in note)
    marked = [row[1] for row in section(result, "Subgroups").tables[0].rows]
    assert any(name.startswith("below 50 [") and few[1] in name for name in marked)


def test_a_coordinator_says_what_a_blocked_analysis_lacks_and_tests_without_it(result):
    lost = ("group = x", "C")
    listings = [
        own.model_copy(update={"blocked": "own"}) if own.name in lost else own
        for own in result.context.analyses
    ]
    analyses = {name: replace(own, diagnostics={}) for name, own in result.analyses.items()}
    for name in lost:
        own = analyses[name].annotated(study=analyses[name].study.replace(methods="target"))
        analyses[name] = replace(
            own,
            estimates=own.estimates.query("method != 'overall'"),
            consistency=own.consistency.iloc[:0],
            context=own.context.model_copy(update={"counts": {"target": own.counts["target"]}}),
        )
    context = result.context.model_copy(update={"analyses": tuple(listings)})
    theirs = replace(result, diagnostics={}, context=context, analyses=analyses)
    assert "group: x; C as the target. It has no result over all regions" in said(theirs)
    tested = theirs.subgroups.query("variable == 'group'").groupby("method").p_interaction.count()
    assert (tested.target, tested.overall) == (2, 0)
    assert section(theirs, "Subgroups").tables[1].rows[2][2:] == [*["not given"] * 2, "no test"]
    assert theirs.plot("regions").axes


@pytest.mark.slow
def test_many_long_names_are_spread_over_figures_that_fit_a_page():
    frame = trial((600,))
    names = [f"THE WOMEN'S AND CHILDREN'S HOSPITAL OF A LARGE TOWN, WARD {at}" for at in range(20)]
    frame["ward"] = np.resize(names, len(frame))
    found = fit(frame, **QUICK, estimands="risk_ratio", subgroups={"ward": names, "sex": []})
    parts = [found.plot(name) for name in found.figures if name.startswith("subgroups")]
    assert len(parts) == 2
    assert parts[0].axes[0].get_xlim() == parts[1].axes[0].get_xlim()
    for figure in parts:
        assert_legible(figure)
        assert figure.get_figheight() < 7
        boxes = [own.get_window_extent() for own in figure.axes[0].texts]
        assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    labels = [own.get_text() for figure in parts for own in figure.axes[0].texts]
    assert [label.split()[-1] for label in labels if "WARD" in label] == [*map(str, range(20))]
    assert labels.count("ward") == 2
    assert "Subgroup:" not in found.summary()  # which would mean that its columns did not fit


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"estimands": "median_difference"}, "because a median has no usable standard error"),
        ({"estimands": "rmst_control"}, "because the primary result compares no arms"),
        ({"subgroups": {"sex": ["X", "Y"]}}, "200 are in no subgroup of “sex”, or in one that was"),
        ({"subgroups": {"age": []}}, "looked at 0 subgroups"),
        ({"estimands": "hazard_ratio", "margin": 1.3, "methods": "shrunk"}, "on the log scale"),
    ],
    ids=["median", "one arm", "all skipped", "no category", "hazard ratio"],
)
def test_an_awkward_study_says_why_and_still_has_its_figures(keys, words):
    further_keys = {"subgroups": {"sex": []}, "analyses": [{"name": "Abroad", "target": "B"}]}
    found = fit(trial((200, 100)), **QUICK | further_keys | keys, targets="all")
    assert words in said(found)
    assert "nan" not in re.split(r"\W", found.files_from(None)["report.html"].decode())
    assert found.plot("subgroups").axes


def test_a_covariate_that_a_subgroup_holds_fixed_raises_no_alarm():
    found = fit(trial((200,)), **QUICK | {"covariates": ["sex"]}, subgroups={"sex": []})
    assert "constant or empty" not in said(found)
