"""A consortium whose exports differ: slips stop at `approve`, and mappings mend them."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from site_app.custody import review
from site_app.custody.approval import Export
from study_protocol.base.errors import DataError
from study_protocol.exchange.invitation import Invitation
from tests.helpers import assert_same, study, trial
from tests.site_folders import Folders, cli
from veilsurv import Result, fit

FRAME = trial(rows=(150, 200, 250, 180))
FRAME["sbp"] = np.random.default_rng(1).normal(150, 25, len(FRAME)).round()
KEYS = {
    "covariates": ["age", "sex", "sbp"],
    "levels": {"sex": ["F", "M"]},
    "time_unit": "days",
    "expected_risk": [0.25, 0.6],
    "variables": {"sbp": {"label": "Systolic pressure", "unit": "mmHg", "range": [60, 260]}},
}
PRIVATE = {"epsilon": 3, "delta": 1e-5}
# Each slip, the advice that it gets, and the mapping that follows the advice.
SLIPS = {
    "kPa": ({"sbp": FRAME.sbp / 7.5006}, "scale.sbp", "scale.sbp = 7.5006"),
    "weeks": ({"time": np.ceil(FRAME.time / 7)}, "time_unit", 'time_unit = "weeks"'),
    "swapped": ({"event": 1 - FRAME.event}, "[codes.event]", "codes.event = {0 = 1, 1 = 0}"),
}


def consortium(root, frame, **keys):
    folders = Folders(root, address=None)
    folders.add_site("D", frame[frame.site == "D"])
    for name in "ABC":
        frame[frame.site == name].drop(columns="site").to_csv(root / f"{name}.csv", index=False)
    assert folders.invite("ABCD", **KEYS | keys) == 0
    return folders


@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.parametrize(("site", "keys"), [("A", {}), ("B", {}), ("B", PRIVATE)])
def test_a_planted_error_stops_at_approve_until_it_is_mended(tmp_path, capsys, slip, site, keys):
    columns, advice, mapping = SLIPS[slip]
    folders = consortium(tmp_path, FRAME.assign(**columns), **keys)
    assert folders.approve(site) == 2
    printed = capsys.readouterr()
    assert advice in printed.err
    assert ("do not decline" in " ".join(printed.out.split())) == bool(keys)
    assert folders.lines(site) == []
    (path := tmp_path / "mapping.toml").write_text(mapping)
    assert folders.approve(site, "hub", "--mapping", path) == 0
    assert folders.site(site).ledger.entries()[-1].accepted == ()


def test_only_its_code_accepts_a_mismatch_and_the_ledger_keeps_that(tmp_path, capsys, monkeypatch):
    folders = consortium(tmp_path, FRAME.assign(**SLIPS["kPa"][0], **SLIPS["swapped"][0]))
    invitation = tmp_path / "hub/invitation.toml"

    def typing(*lines):
        monkeypatch.setattr("sys.stdin", io.StringIO("".join(f"{line}\n" for line in lines)))
        return cli("site", "approve", tmp_path / "B", invitation)

    assert typing("yes", "yes", "yes") == 2
    unit, risk = re.findall(r"--accept ([\w-]+)", capsys.readouterr().err)
    assert folders.approve("B", "hub", "--accept", unit) == typing(unit, "yes", "yes") == 2
    assert folders.approve("C", "hub", "--accept", unit, "--accept", risk) == 2
    with pytest.raises(DataError):
        review.approve(review.review(folders.site("B"), Invitation.load(invitation), Export()))
    assert folders.lines("B") == folders.lines("C") == []
    assert typing(unit, risk, "yes") == 0
    capsys.readouterr()
    assert cli("site", "ledger", tmp_path / "B") == 0
    listed = " ".join(capsys.readouterr().out.split())
    assert f"{unit}: 'sbp' is outside 60 to 260 mmHg in 200 of 200 rows" in listed
    assert risk in listed
    pd.read_csv(tmp_path / "B.csv")[1:].to_csv(tmp_path / "B.csv", index=False)
    assert folders.approve("B", "hub", "--accept", unit, "--accept", risk) == 2


def write_exports(root):
    """Write B's, C's and D's exports as each keeps them, and return each one's mapping."""
    b, c, d = (FRAME[FRAME.site == name].reset_index(drop=True) for name in "BCD")
    entry = pd.Timestamp("2021-01-13") + pd.to_timedelta(b.index, "D")
    german = {
        "Beginn": entry,
        "Ende": entry + pd.to_timedelta(b.time.to_numpy(), "D"),
        "Status": b.event.map({0: "lebt", 1: "verstorben"}),
        "Gruppe": b.arm.map({0: "Placebo", 1: "Verum"}),
        "Alter": b.age,
        "Geschlecht": b.sex.replace("F", "W"),
        "RR (kPa)": b.sbp / 7.5006,
    }
    pd.DataFrame(german).to_csv(
        root / "B.csv", sep=";", decimal=",", date_format="%d.%m.%Y", index=False
    )
    weekly = c.assign(time=c.time / 7, age=c.age * 12, sex=c.sex.map({"M": 1, "F": 2}), bmi=24)
    weekly.rename(columns={"time": "fu_wk", "age": "age_mo"}).to_csv(root / "C.csv", index=False)
    adam = d.assign(time=d.time + 1, event=1 - d.event, site="0417")
    adam.rename(columns={"time": "AVAL", "event": "CNSR"}).to_csv(root / "D.csv", index=False)
    return {
        "B": """
            start = "Beginn"
            end = "Ende"
            scale.sbp = 7.5006
            codes.event = { lebt = 0, verstorben = 1 }
            codes.arm = { Placebo = 0, Verum = 1 }
            codes.sex.W = "F"
            [columns]
            event = "Status"
            arm = "Gruppe"
            age = "Alter"
            sex = "Geschlecht"
            sbp = "RR (kPa)"
            """,
        "C": f"""
            time_unit = "weeks"
            columns = {{ time = "fu_wk", age = "age_mo", BMI = "bmi" }}
            scale.age = {1 / 12}
            codes.sex = {{ 1 = "M", 2 = "F" }}
            """,
        "D": """
            columns = { time = "AVAL", event = "CNSR" }
            offset.time = -1
            codes.event = { 0 = 1, 1 = 0 }
            codes.site.0417 = "D"
            """,
    }


@pytest.mark.slow
def test_four_exports_that_differ_run_unedited_and_give_the_same_result(tmp_path):
    folders = consortium(tmp_path, FRAME)
    assert folders.approve("A") == 0
    for name, mapping in write_exports(tmp_path).items():
        assert folders.approve(name) == 2
        (path := tmp_path / f"{name}.toml").write_text(mapping)
        assert folders.approve(name, "hub", "--mapping", path) == 0
        assert cli("check", tmp_path / "hub/invitation.toml", "--site", tmp_path / name) == 0
    shared, out = ("--folder", tmp_path / "shared"), tmp_path / "result"
    (tmp_path / "shared").mkdir()
    for _ in range(8):
        assert cli("coordinator", "step", tmp_path / "hub", *shared, "--out", out) == 0
        if (out / "estimates.csv").exists():
            break
        assert [cli("site", "step", tmp_path / name, *shared) for name in "ABCD"] == [0] * 4
    assert_same(Result.load(out), fit(FRAME, study(**KEYS)), 1e-6)
