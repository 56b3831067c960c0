"""The page, the figures and saved results."""

import base64
import csv
import shutil
from html.parser import HTMLParser
from itertools import combinations
from xml.etree import ElementTree

import docx
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from study_protocol.plan.study import COMPARATORS
from tests.helpers import ESTIMANDS, KEYS, rows_of, trial
from veilsurv import InputError, Regions, Result, fit, fit_each_target
from veilsurv.output import storage
from veilsurv.report.borrowing_figures import smooth
from veilsurv.report.rows import EFFICACY

NAMES = {"A": "<script>alert(1)</script>", "B": "=cmd|' /C calc'!A0", "C": r"_$\frac{$ {{7*7}}"}
COLUMN = '"><img src=x onerror=alert(1)>'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def assert_legible(figure):
    renderer = FigureCanvasAgg(figure).get_renderer()
    boxes = [part.get_tightbbox(renderer) for part in (*figure.axes, *figure.legends)]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    frame = trial().replace({"site": NAMES}).rename(columns={"age": COLUMN})
    keys = {"target": NAMES["A"], "covariates": [COLUMN, "sex"], "time_unit": "<b>$days$</b>"}
    keys |= {"title": "<b>Title</b>", "arm_labels": ["<b>$0", "_$1$"]}
    result = fit(frame, **KEYS | keys, estimands=ESTIMANDS, methods=COMPARATORS)
    return result, result.save(tmp_path_factory.mktemp("report") / "out")


@pytest.mark.slow
def test_names_with_markup_stay_text_in_the_page_and_its_figures(saved):
    page = Page(saved[1] / "report.html")
    assert all(name in page.text for name in (*NAMES.values(), COLUMN))
    assert not {"script", "b", "link", "a"} & {tag for tag, _ in page.tags}
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(images) == len(saved[0].figures) == 12
    labels = ""
    for source in images:
        drawing = ElementTree.fromstring(
            base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"))
        )
        assert not [node for node in drawing.iter() if node.tag.endswith(("script", "img"))]
        labels += " ".join(drawing.itertext())
    assert all(name in labels for name in (*NAMES.values(), COLUMN))


def test_names_with_formulas_stay_text_in_spreadsheets(saved):
    with (saved[1] / "weights.csv").open() as file:
        assert {row["site"] for row in csv.DictReader(file)} == {"'" + NAMES["B"], NAMES["C"]}


def test_the_page_opens_with_the_answer_and_has_every_part(saved):
    result, folder = saved
    text = " ".join(Page(folder / "report.html").text.split())
    last = rows_of(result, "target", "survival_difference").iloc[-1]
    parts = ["<b>Title</b>", "_$1$ (arm = 1) against <b>$0 (arm = 0)", "Population", "Endpoint"]
    parts += [f"is {last.estimate:.3f} (95% interval {last.lower:.3f} to {last.upper:.3f}"]
    parts += ["Assumptions", "Bias bound", "Curves", "Efficacy (1 - risk ratio)", "Comparators"]
    parts += ["Diagnostics", "Ensemble weights", "E-value", "Who learned what", "Settings"]
    positions = [text.index(part) for part in parts]
    assert positions == sorted(positions)
    assert (folder / "figures/curves.png").read_bytes().startswith(b"\x89PNG")


def test_the_figures_draw_the_results_numbers(saved):
    result = saved[0]
    control, treated = result.plot().axes[0].lines[:2]
    rows = rows_of(result, "fed", "survival_control")
    assert control.get_xydata().tolist() == [[0, 1], *rows[["time", "estimate"]].values.tolist()]
    assert control.get_linestyle() != treated.get_linestyle()
    with pytest.raises(InputError, match="Did you mean 'weights'"):
        result.plot("weight")
    time = np.linspace(1, 50, 20)
    np.testing.assert_allclose(smooth(time, time / 100), time / 100)


def test_efficacy_is_one_minus_the_risk_ratio(saved):
    ratio, row = (
        rows_of(saved[0], "fed", "risk_ratio").iloc[-1],
        saved[0].rows.get("fed", EFFICACY, 1),
    )
    assert [row.estimate, row.lower, row.upper] == [
        1 - ratio[k] for k in ("estimate", "upper", "lower")
    ]


def test_the_document_has_the_pages_tables_and_its_text_stays_text(saved):
    file, page = docx.Document(saved[1] / "report-tables.docx"), Page(saved[1] / "report.html").text
    assert file.paragraphs[0].text == f"<b>Title</b> — Treatment effect in {NAMES['A']}"
    cells = [[cell.text for row in table.rows for cell in row.cells] for table in file.tables]
    last = rows_of(saved[0], "target", "survival_difference").iloc[-1]
    assert f"{last.estimate:.3f} ({last.lower:.3f}, {last.upper:.3f})" in cells[0]
    assert len(cells) == 6
    assert all(text in page for table in cells for text in table)
    assert 'w:instr="PAGE"' in file.sections[0].footer._element.xml


def test_the_document_has_the_figures_of_the_pages_main_part_and_no_blank_count(saved):
    file = docx.Document(saved[1] / "report-tables.docx")
    pictures = [
        file.part.related_parts[shape._inline.graphic.graphicData.pic.blipFill.blip.embed].blob
        for shape in file.inline_shapes
    ]
    names = ["forest", "tipping", "kaplan_meier", "curves", "contrasts", "efficacy", "weights"]
    names.append("precision")
    assert pictures == [(saved[1] / f"figures/{name}.png").read_bytes() for name in names]
    section = file.sections[0]
    room = section.page_height - section.top_margin - section.bottom_margin
    assert all(shape.height < 0.9 * room for shape in file.inline_shapes)
    assert "Settings" not in [paragraph.text for paragraph in file.paragraphs]
    assert [cell.text for cell in file.tables[0].columns[1].cells][::2] == [
        "Events/participants",
        "the target's, and borrowed",
    ]


def test_rare_events_rise_from_zero_and_efficacy_has_its_own_plot():
    frame = trial((900, 600))
    frame["event"] *= frame.index % 5 == 0
    keys = KEYS | {"covariates": [], "estimands": [*ESTIMANDS[:2], "risk_ratio"]}
    regions = fit_each_target(frame, **keys)
    result = regions.results["A"]
    for figure in (result.plot("curves"), result.plot("kaplan_meier"), regions.plot("curves")):
        axes = figure.axes[0]
        assert (axes.get_ylabel(), axes.get_ylim()[0]) == ("Cumulative incidence", 0)
        assert (
            axes.lines[0].get_ydata()[0] == 0 < axes.lines[0].get_ydata()[-1] < axes.get_ylim()[1]
        )
    drawn = result.plot("curves").axes[0].lines[0].get_ydata()[1:]
    np.testing.assert_allclose(drawn, 1 - rows_of(result, "fed", "survival_control").estimate)
    ratio, axes = rows_of(result, "target", "risk_ratio"), result.plot("efficacy").axes[0]
    np.testing.assert_allclose(axes.lines[1].get_ydata(), 100 * (1 - ratio.estimate))
    band = axes.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(
        np.unique(band[band[:, 0] == 60, 1]), 100 * (1 - ratio[["upper", "lower"]].values[-1])
    )
    assert "efficacy" not in fit(frame, **keys, event_is="good").figures


@pytest.mark.slow
def test_no_text_of_a_figure_is_cut_off_or_lies_on_another(saved):
    for name in saved[0].figures:
        assert_legible(saved[0].plot(name))


def test_saving_without_figures_keeps_the_report_and_removes_earlier_figures(saved, tmp_path):
    folder = saved[0].save(shutil.copytree(saved[1], tmp_path / "out"), figures=False)
    assert not list(folder.glob("figures/*"))
    page = Page(folder / "report.html")
    assert "img" not in {tag for tag, _ in page.tags}
    assert "Bias bound" in page.text


def test_a_saved_result_loads_again_exactly(saved):
    result, loaded = saved[0], Result.load(saved[1])
    for table in ("estimates", "weights", "bands", "tipping"):
        pd.testing.assert_frame_equal(
            getattr(loaded, table), getattr(result, table), check_exact=True
        )
    assert (loaded.run, loaded.diagnostics) == (result.run, result.diagnostics)
    assert loaded.summary() == result.summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"estimands": ["rmst_treated"], "covariates": []},
        {"estimands": ["risk_ratio"], "times": [0.5], "sources": [], "covariates": []},
    ],
    ids=["no curve", "nothing estimable"],
)
def test_a_sparse_study_still_has_a_report(tmp_path, keys):
    folder = fit(trial(), **KEYS | keys).save(tmp_path / "out")
    assert "nan" not in Page(folder / "report.html").text.split()


@pytest.mark.slow
def test_regions_save_a_forest_plot_and_load_again(tmp_path):
    frame = trial((90, 90)).replace({"site": {"B": "../@b"}})
    regions = fit_each_target(frame, **KEYS | {"covariates": [], "estimands": ["rmst_difference"]})
    folder = regions.save(tmp_path / "out")
    assert sorted(path.name for path in folder.iterdir() if path.is_dir()) == [
        "01-a",
        "02-b",
        "figures",
    ]
    assert (folder / "figures/forest.svg").exists()
    pd.testing.assert_frame_equal(Regions.load(folder).estimates, regions.estimates)


def test_writing_replaces_our_files_and_keeps_the_users(tmp_path):
    storage.write_folder(tmp_path / "out", {"run.json": b"1", "figures/old.svg": b"1"})
    (tmp_path / "out/notes.txt").write_text("mine")
    storage.write_folder(tmp_path / "out", {"run.json": b"2"})
    assert {p.name for p in (tmp_path / "out").rglob("*.*")} == {
        "run.json",
        "notes.txt",
        "manifest.json",
    }
    with pytest.raises(InputError, match="not from veilsurv"):
        storage.write_folder(tmp_path / "out", {"notes.txt": b"ours"})
    (tmp_path / "out/run.json").write_text("3")
    with pytest.raises(InputError, match="changed after it was saved"):
        Result.load(tmp_path / "out")


def test_a_file_of_ours_that_the_user_edited_is_not_overwritten(tmp_path):
    storage.write_folder(tmp_path, {"study.toml": b"ours"})
    (tmp_path / "study.toml").write_text("edited")
    with pytest.raises(InputError, match="edited since"):
        storage.write_folder(tmp_path, {"study.toml": b"ours"})
    storage.write_folder(tmp_path, {"run.json": b"{}"})
    assert (tmp_path / "study.toml").read_text() == "edited"


def test_a_failed_write_leaves_nothing(tmp_path):
    with pytest.raises(InputError, match="Cannot write"):
        storage.write_folder(tmp_path / "out", {"a": b"", "a/b": b""})
    assert not list(tmp_path.iterdir())
