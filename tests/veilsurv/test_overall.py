"""All regions together, and the target's consistency with them."""

import numpy as np
import pytest
from scipy.stats import chi2, norm

from tests.helpers import KEYS, SMOOTH, assert_same, rows_of, study, trial
from veilsurv import fit
from veilsurv.flower.local import run_locally
from veilsurv.local.federation import Federation

FRAME = trial((400, 500, 900), seed=2)
ROWS = np.array([400, 500, 900])
ASKED = {"estimands": [*SMOOTH, "hazard_ratio"], "methods": "overall"}


@pytest.fixture(scope="module")
def regions():
    return [fit(FRAME, **KEYS | ASKED | {"target": name}) for name in "ABC"]


def own(regions, estimand):
    """Each region's last estimate and standard error, a ratio's as a logarithm."""
    rows = [rows_of(result, "target", estimand).iloc[-1] for result in regions]
    value, se = np.array([(row.estimate, row.se) for row in rows]).T
    return (np.log(value), se / value) if "ratio" in estimand else (value, se)


@pytest.mark.parametrize("estimand", ["survival_treated", "survival_difference", "rmst_difference"])
def test_overall_curves_weigh_the_regions_by_size_whoever_the_target_is(regions, estimand):
    (value, se), share = own(regions, estimand), ROWS / ROWS.sum()
    for result in regions:
        row = rows_of(result, "overall", estimand).iloc[-1]
        assert row.estimate == pytest.approx(share @ value, abs=1e-10)
        assert row.se == pytest.approx(np.sqrt(share**2 @ se**2), rel=0.01)  # one more event, once


@pytest.mark.parametrize("estimand", ["survival_difference", "risk_ratio", "hazard_ratio"])
def test_consistency_equals_its_definitions(regions, estimand):
    (value, se), result = own(regions, estimand), regions[0]
    row = result.consistency.query(f"estimand == '{estimand}'").iloc[-1]
    whole = rows_of(result, "overall", estimand).iloc[-1]
    assert (row.region, row.overall) == (
        rows_of(result, "target", estimand).estimate.iloc[-1],
        whole.estimate,
    )
    is_ratio = "ratio" in estimand
    effect, error = (
        (np.log(whole.estimate), whole.se / whole.estimate)
        if is_ratio
        else (whole.estimate, whole.se)
    )
    assert row.retained == pytest.approx(value[0] / effect)
    assert (row.same_direction, row.regions) == ((np.sign(value) == np.sign(effect)).sum(), 3)
    q = ((value - np.average(value, weights=se**-2)) ** 2 / se**2).sum()
    assert (row.q, row.p_interaction) == pytest.approx((q, chi2.sf(q, 2)))
    # At each limit, the region less that share of the whole is just significant.
    part = (error / se[0]) ** 2 if estimand == "hazard_ratio" else ROWS[0] / ROWS.sum()
    for limit in (row.retained_lower, row.retained_upper):
        spread = np.sqrt(se[0] ** 2 * (1 - 2 * limit * part) + (limit * error) ** 2)
        assert abs(value[0] - limit * effect) / spread == pytest.approx(norm.ppf(0.975), rel=0.03)


@pytest.mark.slow
def test_the_retained_shares_interval_covers_in_simulation():
    """Every region has the same effect, so the true share is 1. Were the region taken as
    independent of the whole, the interval would cover over 99%."""
    keys = KEYS | {"covariates": [], "times": [60], "methods": "overall"}
    keys["estimands"] = ["survival_difference", "hazard_ratio"]
    tables = [fit(trial((600, 600), seed), **keys).consistency for seed in range(150)]
    covered = [(t.retained_lower <= 1) & (t.retained_upper >= 1) for t in tables]
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.039)


def test_without_an_overall_effect_the_retained_share_is_unbounded():
    row = fit(FRAME.assign(arm=FRAME.index % 2), **KEYS | ASKED).consistency.iloc[2]
    assert (row.retained_lower, row.retained_upper) == (-np.inf, np.inf)


def test_a_region_without_events_in_an_arm_counts_in_the_direction_but_not_in_cochrans_test():
    frame = FRAME.assign(event=FRAME.event.mask((FRAME.site == "B") & (FRAME.arm == 1), 0))
    table = fit(frame, **KEYS | ASKED).consistency.groupby("estimand").last()
    for row in table.loc[["hazard_ratio", "risk_ratio"]].itertuples():
        assert (row.same_direction, row.regions) == (3, 3)
        assert row.p_interaction == pytest.approx(chi2.sf(row.q, 1))


def test_a_region_that_lacks_an_arm_is_left_out_of_the_overall_result_with_a_note():
    frame = FRAME[(FRAME.site != "B") | (FRAME.arm == 0)]
    result, without = (fit(frame, **KEYS | ASKED | keys) for keys in ({}, {"sources": "C"}))
    assert_same(result, without, 1e-12)
    assert "leave out 1 of the 3 regions" in " ".join(result.findings)


def test_small_regions_count_in_the_overall_result_and_tiny_ones_in_its_hazard_ratio():
    frame = trial((200, 16, 14, 6, 4, 3), seed=4)
    result = fit(frame, **KEYS | ASKED | {"horizon": 20, "times": [20], "covariates": []})
    pooled = frame.assign(centre=frame.site, site="A")
    stratified = fit(pooled, **KEYS | ASKED | {"horizon": 20, "times": [20]}, strata="centre")
    ours, theirs = (
        rows_of(result, "overall", "hazard_ratio"),
        rows_of(stratified, "target", "hazard_ratio"),
    )
    assert ours.p_value[0] == pytest.approx(theirs.p_value[0], abs=1e-12)
    assert ours.estimate[0] == pytest.approx(theirs.estimate[0], rel=1e-3)
    large_enough = (frame.groupby(["site", "arm"]).size().unstack().min(axis=1) >= 5).sum()
    assert result.context.counts["overall"].regions == large_enough == 3


def test_a_region_that_is_nearly_the_whole_has_only_the_rests_uncertainty():
    frame, keys = trial((6000, 300), seed=2), KEYS | ASKED | {"covariates": []}
    result, rest = (fit(frame, **keys | {"target": name}) for name in "AB")
    own, other = (rows_of(r, "target", "survival_difference") for r in (result, rest))
    table = result.consistency.query("estimand == 'survival_difference'")
    half = (table.retained_upper - table.retained_lower) / 2
    np.testing.assert_allclose(
        half, 1.96 * 300 / 6300 * np.hypot(own.se, other.se) / own.estimate, rtol=0.15
    )
    assert table.retained.between(table.retained_lower, table.retained_upper).all()


@pytest.mark.slow
def test_everything_comes_through_the_encrypted_sum():
    names = [*ASKED["estimands"], "median_control", "median_treated", "median_difference"]
    keys = {"estimands": names, "methods": ["overall", "ivw"], "bias_bound": 0.01, "horizon": 85}
    encrypted, plain = (
        run_locally(Federation(study(**keys), FRAME), print),
        fit(FRAME, **KEYS | keys),
    )
    assert_same(encrypted, plain)
    assert rows_of(plain, "overall", "median_difference").estimate.notna().all()
    for name in ("consistency", "tipping"):
        one, other = (getattr(result, name).select_dtypes(float) for result in (encrypted, plain))
        np.testing.assert_allclose(one, other, atol=1e-8)
    assert set(plain.estimates.query("estimand == 'hazard_ratio'").method) == {"target", "overall"}
