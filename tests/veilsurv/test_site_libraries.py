"""Sites on which only the libraries of requirements-site.txt are installed."""

import json
import os
import subprocess
import sys
import tomllib
from importlib.metadata import distribution

import pytest
from packaging.requirements import Requirement

from tests.helpers import KEYS, ROOT, assert_same
from tests.site_folders import FRAME, Folders, cli
from veilsurv import Result, fit

SITE = (ROOT / "requirements-site.txt").read_text().splitlines()[1:]
# Runs each line as a command, and answers with its exit code and what it printed.
COMMANDS = """
import contextlib, io, json, sys
from veilsurv.cli import main
for line in sys.stdin:
    with contextlib.redirect_stdout(said := io.StringIO()), contextlib.redirect_stderr(said):
        status = main(json.loads(line))
    print(json.dumps([status, said.getvalue()]), flush=True)
"""


def install(requirements, folder):
    """Link these libraries, and those that they require, into an otherwise empty folder."""
    for requirement in map(Requirement, requirements):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            found = distribution(requirement.name)
            tops = {file.parts[0] for file in found.files} - {"..", "__pycache__"}
            if new := [top for top in tops if not (folder / top).exists()]:
                for top in new:
                    (folder / top).symlink_to(found.locate_file(top))
                install(found.requires or (), folder)


@pytest.fixture
def small(tmp_path, monkeypatch):
    """Runs a command in an interpreter that can neither import nor look up any other library."""
    monkeypatch.setenv("VEILSURV_STEP_KEYS", str(tmp_path / "step-keys"))
    (libraries := tmp_path / "libraries").mkdir()
    install(SITE, libraries)
    with subprocess.Popen(
        [sys.executable, "-S", "-c", COMMANDS],
        env=os.environ | {"PYTHONPATH": f"{ROOT}{os.pathsep}{libraries}"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def command(*words, status=0):
            print(json.dumps([*map(str, words)]), file=process.stdin, flush=True)
            found, said = json.loads(process.stdout.readline())
            assert found == status, said
            return said

        yield command


def approve(small, trial, name, *options, status=0):
    confirmed = ("--fingerprint", trial.agreement().fingerprint)
    words = ("site", "approve", trial.root / name, trial.root / "hub/invitation.toml", *confirmed)
    return small(*words, *options, status=status)


def test_the_list_is_part_of_a_whole_install():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert set(SITE) < set(project["dependencies"])


@pytest.mark.slow
def test_the_page_needs_no_other_library(small, tmp_path):
    assert "neither a site's folder nor empty" in small("site", "page", tmp_path, status=2)


@pytest.mark.slow
def test_a_whole_run_by_files(small, tmp_path):
    trial, shared = Folders(tmp_path, address=""), ("--folder", tmp_path / "shared")
    small("site", "init", tmp_path / "D", "--name", "D", "--data", tmp_path / "B.csv")
    small("site", "renew", tmp_path / "D")
    assert trial.invite() == 0
    small("check", tmp_path / "study.toml", f"B={tmp_path / 'B.csv'}")
    for name in "ABC":
        approve(small, trial, name)
    small("site", "doctor", tmp_path / "B")
    step = ("coordinator", "step", tmp_path / "hub", *shared, "--out", tmp_path / "out")
    assert cli(*step) == 0
    for _ in range(5):
        for name in "ABC":
            small("site", "step", tmp_path / name, *shared)
        assert cli(*step) == 0
    assert "Signed by: A, B, C" in small("verify", tmp_path / "out")
    (own,) = (tmp_path / "B/results").iterdir()
    assert (own / "figures/curves.png").exists()
    assert_same(Result.load(tmp_path / "out"), fit(FRAME, **KEYS))
    assert {"flwr", "opendp", "scikit-survival"}.isdisjoint(Result.load(own).run.versions)
    small("site", "ledger", tmp_path / "B")
    small("site", "withdraw", tmp_path / "B")


@pytest.mark.slow
def test_what_a_study_a_file_or_the_network_needs_is_named_beforehand(small, tmp_path):
    trial = Folders(tmp_path)
    assert trial.invite(learners=["forest"]) == 0
    said = approve(small, trial, "B", status=2)
    assert all(f"library {name}, which" in said for name in ("scikit-learn", "scikit-survival"))
    assert trial.invite(epsilon=2, delta=1e-6) == 0
    assert "library opendp" in approve(small, trial, "B", status=2)
    FRAME.to_parquet(tmp_path / "rows.parquet")
    other = ("--data", tmp_path / "rows.parquet")
    assert "library pyarrow" in approve(small, trial, "A", *other, status=2)
    assert trial.lines("B") == trial.lines("A") == []
    approve(small, trial, "A")  # the target adds no noise
    assert "library flwr" in small("site", "serve", tmp_path / "A", "--wait", 1, status=2)


@pytest.mark.slow
def test_a_library_that_went_missing_after_the_approval_makes_the_run_wait(small, tmp_path):
    trial, shared = Folders(tmp_path, address=""), ("--folder", tmp_path / "shared")
    trial.agree(learners=["forest"])
    assert cli("coordinator", "step", tmp_path / "hub", *shared, "--out", tmp_path / "out") == 0
    assert "scikit-survival" in small("site", "doctor", tmp_path / "A", status=1)
    assert "scikit-survival" in small("site", "step", tmp_path / "A", *shared, status=2)
    assert trial.lines("A") == ["approval"]
