"""Under tolerance = "cv" the target's summary shows each fold, so `min_events` holds for each."""

from dataclasses import replace

import numpy as np
import pytest

from site_app.cohort import Cohort
from site_app.custody.policy import Policy
from site_app.estimation.site_models import SiteModels
from site_app.estimation.target import summarise_target
from tests.helpers import study

KEYS = {"covariates": [], "times": [60], "propensity": 0.5, "tolerance": "cv"}


def cohort(events, seed):
    """Two arms of 100 who are all followed to the horizon, with so many events in each."""
    event = np.tile(np.arange(100) < events, 2)
    time = np.where(event, np.random.default_rng(seed).integers(1, 61, 200), 90.0)
    return Cohort("A", time, event, np.repeat([0, 1], 100)).canonical()


def events_by_fold(rows, asked):
    """Work out each fold's events in each arm from the summary, as anyone who gets it can.

    `miss` is the survival of the other 80 rows less that of the fold's 20.
    """
    miss = summarise_target(SiteModels(rows, asked))[0].miss[1:, :, 0]
    return np.bincount(rows.arm, rows.event) / 5 + 16 * miss


def refusals(rows, asked, least, is_target=True):
    found = Policy(min_events=least).data_breaches(asked, rows, is_target=is_target)
    return [(breach.code, str(breach)) for breach in found]


@pytest.mark.parametrize(("events", "seed"), [(12, 0), (20, 1), (40, 2), (60, 3)])
def test_min_events_holds_for_the_fewest_events_that_the_summary_shows_in_a_fold(events, seed):
    rows, asked = cohort(events, seed), study(**KEYS, seed=seed)
    shown = events_by_fold(rows, asked).round()
    fewest = int(shown[shown > 0].min())
    assert refusals(rows, asked, fewest) == []
    ((code, words),) = refusals(rows, asked, fewest + 1)
    assert (code, f"arm: {fewest}" in words, "a fifth of the" in words) == (
        "min_events",
        True,
        True,
    )


def test_folds_count_only_at_the_target_of_a_study_that_has_them():
    rows = cohort(12, 0)
    assert refusals(rows, study(**KEYS), 5)
    assert not refusals(rows, study(**KEYS | {"tolerance": 5}), 5)
    assert not refusals(rows, study(**KEYS, methods=["overall"]), 5, is_target=False)


def test_a_folds_competing_events_count_too_and_a_fold_without_any_shows_no_day():
    rows, asked = cohort(60, 3), study(**KEYS, event_values=[1], competing_values=[2])
    folds = SiteModels(replace(rows, competing=rows.event & False), asked).validation_folds
    free = np.flatnonzero(~rows.event & (rows.arm == 0))
    same, other = free[folds[free] == 0], free[folds[free] == 1]
    for chosen, refused in ((same[:5], False), ([*same[:4], other[0]], True)):
        competing = np.isin(np.arange(200), chosen)
        changed = replace(rows, competing=competing, time=np.where(competing, 60.0, rows.time))
        found = refusals(changed, asked, 5)
        assert ["competing events in a fifth" in words for _, words in found] == [True] * refused
