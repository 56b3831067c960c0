"""Each comparator and the bands against an independent computation."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

from site_app.estimation.source import align
from site_app.estimation.target import summarise_target
from site_app.models.cox import fit_cox
from study_protocol.plan.study import COMPARATORS
from tests import slow_reference
from tests.helpers import ESTIMANDS, KEYS, NUMBERS, models, rows_of, trial
from veilsurv import fit
from veilsurv.comparators.doubly_robust import Pool

FRAME = trial(seed=1)


@pytest.fixture(scope="module")
def result():
    return fit(FRAME, **KEYS, methods=COMPARATORS, estimands=ESTIMANDS)


def test_every_comparator_has_every_estimand_and_a_label(result):
    assert result.estimates.groupby("method").size().tolist() == [18] * 6
    assert np.isfinite(result.estimates[["estimate", "se", "lower", "upper"]]).all(axis=None)
    assert "CCOD (pooled rows)" in result.summary()


def test_pool_is_the_target_only_estimator_on_all_rows(result):
    one_site = fit(FRAME.assign(site="A"), **KEYS, estimands=ESTIMANDS)
    for estimand in ESTIMANDS:
        ours, theirs = rows_of(result, "pool", estimand), rows_of(one_site, "target", estimand)
        np.testing.assert_allclose(ours[NUMBERS[:-1]], theirs[NUMBERS[:-1]], atol=1e-10)


def test_ivw_weights_each_sites_own_analysis(result):
    own = [fit(FRAME, **KEYS | {"target": name}, estimands=ESTIMANDS) for name in "ABC"]
    for estimand in ESTIMANDS:
        value, se = np.array([rows_of(r, "target", estimand)[["estimate", "se"]] for r in own]).T
        ours = rows_of(result, "ivw", estimand)
        if "ratio" in estimand:
            value, se = np.log(value), se / value
            ours = ours.assign(estimate=np.log(ours.estimate), se=ours.se / ours.estimate)
        np.testing.assert_allclose(ours.estimate, np.average(value, 1, se**-2), atol=1e-10)
        np.testing.assert_allclose(ours.se, (se**-2).sum(axis=1) ** -0.5, atol=1e-10)


def test_ccod_equals_its_formula_row_by_row(result):
    target, *sources = models(FRAME)
    pool, briefing = Pool.of(target, sources), summarise_target(target)[1]
    site, ours = pool.models, pool.site == 0
    rows = slow_reference.row_curves(site, align(site, briefing).basis, briefing, is_target=True)
    q = pool.chance_of_target()
    values = [
        (o * (r["S"][1][40] - r["S"][0][40]) - w * (r["U"][1][40] - r["U"][0][40])) / ours.mean()
        for r, o, w in zip(rows, ours, q, strict=True)
    ]
    groups = [np.array(values)[pool.site == index] for index in range(3)]
    variance = sum(len(group) * group.var(ddof=1) for group in groups) / len(values) ** 2
    variance += slow_reference.one_more_event(rows, q, (-1, 1), 1)
    row = rows_of(result, "ccod", "survival_difference").iloc[1]
    assert row.estimate == pytest.approx(np.mean(values), abs=1e-10)
    assert row.se == pytest.approx(np.sqrt(variance), rel=2e-3)


def design(frame):
    return np.column_stack([frame.arm, frame.age / 10, frame.sex == "M"]).astype(float)


def test_clcox_on_one_site_is_scikit_survivals_standardised_curve():
    frame = FRAME.assign(site="A")
    y = Surv.from_arrays(frame.event.astype(bool) & (frame.time <= 60), frame.time.clip(upper=60))
    model = CoxPHSurvivalAnalysis().fit(design(frame), y)
    curves = model.predict_survival_function(design(frame.assign(arm=1)))
    expected = np.mean([curve(KEYS["times"]) for curve in curves], axis=0)
    ours = rows_of(fit(frame, **KEYS, methods=["clcox"]), "clcox", "survival_treated")
    np.testing.assert_allclose(ours.estimate, expected, atol=1e-4)


def test_clcox_maximises_the_stratified_likelihood(result):
    x, time, event = design(FRAME), FRAME.time.to_numpy(), FRAME.event & (FRAME.time <= 60)
    site, cases = FRAME.site.to_numpy(), np.flatnonzero(event)
    at_risk = np.array([(site == site[i]) & (time >= time[i]) for i in cases])
    beta = minimize(lambda b: (np.log(at_risk @ np.exp(x @ b)) - x[cases] @ b).sum(), np.zeros(3)).x
    hazard = (1 / (at_risk @ np.exp(x @ beta)))[(site[cases] == "A") & (time[cases] <= 40)].sum()
    expected = np.exp(-hazard * np.exp(design(FRAME.query("site == 'A'").assign(arm=0)) @ beta))
    ours = rows_of(result, "clcox", "survival_control").estimate[1]
    assert ours == pytest.approx(expected.mean(), abs=1e-4)


def test_clcox_standard_errors_equal_the_jackknifes(result):
    target, *sources = models(FRAME)
    pool = Pool.of(target, sources)
    x, estimates = np.column_stack([pool.models.cohort.arm, pool.models.x]), []
    for left_out in range(len(x)):
        kept = np.delete(np.arange(len(x)), left_out)
        model = fit_cox(
            x[kept], pool.models.follow_up.take(kept), ridge=1e-6, strata=pool.site[kept]
        )
        ours = x[kept][pool.site[kept] == 0]
        curves = [
            model.survival(np.insert(ours[:, 1:], 0, a, axis=1))[:, 40].mean() for a in (0, 1)
        ]
        estimates.append([curves[0], curves[1] - curves[0]])
    jackknife = np.std(estimates, axis=0) * np.sqrt(len(x) - 1)
    stated = [
        rows_of(result, "clcox", e).se[1] for e in ("survival_control", "survival_difference")
    ]
    sizes = np.bincount(pool.models.cohort.arm) * 150 / len(x)
    extra = [sizes[0] ** -2, (sizes**-2).sum()]
    np.testing.assert_allclose(np.sqrt(np.square(stated) - extra), jackknife, rtol=0.03)


def test_a_band_has_its_level_under_the_binomial_covariance():
    frame = trial((4000,)).assign(event=1)
    result = fit(frame, **KEYS | {"covariates": []}, methods=["ccod"])
    curve = rows_of(result, "target", "survival_control")
    s = curve.estimate.to_numpy()
    covariance = np.minimum.outer(s, s) - np.outer(s, s)
    correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    for method in ("target", "ccod"):
        band = result.bands.query(f"method == '{method}' and estimand == 'survival_control'")
        upper = band.upper.to_numpy()  # a score limit, so its own standard error counts
        critical = (upper - s) / curve.se.to_numpy() * np.sqrt(s * (1 - s) / (upper * (1 - upper)))
        level = multivariate_normal(cov=correlation, seed=0).cdf(critical, lower_limit=-critical)
        assert level == pytest.approx(0.95, abs=0.01)
