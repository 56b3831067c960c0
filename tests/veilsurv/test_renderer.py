"""Painting in worker processes, which must change nothing but the time it takes."""

import subprocess
import sys

import matplotlib
import psutil
import pytest

from tests.helpers import ROOT
from veilsurv.report import painter, renderer
from veilsurv.report.chart import Chart, Panel, mark
from veilsurv.report.style import render

MARKS = [mark("plot", [0, 1, 2], [1, float("nan"), 3], linestyle=(0, (8, 2)), marker="o")]
CHARTS = {name: Chart([Panel(f"${name}", MARKS)], {"_é": {"color": "red"}}) for name in "ab"}
SCRIPT = """
import sys
from veilsurv.report import renderer
from veilsurv.report.chart import Chart, Panel

print("started")
renderer.cores = lambda: 2
with renderer.Renderer() as own:
    images = own.start({"a": Chart([Panel("a", [])])})()
print(images["a"]["png"][1:4].decode(), "matplotlib" in sys.modules)
"""


@pytest.fixture
def opened(monkeypatch):
    """A renderer that leaves everything to two workers."""
    monkeypatch.setattr(renderer, "cores", lambda: 2)
    with monkeypatch.context() as as_if_not_loaded:
        as_if_not_loaded.delitem(sys.modules, "matplotlib.figure")
        return renderer.Renderer()


@pytest.mark.slow
def test_workers_paint_the_same_bytes_and_are_ended(opened, monkeypatch):
    expected = {name: render(painter.paint(chart)) for name, chart in CHARTS.items()}
    monkeypatch.delattr(painter, "paint")  # so that this process cannot have painted them
    with opened:
        assert opened.start(CHARTS)() == expected
        workers = [psutil.Process(process.pid) for process in opened.processes]
    assert [worker.is_running() for worker in workers] == [False, False]


@pytest.mark.slow
def test_what_dead_workers_owe_is_painted_here(opened):
    with opened:
        first = opened.start(CHARTS)()
        for process in opened.processes:
            process.kill()
        assert opened.start(CHARTS | {"c": CHARTS["a"]})() == first | {"c": first["a"]}


def test_a_users_own_matplotlib_settings_reach_the_figures():
    with matplotlib.rc_context({"text.color": "#123456"}), renderer.Renderer() as opened:
        assert b"#123456" in opened.start(CHARTS)()["a"]["svg"]


@pytest.mark.slow
def test_a_script_without_a_main_guard_runs_once_and_no_stray_module_is_imported(tmp_path):
    (tmp_path / "scripts").mkdir()
    (tmp_path / "scripts/user.py").write_text(f"import sys; sys.path.append({str(ROOT)!r}){SCRIPT}")
    (tmp_path / "matplotlib.py").write_text("raise SystemExit")
    words = [sys.executable, "scripts/user.py"]
    assert subprocess.check_output(words, cwd=tmp_path, text=True).split() == [
        "started",
        "PNG",
        "False",
    ]
