"""A step with nothing to do is often run on a timer, so it loads and tests only what it needs."""

import json
import subprocess
import sys

from tests.helpers import ROOT
from tests.site_folders import Folders, cli

# Runs a command, and then prints its exit code, its self-tests and the modules that it loaded.
PROBE = """
import json, sys
from veilsurv.cli import main
status = main(sys.argv[1:])
tests = sys.modules["secure_agg"].self_test.cache_info().misses
print(json.dumps([status, tests, list(sys.modules)]))
"""
SLOW = {"cvxpy", "docx", "flask", "flwr", "jinja2", "matplotlib", "opendp", "openpyxl", "sklearn"}
SLOW |= {"pandas", "scipy.interpolate", "scipy.linalg", "scipy.optimize", "scipy.stats"}
SLOW |= {"veilsurv.report", "veilsurv.results"}


def loaded_by(*words):
    output = subprocess.check_output([sys.executable, "-c", PROBE, *map(str, words)], cwd=ROOT)
    status, self_tests, modules = json.loads(output.splitlines()[-1])
    assert (status, self_tests) == (0, 0)
    assert b"waiting for" in output
    return set(modules)


def test_a_step_in_the_middle_of_a_run_waits_without_the_slow_libraries(tmp_path, monkeypatch):
    monkeypatch.setenv("VEILSURV_STEP_KEYS", str(tmp_path / "step-keys"))
    Folders(tmp_path, address="").agree()
    shared = ("--folder", tmp_path / "shared")
    hub = ("coordinator", "step", tmp_path / "hub", *shared, "--out", tmp_path / "out")
    sites = [("site", "step", tmp_path / name, *shared) for name in "ABC"]
    assert [cli(*step) for step in (hub, *sites, hub, sites[1])] == [0] * 6
    assert not loaded_by(*hub) & {*SLOW, "site_app.reading"}
    assert not loaded_by(*sites[1]) & {*SLOW, "fl_strategy", "cryptography.x509"}
