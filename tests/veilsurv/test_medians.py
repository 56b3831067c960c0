"""Medians and their limits keep their level, or are left empty."""

import numpy as np
import pandas as pd
import pytest

from site_app.cohort import Cohort
from site_app.estimation.medians import own_medians
from site_app.estimation.site_models import SiteModels
from tests.helpers import KEYS, rows_of, study, trial
from veilsurv import fit

MEDIANS = ["median_control", "median_treated", "median_difference"]
PLAIN = KEYS | {"covariates": [], "times": [], "estimands": MEDIANS, "methods": ["overall", "ivw"]}


def exponential(median, rows=300, gap=None, seed=0):
    """Three sites without censoring. With a `gap`, events are found at visits."""
    time = np.random.default_rng(seed).exponential(median / np.log(2), 3 * rows)
    time = time if gap is None else np.ceil(time / gap) * gap
    site, arm = np.repeat(list("ABC"), rows), np.arange(3 * rows) % 2
    return pd.DataFrame({"site": site, "time": time, "event": 1, "arm": arm})


def row(result, method, estimand="median_control"):
    return rows_of(result, method, estimand).iloc[0]


def test_the_targets_median_is_where_its_curve_and_its_limits_reach_a_half():
    keys = {"horizon": 88, "times": np.arange(1, 89), "covariates": []}
    result = fit(trial((600, 600)), **KEYS | keys, estimands=["survival_control", *MEDIANS])
    curve, fused = (rows_of(result, method, "survival_control") for method in ("target", "fed"))
    for column in ("estimate", "lower", "upper"):
        assert row(result, "target")[column] == curve.time[curve[column] <= 0.5].iloc[0]
    crossed = fused.time[fused.estimate <= 0.5].iloc[0]
    assert row(result, "fed").estimate == pytest.approx(crossed, abs=1)
    assert row(result, "fed")[["lower", "upper"]].equals(row(result, "target")[["lower", "upper"]])


def test_an_overall_median_before_the_first_readout_has_only_outward_limits():
    result = fit(exponential(40), **PLAIN | {"horizon": 2000})
    assert row(result, "overall")[["lower", "upper"]].tolist() == [0, 100]
    assert np.isnan(row(result, "overall").estimate)
    assert row(result, "overall", "median_difference").p_value == 1


def test_an_overall_median_on_a_gentle_slope_is_that_of_all_rows():
    frame = exponential(100, rows=2000)
    found = row(fit(frame, **PLAIN | {"horizon": 300}), "overall")
    assert found.estimate == pytest.approx(frame.time[frame.arm == 0].median(), rel=0.01)
    assert found.lower <= 100 <= found.upper


@pytest.mark.parametrize("seed", range(4))
def test_with_visits_no_method_prints_a_median_between_two_of_them(seed):
    keys = {"horizon": 560, "methods": ["overall", "ivw", "ccod", "pool", "clcox"], "bias_bound": 0}
    table = fit(exponential(140, rows=302, gap=56, seed=seed), **PLAIN | keys).estimates
    assert not (table.estimate.dropna() % 56).any()
    assert table.query("method == 'ivw'")[["estimate", "lower", "upper"]].isna().all(axis=None)
    arms = table.query("method != 'ivw' and estimand != 'median_difference'")
    assert ((arms.lower <= 168) & (arms.upper >= 168)).all()


def test_with_a_stratum_a_median_is_not_rounded():
    frame = exponential(8).assign(stage=lambda f: f.index // 2 % 2)
    found = row(fit(frame, **PLAIN | {"horizon": 60, "strata": ["stage"]}), "target")
    own = np.sort(frame.query("site == 'A' and arm == 0").time)
    assert own[73] <= found.estimate <= own[76]


@pytest.mark.parametrize(("horizon", "median"), [(300, np.nan), (400, 230)])
def test_a_median_on_a_plateau_is_its_middle_or_empty(horizon, median):
    time = np.tile([*range(10, 101, 10), 360, *[500] * 9], 2)
    frame = pd.DataFrame(
        {"site": "A", "time": time, "event": 1 * (time < 500), "arm": np.arange(40) // 20}
    )
    result = fit(
        pd.concat([frame, exponential(200).query("site > 'A'")]), **PLAIN | {"horizon": horizon}
    )
    found = row(result, "target")
    assert np.isnan(row(result, "fed").estimate)
    assert found.estimate == pytest.approx(median, nan_ok=True)
    assert found.lower <= 100


@pytest.mark.slow
def test_a_difference_keeps_its_level_where_each_arm_is_near_a_half_at_a_visit():
    """Either arm's median then falls on the wrong visit in nearly half of all trials."""
    rng, settings, held = np.random.default_rng(0), study(covariates=[], estimands=MEDIANS), []
    for _ in range(400):
        control = rng.choice([10.0, 20.0, 30.0], 100, p=[0.49, 0.3, 0.21])  # the median is 20
        treated = rng.choice([20.0, 30.0, 40.0], 100, p=[0.51, 0.3, 0.19])  # and so is this one
        rows = Cohort("A", np.append(control, treated), np.full(200, True), np.arange(200) // 100)
        ((lower, upper, p_value),) = own_medians(SiteModels(rows, settings)).differences
        held.append(lower <= 0 <= upper)
        assert held[-1] == (p_value > 0.05)
    assert np.mean(held) > 0.93


def test_the_report_says_why_a_median_is_empty():
    text = fit(exponential(40), **PLAIN | {"horizon": 2000}).summary()
    assert "those curves are known only at some times" in " ".join(text.split())
    assert "not given (0, 100)" in text or "not given (-100, 100)" in text
