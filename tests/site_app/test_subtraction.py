"""A source adds the same people to no two exact sums among different sets of sources."""

import json
import shutil

import pandas as pd
import pytest

from site_app.custody.disclosure import Disclosure
from site_app.custody.subtraction import NewSum
from site_app.custody.traces import Trace
from study_protocol.base.errors import RunError
from tests.helpers import models, study, trial
from tests.site_folders import FRAME, Folders
from veilsurv.approval.disclosure import sentences

ROWS = FRAME[FRAME.site == "B"].drop(columns="site")
ROWS = ROWS.assign(half=["Y", "N"] * 100, PARAMCD="OS")
STRANGERS = trial(seed=1).query("site == 'B'").assign(half="Y", PARAMCD="OS")


@pytest.fixture(scope="module")
def answered(tmp_path_factory):
    """The sites after one run of the half of B's people, among B, C and D."""
    folders = Folders(tmp_path_factory.mktemp("answered"))
    folders.add_site("D", FRAME[FRAME.site == "C"].head(120))
    for name in "ACD":
        FRAME[FRAME.site == name.replace("D", "C")].drop(columns="site").assign(half="Y").to_csv(
            folders.root / f"{name}.csv"
        )
    ROWS.to_csv(folders.root / "B.csv")
    folders.agree("ABCD", where={"half": "Y"})
    folders.run("ABCD", until="decrypt")
    shutil.copytree(folders.root / "B", folders.root / "B-then")
    return folders


@pytest.fixture
def four(answered):
    shutil.rmtree(answered.root / "B")
    answered.add_site("B", ROWS.assign(site="B"))
    shutil.copytree(answered.root / "B-then", answered.root / "B", dirs_exist_ok=True)
    return answered


def conflict(folders, rows=None, file="B.csv", names="ABCD", without="D", **keys):
    """Approve another study at B, and ask whether its sum would subtract from the first."""
    if rows is not None:
        rows.to_csv(folders.root / file)
    assert folders.invite(names, **keys) == 0
    assert folders.approve("B", "hub", "--data", folders.root / file) == 0
    site, agreement = folders.site("B"), folders.agreement().leaving_out(without)
    export = site.approvals.require(agreement.study_digest).export
    return NewSum(site, agreement, export, site.approved_rows(agreement)).conflict()


HALF = {"where": {"half": "Y"}}
REWORDED = {
    "a covariate": HALF | {"covariates": ["age"]},
    "the title and the roster": HALF | {"title": "Again", "names": "ABC", "without": ""},
    "the unit": HALF | {"time_unit": "weeks", "convert_time": True, "horizon": 9, "times": [9]},
    "the arms": HALF | {"treated": 0, "control": 1},
    "the event": HALF | {"event_values": 0},
    "a wider population": {},
    "an overlapping population": {"where": {"sex": "F"}},
    "the parameter": {"parameter": "OS"},
}


@pytest.mark.parametrize("kept_traces", [True, False])  # earlier releases kept none
@pytest.mark.parametrize("change", REWORDED)
def test_no_wording_hides_the_same_people(four, change, kept_traces):
    if not kept_traces:
        shutil.rmtree(four.root / "B/traces")
    assert "another set of sources (B, C, D)" in conflict(four, **REWORDED[change])


def test_a_selection_of_other_rows_of_the_same_people_is_recognised(four):
    people = ROWS.assign(id=[f"P{number}" for number in range(len(ROWS))])
    assert conflict(four, people, where={"half": "N"}) is None
    both = pd.concat([people[people.half == "Y"], people[people.half == "Y"].assign(half="N")])
    assert "another set of sources" in conflict(
        four, both.reset_index(drop=True), where={"half": "N"}
    )


CHOSEN = ROWS[ROWS.half == "Y"]
EXPORTS = {
    "another order": (ROWS.iloc[::-1], {}),
    "three people fewer": (ROWS.iloc[6:], {}),
    "some people more": (ROWS.assign(half=ROWS.half.mask(ROWS.index < ROWS.index[16], "Y")), {}),
    "longer follow-up": (ROWS.assign(time=ROWS.time.mask(ROWS.time > 60, 200)), {}),
    "only the outcomes, in weeks": (
        CHOSEN[["event", "arm"]].assign(time=(CHOSEN.time / 7).round(2)),
        {"covariates": []},
    ),
}


@pytest.mark.parametrize("kept_traces", [True, False])
@pytest.mark.parametrize("export", EXPORTS)
def test_another_export_of_the_same_people_is_recognised(four, export, kept_traces):
    if kept_traces:
        (four.root / "B.csv").unlink()
    else:
        shutil.rmtree(four.root / "B/traces")
    rows, keys = EXPORTS[export]
    assert conflict(four, rows, "new.csv", **keys)


@pytest.mark.parametrize("columns", [["time", "event", "arm"], list(STRANGERS)])
def test_a_file_in_the_same_place_is_taken_for_a_later_cut(four, columns):
    assert conflict(four, STRANGERS[columns], covariates=[])


@pytest.mark.slow
def test_other_people_the_same_sources_and_noise_stand_in_nobodys_way(four, capsys):
    assert conflict(four, where={"half": "N"}) is None
    assert conflict(four, STRANGERS, "new.csv", **HALF) is None
    assert conflict(four, without="", covariates=["age"]) is None
    assert conflict(four, epsilon=1, delta=1e-6) is None
    assert conflict(four, without="", target="D") is None
    assert "will refuse" not in capsys.readouterr().out
    assert conflict(four, names="ABC", without="")
    assert "will refuse a run with this whole roster" in " ".join(capsys.readouterr().out.split())


def test_a_study_whose_invitation_is_gone_still_counts(four):
    assert conflict(four, where={"half": "N"}) is None
    shutil.rmtree(four.root / "B/withdrawn")
    assert conflict(four, where={"half": "N"})


def test_a_trace_is_private_and_has_nothing_for_each_person(four):
    (path,) = (four.root / "B/traces").iterdir()
    trace = Trace(**json.loads(path.read_text()))
    assert (path.stat().st_mode & 0o777, trace.count) == (0o600, 10)
    assert 5 <= len(trace.groups) <= 10
    ledger = four.site("B").ledger.path.read_text()
    assert not any(digest in ledger for digest in (trace.outcomes, *trace.groups))


@pytest.mark.slow
def test_two_overall_studies_that_differ_by_a_covariate_do_not_subtract(tmp_path):
    folders = Folders(tmp_path)
    folders.add_site("E", FRAME[FRAME.site == "C"].head(120))
    for name in "ABCE":
        folders.set_policy(name, allow_overall=True)
    folders.agree("ABCE", methods=["overall"])
    folders.run("ABCE")
    folders.agree("ABCE", methods=["overall"], covariates=["age"])
    with pytest.raises(RunError, match=r"'B' refused: .* another set of sources"):
        folders.run("ABCE", without="E")
    assert folders.lines("B").count("ciphertext") == 1
    assert folders.run("ABCE").finished


def test_the_preview_names_what_overall_sums_and_folds_can_show():
    assert "overall_subset" in Disclosure.of_source(study(methods="overall"), 5, 5).risks
    assert "overall_subset" not in Disclosure.of_source(study(), 5, 5).risks
    for keys in ({"tolerance": "cv"}, {}):
        (target,) = models(FRAME[FRAME.site == "A"], **keys)
        text = " ".join(sentences(Disclosure.of_target(target.study, target.cohort)))
        assert ("each fifth of an arm" in text) == bool(keys)
