"""Whole folders as release 0.2.0 (commit c8541c0) left them. Never edit the samples.

Sites A, B and C finished one run by files, and are in round 2 of a second. B has renewed its keys
once. The samples lack the rows, the figures and the first run's large letters. Their keys were made
for them and protect nothing.
"""

import base64
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import assert_same
from tests.release.cases import HERE as RELEASE
from tests.site_folders import cli
from veilsurv import Regions, Result, fit

FINGERPRINT = ("--fingerprint", "6c35 e27d ae58 86fd 69f2 f8c1 375b a157")
SHARED = ("--folder", "shared")


@pytest.fixture(autouse=True)
def restored(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("0.2.0"), tmp_path, dirs_exist_ok=True)
    for path in tmp_path.rglob("*"):
        path.chmod(0o700 if path.is_dir() else 0o600)
    for name in "ABC":
        shutil.copy(RELEASE / "data.csv", tmp_path / name / "rows.csv")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VEILSURV_STEP_KEYS", str(tmp_path / "step-keys"))


def test_the_signed_results_of_the_coordinator_and_of_a_site_verify():
    (own,) = Path("B/results").iterdir()
    assert cli("verify", "result", *FINGERPRINT) == 0
    assert cli("verify", own, *FINGERPRINT, "--signed-by", "B") == 0
    assert Result.load(own).estimates.equals(Result.load("result").estimates)
    assert list(Result.load(own).diagnostics) == ["B"]


def test_the_results_of_every_target_open_and_can_be_reported_again():
    regions = Regions.load("regions")
    for name in ("estimates", "consistency"):
        stored = pd.read_csv(f"regions/{name}.csv")
        pd.testing.assert_frame_equal(
            getattr(regions, name)[list(stored)], stored, check_dtype=False
        )
    assert (regions.save("regions", figures=False) / "02-b/report.html").exists()


def test_a_plan_is_replaced_by_a_new_one():
    assert cli("plan", "design.toml", "--out", "plan", "--replicates", 3, "--jobs", 1) == 0
    assert pd.read_csv("plan/characteristics.csv").estimable.max() > 0
    assert '"replicates": 3' in Path("plan/plan.json").read_text()


def test_a_ledger_opens_across_a_renewal_of_the_keys(capsys):
    assert cli("site", "ledger", "B") == 0
    shown = capsys.readouterr().out
    assert all(word in shown for word in ("renewal", "approval", "ciphertext"))


def test_the_coordinator_keeps_its_key_and_its_certificate_authority():
    kept = [Path("hub", name) for name in ("identity.toml", "tls/own-ca.crt", "tls/own-ca.key")]
    before = [path.read_bytes() for path in kept]
    cards, address = [f"{name}/card.toml" for name in "ABC"], ("--address", "127.0.0.1:9443")
    assert cli("coordinator", "init", "hub", "study.toml", *cards, *address) == 0
    assert [path.read_bytes() for path in kept] == before


@pytest.mark.parametrize("finished", [False, True])
def test_a_step_starts_an_unfinished_run_again_but_a_finished_one_only_if_asked(finished, capsys):
    (path,) = Path("hub/exchange").glob("*/current.json")
    published = base64.b64encode(b"a result" * finished).decode()
    path.write_text(before := json.dumps(json.loads(path.read_text()) | {"published": published}))
    step = ("coordinator", "step", "hub", *SHARED, "--out", "result")
    if finished:
        assert cli(*step) == 1
        assert "finished under an earlier release" in capsys.readouterr().err
        assert path.read_text() == before
    assert cli(*step, *["--restart"] * finished) == 0
    assert "Starting a new run" in capsys.readouterr().out


@pytest.mark.slow
def test_the_study_finishes_once_it_is_approved_again_and_restarted():
    ledger = Path("B/ledger.jsonl").read_bytes()
    for name in "ABC":
        assert cli("site", "approve", name, "hub/invitation.toml", *FINGERPRINT) == 0
    step = ("coordinator", "step", "hub", *SHARED, "--out", "again")
    assert cli(*step, "--restart") == 0
    for _ in range(5):
        assert [cli("site", "step", name, *SHARED) for name in "ABC"] == [0, 0, 0]
        assert cli(*step) == 0
    assert cli("verify", "again", *FINGERPRINT) == 0
    assert_same(Result.load("again"), fit("A/rows.csv", "study.toml", sources=["B", "C"]))
    assert Path("B/ledger.jsonl").read_bytes().startswith(ledger)
