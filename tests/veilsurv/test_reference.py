"""The estimates against a slow implementation and against R."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from site_app.estimation.site_models import SiteModels
from site_app.estimation.source import align
from site_app.estimation.target import summarise_target
from study_protocol.plan.study import ESTIMANDS
from tests import slow_reference
from tests.helpers import KEYS, ROOT, models, outside_data, rows_of, trial
from veilsurv import Study, demo, fit, fit_each_target
from veilsurv.comparators.doubly_robust import Pool
from veilsurv.federation import Federation

CURVES = ("survival_control", "survival_treated")


@pytest.mark.parametrize("interval", ["adjusted", "oracle", "guaranteed"])
def test_the_fast_code_equals_the_loop_by_loop_formulas(interval):
    frame = trial((120, 90, 150), seed=3)
    frame.loc[frame.site == "C", "age"] += 4
    frame["time"] -= np.random.default_rng(0).random(len(frame)).round(2)
    frame.loc[[0, 200], "time"] = 0
    keys = {"estimands": ESTIMANDS, "interval": interval, "grid_step": 2.5, "times": [21, 60]}
    result, (target, *sources) = fit(frame, **KEYS | keys), models(frame, **keys)
    briefing, points = summarise_target(target)[1], target.grid.points.tolist()
    own = slow_reference.row_curves(target, align(target, briefing).basis, briefing, is_target=True)
    others = [
        (slow_reference.row_curves(site, a.basis, briefing, is_target=False), a.ratio.weights)
        for site in sources
        for a in [align(site, briefing)]
    ]
    fed, alone = (result.estimates[result.estimates.method == m] for m in ("fed", "target"))
    assert fed.borrowed.max() > 0.3
    for row, base in zip(fed.itertuples(), alone.itertuples(), strict=True):
        slow = slow_reference.fuse(own, others, row.estimand, row.time, points)
        back = math.exp if "ratio" in row.estimand else float
        (theta, sigma), se = slow["target"], slow["oracle" if interval == "oracle" else "adjusted"]
        if interval == "guaranteed":
            near, far = norm.ppf(0.955) * sigma, norm.ppf(0.995) * sigma
            limits = (
                theta - np.clip(-slow["pull"], near, far),
                theta + np.clip(slow["pull"], near, far),
            )
        else:
            limits = norm.interval(0.95, slow["estimate"], se)
            if not np.isnan(row.p_value):
                assert row.p_value == pytest.approx(2 * norm.sf(abs(slow["estimate"]) / se))
        assert base.estimate == pytest.approx(back(theta), abs=1e-10)
        assert base.lower == pytest.approx(back(norm.ppf(0.025, theta, sigma)), abs=1e-10)
        assert row.estimate == pytest.approx(back(slow["estimate"]), abs=1e-10)
        assert [row.lower, row.upper] == pytest.approx([*map(back, limits)], abs=1e-10)
        weights = result.weights.query(f"estimand == '{row.estimand}' and time == {row.time}")
        assert weights.weight.tolist() == pytest.approx(slow["weights"], abs=1e-10)


def test_without_covariates_each_stroke_region_equals_rs_kaplan_meier():
    reference = pd.read_csv(outside_data("reference/ist_kaplan_meier.csv"))
    study = Study.load(ROOT / "examples/ist.toml").replace(covariates=[])
    ours = fit_each_target(outside_data("data/ist.csv"), study).estimates.query(
        "method == 'target'"
    )
    both = reference.astype({"time": float}).merge(
        ours.rename(columns={"target": "site"}),
        on=["site", "estimand", "time"],
        suffixes=("_r", ""),
    )
    assert len(both) == len(reference) == 80
    assert (abs(both.estimate - both.estimate_r) / both.se_r).max() < 0.05
    assert abs(both.se / both.se_r - 1).max() < 0.03


def flchain_gaps(curves, method):
    """(2, times): `curves` minus the authors' R package's, in its standard errors."""
    reference = pd.read_csv(outside_data("reference/flchain_fusesurv.csv"))
    theirs = reference[(reference.method == method) & reference.estimand.isin(CURVES)]
    return ((np.ravel(curves) - theirs.estimate) / theirs.se).to_numpy().reshape(2, -1)


@pytest.fixture(scope="module")
def flchain():
    example = demo.load("flchain")
    study = example.study.replace(times=range(30, 3676, 45), methods=["ccod"])
    return Federation(study, example.frame), fit(example.frame, study)


def test_flchain_target_only_curves_equal_the_authors_r_package(flchain):
    curves = [rows_of(flchain[1], "target", name).estimate for name in CURVES]
    assert np.abs(flchain_gaps(curves, "target")).max() < 0.3


def test_flchain_ccod_curves_equal_the_authors_r_package_but_for_its_first_day(flchain):
    """That package's integral starts after day 1, so it counts the sources' seven deaths on days
    0 and 1 without the hazard that predicts them. The bound holds as it stands from day 165, and
    at every time once the same term is taken from our curves."""
    federation, result = flchain
    curves = np.array([rows_of(result, "ccod", name).estimate for name in CURVES])
    assert np.abs(flchain_gaps(curves, "ccod"))[:, 3:].max() < 0.5

    study = federation.study.replace(times=[1, *federation.study.times])
    target, *sources = (SiteModels(cohort, study) for cohort in federation.cohorts)
    pool = Pool.of(target, sources)
    models_, in_target = pool.models, pool.site == 0
    weight = models_.probability_of(in_target, "logistic").probability * models_.arm_weight
    for block in models_.blocks():
        model, x = models_.event_models[block.arm], models_.x[block.rows]
        survival = model.survival(block.fold, x, models_.grid.reported)
        omitted = survival[:, 1:] * (1 / survival[:, :1] - 1)
        curves[block.arm] -= weight[block.rows] @ omitted / in_target.sum()
    assert np.abs(flchain_gaps(curves, "ccod")).max() < 0.5


def test_the_stroke_trial_runs_by_country():
    result = fit(
        outside_data("data/ist.csv"), ROOT / "examples/ist.toml", site="COUNTRY", target="NETH"
    )
    assert len(result.diagnostics) == 36
    assert np.isfinite(result.estimates[["estimate", "se", "lower", "upper"]]).all(axis=None)
    tiny = [s for s, d in result.diagnostics.items() if max(arm.rows for arm in d.arms) < 5]
    assert tiny
    assert not result.weights[result.weights.site.isin(tiny)].weight.any()
    assert result.estimates.borrowed.max() > 0.3
