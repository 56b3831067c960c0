"""The target against the other regions: `others`, `shrunk`, and the verdicts at a `retention`."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from site_app.custody.disclosure import Disclosure
from site_app.custody.policy import Policy
from study_protocol.base.errors import StudyError
from study_protocol.inference.terms import term_count
from tests.helpers import KEYS, NUMBERS, rows_of, study, trial
from veilsurv import Result, fit, fit_each_target
from veilsurv.approval.disclosure import sentences

CONTRASTS = ["survival_difference", "rmst_difference", "risk_ratio", "hazard_ratio"]
PLAIN = KEYS | {"covariates": [], "estimands": CONTRASTS}
ASKED = PLAIN | {"methods": ["others", "shrunk"], "retention": 0.5}


def with_effects(*factors, rows=600):
    """Sites in which treatment multiplies the time to the event by these factors."""
    rng, arm = np.random.default_rng(1), np.tile([0, 1], rows * len(factors) // 2)
    time = rng.exponential(60 * np.repeat(factors, rows) ** arm)
    site = np.repeat(list("ABCDE"[: len(factors)]), rows)
    columns = {"time": np.minimum(time, 90), "event": (time < 90) * 1}
    return pd.DataFrame({"site": site, "arm": arm, **columns})


FRAME = with_effects(1.2, 2.2, 1.5, 3.0)


@pytest.fixture(scope="module")
def regions():
    return fit_each_target(FRAME, **ASKED)


def said(result):
    return " ".join(result.summary().split())


def working(result, method, estimand):
    row = rows_of(result, method, estimand).iloc[-1]
    if "ratio" in estimand:
        return np.log(row.estimate), (row.se / row.estimate) ** 2
    return row.estimate, row.se**2


def test_others_is_the_overall_result_of_a_trial_without_the_target():
    frame, keys = trial((150, 200, 250, 200)), {"estimands": ["survival_treated", *CONTRASTS]}
    result = fit(frame, **KEYS | keys, methods="others")
    rest = fit(frame[frame.site != "A"], **KEYS | keys | {"target": "B"}, methods="overall")
    ours = result.estimates.query("method == 'others'")
    theirs = rest.estimates.query("method == 'overall'")
    # A limit allows for the share still followed, which is known for the target alone.
    np.testing.assert_allclose(ours[NUMBERS[:3]], theirs[NUMBERS[:3]], atol=1e-10)
    np.testing.assert_allclose(ours[NUMBERS[3:]], theirs[NUMBERS[3:]], atol=1e-3)
    assert result.context.counts["others"] == rest.context.counts["overall"]
    assert term_count(result.study) == term_count(rest.study)


@pytest.mark.parametrize("estimand", CONTRASTS)
def test_the_interaction_is_walds_test_of_two_independent_estimates(regions, estimand):
    result = regions.results["A"]
    (own, v), (rest, w) = (working(result, method, estimand) for method in ("target", "others"))
    row = result.consistency.query(f"estimand == '{estimand}'").iloc[-1]
    limits = own - rest + norm.ppf([0.5, 0.025, 0.975]) * np.sqrt(v + w)
    found = row[["versus_others", "versus_others_lower", "versus_others_upper"]].tolist()
    assert found == pytest.approx(np.exp(limits) if "ratio" in estimand else limits)
    assert row.p_versus_others == pytest.approx(2 * norm.sf(abs(own - rest) / np.sqrt(v + w)))
    assert row.p_versus_others < 0.05


@pytest.mark.parametrize("estimand", CONTRASTS)
def test_shrunk_is_the_prediction_from_the_regions_own_estimates(regions, estimand):
    results = list(regions.results.values())
    value, variance = np.transpose([working(result, "target", estimand) for result in results])

    def deviance(tau):
        w = 1 / (variance + tau**2)
        return -np.log(w).sum() + np.log(w.sum()) + w @ (value - w @ value / w.sum()) ** 2

    tau = minimize_scalar(deviance, bounds=(0, 3 * value.std()), options={"xatol": 1e-9}).x
    w = 1 / (variance + tau**2)
    for at, result in enumerate(results):
        weights = variance[at] * w[at] * w / w.sum() + tau**2 * w[at] * (np.arange(4) == at)
        (row,) = rows_of(result, "shrunk", estimand).itertuples()
        assert working(result, "shrunk", estimand)[0] == pytest.approx(weights @ value, rel=1e-4)
        assert row.borrowed == pytest.approx(1 - weights[at], abs=1e-4)
        found = result.consistency.query(f"estimand == '{estimand}'").tau
        assert found.dropna().tolist() == pytest.approx([tau], rel=1e-4)


def test_the_adjusted_hazard_ratio_has_both_methods():
    frame, keys = trial((150, 200, 250), seed=3), KEYS | {"estimands": "adjusted_hazard_ratio"}
    regions = fit_each_target(frame, **keys, methods=["others", "shrunk"]).results
    rest = fit(frame[frame.site != "A"], **keys | {"target": "B"}, methods="overall")
    name, ours = keys["estimands"], regions["A"]
    assert working(ours, "others", name) == pytest.approx(working(rest, "overall", name))
    value, variance = np.transpose([working(own, "target", name) for own in regions.values()])
    tau = ours.consistency.query(f"estimand == '{name}'").tau.item()
    w = 1 / (variance + tau**2)
    expected = value[0] + variance[0] * w[0] * (w @ value / w.sum() - value[0])
    assert working(ours, "shrunk", name)[0] == pytest.approx(expected, rel=1e-4)


def test_shrunk_is_taken_at_the_primary_time_alone():
    result = fit(FRAME, **ASKED, primary_time=40)
    assert result.estimates.query("method == 'shrunk'").time.tolist() == [40, 60, 40, 60]
    assert term_count(result.study) - term_count(result.study.replace(methods="overall")) == 4 * 144


def without_events(frame, site):
    return frame.assign(event=frame.event.mask(frame.site == site, 0))


@pytest.mark.parametrize(
    ("frame", "keys", "first", "second", "why"),
    [
        (FRAME, {}, "not met", "met", "A retains less than 50% of"),
        (FRAME, {"retention": 0.1}, "met", "met", "to benefit in all 4 regions"),
        (with_effects(3, 3, 0.7), {}, "met", "not met", "not point to benefit in 1 of the 3"),
        (with_effects(1, 1, 1), {}, "not assessable", "not assessable", "shows no benefit"),
        (with_effects(0.5, 0.5), {}, "not assessable", "not assessable", "shows no benefit"),
        (with_effects(0.5, 0.5), {"event_is": "good"}, "met", "met", "in all 2 regions"),
        (without_events(FRAME, "A"), {}, "not assessable", "not assessable", "A has no estimate"),
        (
            with_effects(2, 2, 2).query("site != 'C' or arm == 0"),
            {},
            "met",
            "not assessable",
            "no direction for 1 region of 3",
        ),
        (
            with_effects(2, 2).query("site == 'A' or arm == 0"),
            {},
            "not assessable",
            "not assessable",
            "too few regions",
        ),
    ],
)
def test_the_verdicts_and_their_reasons(frame, keys, first, second, why):
    result = fit(frame, **ASKED | keys, primary_estimand="hazard_ratio")
    row = result.consistency.iloc[-1]
    assert (row.method_1, row.method_2) == (first, second)
    assert why in said(result)


def test_without_another_region_that_has_both_arms_nothing_is_made_up():
    frame = with_effects(2, 2).query("site == 'A' or arm == 0")
    result = fit(frame, **ASKED | {"estimands": ["survival_control", "median_control", *CONTRASTS]})
    table = result.estimates.query("method in ('others', 'shrunk')")
    assert table[NUMBERS[1:6]].isna().all(axis=None)
    assert result.consistency[["others", "p_versus_others", "tau"]].isna().all(axis=None)
    assert "no other region has enough participants in every arm" in said(result)
    assert "There is no shrinkage estimate, because no other region" in said(result)


def test_medians_are_compared_without_a_test_or_shrinkage():
    keys = {"primary_estimand": "median_difference", "horizon": 90, "times": []}
    result = fit(with_effects(1.6, 1.6, 1.6, rows=2000), **ASKED | keys)
    row = result.consistency.query("estimand == 'median_difference'").iloc[0]
    assert row.versus_others == pytest.approx(row.region - row.others)
    assert np.isnan([row.p_versus_others, row.versus_others_lower, row.tau]).all()
    assert rows_of(result, "shrunk", "median_difference").empty
    assert f"retains {row.retained:.0%} (no limits)" in said(result)
    assert (row.method_1, "a median has no standard error" in said(result)) == ("met", True)


def test_nothing_appears_unless_it_is_asked_for():
    plain, judged = (fit(FRAME, **PLAIN, methods="overall", retention=r) for r in (None, 0.5))
    assert list(judged.consistency) == [*plain.consistency, "method_1", "method_2"]
    assert not any(word in said(plain) for word in ("Shrunk", "Without A", " met"))


def test_the_tables_and_pages_are_saved_and_load_again(regions, tmp_path):
    result = regions.results["A"]
    loaded = Result.load(result.save(tmp_path, figures=False))
    pd.testing.assert_frame_equal(loaded.consistency, result.consistency)
    assert "The target against the other regions" in (tmp_path / "report.html").read_text("utf-8")
    for name in ("precision", "forest"):
        result.plot(name)
    assert "Each region against the others" in regions.summary()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"methods": "others", "epsilon": 1, "delta": 1e-5}, "does not cover the method 'others'"),
        ({"methods": "shrunk", "epsilon": 1, "delta": 1e-5}, "does not cover the method 'shrunk'"),
        ({"retention": 0.5, "epsilon": 1, "delta": 1e-5}, "does not cover `retention`"),
        ({"retention": 0.5}, 'add "overall" to `methods`'),
        ({"retention": 50, "methods": "overall"}, "such as 0.5 for half"),
        ({"retention": 0.5, "methods": "others", "estimands": "rmst_control"}, "add a contrast"),
        ({"methods": "shrunk", "estimands": "median_difference"}, "other than of medians"),
    ],
)
def test_a_study_that_cannot_have_them_is_refused_once(keys, message):
    with pytest.raises(StudyError) as caught:
        study(**keys)
    (problem,) = caught.value.problems
    assert message in problem


@pytest.mark.parametrize("method", ["others", "shrunk"])
def test_a_steward_must_allow_them_and_is_told_what_they_give_away(method):
    asked = study(methods=method)
    breaches = Policy(data="rows.csv").study_breaches(asked, 20, is_target=False)
    assert [breach.code for breach in breaches] == ["allow_overall"]
    text = " ".join(sentences(Disclosure.of_source(asked, 20, 20)))
    assert ("The sums can be solved for them" in text) == (method == "shrunk")
    assert ("no single party can usually solve" in text) == (method == "others")
    assert ("without the target's" in text) == (method == "others")
