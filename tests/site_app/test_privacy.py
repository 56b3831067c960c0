from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest, norm

from secure_agg import ring
from site_app.cohort import Covariate
from site_app.custody.policy import Policy
from site_app.estimation.site_models import SiteModels
from site_app.estimation.source import compare
from site_app.estimation.target import summarise_target
from site_app.privacy import release, sums
from site_app.privacy.noise import SENSITIVITY, Noise
from site_app.review.findings import review
from study_protocol.base.errors import DataError
from study_protocol.inference.summaries import CovariateCode, Encoding
from study_protocol.inference.terms import source_terms
from tests.helpers import models, rows_of, trial
from veilsurv import fit

PRIVATE = {"epsilon": 3, "delta": 1e-5}


@pytest.fixture(scope="module")
def setting():
    target, source = models(trial((300, 120)), missing="impute", **PRIVATE)
    return source, summarise_target(target)[1]


def extreme_neighbours(cohort):
    """The cohort with its first row replaced by each extreme row, or dropped."""
    yield cohort.take(np.arange(1, len(cohort)))
    for arm in (0, 1):
        for time, event in [
            (0, True),
            (0, False),
            (20, True),
            (60, True),
            (59, False),
            (1e9, False),
        ]:
            for age, sex in [(-1e90, 0), (1e90, 1), (60, 0), (20, 1), (np.nan, np.nan), (60, 2)]:

                def first(values, value):
                    return np.append(value, values[1:]).astype(values.dtype)

                ages, sexes = (covariate.values for covariate in cohort.covariates)
                yield replace(
                    cohort,
                    time=first(cohort.time, time),
                    event=first(cohort.event, event),
                    arm=first(cohort.arm, arm),
                    covariates=(
                        Covariate("age", first(ages, age)),
                        Covariate("sex", first(sexes, sex), ("f", "m", "unknown")),
                    ),
                )


@pytest.mark.parametrize(("tilt", "unit"), [(0.0, None), (1.0, None), (0.0, 1e-3)])
def test_replacing_one_row_moves_each_sum_by_at_most_its_sensitivity(setting, tilt, unit):
    source, briefing = setting
    grid = source.grid
    censoring = np.tile(np.linspace(1, 0.1, grid.size), (2, 1))
    units = release.clipping_units(censoring, grid) * (unit or 1)
    design = sums.Design(censoring, units, np.full(len(briefing.basis_mean), tilt))
    totals = []
    for cohort in extreme_neighbours(source.cohort):
        rows = sums.Rows.of(cohort, grid, briefing)
        first = {"counts": sums.count_sum(rows, grid), "covariates": sums.covariate_sum(rows)}
        totals.append(first | sums.moment_sums(rows, grid, briefing, design))
    assert totals[0].keys() == SENSITIVITY.keys()
    for name, bound in SENSITIVITY.items():
        flat = np.array([total[name].ravel() for total in totals])
        largest = np.linalg.norm(flat[:, None] - flat[None], axis=2).max()
        assert largest <= bound + 1e-9
        if unit:  # with every row clipped, the bounds are nearly reached
            assert largest > 0.7 * bound


@pytest.mark.parametrize(("epsilon", "delta"), [(0.5, 1e-6), (3, 1e-5), (10, 1e-3)])
def test_the_noise_meets_the_exact_gaussian_bound(epsilon, delta):
    """Balle and Wang (2018), theorem 8, independently of OpenDP's accounting."""
    scale = Noise(epsilon, delta).scale
    mu = np.sqrt(sum((SENSITIVITY[name] / scale[name]) ** 2 for name in scale))
    exact = norm.cdf(mu / 2 - epsilon / mu) - np.exp(epsilon) * norm.cdf(-mu / 2 - epsilon / mu)
    assert delta / 20 < exact <= delta


def test_the_noise_has_its_stated_size_and_each_sum_is_released_once():
    noise = Noise(**PRIVATE)
    drawn = noise.release("first", np.zeros(3000)) / noise.scale["first"]
    assert kstest(drawn, "norm").pvalue > 1e-9
    with pytest.raises(KeyError):
        noise.release("first", np.zeros(1))


def test_a_release_depends_on_the_rows_only_through_the_noisy_sums(setting, monkeypatch):
    source, briefing = setting
    recorded, real = {}, Noise.release

    def replay(self, name, total):
        return recorded.setdefault(name, real(self, name, total + 200))

    monkeypatch.setattr(Noise, "release", replay)
    first = compare(source, briefing)
    assert first.precision.any()
    for rows in (np.arange(3), np.flatnonzero(source.cohort.arm == 1), np.arange(0)):
        other = compare(SiteModels(source.cohort.take(rows), source.study), briefing)
        np.testing.assert_array_equal(other.distance, first.distance)
        np.testing.assert_array_equal(other.precision, first.precision)


def test_the_noise_does_not_come_from_the_studys_seed():
    frame = trial((200, 1500))
    keys = models(frame, **PRIVATE)[0].study.settings()
    one, other = (fit(frame, **keys | {"tolerance": 1e6}) for _ in range(2))
    assert rows_of(one, "target", "rmst_control").equals(rows_of(other, "target", "rmst_control"))
    assert not rows_of(one, "fed", "rmst_control").equals(rows_of(other, "fed", "rmst_control"))


def test_the_stated_variance_covers_sampling_and_noise_together():
    (target,) = models(trial((2000,)), **PRIVATE)
    briefing = summarise_target(target)[1]
    found = [compare(models(trial((600,), seed), **PRIVATE)[0], briefing) for seed in range(1, 151)]
    spread = np.var([d.distance[0] for d in found], axis=0)
    stated = np.mean([1 / d.precision[0] for d in found], axis=0)
    assert 0.7 < np.mean(spread / stated) < 1.25


def test_failing_diagnostics_do_not_show_from_outside(setting, monkeypatch):
    source, briefing = setting
    monkeypatch.setattr("site_app.review.diagnostics.align", None)
    assert "could not be computed" in review(source, briefing, is_target=False).findings[0]
    with pytest.raises(TypeError):
        review(source, briefing, is_target=True)


@st.composite
def shaped_briefings(draw, honest):
    """What a dishonest target could send: the extremes of all that `Briefing.check` lets in."""

    def among(*values, shape=()):
        cells = [draw(st.sampled_from(values)) for _ in range(int(np.prod(shape)))]
        return np.reshape(cells, shape) if shape else cells[0]

    codes = [
        CovariateCode(
            name=name,
            levels=among(None, ("f", "m"), ("60", "unknown", "20")),
            centre=among(0, 60, -9e109),
            scale=among(1e-110, 1, 1e300),
            fill=among(0, 9e109),
            squared=among(False, True),
            flag_missing=among(False, True),
        )
        for name in ("age", "sex")
    ]
    encoding = Encoding(codes=codes)
    width = (len(encoding.columns),)
    arms = [
        {
            "coefficients": among(0, 1, -9e109, 9e109, shape=width),
            "rates": among(0, 1, 9e109, shape=arm.rates.shape),
        }
        for arm in honest.model
    ]
    changes = {
        "encoding": encoding,
        "basis_mean": among(0, -9e19, 9e19, shape=width),
        "basis_spread": among(2e-9, 1, 9e109, shape=width),
        "model": [a.model_copy(update=b) for a, b in zip(honest.model, arms, strict=True)],
        "coefficients": honest.coefficients * among(1, 1e19),
        "anchor_variance": np.full_like(honest.anchor_variance, among(2e-30, 1e-3, 9e19)),
    }
    return honest.model_copy(update=changes)


@settings(max_examples=60)
@given(data=st.data())
def test_no_briefing_and_no_row_makes_a_private_source_refuse(setting, data):
    source, honest = setting
    briefing = data.draw(shaped_briefings(honest))
    briefing.check(source.study)
    cohorts = list(extreme_neighbours(source.cohort))
    site = SiteModels(cohorts[data.draw(st.integers(0, len(cohorts) - 1))], source.study)
    terms = source_terms(site.study, compare(site, briefing))
    assert np.abs(terms).max() < ring.MAX_VALUE
    assert review(site, briefing, is_target=False).model_dump(mode="json")


def test_a_briefing_that_calls_text_a_number_cannot_ask_whether_anyone_has_a_value(setting):
    source, briefing = setting
    age, _ = briefing.encoding.codes
    probe = briefing.model_copy(
        update={"encoding": Encoding(codes=(age, CovariateCode(name="sex")))}
    )
    probe.check(source.study)
    blank = np.full(len(source.cohort), np.nan)
    for first, counted in ((np.nan, len(blank)), (0, len(blank) - 1)):
        sex = Covariate("sex", np.append(first, blank[1:]), ("f",))
        cohort = replace(source.cohort, covariates=(source.cohort.covariates[0], sex))
        site = SiteModels(cohort, source.study)
        assert np.isfinite(compare(site, probe).distance).all()
        assert len(sums.Rows.of(cohort, source.grid, probe).arm) == counted
    assert "'sex' holds text" in review(site, probe, is_target=False).findings[0]


def test_the_size_limit_counts_the_files_rows_and_not_those_kept(setting, monkeypatch):
    source, briefing = setting
    cells = source.cohort.file_rows * len(briefing.encoding.columns)
    monkeypatch.setattr("site_app.models.encoding.MAX_DESIGN_CELLS", cells - 1)
    for cohort in (source.cohort, source.cohort.take(np.arange(1, len(source.cohort)))):
        with pytest.raises(DataError, match="for 120 rows"):
            compare(SiteModels(cohort, source.study), briefing)


def test_policy_refusals_under_privacy_look_only_at_the_number_of_rows(setting):
    source, _ = setting
    no_events = replace(source.cohort, event=source.cohort.event & False).take(np.arange(10))
    assert not list(Policy().data_breaches(source.study, no_events, is_target=False))
    codes = {b.code for b in Policy().data_breaches(source.study, no_events, is_target=True)}
    assert {"min_rows", "min_events"} <= codes
