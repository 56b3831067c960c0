"""What releases 0.1.0 (commit 54699dd) and 0.2.0 (c8541c0) offered. Each wrote its folder here."""

import json
import subprocess
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pytest

from tests.release import cases, interface

RELEASED = json.loads((cases.HERE / "0.2.0/interface.json").read_text())
EXPERIMENTS = """
benchmark bias_sweep competing privacy.briefing privacy.cost privacy.event_days
privacy.membership privacy.probe privacy.solve_sums simulation traffic
"""


@pytest.mark.parametrize(
    "program", [pytest.param("program.py", marks=pytest.mark.slow), "program_0_2_0.py"]
)
def test_a_program_written_against_a_release_still_runs(program, tmp_path):
    words = [sys.executable, cases.HERE / program, tmp_path]
    done = subprocess.run(words, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr


def test_the_released_names_and_keys_remain():
    today = interface.describe()
    assert set(RELEASED["names"]) <= set(today["names"])
    for model, keys in RELEASED["keys"].items():
        assert set(keys) <= set(today["keys"][model])


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_released_call_means_the_same(name):
    old, new = RELEASED["signatures"][name], interface.parameters(interface.find(name))
    assert {key: new.get(key) for key in old} == old
    positional = [key for key, p in old.items() if p["kind"].startswith("POSITIONAL")]
    assert list(new)[: len(positional)] == positional
    assert all("default" in new[key] or "VAR" in new[key]["kind"] for key in new.keys() - old)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_released_command_line_is_still_accepted(command):
    old, new = RELEASED["commands"][command], interface.describe()["commands"][command]
    wider = {None: ("?", "+", "*"), "?": ("*",), "+": ("*",)}  # how many values it may take
    for name, was in old.items():
        now = new[name]
        assert now["values"] in (was["values"], *wider.get(was["values"], ())), name
        assert now["required"] <= was["required"], name
        assert not now["choices"] or {*(was["choices"] or [None])} <= {*now["choices"]}, name
    assert not any(new[name]["required"] for name in new.keys() - old)


def test_the_released_entry_points_remain():
    project = tomllib.loads((cases.HERE.parent.parent / "pyproject.toml").read_text())
    assert project["tool"]["flwr"]["app"]["components"] == {
        "serverapp": "veilsurv.flower.simulation_apps:server_app",
        "clientapp": "veilsurv.flower.simulation_apps:client_app",
    }
    settings = {"study", "data", "mappings", "out", "invitation", "without", "wait", "timeout"}
    assert settings <= project["tool"]["flwr"]["app"]["config"].keys()
    for name in EXPERIMENTS.split():
        assert "__main__" in Path(find_spec(f"experiments.{name}").origin).read_text()


def pinned(folder, name):
    return pd.read_csv(cases.HERE / folder / f"{name}.csv")


@pytest.fixture(scope="module")
def tables():
    return cases.tables()


def test_a_version_1_study_stays_within_its_corrections_of_the_release(tables):
    """Steadier cross-fitting and score limits move its numbers, but not its method."""
    keys = ["case", "method", "estimand", "time"]
    both = pinned("0.1.0", "estimates").merge(tables["estimates"], on=keys, suffixes=("", "_now"))
    assert len(both) == len(pinned("0.1.0", "estimates"))
    moved = (both.estimate - both.estimate_now).abs() / both.se
    assert moved.max() < 0.35
    assert moved.median() < 0.05


def test_todays_numbers_hold(tables):
    """A change that means to move them writes the folder anew, with cases.py."""
    for name, table in tables.items():
        expected = pinned("today", name)
        pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=0, atol=1e-10)
