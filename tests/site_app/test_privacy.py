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
from site_app.privacy import noise
from site_app.privacy.sums import COUNT_UNIT, SENSITIVITY, arm_sums
from site_app.review.findings import review
from study_protocol.base.errors import DataError
from study_protocol.inference.borrowing import source_terms
from study_protocol.inference.briefing import MAX_COEFFICIENT, MAX_RATE, CovariateCode, Encoding
from tests.helpers import SMOOTH, models, rows_of, trial
from tests.neighbouring_files import neighbouring_files
from veilsurv import fit

PRIVATE = {"epsilon": 3, "delta": 1e-5}


@pytest.fixture(scope="module")
def setting():
    keys = {"missing": "impute", "basis": "quadratic"}
    target, source = models(trial((300, 120)), **keys, **PRIVATE)
    return source, summarise_target(target)[1]


def extreme_neighbours(cohort):
    """The cohort with its first row replaced by each extreme row, or dropped."""
    yield cohort.take(np.arange(1, len(cohort)))
    outcomes = [(0, True), (0, False), (20, True), (60, True), (59, False), (1e9, False)]
    for arm in (0, 1):
        for time, event in outcomes:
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


def largest_move(cohorts, study, briefing):
    totals = np.array([arm_sums(cohort, study, briefing).ravel() for cohort in cohorts])
    return np.linalg.norm(totals[:, None] - totals[None], axis=2).max()


def test_replacing_one_row_moves_the_sums_by_just_their_sensitivity(setting):
    source, briefing = setting
    moved = largest_move(extreme_neighbours(source.cohort), source.study, briefing)
    assert moved == pytest.approx(SENSITIVITY, abs=1e-9)


@st.composite
def shaped_briefings(draw, honest):
    """What a dishonest target could send: the extremes of all that `Briefing.check` lets in."""

    def among(*values, shape=()):
        cells = [draw(st.sampled_from(values)) for _ in range(int(np.prod(shape)))]
        return np.reshape(cells, shape) if shape else cells[0]

    codes = [
        CovariateCode(
            name=name,
            levels=among(None, ("f", "m"), ("60", "none", "20")),
            centre=among(0, 60, -9e109),
            scale=among(1e-110, 1, 1e300),
            fill=among(0, 9e109),
            squared=among(False, True),
            flag_missing=among(False, True),
        )
        for name in ("age", "sex")
    ]
    encoding = Encoding(codes=codes)
    spread = among(1e-4, 1, 100, shape=(len(encoding.columns),))
    arms = [
        {
            "coefficients": among(0, 1, -MAX_COEFFICIENT, shape=spread.shape) / spread,
            "rates": among(0, 1, MAX_RATE, shape=arm.rates.shape),
        }
        for (arm,) in honest.model
    ]
    changes = {
        "encoding": encoding,
        "basis_mean": among(0, -10, 100, shape=spread.shape),
        "basis_spread": spread,
        "model": [(a.model_copy(update=b),) for (a,), b in zip(honest.model, arms, strict=True)],
        "sizes": among(1e-3, 100, 5e6, shape=(2,)),
        "reference": honest.reference * among(1, 1e19),
        "channel_variance": np.full_like(honest.channel_variance, among(2e-30, 1e-3, 9e19)),
    }
    if given := honest.private:
        changes["private"] = given.model_copy(
            update={
                "censoring": among(0.1, 1, shape=given.censoring.shape),
                "variance": among(1e-30, 1, shape=(2,)),
                "slope": given.slope * among(0, 1, 1e19),
            }
        )
    return honest.model_copy(update=changes)


@settings(max_examples=150)
@given(data=st.data())
def test_neighbouring_files_give_sums_within_the_sensitivity(setting, tmp_path_factory, data):
    pair = data.draw(neighbouring_files(tmp_path_factory.getbasetemp()))
    briefing = data.draw(st.just(setting[1]) | shaped_briefings(setting[1]))
    assert largest_move(pair.cohorts(), pair.study, briefing) <= SENSITIVITY + 1e-9


@pytest.mark.slow
@settings(max_examples=60)
@given(data=st.data())
@pytest.mark.parametrize("private", [True, False], ids=["private", "plain"])
def test_no_briefing_and_no_row_makes_a_source_refuse(setting, private, data):
    source, honest = setting
    study = source.study if private else source.study.replace(epsilon=None, delta=None)
    briefing = data.draw(
        shaped_briefings(honest if private else honest.model_copy(update={"private": None}))
    )
    briefing.check(study)
    cohorts = [*extreme_neighbours(source.cohort), source.cohort.take(np.arange(0))]
    site = SiteModels(data.draw(st.sampled_from(cohorts)), study)
    terms = source_terms(study, compare(site, briefing))
    assert np.abs(terms).max() < ring.MAX_VALUE
    assert review(site, briefing, is_target=False).model_dump(mode="json")


@pytest.mark.parametrize(("epsilon", "delta"), [(0.5, 1e-6), (3, 1e-5), (10, 1e-3)])
def test_the_noise_meets_the_exact_gaussian_bound(epsilon, delta):
    """Balle and Wang (2018), theorem 8, independently of OpenDP's accounting."""
    mu = SENSITIVITY / noise.noise_scale(epsilon, delta)
    exact = norm.cdf(mu / 2 - epsilon / mu) - np.exp(epsilon) * norm.cdf(-mu / 2 - epsilon / mu)
    assert delta / 20 < exact <= delta


def test_the_noise_has_its_stated_size():
    assert kstest(noise.add_noise(np.zeros(3000), 4.0) / 4, "norm").pvalue > 1e-9


def test_a_release_depends_on_the_rows_only_through_one_draw_of_noisy_sums(setting, monkeypatch):
    source, briefing = setting
    scales = []

    def replay(total, scale):
        scales.append(scale)
        return np.array([[3.0, -2.0], [40.0, 50.0]])

    monkeypatch.setattr(noise, "add_noise", replay)
    first = compare(source, briefing)
    assert first.precision.all()
    for rows in (np.arange(3), np.flatnonzero(source.cohort.arm == 1), np.arange(0)):
        other = compare(SiteModels(source.cohort.take(rows), source.study), briefing)
        assert other.model_dump() == first.model_dump()
    assert scales == [noise.noise_scale(**PRIVATE)] * 4


@pytest.mark.parametrize("version", [1, 2])
def test_the_noise_does_not_come_from_the_studys_seed(version):
    frame = trial((200, 1500))
    keys = models(frame, **PRIVATE, format_version=version)[0].study.settings()
    one, other = (fit(frame, **keys | {"tolerance": 1e6, "estimands": SMOOTH}) for _ in range(2))
    assert rows_of(one, "target", "rmst_control").equals(rows_of(other, "target", "rmst_control"))
    assert not rows_of(one, "fed", "rmst_control").equals(rows_of(other, "fed", "rmst_control"))


@pytest.mark.slow
def test_the_stated_variance_covers_sampling_and_noise_together():
    (target,) = models(trial((2000,)), epsilon=1, delta=1e-5)
    briefing = summarise_target(target)[1]
    sources = (
        SiteModels(models(trial((600,), seed))[0].cohort, target.study) for seed in range(1, 401)
    )
    found = [compare(source, briefing) for source in sources]
    spread = np.var([d.distance for d in found], axis=0)
    stated = np.mean([target.layout.variances(d.covariance) for d in found], axis=0)
    assert 0.75 < np.mean(spread / stated) < 1.25  # five standard errors


def test_failing_diagnostics_do_not_show_from_outside(setting, monkeypatch):
    source, briefing = setting
    monkeypatch.setattr("site_app.review.diagnostics.align", None)
    assert "could not be computed" in review(source, briefing, is_target=False).findings[0]
    with pytest.raises(TypeError):
        review(source, briefing, is_target=True)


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
        assert arm_sums(cohort, source.study, probe)[1].sum() == counted * COUNT_UNIT
    assert "'sex' holds text" in " ".join(review(site, probe, is_target=False).findings)


def test_the_size_limit_counts_the_files_rows_and_not_those_kept(setting, monkeypatch):
    source, briefing = setting
    cells = source.cohort.file_rows * len(briefing.encoding.columns)
    monkeypatch.setattr("site_app.models.encoding.MAX_DESIGN_CELLS", cells - 1)
    for cohort in (source.cohort, source.cohort.take(np.arange(1, len(source.cohort)))):
        with pytest.raises(DataError, match=f"for {source.cohort.file_rows} rows"):
            compare(SiteModels(cohort, source.study), briefing)


def test_policy_refusals_under_privacy_look_only_at_the_number_of_rows(setting):
    source, _ = setting
    no_events = replace(source.cohort, event=source.cohort.event & False).take(np.arange(10))
    assert not list(Policy().data_breaches(source.study, no_events, is_target=False))
    codes = {b.code for b in Policy().data_breaches(source.study, no_events, is_target=True)}
    assert {"min_rows", "min_events"} <= codes
