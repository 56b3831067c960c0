"""Which statistics and risks a steward is told of, for each kind of study."""

import numpy as np
import pytest

from site_app.cohort import Cohort
from site_app.custody.disclosure import Disclosure
from tests.helpers import study

PRIVATE = {"epsilon": 1, "delta": 1e-6}
EXACT = {"summed_event_days", "no_noise"}
MEDIAN, HAZARD = {"estimands": ["median_difference"]}, {"estimands": ["hazard_ratio"]}
OVERALL = {"methods": ["overall"]}


def cohort(events=(9, 9), competing=(0, 0), coding=""):
    """Two arms of 20, with these events at the horizon. All the others have theirs after it."""
    arm, place = np.repeat([0, 1], 20), np.tile(np.arange(20), 2)
    event = place < np.take(events, arm)
    other = ~event & (place < np.add(events, competing)[arm])
    time = np.where(event | other, 60.0, 61.0)
    return Cohort("A", time, ~other, arm, competing=other, coding=coding)


@pytest.mark.parametrize(
    ("roster", "least", "sources", "risk"),
    [
        (None, 3, None, "any_sources"),
        (8, 1, 1, "only_source"),
        (2, 3, 2, "two_sources"),
        (8, 3, 3, "few_sources"),
        (8, 4, 4, "few_other_sources"),
        (8, 5, 5, "many_sources"),
    ],
)
def test_a_source_is_told_the_risks_of_the_smallest_run(roster, least, sources, risk):
    found = Disclosure.of_source(study(), roster, least)
    assert (found.study, found.sources, found.roster) == (study(), sources, roster)
    assert set(found.risks) == {risk, *EXACT, *["zero_weights"] * (sources != 1)}
    assert (found.is_target, found.summed, found.names_weights) == (False, (), False)


@pytest.mark.parametrize(
    ("keys", "summed", "risks"),
    [
        (PRIVATE, set(), {"noisy_release"}),
        (HAZARD, set(), EXACT),
        ({"single_arm_sources": True}, set(), {"single_arms", *EXACT}),
        ({"methods": ["ivw"]} | HAZARD, {"estimates", "hazard_ratio", "trend"}, EXACT),
        (OVERALL, {"estimates", "counts", "directions"}, {"overall_subset", *EXACT}),
    ],
)
def test_a_source_is_told_what_else_a_study_puts_into_the_sum(keys, summed, risks):
    found = Disclosure.of_source(study(**keys), 5, 5)
    assert (set(found.summed), set(found.risks)) == (
        summed,
        {"many_sources", "zero_weights", *risks},
    )


def test_overall_sums_can_hold_fewer_sources_than_a_run_unless_it_has_one():
    for sources in (1, 2):
        found = Disclosure.of_source(study(**OVERALL), sources, sources)
        assert ("overall_subset" in found.risks) == (sources == 2)


def test_a_source_is_told_if_its_weights_are_named():
    assert Disclosure.of_source(study(publish_weights=True), 5, 5).names_weights


@pytest.mark.parametrize(
    ("keys", "coding", "readable", "briefed"),
    [
        ({}, "", set(), set()),
        (MEDIAN, "", {"medians", "median_gaps"}, set()),
        (HAZARD, "..days", {"hazard_ratio", "trend"}, {"unit"}),
        (HAZARD | OVERALL, "", {"hazard_ratio", "trend", "cox_scores"}, set()),
        (PRIVATE, "", set(), {"censoring"}),
    ],
)
def test_the_target_is_told_what_all_read_and_what_sources_read(keys, coding, readable, briefed):
    found = Disclosure.of_target(asked := study(covariates=[], **keys), cohort(coding=coding))
    assert set(found.readable) == {"curves", "counts", "follow_up", "critical_values", *readable}
    assert (
        set(found.briefed) == {"covariates", "moments", "model", "model_error", "codes"} | briefed
    )
    assert (found.study, found.is_target, found.encoding.codes) == (asked, True, ())
    assert found.unit == coding.lstrip(".")


@pytest.mark.parametrize(
    ("events", "competing", "keys", "risks"),
    [
        ((6, 6), (0, 6), {}, set()),
        ((9, 5), (0, 0), {}, {"few_events"}),
        ((9, 9), (1, 0), {}, {"few_events"}),
        ((9, 0), (0, 0), {}, {"no_events"}),
        ((9, 9), (0, 0), {"tolerance": "cv"}, {"fold_event_days"}),
    ],
)
def test_the_target_is_told_of_few_events_up_to_the_horizon(events, competing, keys, risks):
    found = Disclosure.of_target(study(covariates=[], **keys), cohort(events, competing))
    assert set(found.risks) == {"event_days", "target_not_private", *risks}
