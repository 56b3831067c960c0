"""What keeps a target's briefing from singling out a source's participant."""

import numpy as np
import pytest

from experiments.privacy import probe
from site_app.estimation import source as sources
from site_app.estimation.source import align, compare, counterpart
from site_app.estimation.target import summarise_target
from site_app.models.density_ratio import CAP, CROWD, STANDS_OUT, fit_density_ratio
from site_app.review.findings import review
from study_protocol.inference.briefing import CovariateCode
from study_protocol.inference.terms import source_terms
from tests.helpers import KEYS, assert_same, models, trial
from veilsurv import fit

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


def test_weights_that_let_one_event_dominate_silence_the_source():
    frame = FRAME.assign(sex=np.where(FRAME.index % 20 == 0, "M", "F"))
    group = (frame.site == "B") & (frame.sex == "M")
    frame.loc[group, ["time", "event"]] = 90, 0
    source, honest = sites(frame)
    shape = [CovariateCode(name="sex", levels=("f", "m"))], [0.7]
    assert counterpart(source, probe.crafted(honest, shape), 10).withheld == ""
    frame.loc[frame.index[group][0], ["time", "event"]] = 30, 1
    source, honest = sites(frame)
    assert "dominate" in counterpart(source, probe.crafted(honest, shape), 10).withheld
    assert adds_nothing(source, probe.crafted(honest, shape))


@pytest.mark.parametrize("events", [0, 1])
def test_selecting_a_centre_with_few_events_silences_the_source(events):
    frame = FRAME.assign(sex=np.where(FRAME.index % 15 == 0, "M", "F"))
    centre = frame.index[(frame.site == "B") & (frame.sex == "M")]
    frame.loc[centre, ["time", "event"]] = 90, 0
    frame.loc[centre[:events], ["time", "event"]] = 30, 1
    source, honest = sites(frame)
    briefing = probe.crafted(honest, ([CovariateCode(name="sex", levels=("m",))], []))
    assert "dominate" in counterpart(source, briefing, 10).withheld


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
