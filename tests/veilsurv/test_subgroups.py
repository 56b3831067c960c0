"""The table of subgroups, and its test of interaction."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, f

from tests.helpers import KEYS, rows_of, trial
from veilsurv import Result, fit
from veilsurv.output import storage
from veilsurv.report import subgroups
from veilsurv.report.interaction import p_interaction

QUICK = KEYS | {"covariates": [], "times": [60], "learners": "km", "propensity": 0.5}
COLUMNS = ["variable", "level", "method", "rows", "events", "estimate", "lower", "upper"]
GRADES = ["=2", "1", "rare"]


def graded():
    frame = trial((300, 200, 200))
    frame["-grade"] = np.resize(GRADES[:2], len(frame))
    frame.loc[:1, "-grade"] = GRADES[2]
    return frame


@pytest.fixture(scope="module")
def result():
    splits = {"-grade": GRADES, "age": [55, 65]}
    return fit(graded(), **QUICK, methods=["overall", "pool"], bias_bound=0.02, subgroups=splits)


def welch(means, variances, freedoms):
    """Welch's analysis of variance, from each mean's unbiased variance."""
    k, weights = len(means), [1 / variance for variance in variances]
    centre = sum(w * m for w, m in zip(weights, means, strict=True)) / sum(weights)
    between = sum(w * (m - centre) ** 2 for w, m in zip(weights, means, strict=True)) / (k - 1)
    h = sum((1 - w / sum(weights)) ** 2 / d for w, d in zip(weights, freedoms, strict=True))
    return f.sf(between / (1 + 2 * (k - 2) * h / (k * k - 1)), k - 1, (k * k - 1) / (3 * h))


def test_the_test_is_rs_oneway_test():
    # oneway.test(y ~ g) for these three samples. A mean has half a contrast's two lost degrees.
    samples = [[1, 2, 4, 7], [3, 5, 6, 9, 12, 14], [2, 2.5, 3, 8, 4]]
    value, variance, rows = np.array([[np.mean(s), np.var(s) / len(s), len(s)] for s in samples]).T
    assert p_interaction(value, variance, rows, np.full(3, 0.5)) == pytest.approx(
        0.151389213, rel=1e-7
    )


def test_in_large_groups_the_test_is_cochrans_and_needs_two_estimates():
    value, variance, rows = np.array([0.1, 0.5, np.nan]), np.array([0.01, 0.03, 1]), np.full(3, 1e8)
    assert p_interaction(value, variance, rows, np.ones(3)) == pytest.approx(chi2.sf(4, 1))
    assert np.isnan(p_interaction(value[1:], variance[1:], rows[1:], np.ones(2)))


def test_levels_are_in_order_with_the_numbers_of_separate_studies(result):
    table, frame = result.subgroups, graded()
    assert list(table) == [*COLUMNS, "p_interaction"]
    assert list(table.level.unique()) == [*GRADES, "below 55", "55 to below 65", "65 and over"]
    old = frame[frame.age >= 65]
    alone = fit(old, **QUICK, methods=["overall", "pool"], bias_bound=0.02)
    for row in table[table.level == "65 and over"].itertuples():
        expected = rows_of(alone, row.method, "survival_difference").iloc[-1]
        np.testing.assert_allclose([row.estimate, row.lower, row.upper], [*expected[COLUMNS[5:]]])
        people = old if row.method == "overall" else old[old.site == "A"]
        counts = [len(people), (people.event & (people.time <= 60)).sum()]
        np.testing.assert_equal(
            [row.rows, row.events], [np.nan] * 2 if row.method == "pool" else counts
        )
    skipped = table[table.level == "rare"]
    assert list(skipped.method) == ["fed", "target", "bounded", "pool", "overall"]
    assert skipped.select_dtypes("number").isna().all(axis=None)


@pytest.mark.parametrize("estimand", ["rmst_difference", "risk_ratio", "hazard_ratio"])
def test_each_arm_and_method_has_its_test_on_the_working_scale(estimand):
    frame = trial((300, 240))
    frame["arm"] = np.where(frame.arm, np.resize(["low", "high"], len(frame)), "none")
    keys = {"control": "none", "arms": ["low", "high"], "propensity": [1 / 4, 1 / 4]}
    keys |= {"estimands": estimand, "methods": "overall", "subgroups": {"age": [55, 65]}}
    found = fit(frame, **QUICK | keys)
    assert list(found.subgroups)[-1] == "arm"
    for method, sites in {"target": ["A"], "overall": ["A", "B"]}.items():
        people = frame[frame.site.isin(sites) & (frame.arm != "low")]
        rows = np.bincount(np.digitize(people.age, [55, 65]))
        own = pd.concat(rows_of(r, method, estimand).tail(1) for r in found.analyses.values())
        value, se = own.estimate, own.se
        if estimand.endswith("ratio"):
            value, se = np.log(value), se / value
        freedoms = rows - 2 * len(sites)
        shown = found.subgroups.query("method == @method and arm == 'high'")
        assert list(shown.rows) == list(rows)
        np.testing.assert_allclose(
            shown.p_interaction, welch(value, se**2 * rows / freedoms, freedoms)
        )


def test_the_other_regions_interaction_does_not_reach_the_rows_that_borrow():
    frame = trial((200, 1500, 1500))
    frame.loc[(frame.site != "A") & (frame.sex == "M"), "arm"] ^= 1
    keys = {"methods": "overall", "bias_bound": 0.0, "subgroups": {"sex": []}}
    p_values = fit(frame, **QUICK | keys).subgroups.groupby("method").p_interaction.first()
    assert p_values.fed == p_values.bounded == p_values.target > 0.05
    assert p_values.overall < 1e-6


def test_a_level_that_lacks_a_region_is_left_out_of_the_overall_test():
    frame = trial()
    frame = frame[(frame.site != "C") | (frame.age < 65) | (frame.arm == 0)]
    found = fit(frame, **QUICK, methods="overall", subgroups={"age": [55, 65]})
    tested = found.subgroups.set_index("method").p_interaction.notna()
    assert (list(tested["target"]), list(tested["overall"])) == ([True] * 3, [True, True, False])
    test = subgroups.interaction(found, subgroups.variables(found)[0], "overall", 1)
    assert "region is missing" in test.left_out["65 and over"]


@pytest.mark.parametrize("estimand", ["median_difference", "rmst_treated"])
def test_a_median_or_one_arms_value_has_estimates_but_no_test(estimand):
    keys = {"horizon": 89, "times": [89], "estimands": estimand, "subgroups": {"age": [65]}}
    table = fit(trial((400, 100)), **QUICK | keys).subgroups
    assert table.estimate.notna().any()
    assert table.p_interaction.isna().all()


def test_names_stay_text_in_the_file_and_on_loading(result, tmp_path):
    content = result.data_files()["subgroups.csv"]
    first = next(csv.DictReader(io.StringIO(content.decode())))
    assert (first["variable"], first["level"]) == ("'-grade", "'=2")
    pd.testing.assert_frame_equal(storage.from_csv(content), result.subgroups)
    storage.write_folder(tmp_path / "out", result.data_files())
    pd.testing.assert_frame_equal(Result.load(tmp_path / "out").subgroups, result.subgroups)


def test_a_study_without_subgroups_has_an_empty_table_and_no_file(result):
    plain = result.analyses["age below 55"]
    assert (list(plain.subgroups), len(plain.subgroups)) == ([*COLUMNS, "p_interaction"], 0)
    assert "subgroups.csv" not in plain.data_files()
