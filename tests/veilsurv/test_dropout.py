"""The primary result with the treated dropouts at another risk."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from experiments import shapes
from study_protocol.base.errors import DataError, ProtocolError, StudyError
from study_protocol.inference.dropout import Dropouts
from tests.helpers import KEYS, study, trial
from veilsurv import Result, fit
from veilsurv.report.dropout import dropout_paragraph

LIMITS = ["estimate", "lower", "upper"]


def analysed(frame, **keys):
    return shapes.result(shapes.pipeline(frame, study(**{"dropout_hazards": [1, 3]} | keys)))


def with_reasons(frame):
    """Code a censoring as 0 or, for a dropout, 8; and every third event as competing, 2."""
    odd, third = frame.index % 2 == 1, frame.index % 3 == 0
    return frame.assign(event=np.where(frame.event == 1, 1 + third, 8 * odd))


COMPETING = {"event_values": 1, "competing_values": 2}


@pytest.mark.parametrize(
    "keys",
    [
        {"primary_time": 40},
        {"primary_estimand": "risk_ratio"},
        {"primary_estimand": "average_hazard_ratio"},
        {"primary_estimand": "time_lost_difference", **COMPETING},
        {"arms": [1, 2], "control": 0, "multiplicity": "bonferroni"},
    ],
)
def test_a_factor_of_1_is_the_main_result_exactly_and_one_beside_it_nearly(keys):
    frame = with_reasons(trial((300, 60))) if "event_values" in keys else trial((300, 60))
    if "arms" in keys:
        frame["arm"] *= 1 + frame.index % 2
    result = analysed(frame, dropout_hazards=[1, 1 + 1e-7, 3], **keys)
    main = [[getattr(row, name) for name in LIMITS] for row in result.rows.primary()]
    at_1, beside, at_3 = (rows[LIMITS] for _, rows in result.dropout.groupby("hazard_factor"))
    assert_array_equal(at_1, main)
    assert_allclose(beside, main, rtol=1e-6, atol=1e-7)
    assert (result.study.primary.benefit * (at_3.to_numpy() - main)[:, 0] < -0.005).all()


def test_the_keys_change_no_other_result():
    frame = with_reasons(trial((150, 100))).assign(age=60)  # so that many rows are tied
    asked = analysed(frame, dropout_values=8, **COMPETING)
    plain = analysed(frame, dropout_hazards=None, **COMPETING)
    pd.testing.assert_frame_equal(asked.estimates, plain.estimates, check_exact=True)
    assert plain.dropout.empty
    assert "dropout.csv" not in plain.data_files()
    assert "ropout" not in plain.summary()


def slow_curves(rows, weights, factor, dropouts=(8,)):
    """Survival and incidence on days 0 to 60, for each column of `weights` (rows, columns)."""
    time, code = rows.time.to_numpy(), rows.event.to_numpy()
    hazards = []
    for day in range(61):
        first, second = ((time == day) & (code == cause) for cause in (1, 2))
        at_risk = (time >= day) @ weights
        hazards.append((first @ weights / at_risk, second @ weights / (at_risk - first @ weights)))

    def after(start, factor):
        free, had, curves = np.ones(weights.shape[1]), np.zeros(weights.shape[1]), []
        for day, (first, second) in enumerate(hazards):
            if day > start:
                passing = (1 - first) ** factor
                free, had = free * passing * (1 - second), had + free * (1 - passing)
            curves.append([free, had])
        return np.array(curves)

    curves = after(-1, 1)
    for day in range(60):
        share = ((time == day) & np.isin(code, dropouts)) @ weights / weights.sum(axis=0)
        curves += share * (after(day, factor) - after(day, 1))
    return curves.swapaxes(0, 1)


@pytest.mark.parametrize("factor", [0.3, 6])
@pytest.mark.parametrize(
    ("estimand", "read", "joined"),
    [
        ("survival_difference", lambda free, had: free[40], float),
        ("incidence_difference", lambda free, had: had[40], float),
        ("rmst_difference", lambda free, had: free[:60].sum(axis=0), float),
        ("time_lost_difference", lambda free, had: had[:60].sum(axis=0), float),
        (
            "average_hazard_ratio",
            lambda free, had: np.log((1 - free[60]) / free[:60].sum(0)),
            np.log,
        ),
    ],
)
def test_without_covariates_it_is_the_slow_formula_with_the_jackknifes_error(
    estimand, read, joined, factor
):
    """The jackknife is the infinitesimal one, so it holds the error of the curves too."""
    frame = with_reasons(trial((900, 60)))
    frame.loc[(frame.index % 5 < 2), ["time", "event"]] = frame.assign(
        time=frame.time // 3, event=8
    )
    time = {"primary_time": 40} if estimand.startswith(("survival", "incidence")) else {}
    keys = {"covariates": [], "dropout_values": 8, "primary_estimand": estimand, **time}
    (row,) = analysed(frame, dropout_hazards=factor, **keys, **COMPETING).dropout[LIMITS].to_numpy()
    values, variance = [], 0
    for arm, rows in frame[frame.site == "A"].groupby("arm"):
        weights = 1 + 1e-5 * np.eye(len(rows) + 1)[1:]
        value, *moved = read(*slow_curves(rows, weights, factor if arm else 1))
        values.append(value)
        variance += np.square((moved - value) / 1e-5).sum()
    estimate, lower, upper = map(joined, row)
    assert estimate == pytest.approx(values[1] - values[0], rel=1e-8)
    assert (upper - lower) / 2 / 1.96 == pytest.approx(np.sqrt(variance), rel=0.02)


def test_it_finds_the_truth_where_dropouts_later_risk_is_known():
    """The old drop out sooner and die sooner, and a third of the censorings are no dropouts."""
    rng, rows = np.random.default_rng(0), 12_000
    age, arm = rng.normal(size=rows), rng.integers(0, 2, rows)
    rate = np.exp(0.8 * age - 0.5 * arm) / 90
    event, leaves = rng.exponential(1 / rate), rng.exponential(100 * np.exp(-0.8 * age))
    ends = rng.uniform(20, 180, rows)
    code = np.array([1, 8, 0])[np.argmin([event, leaves, ends], axis=0)]
    frame = pd.DataFrame({"time": np.min([event, leaves, ends], axis=0), "event": code})
    frame = frame.assign(arm=arm, age=age, site=np.where(frame.index < 100, "B", "A"))
    event = np.where((code == 8) & (arm == 1), leaves + (event - leaves) / 4, event)
    true = (event[arm == 1] > 60).mean() - (event[arm == 0] > 60).mean()
    keys = {"covariates": "age", "dropout_values": 8, "dropout_hazards": [1, 4], "repeats": 1}
    plain, varied = analysed(frame, **keys).dropout.itertuples()
    assert varied.estimate == pytest.approx(true, abs=0.015)
    assert plain.lower > true + 0.04


@pytest.mark.parametrize(
    ("swapped", "keys", "higher", "words"),
    [
        (False, {}, True, "shows benefit as long as their later hazard is at most"),
        (True, {}, False, "shows harm as long as their later hazard is at least"),
        (True, {"event_is": "good"}, False, "shows benefit as long as their later hazard is at le"),
        (False, {"primary_estimand": "risk_ratio", "margin": 1.05}, True, "shows non-inferiority"),
    ],
)
def test_the_finding_holds_up_to_the_dropout_tipping_point_and_no_further(
    swapped, keys, higher, words
):
    frame = trial((900, 60))
    frame.loc[(frame.index % 2 == 0) & (frame.time > 5), ["time", "event"]] = 5, 0
    frame["arm"] ^= swapped
    result = analysed(frame, **keys)
    point = result.dropout_tipping_point["treated"]
    assert (point > 1) == higher
    assert words in dropout_paragraph(result)
    beyond = point * 1.011 ** (1 if higher else -1)
    table = analysed(frame, dropout_hazards=[point, beyond], **keys).dropout
    excludes = (table.lower > result.study.threshold) | (table.upper < result.study.threshold)
    assert list(excludes) == [higher, not higher]


@pytest.mark.parametrize(
    ("count", "point", "words"),
    [
        (0, math.inf, "No treated participant dropped out before time 60"),
        (4, None, "fewer than min_cell = 5 treated participants dropped out"),
        (5, math.inf, "even if their later hazard is 100 times"),
    ],
)
def test_very_few_dropouts_are_not_described(count, point, words):
    frame = trial((900, 60))
    early = frame.query("site == 'A' and arm == 1 and event == 0 and time < 50")
    frame.loc[early.index[:count], "event"] = 8
    result = analysed(frame, event_values=1, censored_values=[0, 8], dropout_values=8)
    assert result.dropout_tipping_point == {"treated": point}
    assert result.context.dropouts[0].count == (None if count == 4 else count)
    assert list(result.dropout.estimate.isna()) == [False, count == 4]
    assert words in dropout_paragraph(result)


def test_dropouts_after_the_last_event_do_not_hide_a_lone_one_before_it():
    frame = trial((300, 60))
    censored = frame.query("site == 'A' and arm == 1 and event == 0").index
    frame.loc[censored[:10], ["time", "event"]] = np.transpose([[9] + [59.5] * 9, [8] * 10])
    frame.loc[(frame.time == 60) & (frame.event == 1), "event"] = 0
    result = analysed(frame, event_values=1, dropout_values=8)
    assert result.context.dropouts[0].count is None


def test_an_arm_without_events_has_a_limit_that_still_moves_with_the_factor():
    frame = trial((300, 60))
    frame.loc[frame.arm == 1, "event"] = 0
    plain, varied = analysed(frame).dropout.itertuples()
    assert varied.estimate == pytest.approx(plain.estimate)
    assert varied.lower < plain.lower - 0.002


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"primary_estimand": "hazard_ratio"}, "does not cover the primary estimand hazard_ratio"),
        ({"primary_estimand": "adjusted_hazard_ratio"}, "such as average_hazard_ratio"),
        ({"primary_estimand": "median_difference"}, "estimand median_difference.*rmst_difference"),
        ({"estimands": "rmst_control"}, "varies a contrast"),
        (
            {"primary_estimand": "risk_ratio", "event_is": "good", **COMPETING},
            "not cover risk_ratio",
        ),
        ({"dropout_hazards": [0, 2]}, "factors from 0.01 to 100"),
        ({"dropout_hazards": []}, "factors from 0.01 to 100"),
        ({"dropout_hazards": ["2"]}, "without quotes"),
        ({"dropout_hazards": list(range(1, 14))}, "at most 12"),
        ({"dropout_values": 1}, "the code of an event"),
        ({"dropout_values": []}, "at least one value"),
        ({"dropout_values": 8, "event_values": 1, "censored_values": 0}, "`censored_values` too"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(keys, message):
    with pytest.raises(StudyError, match=message):
        study(**{"dropout_hazards": [2]} | keys)


def test_a_dropout_code_that_matches_nothing_is_taken_for_a_slip():
    with pytest.raises(DataError, match="`dropout_values` lists '9', which matches 0 rows"):
        analysed(with_reasons(trial()), dropout_values=9, **COMPETING)


def test_a_summary_with_other_rows_or_impossible_ones_is_refused():
    settings = study(dropout_hazards=[1, 3], estimands=["survival_difference", "hazard_ratio"])
    summary = shapes.pipeline(trial(), settings).prepared[0]
    summary.check(settings)
    (own,), (test,) = summary.dropout, summary.tests
    changes = [{"lower": own.lower[:1]}, {"lower": own.upper}, {"upper": own.upper + 2}]
    wrong = [{"dropout": (own.model_copy(update=change),)} for change in changes]
    changes = [{"kind": "gray"}, {"method": "overall"}, {"chi_square": None}]
    wrong += [{"tests": (test.model_copy(update=change),)} for change in changes]
    for change in [*wrong, {"dropout": ()}, {"tests": ()}]:
        with pytest.raises(ProtocolError):
            summary.model_copy(update=change).check(settings)
    with pytest.raises(ValueError, match="held"):
        Dropouts(count=9, held=0)


def test_a_saved_result_has_the_table_the_two_tipping_points_and_the_estimand(tmp_path):
    strategies = ["Stopping <b>treatment</b>: treatment policy.", "Rescue: hypothetical"]
    result = fit(trial(), **KEYS, dropout_hazards=[3, 2], intercurrent_events=strategies)
    loaded = Result.load(result.save(tmp_path / "out", figures=False))
    assert list(loaded.dropout) == ["hazard_factor", *LIMITS]
    pd.testing.assert_frame_equal(loaded.dropout, result.dropout)
    assert loaded.summary() == result.summary()
    assert "dropout" in loaded.figures
    page = (tmp_path / "out/report.html").read_text("utf-8")
    for text in ("Bias tipping point.", "Dropout tipping point.", "1 (the main result)"):
        assert text in page
    assert "Stopping &lt;b&gt;treatment&lt;/b&gt;: treatment policy; Rescue: hypothetical" in page
    plain = fit(trial(), **KEYS).files_from(None)["report.html"].decode()
    assert "<dt>Intercurrent events</dt><dd>No strategy is stated" in plain
