"""Trials in which regions clash, follow-up stops early, or an arm has no events."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import CensoredData, logrank

from tests.helpers import rows_of
from veilsurv import fit

KEYS = {"target": "T", "site": "site", "time": "t", "event": "e", "treatment": "arm"}
KEYS |= {"horizon": 100, "times": [25, 50, 100]}


def draw(seed=0, **sites):
    """Each site is (rows an arm, each arm's hazard)."""
    rng, parts = np.random.default_rng(seed), []
    for site, (rows, hazards) in sites.items():
        for arm, hazard in enumerate(hazards):
            time = rng.exponential(1 / max(hazard, 1e-12), rows)
            columns = {"site": site, "arm": arm, "t": time.clip(max=130), "e": (time < 130) * 1}
            parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def said(result):
    return " ".join(result.summary().split())


def test_a_region_followed_too_briefly_is_left_out_of_the_overall_curves_at_every_time():
    frame = draw(T=(100, [0.004, 0.003]), B=(200, [0.004, 0.003]), A=(900, [0.03, 0.015]))
    frame.loc[(frame.site == "A") & (frame.t > 60), ["t", "e"]] = 60, 0
    result, others = fit(frame, **KEYS, methods="overall"), frame.query("site != 'A' and arm == 0")
    expected = [(others.t > day).mean() for day in KEYS["times"]]
    np.testing.assert_allclose(rows_of(result, "overall", "survival_control").estimate, expected)
    assert "It leaves out 1 of the 3 regions" in said(result)


def test_the_target_retains_no_share_of_itself():
    frame = draw(T=(100, [0.012, 0.006, 0.006]), A=(300, [0.012, 0.006]))
    result = fit(frame, **KEYS, methods="overall", arms=[1, 2], control=0)
    assert result.consistency.retained.isna().all()
    assert "retains" not in said(result)


def test_asking_for_a_median_does_not_change_which_bounds_the_data_allow():
    frame = draw(T=(100, [0.012, 0.012]), A=(800, [0.012, 0.003]))
    plain, more = (
        fit(
            frame, **KEYS, estimands=["survival_difference", *extra], bias_bound=0
        ).context.least_bound
        for extra in ([], ["median_control"])
    )
    assert plain == pytest.approx(more)
    assert plain > 0
    for bound, contradicted in ((0.99 * plain, True), (1.01 * plain, False)):
        assert fit(frame, **KEYS, bias_bound=bound).context.bound_contradicted == contradicted


def test_a_tipping_point_that_the_data_contradict_does_not_stand():
    result = fit(draw(T=(150, [0.006, 0.012]), A=(1500, [0.012, 0.006])), **KEYS)
    assert 0 < result.tipping_point["treated"] < result.context.least_bound
    assert "That does not stand: the data show them to be off by at least" in said(result)


def test_clear_harm_under_a_margin_is_not_called_inconclusive():
    frame = draw(T=(150, [0.006, 0.012]), A=(900, [0.006, 0.012]))
    assert "does not show non-inferiority even if" in said(fit(frame, **KEYS, margin=0.05))
    hazard = fit(frame, **KEYS, estimands=["hazard_ratio"], margin=1.3)
    assert "against no effect and not the margin" in said(hazard)


def test_an_arm_without_events_keeps_its_log_rank_test():
    frame = draw(T=(300, [0.001, 0]))
    result = fit(
        frame,
        **KEYS,
        estimands=["hazard_ratio", "survival_difference"],
        primary_estimand="hazard_ratio",
    )
    arms = (
        CensoredData.right_censored(a.t.clip(upper=100), a.t > 100) for _, a in frame.groupby("arm")
    )
    row = rows_of(result, "target", "hazard_ratio").iloc[0]
    assert np.isnan(row.estimate)
    assert row.p_value == pytest.approx(logrank(*arms).pvalue, rel=1e-6)
    assert "The log-rank test gives p < 0.001. The survival difference" in said(result)


def test_no_conclusion_rests_on_a_bounded_ratio_that_the_target_cannot_estimate():
    frame = draw(T=(100, [0.0006, 0]), A=(1500, [0.0006, 0.0001]))
    result = fit(frame, **KEYS, estimands=["risk_ratio"], bias_bound=0.02)
    assert "The conclusion rests on the data of T alone" in said(result)


def test_ivw_limits_follow_its_own_error_where_the_target_has_no_events():
    frame = draw(T=(100, [0.0006, 0]), A=(1500, [0.0006, 0.0001]))
    row = rows_of(fit(frame, **KEYS, methods="ivw"), "ivw", "rmst_difference").iloc[0]
    assert row.upper - row.lower == pytest.approx(2 * 1.96 * row.se, rel=0.01)


@pytest.mark.parametrize("control", range(11, 19))
def test_an_arm_of_exactly_the_least_effective_size_keeps_its_weight(control):
    frame = draw(T=(100, [0.01, 0.01]), A=(control, [0.01, 0.01])).iloc[: 200 + control + 10]
    assert fit(frame, **KEYS, tolerance=1e6).weights.weight.min() > 0
