"""The generator of observed trials, its truths, and the coverage experiment's arithmetic."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from experiments import coverage, shapes, verdicts
from experiments.shapes import DAYS_IN, SHAPES, Region, Shape
from experiments.truths import TRUTHS, largest_bias, truth
from experiments.verdicts import RIGHT, WITHHELD, WRONG, Claim, holds
from study_protocol.plan.catalogue import CATALOGUE
from study_protocol.plan.study import METHODS

ROWS = 240_000


def test_every_estimand_has_a_truth_and_every_method_its_assumptions():
    assert set(TRUTHS) == set(CATALOGUE)
    assert set(verdicts.ASSUMPTIONS) == {*METHODS, "bounded"}


def large(shape, **options):
    """About `ROWS` rows of the regions that have every arm, with their times in days."""
    scale = ROWS // sum(region.rows for region in shape.regions)
    grown = shapes.resized(shape, *(region.rows * scale for region in shape.regions))
    frame = shapes.draw(grown, np.random.default_rng(0), **options)
    frame = frame[frame.site.isin([r.name for r in shape.regions if not r.control_only])]
    return frame.assign(time=(frame.time * DAYS_IN[shape.unit]).round(6))


@pytest.mark.parametrize("name", SHAPES)
def test_the_truths_are_the_means_of_a_large_trial_without_censoring(name):
    shape, unit = SHAPES[name], DAYS_IN[SHAPES[name].unit]
    frame, arm = large(shape, censored=False), len(shape.arms) - 1
    for overall, rows in ((False, frame[frame.site == "A"]), (True, frame)):
        control, treated = (rows[rows.arm == shape.arms[a]] for a in (0, arm))

        def true(estimand, day=shape.horizon, overall=overall):
            return truth(shape, estimand, arm, day, overall=overall)

        def lost(rows):
            return (rows.status == 1) * np.maximum(shape.horizon - rows.time, 0) / unit

        for side, own in (("control", control), ("treated", treated)):
            values = {(f"rmst_{side}",): np.minimum(own.time, shape.horizon) / unit}
            for day in shape.reporting_days:
                values[f"survival_{side}", day] = own.time > day
                values[f"incidence_{side}", day] = (own.time <= day) & (own.status == 1)
            for key, value in values.items():
                assert abs(value.mean() - true(*key)) < 4.5 * value.sem() + 1e-9, key
            median, error = round(true(f"median_{side}") * unit, 6), 4.5 * 0.5 / np.sqrt(len(own))
            assert (own.time < median).mean() - error < 0.5 < (own.time <= median).mean() + error
        error = 4.5 * np.hypot(lost(treated).sem(), lost(control).sem())
        difference = lost(treated).mean() - lost(control).mean()
        assert difference == pytest.approx(true("time_lost_difference"), abs=error)


@pytest.mark.parametrize("name", ["continuous, years, age", "competing events"])
def test_the_truth_for_dropouts_is_the_mean_where_their_later_days_are_drawn_anew(name):
    shape, rng = SHAPES[name], np.random.default_rng(1)
    rows = large(shape).query("site == 'A' and arm == 'low'")
    kind = (rows.age - 35) + 51 * np.searchsorted(shapes.STAGES, rows.stage)
    event, competing = shape.rates(shape.regions[0])[:, 1, kind] * [[3], [1]]
    later = rows.time + shape.days_at(rng.exponential(1 / (event + competing)))
    later = np.ceil(later / shape.gap) * shape.gap if shape.gap else later
    of_interest = rng.random(len(rows)) * (event + competing) < event
    had = np.where(rows.status == 0, of_interest & (later <= 182), rows.status == 1)
    had &= rows.time <= 182
    true, plain = (truth(shape, "incidence_treated", 1, 182, factor=factor) for factor in (3, 1))
    assert had.mean() == pytest.approx(true, abs=0.007)
    assert true - plain > 0.02


def risk_sets(rows, days):
    """The events of interest, and the rows at risk, on each of `days`."""
    times, events = np.sort(rows.time), np.sort(rows.time[rows.status == 1])
    found = np.searchsorted(events, days, "right") - np.searchsorted(events, days)
    return found, len(times) - np.searchsorted(times, days)


@pytest.mark.slow
def test_censoring_says_nothing_of_the_visit_that_finds_the_event():
    """Wide windows are where a shared day of the visit would bias Kaplan-Meier's curve."""
    shape = Shape(gap=91, window=45, regions=(Region("A", 200_000),))
    rng = np.random.default_rng(0)
    frame = pd.concat([shapes.draw(shape, rng).query("arm == 'placebo'") for _ in range(10)])
    events, at_risk = risk_sets(frame, np.arange(365))
    assert (frame.status[frame.time < 364] == 0).mean() > 0.15
    expected = truth(shape, "survival_control", 0, 364)
    assert np.prod(1 - events / at_risk) == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("name", ["ties at the horizon", "competing events", "regions differ"])
def test_the_true_hazard_ratio_is_efrons_in_a_large_trial(name):
    """A strong effect and common events take Efron's limit far from the hazards' own ratio."""
    shape = replace(SHAPES[name], hazard=5, hazard_ratios=(1, 0.3))
    frame, parts = large(shape), []
    for _, rows in frame.groupby(["site", "stage"] if shape.strata else "site"):
        for day in np.unique(rows.time[(rows.status == 1) & (rows.time <= shape.horizon)]):
            (d0, n0), (d1, n1) = (risk_sets(rows[rows.arm == arm], day) for arm in shape.arms)
            gone = np.arange(d0 + d1) / (d0 + d1)
            parts.append((n0 - gone * d0) / (n1 - gone * d1))
    odds = np.concatenate(parts)
    observed = len(frame.query("arm == 'low' and status == 1 and time <= @shape.horizon"))
    ratio = brentq(lambda ratio: observed - (ratio / (ratio + odds)).sum(), 0.01, 1)
    expected = truth(shape, "hazard_ratio", 1, shape.horizon, overall=True)
    assert ratio == pytest.approx(expected, rel=0.02)
    assert expected != pytest.approx(0.3, rel=0.05)


def test_exponential_times_have_their_closed_forms():
    shape, rates = SHAPES["continuous"], np.array([1.3, 0.91]) / 364
    survival = np.exp(-364 * rates)
    rmst, medians = (1 - survival) / rates, np.log(2) / rates
    expected = {
        "survival_difference": survival[1] - survival[0],
        "survival_ratio": survival[1] / survival[0],
        "risk_ratio": (1 - survival[1]) / (1 - survival[0]),
        "incidence_difference": survival[0] - survival[1],
        "incidence_ratio": (1 - survival[1]) / (1 - survival[0]),
        "rmst_difference": rmst[1] - rmst[0],
        "rmst_ratio": rmst[1] / rmst[0],
        "median_difference": medians[1] - medians[0],
        "average_hazard_ratio": 0.7,
        "hazard_ratio": 0.7,
    }
    assert {e: truth(shape, e, 1, 364) for e in expected} == pytest.approx(expected, rel=1e-3)


def test_older_people_are_no_bias_and_another_baseline_is():
    assert largest_bias(SHAPES["windows, age"]) == 0
    shape = Shape(hazard_ratios=(1, 1), regions=(Region("A", 9), Region("B", 9, baseline=2)))
    assert largest_bias(shape) == pytest.approx(0.25, abs=1e-6)  # the most that S - S² can be


def test_one_missing_limit_is_open_and_two_withhold_the_interval():
    assert [holds(1, np.nan, value) for value in (0, 9)] == [WRONG, RIGHT]
    assert holds(np.nan, np.nan, 9) == WITHHELD
    assert [holds(1, 2, value) for value in (0, 1, 2, 3)] == [WRONG, RIGHT, RIGHT, WRONG]


@pytest.mark.slow
def test_a_band_that_misses_at_one_time_is_wrong():
    shape = SHAPES["continuous"]
    frame = shapes.draw(shape, np.random.default_rng(0))
    result = shapes.result(shapes.pipeline(frame, coverage.study(shape)))
    bands = result.bands.assign(lower=-1.0, upper=1.0)
    bands.loc[
        bands.query("method == 'fed' and estimand == 'survival_control'").index[0], "upper"
    ] = 0
    found = verdicts.verdicts(shape, replace(result, bands=bands))
    wrong = [claim for claim in found if claim.kind == "band" and found[claim] == WRONG]
    assert wrong == [Claim("band", "fed", "survival_control", 0, "")]


def test_a_gap_is_a_promised_figure_under_the_floor_beyond_monte_carlo_error():
    shape = SHAPES["regions differ"]
    methods = [claim.method for claim in coverage.claims(shape)]
    low, near, unpromised = (methods.index(method) for method in ("fed", "target", "pool"))
    results = np.full((800, len(methods)), RIGHT)
    results[:50, [low, unpromised]], results[400:, low], results[:72, near] = WRONG, WITHHELD, WRONG
    results[:400, unpromised] = WRONG
    table = coverage.by_claim(shape, results)
    assert list(table.index[table.gap]) == [low]
    assert list(table.loc[low, ["coverage", "withheld"]]) == [0.875, 0.5]
    assert table.coverage_mcse[near] == pytest.approx(np.sqrt(0.91 * 0.09 / 800))
    columns = coverage.by_column(table, results)
    assert list(columns.column[columns.gap]) == ["`fed`"]
    assert columns.set_index("column").lowest["`target`"] == 0.91
