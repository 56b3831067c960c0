"""The study key `score`: its values, its columns, and that it singles nobody out."""

import numpy as np
import pytest

import veilsurv
from site_app.custody.disclosure import Disclosure
from site_app.custody.policy import Policy
from site_app.estimation.target import summarise_target
from site_app.models.dominance import is_dominated, tamed
from study_protocol.plan.score import SCORE
from tests.helpers import KEYS, assert_same, models, study, trial
from veilsurv.approval.disclosure import sentences
from veilsurv.flower.local import run_locally
from veilsurv.local.federation import Federation

TERMS = {"age": 0.06, "sex = m": 0.3}


def scores(site):
    return site.all_rows.column(SCORE).values


@pytest.mark.slow
def test_a_score_gives_what_the_same_column_gives_as_a_covariate():
    frame = trial((200, 200, 250))
    frame["made"] = 0.06 * frame.age + 0.3 * (frame.sex == "M")
    scored = veilsurv.fit(frame, **KEYS | {"covariates": [], "score": TERMS})
    assert_same(scored, veilsurv.fit(frame, **KEYS | {"covariates": ["made"]}))
    encrypted = run_locally(Federation(scored.study, frame), lambda text: None)
    assert_same(scored, encrypted, 1e-6)


def test_missing_cells_follow_the_studys_rule():
    frame = trial()
    frame.loc[:9, "age"] = np.nan
    with pytest.raises(veilsurv.DataError, match="'age' is missing in 10 rows"):
        models(frame, covariates=[], score=TERMS)
    assert len(models(frame, covariates=[], score=TERMS, missing="drop")[0].cohort) == 140
    own = frame[frame.site == "A"]
    expected = 0.06 * own.age.fillna(own.age.mean()) + 0.3 * (own.sex == "M")
    target = models(frame, covariates=[], score=TERMS, missing="impute")[0]
    np.testing.assert_allclose(np.sort(scores(target)), np.sort(expected))


def test_the_columns_pass_the_policy_and_are_in_the_preview():
    settings = study(covariates=[], score=TERMS)
    policy = Policy(allowed_columns=("site", "time", "event", "arm", "age"))
    (breach,) = policy.study_breaches(settings, 3, is_target=False)
    assert (breach.code, "'sex'" in str(breach)) == ("allowed_columns", True)
    target = Federation(settings, trial()).cohorts[0]
    said = " ".join(sentences(Disclosure.of_target(settings, target)))
    assert "prognostic score of age, sex (mean, SD)" in said


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"score": {"arm": 1}}, "'arm' is used twice"),
        ({"score": {"event = 1": 1}}, "'event' is used twice"),
        ({"score": {"sex = X": 1}, "levels": {"sex": ["F", "M"]}}, "not among the `levels`"),
        ({"score": {"sex = ": 1}}, "a column, or"),
        ({"score": {"sex=M": 1, "SEX = m": 2}}, "twice"),
        ({"score": {"sex": {"M": 1}}}, "table of coefficients"),
        ({"score": {"age": "1"}}, "without quotes"),
        ({"score": {"age": 1}, "covariates": ["Prognostic score"]}, "Rename"),
    ],
)
def test_a_faulty_score_is_named(keys, problem):
    with pytest.raises(veilsurv.StudyError, match=problem):
        study(**keys)


def test_text_needs_its_category_and_a_misspelt_one_is_noted():
    with pytest.raises(veilsurv.DataError, match="its own term"):
        models(trial(), covariates=[], score={"sex": 1})
    target = models(trial(), covariates=[], score={"age": 1, "sex = male": 1})[0]
    assert any("'sex = male' matches 0 rows" in note for note in target.all_rows.notes)


def marked(frame, rows):
    """Add columns in which `rows` stand out: alone, and as all that two common groups differ by."""
    alone = frame.index.isin(rows)
    return frame.assign(
        rare=np.where(alone, "Y", "N"),
        flag=alone * 1,
        twin=np.where(alone, "M", frame.sex),
        stage=np.select([alone, (frame.sex == "F") | (frame.age > 60)], ["III", "I"], "II"),
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"covariates": [], "score": {"age": 1, "rare = Y": 1e4}},
        {"covariates": [], "score": {"age": 1, "flag": 1e4}},
        {"covariates": [], "score": {"age": 1, "stage = I": 0.01, "stage = II": 0.01}},
        {"covariates": [], "score": {"age": 1, "stage = I": 1, "stage = II": 2, "stage = III": 1}},
        {"covariates": [], "score": {"twin = M": 1e4, "sex = M": -1e4}},
        {"covariates": ["age"], "score": {"age": 1, "twin = M": 0.01, "sex = M": -0.01}},
    ],
)
def test_the_briefing_is_the_same_whether_or_not_a_few_are_marked(keys):
    frame = trial()
    women = frame.index[(frame.sex == "F") & (frame.site == "A")]
    nobody, few = (
        summarise_target(models(marked(frame, rows), **keys)[0])[1] for rows in ([], women[:3])
    )
    assert few.encoding == nobody.encoding
    np.testing.assert_allclose(few.model[0][0].coefficients, nobody.model[0][0].coefficients)


def test_two_columns_that_overlap_do_show_one_persons_age_in_the_briefing():
    """docs/survey.md and the target's approval both say so."""
    frame = trial().round({"age": 0})
    woman = frame.index[(frame.sex == "F") & (frame.site == "A")][0]
    keys = {"covariates": [], "score": {"age": 1, "twin = M": 1e-3, "sex = M": -1e-3}}
    (code,) = summarise_target(models(marked(frame, [woman]), **keys)[0])[1].encoding.codes
    squares = 150 * (code.scale**2 + code.centre**2)
    assert squares % 1 / 2e-3 == pytest.approx(frame.age[woman], abs=0.01)


def test_no_row_stands_out_at_a_source():
    frame = trial()
    woman = frame.index[(frame.sex == "F") & (frame.site == "B")][:1]
    score = {"age": 1, "twin = M": 1e-2, "sex = M": -1e-2}
    source = models(marked(frame, woman), covariates=["age"], score=score)[1]
    age = source.all_rows.column("age").values
    np.testing.assert_allclose(scores(source), np.polyval(np.polyfit(age, scores(source), 1), age))


def test_a_private_sources_score_rests_on_each_row_alone():
    keys = {"covariates": [], "missing": "impute", "epsilon": 3, "delta": 1e-5}
    frame = marked(trial(), [150])
    frame.loc[151, "age"], frame.loc[152, "sex"] = np.nan, None
    own = frame[frame.site == "B"]
    expected = 0.06 * own.age + 0.3 * (own.sex == "M") + 50 * own.flag
    source = models(frame, score=TERMS | {"flag": 50}, **keys)[1]
    np.testing.assert_allclose(np.sort(scores(source)), np.sort(expected))


def test_taming_changes_only_what_dominates():
    values = np.random.default_rng(0).normal(size=200)
    assert tamed(values, 5) is values
    values[:2] = 1e6, -40
    lowered = tamed(values, 5)
    assert (lowered != values).sum() == 2
    assert not is_dominated(lowered - np.median(lowered), 4.99)
    assert is_dominated(lowered - np.median(lowered), 5.1)
    assert not tamed(np.repeat([0.0, 1.0], [50, 4]), 5).any()
    assert tamed(np.repeat([0.0, 1.0], [50, 5]), 5).sum() == 5
