"""A result's numbers agree with each other, and do not move with what should not matter."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import KEYS, SMOOTH, assert_same, rows_of, trial
from veilsurv import Result, fit

FRAME = trial()


def run(frame=FRAME, **changes):
    return fit(frame, **KEYS | changes)


def unlike(seed):
    """Sites that differ in level and in effect, by amounts that range from nothing to a lot."""
    frame, rng = trial((80, 150, 150), seed), np.random.default_rng(seed)
    stretch = np.exp(rng.normal(0, 0.3, (3, 2)))[frame.site.factorize()[0], frame.arm]
    return frame.assign(time=np.ceil(frame.time * np.where(frame.site == "A", 1, stretch)))


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from(["guaranteed", "adjusted"]))
def test_every_contrast_is_that_of_the_reported_curves_and_lies_in_its_interval(seed, interval):
    keys = {"estimands": SMOOTH, "interval": interval, "bias_bound": 0.02, "times": []}
    result = run(unlike(seed), **keys, methods=["overall", "ccod"])
    for method in result.estimates.method.unique():
        value = {name: rows_of(result, method, name).estimate.to_numpy() for name in SMOOTH}
        s0, s1, a0, a1 = (
            value[f"{n}_{arm}"] for n in ("survival", "rmst") for arm in ("control", "treated")
        )
        with np.errstate(all="ignore"):
            expected = {
                "survival_difference": s1 - s0,
                "survival_ratio": s1 / s0,
                "risk_ratio": (1 - s1) / (1 - s0),
                "rmst_difference": a1 - a0,
                "rmst_ratio": a1 / a0,
                "average_hazard_ratio": (1 - s1[-1]) / a1 / ((1 - s0[-1]) / a0),
            }
        for name, values in expected.items():
            known = ~np.isnan(value[name])
            assert known[-1]
            np.testing.assert_allclose(value[name][known], values[known], atol=1e-10)
        assert max(np.diff(s0).max(), np.diff(s1).max()) <= 0
    table = result.estimates.dropna(subset="estimate")
    # Only a bounded ratio can have an open limit, where the allowed bias reaches a risk of 0.
    bounded = (table.method == "bounded") & table.estimand.str.endswith("ratio")
    table.loc[bounded] = table[bounded].fillna({"lower": 0, "upper": np.inf})
    assert table.estimate.between(table.lower, table.upper).all()
    contrasts = table.dropna(subset="p_value")
    null = contrasts.estimand.str.endswith("ratio") * 1
    assert ((contrasts.lower > null) | (contrasts.upper < null)).equals(contrasts.p_value < 0.05)
    both = result.bands.merge(table, on=["method", "estimand", "time"], suffixes=("_band", ""))
    assert set(both.method) == {"fed", "target", "ccod"}
    assert ((both.lower_band <= both.lower) & (both.upper <= both.upper_band)).all()


def test_a_source_has_one_weight_for_the_level_and_one_for_the_effect():
    result = run(estimands=SMOOTH)
    weights = result.weights.assign(arm=result.weights.estimand.str.contains("control|treated"))
    assert (weights.groupby(["site", "arm"]).weight.nunique() == 1).all()
    assert weights.weight.nunique() == 4


def test_sources_with_another_baseline_risk_still_lend_their_effect():
    frame = trial((600, 1500))
    frame.loc[(frame.site == "B") & (frame.index % 4 == 0), ["time", "event"]] = 1, 1
    result = run(frame, covariates=[])
    assert rows_of(result, "fed", "survival_control").borrowed.max() == 0
    assert rows_of(result, "fed", "survival_difference").borrowed.min() > 0.2


@pytest.mark.parametrize("keys", [{"max_borrow": 0}, {"sources": []}])
@pytest.mark.parametrize("interval", ["adjusted", "guaranteed"])
def test_without_borrowing_the_fused_result_is_the_targets(keys, interval):
    table = run(**keys, interval=interval, estimands=[*SMOOTH, "median_control"]).estimates
    fed, own = (table[table.method == m].assign(method="") for m in ("fed", "target"))
    assert_same(fed, own, 1e-9)


def test_asking_for_more_moves_nothing_else():
    plain = run().estimates
    more = run(
        estimands=[*SMOOTH, "median_difference", "hazard_ratio"], methods="overall", bias_bound=0
    )
    assert_same(plain[["method", "estimand", "time"]].merge(more.estimates), plain, 1e-12)


def test_the_order_of_covariates_does_not_matter():
    keys = {"methods": ["ccod", "clcox", "overall"]}
    frame = FRAME.assign(age=FRAME.age.round(-1), time=np.ceil(FRAME.time / 10) * 10)
    assert_same(run(frame, covariates=["sex", "age"], **keys), run(frame, **keys), 0)


@pytest.mark.slow
def test_the_seed_barely_moves_a_small_target_unless_repeats_are_turned_off():
    frame = trial((120, 150))
    frame = frame.assign(**{f"x{i}": np.random.default_rng(i).normal(size=270) for i in range(4)})

    def moved(**keys):
        covariates = ["age", "sex", "x0", "x1", "x2", "x3"]
        tables = [run(frame, covariates=covariates, seed=s, **keys).estimates for s in range(12)]
        return (np.std([t.estimate for t in tables], axis=0, ddof=1) / tables[0].se).max()

    assert 0 < moved() <= 0.05 < moved(repeats=1)


def test_one_row_followed_late_against_the_odds_does_not_carry_the_variance():
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=300), np.arange(300) % 2
    event, lost = rng.exponential(90, 300), rng.exponential(50 * np.exp(-x))
    x[0], event[0], lost[0] = 3.5, 55, 99
    time = np.minimum(event, lost)
    frame = pd.DataFrame({"site": "A", "time": time, "event": event < lost, "arm": arm, "age": x})
    adjusted, plain = (
        rows_of(run(frame, covariates=names), "target", "survival_control").se.iloc[-1]
        for names in (["age"], [])
    )
    assert adjusted < 1.6 * plain


def test_without_covariates_neither_the_seed_nor_a_wrong_propensity_matters():
    expected = run(covariates=[])
    assert_same(run(covariates=[], seed=5, propensity=0.8), expected, 0)


def test_a_known_propensity_that_the_data_contradict_gets_a_note():
    assert "A: `propensity` says 0.80" in " ".join(run(propensity=0.8).findings)
    assert run(propensity=0.5).findings == []


def test_no_events_give_wilsons_limit_for_the_people_followed():
    frame = FRAME.assign(event=FRAME.event * FRAME.arm, time=FRAME.time.where(FRAME.arm == 1, 90))
    rows = ((frame.site == "A") & (frame.arm == 0)).sum()
    row = rows_of(run(frame, covariates=[]), "target", "survival_control").iloc[-1]
    assert (row.lower, row.upper) == pytest.approx((rows / (rows + 1.959964**2), 1))


def test_a_large_bias_bound_gives_the_targets_own_interval():
    table = run(bias_bound=1, estimands=[*SMOOTH, "median_control"]).estimates
    bounded, own = (table[table.method == m].assign(method="") for m in ("bounded", "target"))
    assert_same(bounded, own, 1e-12)


@pytest.mark.parametrize(
    "keys", [{}, {"primary_estimand": "risk_ratio"}, {"margin": 0.02}, {"format_version": 1}]
)
def test_the_tipping_point_is_where_the_bounded_interval_reaches_the_threshold(keys):
    result = run(**keys)
    (point,), study, table = result.tipping_point.values(), result.study, result.tipping
    assert list(table) == ["bias_bound", "estimate", "lower", "upper", "borrowed"]

    def row(bound):
        return rows_of(run(**keys, bias_bound=bound), "bounded", study.primary.name).iloc[-1]

    held, tipped = row(point), row(point * 1.002)
    assert not held.lower <= study.threshold <= held.upper
    assert tipped.lower <= study.threshold <= tipped.upper
    columns = list(table)[1:]
    np.testing.assert_allclose(table.set_index("bias_bound").loc[point], held[columns].tolist())
    own = rows_of(result, "target", study.primary.name).iloc[-1]
    np.testing.assert_allclose(table.iloc[-1][columns].tolist(), own[columns].tolist())


def test_a_finding_that_needs_no_borrowing_never_tips_and_none_has_no_tipping_point():
    assert run(trial((3000, 200))).tipping_point == {"treated": np.inf}
    assert run(FRAME.assign(arm=FRAME.index % 2)).tipping_point == {"treated": None}


def test_data_that_contradict_the_bias_bound_say_so():
    frame = trial((600, 900))
    frame.loc[(frame.site == "B") & (frame.arm == 1), "event"] = 0
    assert "contradict bias_bound = 0.02" in " ".join(run(frame, bias_bound=0.02).findings)
    assert "contradict" not in " ".join(run(frame, bias_bound=0.6).findings)
    assert "contradict" not in " ".join(run(bias_bound=0).findings)


def test_the_gain_in_people_is_what_a_larger_target_would_need():
    """With no bias and no covariates, two more sites like it are worth about their rows."""
    gain = run(trial((1000, 1000, 1000)), covariates=[], bias_bound=0).gain
    found = gain.query("estimand == 'survival_difference' and time == 60").participants
    assert found.tolist() == pytest.approx([1000 * (1 / 0.865**2 - 1), 2000], rel=0.15)


@pytest.mark.slow
def test_the_new_tables_are_saved_and_loaded(tmp_path):
    result = run(methods="overall", bias_bound=0.02, estimands=["rmst_difference"], covariates=[])
    for name, content in result.data_files().items():
        assert b"nan" not in content.lower() or name.endswith(".json")
    loaded = Result.load(result.save(tmp_path / "out"))
    for name in ("tipping", "consistency", "gain"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name))
