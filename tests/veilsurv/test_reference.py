"""The estimates against R's, on public data that is not distributed with veilsurv."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

from site_app.estimation.site_models import SiteModels
from tests.helpers import ROOT, outside_data, rows_of
from veilsurv import Study, demo, fit, fit_each_target
from veilsurv.comparators.doubly_robust import Pool
from veilsurv.local.federation import Federation

CURVES = ("survival_control", "survival_treated")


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
    assert (abs(both.estimate - both.estimate_r) / both.se_r).max() < 1e-4
    assert abs(both.se / both.se_r - 1).max() < 0.03


def test_the_stroke_trials_hazard_ratios_and_log_rank_tests_equal_rs():
    reference = pd.read_csv(outside_data("reference/ist_cox.csv"))
    keys = {"covariates": [], "estimands": "hazard_ratio", "methods": "overall"}
    regions = fit_each_target(outside_data("data/ist.csv"), ROOT / "examples/ist.toml", **keys)
    ours = regions.estimates.query("method == 'target'").set_index("target")
    ours.loc[reference.site.iloc[-1]] = regions.estimates.query("method == 'overall'").iloc[0]
    ours, (log_ratio, se) = ours.loc[reference.site], reference.iloc[:, 1:3].to_numpy().T
    np.testing.assert_allclose(np.log(ours.estimate[:-1]), log_ratio[:-1], atol=1e-6)
    assert abs(np.log(ours.estimate.iloc[-1]) - log_ratio[-1]) < 0.005 * se[-1]
    np.testing.assert_allclose(ours.se / ours.estimate, se, rtol=1e-3)
    np.testing.assert_allclose(chi2.isf(ours.p_value, 1), reference.log_rank_chi_square, atol=1e-5)
    (row,) = regions.results["Americas"].consistency.itertuples()
    assert (round(row.q, 2), round(row.p_interaction, 3), row.regions) == (12.31, 0.091, 8)
    assert row.same_direction == (log_ratio[:-1] < 0).sum()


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
    weight = pool.chance_of_target() * models_.arm_weight
    for block in models_.blocks():
        survival = models_.event_models[block.arm][0].survival(block.rows, models_.grid.readouts)
        omitted = survival[:, 1:] * (1 / survival[:, :1] - 1)
        curves[block.arm] -= weight[block.rows] @ omitted / in_target.sum()
    assert np.abs(flchain_gaps(curves, "ccod")).max() < 0.5


@pytest.mark.slow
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
