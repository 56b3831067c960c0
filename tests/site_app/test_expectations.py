"""A site's rows against the study's ranges and expected risk: real slips, and false alarms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

from site_app.cohort import Cohort
from site_app.reading import read_site
from site_app.review.expectations import compare
from site_app.review.risk import risk_by
from study_protocol.plan.study import Study
from tests.helpers import outside_data, study, trial

ROWS = trial(rows=(200,)).drop(columns="site")  # the risk by day 60 is about 48%
AGE = {"variables": {"age": {"unit": "years", "range": [18, 100]}}}


def found(frame, **keys):
    settings = study(**keys)
    return compare(read_site(frame, settings, "B"), settings)


def kinds(frame, **keys):
    return [mismatch.kind for mismatch in found(frame, **keys).mismatches]


def cohort(time, status):
    return Cohort("B", time, status == 1, np.zeros(len(time), int), competing=status == 2)


@pytest.mark.parametrize(("events", "rows"), [(0, 12), (3, 12), (12, 12), (400, 3000)])
def test_without_censoring_the_limits_are_clopper_and_pearsons(events, rows):
    time = np.append(np.arange(events) % 7 + 1.0, np.full(rows - events, 10))
    risk = risk_by(cohort(time, (time < 10) * 1), 10, 0.0005)
    exact = binomtest(events, rows).proportion_ci(0.999)
    assert (risk.estimate, risk.lower, risk.upper) == pytest.approx((events / rows, *exact))


def test_with_censoring_and_competing_events_each_limit_keeps_its_level():
    rng, truth = np.random.default_rng(0), 2 / 3 * (1 - np.exp(-0.9))
    misses = np.zeros(2)
    for _ in range(600):
        times = rng.exponential([[1.0], [1 / 0.6], [1 / 0.3]], (3, 25))
        risk = risk_by(cohort(times.min(0), times.argmin(0)), 1, 0.05)
        misses += [risk.lower > truth, risk.upper < truth]
    assert (misses <= 0.05 * 600).all()
    free, incidence = 1.0, 0.0  # Aalen and Johansen's estimate of the last sample, row by row
    for before, (time, status) in enumerate(
        sorted(zip(times.min(0), times.argmin(0), strict=True))
    ):
        step = free / (25 - before) * (time <= 1)
        free, incidence = free - step * (status > 0), incidence + step * (status == 1)
    assert risk.estimate == pytest.approx(incidence)


def test_a_few_outliers_are_a_note_and_many_a_mismatch():
    few = found(ROWS.assign(age=ROWS.age.mask(ROWS.index < 6, 130)), **AGE)
    assert not few.mismatches
    assert "outside 18 to 100 years in 6 of 200 rows" in few.notes[0]
    assert kinds(ROWS.assign(age=ROWS.age.mask(ROWS.index < 40, 999)), **AGE) == ["range"]
    assert kinds(ROWS.assign(age=np.where(ROWS.age > 60, "old", "young")), **AGE) == ["range"]


def test_a_column_that_only_selects_is_checked_too():
    keys = {"variables": {"kg": {"range": [30, 200]}}}
    grams, children = ROWS.assign(kg=70_000), ROWS.assign(kg=np.resize([12, 70, 80], 200))
    assert kinds(grams, **keys, where={"kg": {"from": 30}}) == ["range"]
    assert kinds(grams, **keys, subgroups={"kg": [75]}) == ["range"]
    assert kinds(grams.assign(kg=ROWS.age * 1000), **keys, score={"kg": 0.01}) == ["range"]
    assert not kinds(children, **keys, where={"kg": {"from": 30}})


def test_chance_does_not_stop_a_small_site():
    healthy = ROWS.assign(event=0, time=90)
    assert not kinds(healthy[:30], expected_risk=[0.1, 0.4])
    assert kinds(healthy, expected_risk=[0.1, 0.4]) == ["risk"]


@pytest.mark.parametrize(
    ("time", "horizon", "unit"),
    [
        (np.ceil(ROWS.time / 7), 60, "weeks"),
        ((ROWS.time / 7).round(2), 10, "weeks"),  # which reaches the horizon, in sevenths
        ((ROWS.time / 30.4375).round(1), 60, "months"),
    ],
)
def test_another_unit_of_time_is_found_and_named(time, horizon, unit):
    keys = AGE | {"time_unit": "days", "horizon": horizon, "times": [horizon]}
    (mismatch,) = found(ROWS.assign(time=time), **keys).mismatches
    assert f'time_unit = "{unit}"' in mismatch.advice
    assert not kinds(ROWS, **keys)


def test_days_for_months_give_too_low_a_risk():
    keys = {"time_unit": "months", "horizon": 2, "times": [2], "expected_risk": [0.3, 0.6]}
    (mismatch,) = found(ROWS, **keys).mismatches
    assert 'time_unit = "days"' in mismatch.advice


def test_a_study_without_a_dictionary_stops_nobody():
    weeks = found(ROWS.assign(time=np.ceil(ROWS.time / 7)))
    assert not weeks.mismatches
    assert "half the horizon" in weeks.notes[0]


@pytest.mark.parametrize("last_visit", [60, 61])
def test_swapped_codes_are_found_where_follow_up_closes_even_at_a_risk_near_a_half(last_visit):
    right = ROWS.assign(event=ROWS.event * (ROWS.time < 60), time=ROWS.time.clip(upper=last_visit))
    keys = {"expected_risk": [0.1, 0.6]}
    (mismatch,) = found(right.assign(event=1 - right.event), **keys).mismatches
    assert "wrong way round" in mismatch.advice
    assert not kinds(right, **keys)


@pytest.mark.parametrize("rows", [30, 100, 400])
def test_follow_up_until_everybody_has_the_event_or_drops_out_is_no_swap(rows):
    rng, settings = np.random.default_rng(0), study(expected_risk=[0.1, 0.5])
    samples = (rng.exponential([[700], [130]], (2, rows)) for _ in range(200))
    assert (
        sum(bool(compare(cohort(t.min(0), t.argmin(0)), settings).mismatches) for t in samples) <= 1
    )


def test_the_expected_risk_is_not_handed_on_to_another_endpoint():
    frame, other = ROWS.assign(stroke=0), {"name": "Stroke", "event": "stroke"}
    assert not kinds(frame, expected_risk=[0.3, 0.6], analyses=[other])
    (mismatch,) = found(frame, analyses=[other | {"expected_risk": [0.3, 0.6]}]).mismatches
    assert mismatch.finding.startswith("In the analysis 'Stroke': The risk")


def test_a_code_covers_only_the_figures_that_were_shown():
    (months,), (again,), (days,) = (
        found(frame, **AGE).mismatches
        for frame in (ROWS.assign(age=ROWS.age * factor) for factor in (12, 12, 365))
    )
    assert months.finding == days.finding
    assert again.code == months.code != days.code
    assert replace(months, site="C").code != months.code


def test_the_stroke_trials_countries_give_the_documented_figures():
    settings = Study(
        **{"target": "none", "time": "TD", "event": "DIED", "treatment": "RXASP", "treated": "Y"},
        **{"covariates": ["AGE", "RSBP"], "horizon": 180, "time_unit": "days", "missing": "drop"},
        variables={"AGE": {"range": [18, 100]}, "RSBP": {"range": [60, 260]}},
        expected_risk=[0.1, 0.4],
    )
    stopped = []
    for _, rows in pd.read_csv(outside_data("data/ist.csv")).groupby("COUNTRY"):
        slips = {}, {"RSBP": rows.RSBP / 7.5}, {"TD": np.ceil(rows.TD / 7)}, {"DIED": 1 - rows.DIED}
        cohorts = (read_site(rows.assign(**slip), settings, "site") for slip in slips)
        stopped.append([bool(compare(own, settings).mismatches) for own in cohorts])
    assert (len(stopped), *np.sum(stopped, axis=0)) == (36, 0, 35, 34, 33)
