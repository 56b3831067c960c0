"""`fit`: its options, and data that is awkward but valid."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import GradientBoostingSurvivalAnalysis
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

from site_app.estimation.target import shared_encoding
from site_app.models.encoding import encode
from site_app.review.diagnostics import e_value
from study_protocol.plan.study import COMPARATORS
from tests.helpers import (
    ESTIMANDS,
    KEYS,
    ROOT,
    assert_same,
    models,
    rows_of,
    trial,
    without_withheld,
)
from veilsurv import DataError, StudyError, fit, fit_each_target

FRAME = trial()
A, B = FRAME.site == "A", FRAME.site == "B"


def run(frame=FRAME, **changes):
    return fit(frame, **KEYS | changes)


def changed(rows, **values):
    frame = FRAME.copy()
    for column, value in values.items():
        frame[column] = frame[column].mask(rows, value)
    return frame


def said(result, site):
    return " ".join(result.diagnostics[site].findings)


def weights(result, site):
    return result.weights[result.weights.site == site].set_index(["estimand", "time"]).weight


def assert_sound(result):
    table = without_withheld(result.estimates)
    assert np.isfinite(table[["estimate", "se", "lower", "upper"]]).all(axis=None)
    assert (table.upper > table.lower).all()


def test_the_columns_are_the_documented_ones():
    result = run()
    columns = "method estimand time estimate se lower upper p_value borrowed"
    assert result.estimates.columns.tolist() == columns.split()
    total = result.weights.groupby(["estimand", "time"], sort=False).weight.sum()
    np.testing.assert_allclose(total, result.estimates.query("method == 'fed'").borrowed)
    assert result.findings == []


def test_shuffling_rows_or_sites_changes_nothing():
    keys = {"methods": COMPARATORS, "tolerance": "cv"}
    expected, shuffled = run(**keys), FRAME.sample(frac=1, random_state=1)
    assert_same(run(shuffled, **keys), expected, 0)
    assert_same(run(shuffled, sources=["C", "B"], **keys), expected, 1e-12)
    separate = {name: shuffled[shuffled.site == name].drop(columns="site") for name in "CAB"}
    assert_same(run(separate, **keys), expected, 0)


def test_time_zero_ties_and_rounding_error_are_accepted():
    frame = changed(FRAME.index % 40 == 0, time=0.0)
    jitter = 1 + np.random.default_rng(0).uniform(-1e-13, 1e-13, len(frame))
    assert_same(run(frame.assign(time=frame.time * jitter)), run(frame), 1e-10)
    tenths = {"horizon": 6, "times": [2, 4, 6]}
    single = frame.assign(time=(frame.time / 10).astype("float32"))
    # Times are used as they are given, so an area carries single precision's error.
    assert_same(run(single, **tenths), run(frame.assign(time=frame.time / 10), **tenths), 1e-7)
    assert_sound(run(frame.assign(time=np.ceil(frame.time / 30) * 30)))


def test_imputation_uses_the_targets_median_or_mode_and_an_indicator():
    frame = changed(FRAME.index % 10 == 0, age=np.nan, sex=None)
    frame.loc[B, "age"] += 30
    target, source, _ = models(frame, missing="impute")
    encoding = shared_encoding(target.cohort, target.study)
    assert encoding.columns[1::2] == ["age missing", "sex missing"]
    basis, age = encode(source.cohort, encoding)[0], encoding.codes[0]
    gaps = basis[basis[:, 1] == 1]
    assert len(gaps) == 20
    assert gaps[:, 0] * age.scale + age.centre == pytest.approx(frame[A].age.median(), abs=0.3)
    assert not gaps[:, 2].any()
    assert encoding.codes[1].levels[0] == frame[A].sex.mode()[0].lower()
    assert_sound(run(frame, missing="impute"))


@pytest.mark.parametrize(
    ("extra", "finding"),
    [
        (np.full(600, 0.1), "'extra': constant or empty"),
        (2 * FRAME.age - 7, "'age', 'extra': collinear"),
        ((FRAME.index == 3) * 1.0, "constant within an arm or a training fold"),
        (FRAME.arm * 100 + FRAME.age / 100, "'extra': separates the arms"),
        (FRAME.event * (FRAME.time <= 60), "'extra': separates the events"),
    ],
    ids=["constant", "collinear", "one fold", "arms", "events"],
)
def test_degenerate_covariates_run_and_are_reported(extra, finding):
    result = run(FRAME.assign(extra=extra), covariates=["age", "sex", "extra"], methods=COMPARATORS)
    assert_sound(result)
    assert finding in said(result, "A")


def test_a_category_absent_at_a_source_is_an_imbalance():
    result = run(changed(B, sex="F"))
    assert "Imbalance: column 'sex' has 0 rows of 'm'" in said(result, "B")
    assert weights(result, "B").max() > 0


def test_rows_of_a_category_absent_at_the_target_get_weight_zero():
    result = run(changed(B & (FRAME.index % 4 == 0), sex="X"))
    assert result.diagnostics["B"].unmatched_rows == 50
    assert result.diagnostics["B"].effective_size <= 150
    assert not weights(run(changed(B, sex="X")), "B").any()


def test_text_at_a_source_for_the_targets_numbers_is_an_error():
    with pytest.raises(DataError, match="'age' holds text in 200 rows"):
        run({"A": FRAME[A], "B": FRAME[B].assign(age="old")})


@pytest.mark.parametrize("rows", [A & (FRAME.arm == 1), FRAME.arm == 1, FRAME.arm >= 0])
def test_no_events_in_an_arm(rows):
    result = run(changed(rows, event=0), methods=COMPARATORS)
    assert_sound(result)
    assert rows_of(result, "target", "survival_treated").estimate.tolist() == pytest.approx([1] * 3)
    assert "has 0 events" in said(result, "A")


def test_where_survival_reaches_zero_the_ratio_is_not_estimable():
    result = run(changed((FRAME.arm == 0) & (FRAME.time >= 30), time=30.0, event=1))
    for method in ("fed", "target"):
        assert rows_of(result, method, "survival_control").estimate[2] == pytest.approx(0, abs=0.01)
        assert rows_of(result, method, "survival_ratio").estimate.isna().tolist() == [
            False,
            True,
            True,
        ]
    assert "not estimable" in result.summary()


def test_a_ratio_too_vague_to_linearise_does_not_borrow():
    frame = changed(A & (FRAME.arm == 0), event=0)
    frame.loc[frame[A & (frame.arm == 0)].time.idxmin(), "event"] = 1
    result = run(frame, estimands=ESTIMANDS, tolerance=1e6, borrowing="pointwise")
    assert not rows_of(result, "fed", "risk_ratio").borrowed.any()
    assert rows_of(result, "fed", "survival_ratio").borrowed.all()


def test_a_horizon_past_the_targets_follow_up_gives_the_last_supported_time():
    with pytest.raises(DataError, match="last supported time is 90"):
        run(horizon=120)
    assert_sound(run(horizon=90))


def test_a_source_has_zero_weight_where_it_has_no_information():
    early = run(changed(B & (FRAME.time > 30), time=30.0, event=0), tolerance=1e6)
    assert (weights(early, "B") > 0).tolist() == [t == 20 for _, t in weights(early, "B").index]
    assert "Follow-up in the control arm ends at 30" in said(early, "B")
    assert not weights(run(changed(B, arm=0), tolerance=1e6), "B").any()
    one_arm = run(changed(B, arm=0), tolerance=1e6, methods=COMPARATORS, borrowing="pointwise")
    found = weights(one_arm, "B")
    assert (found > 0).tolist() == [name.endswith("control") for name, _ in found.index]
    assert "treated arm has 0 rows" in said(one_arm, "B")
    tiny = run(FRAME.drop(FRAME.index[B][3:]))
    assert_same(tiny, run(sources=["C"]), 1e-12)
    assert "zero weight" in said(tiny, "B")


@pytest.mark.parametrize("frame", [changed(A, arm=1), FRAME.iloc[144:]], ids=["one arm", "tiny"])
def test_an_unusable_target_is_an_error(frame):
    with pytest.raises(DataError, match="needs at least 5 in each"):
        run(frame)


def test_a_site_in_another_unit_of_time_is_warned():
    assert "days and not months" in said(run(changed(B, time=FRAME.time / 30)), "B")
    assert "months and not days" in said(run(changed(B, time=FRAME.time * 30)), "B")


def test_censoring_survival_near_zero_is_a_counted_warning():
    frame = trial((2000,))
    lost = (frame.time > 20) & (frame.index % 60 > 0)
    frame.loc[lost, ["time", "event"]] = 20, 0
    result = run(frame)
    floored = result.diagnostics["A"].floored_censoring
    assert 0 < floored <= (frame.time > 20).sum()
    assert f"censoring survival is near 0, and {floored} weights" in said(result, "A")


@pytest.mark.parametrize(
    "learner",
    [
        "forest",
        make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis(alpha=1)),
        GradientBoostingSurvivalAnalysis(n_estimators=10, subsample=0.8),
        CoxnetSurvivalAnalysis(alphas=[0.01]),
        LogisticRegression(),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_other_learners_join_the_ensemble(learner):
    frame = trial((500,))
    result, usual = run(frame, learners=["km", learner]), run(frame)
    assert (
        min(
            list(w.values())[1]
            for m, w in result.diagnostics["A"].ensemble_weights.items()
            if "event" in m
        )
        > 0.3
    )
    assert (abs(result.estimates.estimate - usual.estimates.estimate) < usual.estimates.se).all()
    if learner == "forest":
        assert_same(run(frame, learners=["km", learner]), result, 0)


@pytest.mark.parametrize(
    "propensity", [0.5, "logistic", "interactions", RandomForestClassifier(10, min_samples_leaf=40)]
)
def test_other_propensity_models_agree_in_a_randomised_trial(propensity):
    result, usual = run(propensity=propensity).estimates, run().estimates
    assert 0 < (abs(result.estimate - usual.estimate) / usual.se).max() < 1


def test_an_unusable_estimator_is_our_error():
    with pytest.raises(StudyError, match="predict_proba"):
        run(propensity=StandardScaler())
    with pytest.raises(StudyError, match="pass the object"):
        run(learners=["custom:Thing"])


@pytest.mark.slow
def test_an_explicit_penalty_spans_all_to_no_borrowing():
    assert_same(run(penalty=0), run(tolerance=1e15, borrowing="pointwise"), 1e-5)
    assert run(penalty=1e12).estimates.borrowed.max() < 1e-6
    middle = run(penalty=1).weights.weight.sum()
    assert 0 < middle < run(penalty=0).weights.weight.sum()


@pytest.mark.slow
def test_fit_imports_neither_cvxpy_nor_flower():
    code = (
        "import sys, veilsurv; from tests.helpers import *; veilsurv.fit(trial(), **KEYS);"
        "print({'cvxpy', 'flwr', 'sklearn', 'matplotlib', 'opendp'} & set(sys.modules))"
    )
    output = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert output.stdout == "set()\n", output.stderr


def test_balance_and_the_e_value_equal_their_definitions():
    found, own = run(propensity=0.5).diagnostics["B"], FRAME[B]
    treated, control = own[own.arm == 1].age, own[own.arm == 0].age
    pooled = np.sqrt((treated.var(ddof=0) + control.var(ddof=0)) / 2)
    assert found.arm_balance["unweighted"]["age"] == pytest.approx(
        (treated.mean() - control.mean()) / pooled
    )
    gap = (own.age.mean() - FRAME[A].age.mean()) / FRAME[A].age.std(ddof=0)
    assert found.target_balance["unweighted"]["age"] == pytest.approx(gap)
    assert abs(found.target_balance["weighted"]["age"]) < 1e-3
    assert sum(found.histograms["density ratio"]) == 200
    # VanderWeele and Ding (2017) give 7.26 for a risk ratio of 3.9.
    assert [e_value(3.9), e_value(1 / 3.9)] == pytest.approx([7.26, 7.26], abs=0.005)


def test_every_site_as_the_target_in_turn():
    frame = pd.concat([FRAME, FRAME.head(4).assign(site="tiny")])
    regions = fit_each_target(frame, **KEYS)
    assert list(regions.results) == ["A", "B", "C"]
    assert "at least 5" in regions.skipped["tiny"]
    assert_same(regions.results["B"], run(frame, target="B"), 0)
