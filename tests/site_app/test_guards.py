"""What keeps a target's briefing from singling out a source's participant."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from experiments.privacy import flattening, probe
from site_app.estimation import source as sources
from site_app.estimation.site_models import SiteModels
from site_app.estimation.source import align, compare, counterpart
from site_app.estimation.target import summarise_target
from site_app.models.density_ratio import CAP, CROWD, STANDS_OUT, fit_density_ratio
from site_app.reading import read_federation
from site_app.review.findings import review
from study_protocol.inference.borrowing import source_terms
from study_protocol.inference.briefing import CovariateCode
from study_protocol.plan.study import Study
from tests.helpers import KEYS, ROOT, assert_same, models, outside_data, trial
from veilsurv import fit
from veilsurv.demo import load, synthetic_amp

FRAME = trial((200, 600))


def sites(frame=FRAME, **keys):
    target, source = models(frame, basis="quadratic", **keys)
    return source, summarise_target(target)[1]


def adds_nothing(source, briefing, **floor):
    return not source_terms(source.study, compare(source, briefing, **floor)).any()


@pytest.mark.parametrize("apart", [1, 3, 12, 40, 300])
def test_no_weight_passes_the_cap_or_stands_out_alone(apart):
    offset, arm = np.where(np.arange(600) < apart, 0, 5.0)[:, None], np.arange(600) % 2
    offset += np.random.default_rng(0).random((600, 1)) / 10
    weights = fit_density_ratio(offset, np.ones(600, dtype=bool), arm).weights
    assert weights.mean() == pytest.approx(1)
    assert weights.max() <= CAP
    for own in (weights[arm == 0], weights[arm == 1]):
        assert (own == own.max()).sum() >= CROWD or own.max() <= STANDS_OUT * np.median(own) * 1.01


def test_a_scale_that_fits_one_age_alone_gives_zero_weight_and_a_local_note():
    source, honest = sites()
    briefing = probe.crafted(
        honest, ([CovariateCode(name="age", centre=60, scale=1e-3, squared=True)], [0, 0])
    )
    briefing.check(source.study)
    assert not adds_nothing(source, honest)
    assert adds_nothing(source, briefing)
    assert "zero weight, because most" in " ".join(
        review(source, briefing, is_target=False).findings
    )


def test_a_category_of_one_gets_no_weight():
    frame = FRAME.assign(age=FRAME.age.round().mask(FRAME.index == 300, 60.37))
    source, honest = sites(frame)
    code = CovariateCode(name="age", levels=("59", "60", "60.37"))
    weights = align(source, probe.crafted(honest, ([code], [0.45, 0.1]))).ratio.weights
    age = source.cohort.covariates[0].values
    assert (weights > 0).tolist() == np.isin(age, (59, 60)).tolist()


def test_an_arm_that_the_briefing_leaves_under_the_floor_silences_every_sum():
    source, honest = sites(FRAME.assign(age=FRAME.age.round()), interval="guaranteed")
    briefing = probe.crafted(honest, ([CovariateCode(name="age", levels=("66",))], []))
    size = min(source.effective_sizes(align(source, briefing).ratio.weights))
    assert 5 < size < 10
    assert adds_nothing(source, briefing)
    assert not adds_nothing(source, briefing, floor=size - 0.1)


def with_events(rows):
    """Sites whose source has events in these rows alone, and a briefing that favours the old."""
    frame = FRAME.assign(time=FRAME.time.where(FRAME.site == "A", 90))
    frame.loc[rows, ["time", "event"]] = 30, 1
    source, honest = sites(frame)
    return source, probe.crafted(honest, ([CovariateCode(name="age", centre=60, scale=10)], [1.3]))


def by_age(count):
    """The source's `count` oldest rows in each arm, and its `count` youngest."""
    arms = FRAME[FRAME.site == "B"].sort_values("age").groupby("arm")
    return arms.tail(count).index, arms.head(count).index


def test_flattening_is_the_same_whoever_had_the_events():
    found = []
    for rows in by_age(6):
        source, briefing = with_events(rows)
        assert compare(source, briefing).precision.all()
        order = np.argsort(source.cohort.covariates[0].values)
        found.append(align(source, briefing).ratio.weights[order])
    np.testing.assert_allclose(*found, rtol=1e-6)


@pytest.mark.parametrize(("events", "cover"), [(6, 2), (30, 8), (45, 8)])
def test_weights_are_flattened_just_until_the_events_would_cover_the_heaviest_row(events, cover):
    source, briefing = with_events(by_age(events)[1])
    alignment, arm = align(source, briefing), source.cohort.arm
    weights = alignment.ratio.weights
    covers = [
        events * np.mean((own / own.max()) ** 2) for own in (weights[arm == a] for a in (0, 1))
    ]
    assert min(covers) == pytest.approx(cover)
    assert weights.mean() == pytest.approx(1)
    free = weights < weights.max()
    assert alignment.ratio.flattened == (~free).sum()
    assert np.ptp(weights[free] / alignment.fitted.weights[free]) < 1e-9


def test_many_events_leave_the_weights_as_they_were_fitted():
    source, briefing = sites()
    alignment = align(source, briefing)
    assert alignment.ratio is alignment.fitted
    assert "flattened" not in " ".join(review(source, briefing, is_target=False).findings)


@pytest.mark.parametrize("floor", [200, 250])
def test_weights_are_flattened_up_to_the_policys_floor(floor):
    source, briefing = with_events(by_age(100)[0])
    assert compare(source, briefing, floor).precision.all()
    weights = align(source, briefing, floor).ratio.weights
    assert min(source.effective_sizes(weights)) == pytest.approx(floor)


def test_a_window_that_gives_most_rows_next_to_no_weight_silences_the_source():
    source, honest = with_events(by_age(10)[0])
    window = CovariateCode(name="age", centre=60, scale=3, squared=True)
    briefing = probe.crafted(honest, ([window], [0, 0]))
    assert "too unlike" in counterpart(source, briefing, 10).withheld
    assert adds_nothing(source, briefing)


def test_a_source_that_lacks_an_arm_keeps_the_other_once_flattened():
    frame = FRAME[(FRAME.site == "A") | (FRAME.arm == 0)]
    frame = frame.assign(event=frame.event * ((frame.site == "A") | (frame.index % 20 == 0)))
    source, honest = sites(frame.assign(age=frame.age - 12 * (frame.site == "B")))
    assert align(source, honest).ratio.flattened
    assert counterpart(source, honest, 10).support.all(axis=1).tolist() == [True, False]


def withheld(frame, study):
    """Whether each source is withheld, with each site as the target in turn."""
    every = [SiteModels(cohort, study) for cohort in read_federation(frame, study)]
    return [
        bool(counterpart(source, briefing, 10).withheld)
        for target in every
        if target.has_every_arm
        for briefing in [summarise_target(target)[1]]
        for source in every
        if source is not target
    ]


@pytest.mark.slow
def test_the_demos_honest_sources_are_seldom_withheld():
    study = load("amp").study.replace(subject=False)
    assert np.mean([withheld(synthetic_amp(seed), study) for seed in range(5)]) <= 0.05


@pytest.mark.slow
def test_the_stroke_trials_countries_are_seldom_withheld():
    frame = pd.read_csv(outside_data("data/ist.csv"))
    keys = tomllib.loads((ROOT / "examples/ist.toml").read_text("utf-8"))
    assert np.mean(withheld(frame, Study(**keys | {"site": "COUNTRY", "target": "UK"}))) <= 0.05


def test_the_demo_says_that_weights_were_flattened_and_accuses_nobody():
    demo = load("amp")
    said = " ".join(fit(demo.frame, demo.study).findings)
    assert "weights were flattened" in said
    assert "zero weight" not in said
    assert "probe" not in said


@pytest.mark.parametrize("events", [0, 1])
def test_selecting_a_centre_with_few_events_silences_the_source(events):
    frame = FRAME.assign(sex=np.where(FRAME.index % 15 == 0, "M", "F"))
    centre = frame.index[(frame.site == "B") & (frame.sex == "M")]
    frame.loc[centre, ["time", "event"]] = 90, 0
    frame.loc[centre[:events], ["time", "event"]] = 30, 1
    source, honest = sites(frame)
    briefing = probe.crafted(honest, ([CovariateCode(name="sex", levels=("m",))], []))
    assert "too few events" in counterpart(source, briefing, 10).withheld


def test_a_source_with_one_event_keeps_its_weight():
    """Leaving out sources for having few events would bias every rare-event study."""
    frame = FRAME.assign(event=FRAME.event * (FRAME.site == "A"))
    frame.loc[300, ["time", "event"]] = 30, 1
    assert compare(*sites(frame)).precision.all()


@pytest.mark.parametrize("error", [np.linalg.LinAlgError, FloatingPointError, MemoryError])
def test_a_numerical_failure_gives_zero_weight_and_no_refusal(monkeypatch, error):
    def failing(*arguments):
        raise error

    source, briefing = sites()
    monkeypatch.setattr(sources, "fit_density_ratio", failing)
    assert adds_nothing(source, briefing)


def test_fit_applies_the_default_floor():
    frame = trial((150, 200, 250))
    few = frame.index[(frame.site == "B") & (frame.arm == 1)][9:]
    assert_same(fit(frame.drop(few), **KEYS), fit(frame, **KEYS, sources="C"), 1e-12)


def test_the_probe_that_reads_an_outcome_without_the_guards_fails_with_them():
    found = [probe.replicate("a narrow window on age", np.random.default_rng(i)) for i in range(8)]
    without, guarded, _ = np.mean(found, axis=0)
    assert without >= 0.5
    assert guarded <= 0.25  # a guess is right once in 40


def test_the_cost_experiment_compares_the_same_rows_with_and_without_flattening():
    federation = flattening.SCENARIOS["both"]
    results = np.array([flattening.replicate(federation, np.random.default_rng(i)) for i in (0, 1)])
    table = pd.DataFrame(flattening.summarise(results, np.zeros(15))).set_index("weights")
    moved = table[["flattened", "added_bias"]]
    assert not moved.loc["as fitted"].any(axis=None)
    assert moved.loc["flattened"].all(axis=None)
