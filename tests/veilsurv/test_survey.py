"""The survey: that it is blind, what it finds, its score, and every way of running it."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import cumulative_incidence_competing_risks
from sksurv.util import Surv

import veilsurv
from tests.helpers import KEYS, trial, write_study
from tests.site_folders import FRAME, cli
from tests.veilsurv.test_description import exchange, values

__all__ = ["exchange"]  # a fixture

SURVEY = {key: value for key, value in KEYS.items() if key != "target"} | {
    "levels": {"sex": ["F", "M"]},
    "subgroups": {"sex": [], "age": [60, 82]},
}


def survey(frame=FRAME, **keys):
    return veilsurv.survey(frame, **SURVEY | keys)


def said(result):
    return " ".join(result.summary().split())


@pytest.mark.parametrize(
    "keys", [{}, {"target": "B", "describe": "by_site", "sources": ["A", "C"]}]
)
def test_nothing_changes_when_the_arms_are_dealt_again(keys):
    rng = np.random.default_rng(0)
    dealt = FRAME.assign(arm=FRAME.groupby("site").arm.transform(rng.permutation))
    found = survey(**keys)
    pd.testing.assert_frame_equal(survey(dealt, **keys).participants, found.participants)
    by_arm = found.participants[found.participants.arm != ""]
    assert set(by_arm.section) == {"arms"}
    assert found.estimates.empty


def test_ways_round_the_blinding_are_closed():
    with pytest.raises(veilsurv.StudyError, match="`where` cannot use 'arm'"):
        survey(where={"arm": 1})
    with pytest.raises(veilsurv.StudyError, match="cannot use 'arm'"):
        survey(subgroups={"arm": ["0", "1"]})
    frame = FRAME.assign(dose=FRAME.arm * 10 + FRAME.age / 10, kit=FRAME.arm.map({0: "P", 1: "Q"}))
    for keys in ({"covariates": ["sex", "dose"]}, {"subgroups": {"kit": ["P", "Q"]}}):
        with pytest.raises(veilsurv.DataError, match="goes closely with the arm"):
            survey(frame, **keys)
    one_armed = survey(FRAME.assign(arm=FRAME.arm.where(FRAME.site != "C", 1)))
    without = survey(FRAME[FRAME.site != "C"])
    for section in ("outcomes", "follow_up", "subgroups"):
        assert values(one_armed, section=section) == pytest.approx(values(without, section=section))
    assert one_armed.score["age"] == without.score["age"]
    assert "1 site gave no outcomes" in said(one_armed)


def test_gaps_or_two_columns_together_that_give_the_arm_are_refused():
    frame = FRAME.assign(taken=FRAME.age.where(FRAME.arm == 1), later=FRAME.age + FRAME.arm)
    with pytest.raises(veilsurv.DataError, match="'taken' goes closely with the arm"):
        survey(frame, covariates=["taken"], levels={}, subgroups=None)
    with pytest.raises(veilsurv.DataError, match="together all but give the arm"):
        survey(frame, covariates=["age", "sex", "later"])


def test_the_findings_use_the_labels():
    variables = {"age": {"label": "Age at entry", "unit": "years"}, "sex": {"label": "Gender"}}
    text = said(survey(variables=variables))
    assert "clearly predictive of the event: Age at entry (years)" in text
    assert "every level: Gender. Too small: Age at entry (years) “82 and over”." in text


def test_a_tiny_site_is_not_taken_for_one_whose_columns_give_the_arm():
    tiny = FRAME[:4].assign(site="D", arm=[0, 0, 1, 1], sex=list("FFMM"))
    found = survey(pd.concat([FRAME, tiny]))
    assert values(found, section="flow", statistic="analysed") == [len(FRAME)]
    assert values(found, section="sites", statistic="withheld") == [1]


def test_a_site_that_is_too_small_to_describe_makes_no_covariate_unusable():
    found = survey(pd.concat([FRAME, FRAME[:3].assign(site="D")]))
    assert values(found, statistic="sites_without") == [0, 0]
    assert "Not usable" not in said(found)


def test_counts_and_risks_are_those_of_the_rows():
    frame = trial((900, 900))
    frame.loc[::9, "event"] = 2
    found = survey(frame, event_values=1, competing_values=2, min_cell=1)
    had = (frame.event == 1) & (frame.time <= 60)
    groups = [frame.age < 60, frame.age.between(60, 82, "left"), frame.age >= 82]
    at = {"section": "subgroups", "variable": "age"}
    assert values(found, **at, statistic="rows") == [rows.sum() for rows in groups]
    assert values(found, **at, statistic="events") == [had[rows].sum() for rows in groups]
    times, risks = cumulative_incidence_competing_risks(frame.event.values, frame.time.values)
    expected = risks[1][np.searchsorted(times, KEYS["times"])]
    assert values(found, statistic="risk") == pytest.approx(expected, abs=0.004)


def test_the_verdicts_follow_the_data():
    frame = trial((300, 300, 300)).assign(
        lab=lambda f: np.where(f.site == "C", np.nan, np.random.default_rng(1).normal(size=900)),
        noise=np.random.default_rng(2).normal(size=900),
        stage=np.resize(["I"] * 150 + ["II"] * 148 + ["III"] * 2, 900),
    )
    early = (frame.site == "B") & (frame.time > 50)
    frame.loc[early, ["time", "event"]] = 50, 0
    keys = {"covariates": ["age", "lab", "noise", "stage"], "times": [0.5, 20, 40, 60, 120]}
    text = said(
        survey(
            frame,
            **keys,
            horizon=120,
            levels={"stage": ["I", "II", "III"]},
            subgroups={"age": [82]},
        )
    )
    for expected in (
        "A study can end from time 20 to time 60. It has to do without some sites after time 40.",
        "clearly predictive of the event: age. Usable, but not clearly predictive: noise, stage.",
        "With rare categories to merge: stage. Not usable as they are: lab.",
        "Too small: age “82 and over”.",
        *("no: too few events", "no: too few at risk", "no: 1 site without values"),
    ):
        assert expected in text


def test_one_sum_gives_nearly_the_cox_fit_of_the_pooled_rows():
    frame = trial((1500, 1500, 1500, 1500))
    frame["time"] += np.random.default_rng(0).random(len(frame)) - 1
    frame.loc[frame.site == "A", "age"] = frame.age[frame.site == "A"].values[::-1]
    others = frame[frame.site != "A"]
    outcome = Surv.from_arrays(
        (others.event == 1) & (others.time <= 60), others.time.clip(upper=60)
    )
    x = np.column_stack([others.age, others.sex == "M"])
    age, male = CoxPHSurvivalAnalysis().fit(x, outcome).coef_
    score = survey(frame, target="A").score
    assert score["age"] == pytest.approx(age, rel=0.02)
    assert score.get("sex = M", 0) - score.get("sex = F", 0) == pytest.approx(male, rel=0.02)
    assert score == survey(others).score
    rescaled = survey(frame.assign(age=frame.age * 1e6), target="A", subgroups=None).score
    assert rescaled["age"] == pytest.approx(score["age"] / 1e6)


def test_columns_that_predict_nothing_give_no_score_and_a_study_takes_that():
    frame = FRAME.assign(age=np.resize([50.0, 51, 52, 53, 54, 55, 56], len(FRAME)))
    found = survey(frame, covariates=["age"], levels={}, subgroups=None)
    assert (found.score, "so there is no score" in said(found)) == ({}, True)
    assert veilsurv.Study(**KEYS, score=found.score).score is None


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"epsilon": 1, "delta": 1e-5}, "does not cover `survey`"),
        ({"subgroups": {"region": []}}, "List them"),
        ({"survey": False}, "'target' is required"),
        ({"targets": "all"}, "takes no `targets`"),
    ],
)
def test_a_faulty_survey_is_named(keys, problem):
    with pytest.raises(veilsurv.StudyError, match=problem):
        survey(**keys)


def test_the_command_surveys_any_study_and_its_score_can_be_pasted(tmp_path, capsys):
    study = write_study(tmp_path / "study.toml", **SURVEY, targets="all", methods=["overall"])
    FRAME.to_csv(data := tmp_path / "data.csv", index=False)
    out = tmp_path / "out"
    assert cli("survey", study, data, "--out", out, "--no-figures") == 0
    assert "No row of A entered it." in " ".join(capsys.readouterr().out.split())
    saved, plain = veilsurv.Result.load(out), veilsurv.survey(data, study)
    pd.testing.assert_frame_equal(saved.participants, plain.participants)
    assert not (out / "estimates.csv").exists()
    pasted = tomllib.loads((out / "score.toml").read_text() + study.read_text())
    assert veilsurv.Study(**pasted).score == saved.score == plain.score != {}
    assert len(saved.plot("follow_up").axes) == 2


@pytest.mark.slow
def test_by_files_with_no_target_and_then_the_study_itself(exchange, tmp_path, capsys):
    assert exchange.invite(**SURVEY, target=None, survey=True) == 0
    for name in "ABC":
        exchange.set_policy(name, allow_survey=True)
        capsys.readouterr()
        assert exchange.approve(name) == 0
        shown = " ".join(capsys.readouterr().out.split())
        assert ("No outcome by arm leaves" in shown, "median follow-up" in shown) == (True, False)
    exchange.rounds(4)
    saved = veilsurv.Result.load(exchange.out)
    pd.testing.assert_frame_equal(saved.participants, survey().participants)
    assert [line.described for line in exchange.site("A").ledger.entries() if line.described] == [
        "survey"
    ]
    assert "summary" not in exchange.lines("A")
    assert "What the consortium can support" in (exchange.out / "report.html").read_text()
    (own,) = (tmp_path / "B/results").glob("*/report.html")
    assert "What the consortium can support" in own.read_text()
    assert "score.toml" in exchange.verify()
    (exchange.out / "score.toml").write_text("score.age = 9\n")
    assert "score.toml is not what follows" in exchange.verify(status=1)
    assert exchange.invite(folder="later", covariates=[], score=saved.score) == 0
    assert [exchange.approve(name, "later") for name in "ABC"] == [0, 0, 0]
    assert exchange.run(folder="later").finished
