"""More arms, competing events, and randomisation that differs by site."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import KEYS, NUMBERS, SMOOTH, assert_same, outside_data, rows_of, study, trial
from veilsurv import Result, StudyError, fit
from veilsurv.flower.local import run_locally
from veilsurv.local.federation import Federation

ARMS = {"arms": ["low", "=high"], "control": "placebo"}
COMPETING = {"event_values": 1, "competing_values": 2}
INCIDENCE = ["incidence_control", "incidence_treated", "incidence_difference", "incidence_ratio"]


def three_arms(rows=(240, 300, 300), seed=0):
    frame = trial(rows, seed)
    treated = np.where(frame.index % 2, "low", "=high")
    return frame.assign(arm=np.where(frame.arm == 1, treated, "placebo"))


def with_competing(frame):
    return frame.assign(event=frame.event * np.where(frame.index % 3 == 0, 2, 1))


def test_each_comparison_is_the_two_arm_one_and_all_share_one_control_curve():
    frame, keys = three_arms(), KEYS | {"covariates": [], "estimands": [*SMOOTH, "hazard_ratio"]}
    result = fit(frame, **keys | ARMS)
    table = result.estimates
    assert list(table)[-1] == list(result.weights)[-1] == list(result.tipping)[-1] == "arm"
    assert set(table[table.estimand.str.endswith("control")].arm) == {""}
    for arm in ARMS["arms"]:
        alone = fit(frame, **keys, treated=arm, control="placebo").estimates.query(
            "method == 'target'"
        )
        ours = table[(table.method == "target") & table.arm.isin(["", arm])]
        np.testing.assert_allclose(ours.estimate, alone.estimate, atol=1e-10)
        np.testing.assert_allclose(ours.se, alone.se, rtol=2e-3)
        fed = (
            table[(table.method == "fed") & table.arm.isin(["", arm])].groupby("estimand").estimate
        )
        curves = [
            fed.get_group(f"survival_{name}").to_numpy()
            for name in ("treated", "control", "difference")
        ]
        np.testing.assert_allclose(curves[0] - curves[1], curves[2], atol=1e-12)


def test_a_source_that_lacks_an_arm_helps_with_the_other():
    frame = three_arms()
    weights = fit(frame[(frame.site != "B") | (frame.arm != "low")], **KEYS | ARMS).weights
    own = weights.query("site == 'B' and estimand == 'survival_difference'").groupby("arm").weight
    assert own.max()["low"] == 0 < own.min()["=high"]


def test_limits_over_the_arms_are_those_at_bonferronis_level():
    frame = three_arms()
    joint, plain, strict = (
        fit(frame, **KEYS | ARMS | keys).estimates
        for keys in ({"multiplicity": "bonferroni"}, {}, {"level": 0.975})
    )
    contrast, limits = plain.p_value.notna(), ["lower", "upper"]
    np.testing.assert_allclose(joint[contrast][limits], strict[contrast][limits], atol=1e-12)
    np.testing.assert_allclose(joint[~contrast][limits], plain[~contrast][limits], atol=1e-12)
    np.testing.assert_allclose(joint.p_value, np.minimum(2 * strict.p_value, 1), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        COMPETING
        | {"strata": "sex", "methods": ["overall", "ivw"], "primary_estimand": "hazard_ratio"},
        COMPETING | {"borrowing": "pointwise", "estimands": [*INCIDENCE, "time_lost_difference"]},
    ],
    ids=["curve", "pointwise"],
)
def test_the_encrypted_run_equals_fit_and_its_arms_stay_text(tmp_path, keys):
    frame, keys = with_competing(three_arms()), keys | ARMS | {"publish_weights": True}
    encrypted, plain = (
        run_locally(Federation(study(**keys), frame), print),
        fit(frame, **KEYS | keys),
    )
    assert_same(encrypted, plain)
    np.testing.assert_allclose(encrypted.weights.weight, plain.weights.weight, atol=1e-8)
    assert b",'=high\n" in plain.data_files()["estimates.csv"]
    loaded = Result.load(plain.save(tmp_path / "out", figures=False))
    pd.testing.assert_frame_equal(loaded.estimates, plain.estimates)


def test_six_arms_run_under_differential_privacy():
    frame = trial((600, 1800))
    keys = {"arms": [1, 2, 3, 4, 5], "control": 0, "epsilon": 10, "delta": 1e-5, "tolerance": 1e3}
    rows = rows_of(fit(frame.assign(arm=frame.index % 6), **KEYS | keys), "fed", "rmst_difference")
    assert rows.arm.tolist() == list("12345")
    assert (rows.borrowed > 0.2).all()


@pytest.mark.parametrize("seed", range(4))
def test_incidence_rises_and_never_passes_one_minus_survival(seed):
    frame = with_competing(trial((60, 100, 100), seed))
    frame.loc[frame.event == 2, "event"] -= frame.index[frame.event == 2] % 4 > 0  # few compete
    result = fit(
        frame, **KEYS | COMPETING | {"times": []}, methods=["ccod", "overall"], bias_bound=0
    )
    for method in result.estimates.method.unique():
        for arm in ("control", "treated"):
            free, had = (
                rows_of(result, method, f"{name}_{arm}").estimate
                for name in ("survival", "incidence")
            )
            assert had.is_monotonic_increasing
            assert (had <= 1 - free + 1e-12).all()


def test_with_no_competing_event_seen_incidence_is_one_minus_survival():
    frame = trial()
    frame.loc[frame.groupby("site").time.idxmax(), "event"] = 2  # past the horizon
    keys = KEYS | {"learners": "km", "propensity": 0.5}  # so that no fold matters
    ours, plain = fit(frame, **keys | COMPETING), fit(frame.replace({"event": {2: 0}}), **keys)
    for method in ("target", "fed"):
        had, free = (
            rows_of(ours, method, "incidence_difference"),
            rows_of(plain, method, "survival_difference"),
        )
        turned = had.assign(estimate=-had.estimate, lower=-had.upper, upper=-had.lower)
        np.testing.assert_allclose(turned[NUMBERS], free[NUMBERS], atol=1e-9)


def test_known_probabilities_may_differ_by_site():
    frame = trial((400, 600))
    frame = frame[(frame.site == "A") | (frame.arm == 1) | (frame.index % 3 == 0)]
    by_site = fit(frame, **KEYS, propensity={"A": 0.5, "b": 0.75}, methods=["ccod", "pool"])
    assert by_site.findings == []
    alone = fit(frame, **KEYS, propensity=0.5)
    assert "B: `propensity` says 0.50" in " ".join(alone.findings)
    assert_same(*(r.estimates.query("method == 'target'") for r in (by_site, alone)), 0)
    ours, fitted = (
        rows_of(r, "ccod", "rmst_difference") for r in (by_site, fit(frame, **KEYS, methods="ccod"))
    )
    assert abs(ours.estimate[0] - fitted.estimate[0]) < 0.5 * fitted.se[0]
    with pytest.raises(StudyError, match="lists no site 'B'"):
        fit(frame, **KEYS, propensity={"A": 0.5})


def test_strata_enter_the_working_models():
    stratified = fit(trial(), **KEYS | {"covariates": ["age"]}, strata="sex")
    assert_same(stratified, fit(trial(), **KEYS), 0)


def test_the_cdisc_pilot_file_runs_with_its_three_arms():
    doses = ["Xanomeline Low Dose", "Xanomeline High Dose"]
    keys = {"site": "SITEID", "target": 701, "time": "AVAL", "censor_column": "CNSR", "horizon": 60}
    path = outside_data("data/cdisc_adtte.xpt")
    result = fit(path, **keys, treatment="TRTA", arms=doses, control="Placebo", covariates="AGE")
    assert sum(arm.rows for site in result.diagnostics.values() for arm in site.arms) == 254
    assert rows_of(result, "fed", "rmst_difference").arm.tolist() == doses
    assert result.estimates.query("estimand == 'rmst_difference'").estimate.lt(0).all()
