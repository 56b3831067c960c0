"""Several analyses in one study give the numbers of separate studies, on one machine."""

import numpy as np
import pandas as pd
import pytest

from site_app.estimation import site_models
from site_app.privacy import noise
from tests.helpers import KEYS, assert_same, study
from tests.plans import PLAN, SEPARATELY, plan_trial
from veilsurv import DataError, Result, fit, fit_each_target
from veilsurv.flower.local import run_locally
from veilsurv.flower.runtime import run_on_flower
from veilsurv.local.federation import Federation

FRAME = plan_trial()
BASE = KEYS | {"methods": ["overall"], "publish_weights": True}


@pytest.fixture(scope="module")
def whole():
    return fit(FRAME, **BASE, **PLAN)


@pytest.mark.slow
def test_every_analysis_equals_a_separate_study_of_its_own_rows(whole):
    assert_same(whole, fit(FRAME, **BASE), 0)
    assert list(whole.analyses) == list(SEPARATELY)
    for name, (keys, rows) in SEPARATELY.items():
        ours, separate = whole.analyses[name], fit(FRAME.query(rows), **BASE | keys)
        assert_same(ours, separate, 1e-12)
        pd.testing.assert_frame_equal(ours.weights, separate.weights)
        assert (ours.run.sites, ours.counts) == (separate.run.sites, separate.counts)


@pytest.mark.slow
def test_the_encrypted_run_equals_fit_in_three_rounds_and_signatures(whole):
    encrypted = run_locally(Federation(study(**BASE | PLAN), FRAME), print)
    assert [r.name for r in encrypted.run.rounds] == ["prepare", "contribute", "decrypt", "publish"]
    assert encrypted.context.analyses == whole.context.analyses
    for ours, plain in zip(*([r, *r.analyses.values()] for r in (encrypted, whole)), strict=True):
        assert_same(ours, plain)
        pd.testing.assert_frame_equal(ours.weights, plain.weights, atol=1e-8)
        assert ours.diagnostics == plain.diagnostics


@pytest.mark.simulation
def test_flowers_own_engine_equals_fit(whole):
    pytest.importorskip("ray")
    found = run_on_flower(Federation(study(**BASE | PLAN), FRAME), print)
    assert list(found.analyses) == list(whole.analyses)
    for name, plain in whole.analyses.items():
        assert_same(found.analyses[name], plain)
        assert list(found.analyses[name].diagnostics) == list(plain.diagnostics)


def test_a_result_is_saved_and_loaded_with_its_analyses(whole, tmp_path):
    whole.save(tmp_path / "out", figures=False)
    loaded = Result.load(tmp_path / "out")
    assert list(loaded.analyses) == list(whole.analyses)
    assert_same(loaded.analyses["sex = M"], whole.analyses["sex = M"])
    assert_same(
        Result.load(tmp_path / "out/analyses/05-per-protocol"), whole.analyses["Per protocol"]
    )


def test_a_range_keeps_its_lower_end_and_drops_its_upper_end_and_missing_values():
    frame = FRAME.assign(years=FRAME.age.round().mask(FRAME.index % 50 == 0))
    ranged = fit(frame, **KEYS, where={"years": {"from": 55, "below": 70}})
    assert_same(ranged, fit(frame.query("55 <= years < 70"), **KEYS), 0)
    with pytest.raises(DataError, match=r"'sex' has .* text where numbers are expected"):
        fit(frame, **KEYS, where={"sex": {"from": 1}})


@pytest.mark.slow
@pytest.mark.parametrize("run", ["fit", "encrypted"])
def test_a_subgroup_that_the_target_cannot_support_is_skipped_and_a_rarer_one_is_not_named(run):
    frame = FRAME.copy()
    frame.loc[10:13, "race"] = "four people"
    frame.loc[frame.site == "B", "race"] = "x"  # a source with nobody in a subgroup
    asked = study(subgroups={"race": []})
    found = fit(frame, asked) if run == "fit" else run_locally(Federation(asked, frame), print)
    assert (list(found.analyses), list(found.skipped)) == (["race = x", "race = y"], ["race = z"])
    assert "fewer than 5 rows in an arm" in found.skipped["race = z"]
    assert_same(found.analyses["race = y"], fit(frame.query("race == 'y'"), **KEYS))


def test_an_analysis_with_its_own_columns_may_leave_a_site_no_rows_but_not_lack_a_column():
    entry = {"name": "x", "covariates": ["weight"], "where": {"pp": "Y"}}
    frame = FRAME.assign(pp=FRAME.pp.mask(FRAME.site == "C", "N"))
    tables = dict(list(frame.groupby("site")))
    found = fit(tables, **KEYS, analyses=[entry]).analyses["x"]
    assert_same(found, fit(frame.query("pp == 'Y'"), **KEYS | {"covariates": ["weight"]}))
    with pytest.raises(DataError, match=r"C: For the analysis 'x'.* called 'weight'"):
        fit(tables | {"C": tables["C"].drop(columns="weight")}, **KEYS, analyses=[entry])


def test_analyses_of_the_same_rows_share_their_models(monkeypatch):
    fitted, fit_ensemble = [], site_models.fit_ensemble
    monkeypatch.setattr(
        site_models, "fit_ensemble", lambda *a: fitted.append(1) or fit_ensemble(*a)
    )
    regions = fit_each_target(FRAME, **KEYS, analyses=[{"name": "x", "tolerance": 2}])
    assert len(fitted) == 4 * 2 * 2  # each site's event and censoring model in each arm
    assert_same(regions.results["A"].analyses["x"], fit(FRAME, **KEYS, tolerance=2), 0)
    assert_same(regions.results["C"], fit(FRAME, **KEYS | {"target": "C"}), 1e-12)
    assert regions.results["A"].study.targets is None


@pytest.mark.slow
def test_under_epsilon_the_releases_of_one_row_together_have_the_studys_noise(monkeypatch):
    scales = []
    monkeypatch.setattr(noise, "add_noise", lambda total, scale: scales.append(scale) or total)
    keys = {"epsilon": 2, "delta": 1e-6, "sources": ["B"], "subgroups": PLAN["subgroups"]}
    run_locally(Federation(study(**keys, analyses=PLAN["analyses"][:1]), FRAME), print)
    # A row is in the main analysis, two subgroups and the listed one. Precisions add up.
    assert len(scales) == 6
    assert 4 / np.square(scales) == pytest.approx(1 / noise.noise_scale(2, 1e-6) ** 2)
