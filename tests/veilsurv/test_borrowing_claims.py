"""Borrowing claims only what the other regions contributed."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import KEYS, SMOOTH, assert_same, rows_of, study, trial
from veilsurv import Result, fit
from veilsurv.flower.local import run_locally
from veilsurv.local.federation import Federation

PLAIN = KEYS | {"covariates": []}
SAME_NULL = [
    ["survival_difference", "survival_ratio", "risk_ratio"],
    ["rmst_difference", "rmst_ratio"],
]


def risks(seed=0, **sites):
    """Each site is (rows of an arm, each arm's chance of an event on day 30, or None)."""
    rng, parts = np.random.default_rng(seed), []
    for site, (rows, chances) in sites.items():
        for arm, chance in enumerate(chances):
            if chance is not None:
                event = rng.random(rows) < chance
                columns = {"site": site, "time": np.where(event, 30, 90), "event": event * 1}
                parts.append(pd.DataFrame(columns | {"arm": arm}))
    return pd.concat(parts, ignore_index=True)


def last(result, method, estimand="survival_difference"):
    return rows_of(result, method, estimand).iloc[-1]


@pytest.mark.slow
def test_a_tiny_source_barely_moves_the_limits_and_is_worth_no_more_than_its_people():
    moves = []
    for seed in range(12):
        result = fit(risks(seed, A=(7500, (0.3, 0.25)), B=(30, (0.3, 0.25))), **PLAIN)
        fed, own = last(result, "fed"), last(result, "target")
        moves += [abs(fed[side] - own[side]) / own.se for side in ("lower", "upper")]
        assert result.gain.participants.max() <= 60
    assert 0 < np.mean(moves) < 0.1


def test_the_interval_narrows_more_the_more_the_sources_know():
    def width(rows):
        frame = risks(A=(400, (0.3, 0.25)))
        copies = [frame.assign(site="B").iloc[::rows]] if rows > 0 else [frame.assign(site="B")] * 9
        result = fit(pd.concat([frame, *copies]), **PLAIN)
        fed, own = last(result, "fed"), last(result, "target")
        return (fed.upper - fed.lower) / (own.upper - own.lower)

    assert width(0) == pytest.approx(0.865, abs=0.005)
    assert width(20) > 0.93


@pytest.mark.parametrize("seed", range(3))
def test_contrasts_that_share_a_null_share_a_p_value(seed):
    frame = trial((200, 300, 300), seed)
    frame.loc[frame.site == "C", "time"] *= 2  # another baseline, which moves ratios the most
    keys = {"estimands": SMOOTH, "bias_bound": 0.02, "methods": ["overall", "ccod", "pool"]}
    table = fit(frame, **KEYS | keys).estimates
    for names in SAME_NULL:
        p = table[table.estimand.isin(names)].pivot(
            index=["method", "time"], columns="estimand", values="p_value"
        )
        for name in names[1:]:
            np.testing.assert_allclose(p[name], p[names[0]], rtol=1e-8)
    assert table.p_value.max() < 1


def test_a_bounded_result_within_its_allowed_bias_has_no_p_value_and_says_so():
    frame = risks(A=(300, (0.3, 0.3)), B=(3000, (0.3, 0.3)))
    result = fit(frame, **PLAIN, bias_bound=0.03)
    row = last(result, "bounded")
    assert abs(row.estimate) < 0.03 * row.borrowed
    assert np.isnan(row.p_value)
    assert "within its allowed bias" in " ".join(result.summary().split())


@pytest.mark.slow
def test_another_baseline_risk_does_not_contradict_a_bound_on_the_effect(tmp_path):
    frame = risks(A=(400, (0.3, 0.22)), B=(4000, (0.6, 0.52)))
    result = fit(frame, **PLAIN, bias_bound=0.02, estimands=SMOOTH)
    assert not result.context.bound_contradicted
    assert result.context.level_contradicted
    assert result.context.least_bound == 0
    assert last(result, "bounded", "survival_control").borrowed == 0
    assert last(result, "bounded").borrowed > 0.5
    assert last(result, "bounded", "survival_control").estimate == pytest.approx(0.7, abs=0.05)
    assert "The conclusion borrows from the other regions" in " ".join(result.summary().split())
    assert Result.load(result.save(tmp_path / "out")).context == result.context


def test_a_bounded_ratio_has_the_limits_of_its_worst_bias():
    frame = risks(A=(300, (0.1, 0.06)), B=(3000, (0.1, 0.06)))
    result = fit(frame, **PLAIN, bias_bound=0.01, estimands=SMOOTH)
    ratio, share = last(result, "bounded", "risk_ratio"), last(result, "bounded").borrowed
    arms = [last(result, "bounded", f"survival_{arm}") for arm in ("control", "treated")]
    control, treated = (1 - arm.estimate for arm in arms)
    level, effect = 0.01 * arms[0].borrowed, 0.01 * share / 2
    corners = [
        (treated + a * level + b * effect) / (control + a * level - b * effect)
        for a in (-1, 1)
        for b in (-1, 1)
    ]
    noise = np.exp(1.96 * ratio.se / ratio.estimate)
    assert ratio.upper == pytest.approx(max(corners) * noise, rel=0.05)
    assert ratio.lower == pytest.approx(min(corners) / noise, rel=0.08)


EXTERNAL = risks(A=(200, (0.3, 0.2)), B=(2000, (0.3, None)))


def test_a_control_only_source_lends_nothing_unless_the_study_allows_it():
    assert fit(EXTERNAL, **PLAIN).estimates.borrowed.max() == 0


@pytest.mark.parametrize("keys", [{}, {"covariates": ["x"], "propensity": 0.5}])
def test_a_control_only_source_moves_the_control_curve_alone(keys):
    frame = EXTERNAL.assign(x=np.random.default_rng(0).normal(size=len(EXTERNAL)))
    result = fit(frame, **PLAIN | keys, single_arm_sources=True, bias_bound=0)
    outside = 1 - frame.event[frame.site == "B"].mean()
    for method in ("fed", "bounded"):
        control, treated, difference = (
            last(result, method, f"survival_{name}")
            for name in ("control", "treated", "difference")
        )
        own = last(result, "target", "survival_control").estimate
        assert control.borrowed > 0.5
        assert control.estimate == pytest.approx(
            own + control.borrowed * (outside - own), abs=0.003
        )
        assert treated.estimate == last(result, "target", "survival_treated").estimate
        assert difference.estimate == pytest.approx(treated.estimate - control.estimate)
        assert difference.borrowed == pytest.approx(control.borrowed / 2)
    assert "another baseline risk" in " ".join(result.summary().split())


@pytest.mark.slow
def test_single_arms_come_through_the_encrypted_sum_beside_whole_sources():
    frame = risks(
        A=(200, (0.3, 0.2)), B=(900, (0.3, None)), C=(300, (0.3, 0.2)), D=(99, (None, 0.2))
    )
    keys = {"covariates": [], "single_arm_sources": True, "bias_bound": 0.01}
    plain = fit(frame, **KEYS | keys)
    assert_same(run_locally(Federation(study(**keys), frame), print), plain)
    weights = plain.weights.query("time == 60 and estimand == 'survival_difference'")
    assert (weights.weight > 0).all()
    assert weights.weight.sum() == pytest.approx(last(plain, "fed").borrowed)


def test_allowing_single_arms_changes_nothing_if_every_source_has_both():
    keys = KEYS | {"bias_bound": 0.01, "estimands": SMOOTH}
    assert_same(fit(trial(), **keys, single_arm_sources=True), fit(trial(), **keys), 1e-10)


def test_an_effect_borrowed_without_its_level_has_limits_as_narrow_as_its_error():
    """The arms are then almost perfectly correlated, and their skewed limits must not count."""
    frame = risks(A=(60, (0.12, 0.12)), B=(20_000, (0.5, 0.48)))
    result = fit(frame, **PLAIN, bias_bound=0)
    row = last(result, "bounded")
    assert result.context.level_contradicted
    assert row.upper - row.lower == pytest.approx(2 * 1.96 * row.se, rel=0.15)


def test_a_lent_arm_that_contradicts_the_bound_sends_the_conclusion_to_the_target():
    frame = risks(A=(200, (0.3, 0.3)), B=(2000, (0.6, None)))
    result = fit(frame, **PLAIN, single_arm_sources=True, bias_bound=0.02)
    text = " ".join(result.summary().split())
    assert "alone, because the data contradict bias_bound" in text
    assert "Nothing is borrowed" not in text
    assert result.tipping.borrowed.is_monotonic_decreasing


def test_a_conclusion_that_borrows_nothing_does_not_say_that_it_borrows():
    text = fit(risks(A=(200, (0.3, 0.2)), B=(200, (0.3, 0.2))), **PLAIN, bias_bound=0.5).summary()
    assert "alone, because at bias_bound = 0.5 borrowing" in " ".join(text.split())


def test_the_forest_draws_an_open_limit_as_an_arrow_and_keeps_the_other():
    frame = risks(A=(150, (0.04, 0.015)), B=(2000, (0.04, 0.015)))
    result = fit(frame, **PLAIN, primary_estimand="risk_ratio", bias_bound=0.02)
    row, lines = last(result, "bounded", "risk_ratio"), result.plot("forest").axes[0].lines
    assert np.isnan(row.lower)
    assert sum(line.get_marker() == "<" for line in lines) == 1
    assert "95% interval 0 to " in " ".join(result.summary().split())
    assert any(np.isfinite(x := line.get_xdata()).all() and x[-1] == row.upper for line in lines)
