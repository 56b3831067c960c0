"""What the report says, against numbers that are worked out here."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

from tests.helpers import KEYS, ROOT, rows_of, trial
from veilsurv import Regions, Result, Study, demo, fit, fit_each_target
from veilsurv.report import estimate_tables, explanations, figures, forests, notes

PLAIN = KEYS | {"covariates": []}


def said(result):
    return " ".join(result.summary().split())


def page(result):
    html = result.files_from(None)["report.html"].decode().replace("&#39;", "'")
    return " ".join(re.sub("<[^>]*>", " ", html).split())


def stated(row):
    return f"is {row.estimate:.3f} (95% interval {row.lower:.3f} to {row.upper:.3f}"


@pytest.mark.parametrize(("treated", "verdict"), [(1, "fewer or later"), (0, "more or earlier")])
@pytest.mark.parametrize("estimand", ["survival_difference", "risk_ratio", "hazard_ratio"])
def test_the_words_and_the_forest_plot_get_the_direction_right(treated, verdict, estimand):
    result = fit(trial((2000,)), **PLAIN, treated=treated, estimands=[estimand])
    assert f"This shows {verdict} events under treatment" in said(result)
    estimate, panel = (
        rows_of(result, "target", estimand).estimate.iloc[-1],
        forests.forest(result).panels[0],
    )
    side = panel.sides[int(estimate > result.study.primary.scale.null)]
    assert side.endswith("treated") == bool(treated)


@pytest.fixture(scope="module")
def small_target():
    return trial((200, 1500, 1500))


def test_only_a_bias_bound_lets_the_conclusion_borrow(small_target):
    alone, bounded = (fit(small_target, **PLAIN, bias_bound=bound) for bound in (None, 0.01))
    own, borrowing = (
        rows_of(bounded, m, "survival_difference").iloc[-1] for m in ("target", "bounded")
    )
    assert own.lower < 0 < borrowing.lower
    for text in (said(alone), page(alone)):
        assert stated(own) in text
        assert "This is compatible with no effect" in text
        assert "one-sided error is up to 4.5%, not 2.5%" in text
        assert (
            f"as long as the other regions are off by at most {alone.tipping_point['treated']:g}"
            in text
        )
    for text in (said(bounded), page(bounded)):
        assert stated(borrowing) in text
        assert "This shows fewer or later events" in text
    more = 200 * (((own.upper - own.lower) / (borrowing.upper - borrowing.lower)) ** 2 - 1)
    assert bounded.gain.query(
        "method == 'bounded' and estimand == 'survival_difference'"
    ).participants.iloc[-1] == round(more)
    assert f"about {float(f'{more:.2g}'):,.0f} more participants" in said(bounded)


def test_a_contradicted_bound_leaves_the_conclusion_to_the_target(small_target):
    same = (small_target.site == "A") | (small_target.arm == 0)
    frame = small_target.assign(time=small_target.time.where(same, small_target.time * 4))
    result = fit(frame, **PLAIN, bias_bound=0.01, level=0.95)
    assert stated(rows_of(result, "target", "survival_difference").iloc[-1]) in said(result)
    assert "alone, because the data contradict bias_bound = 0.01" in said(result)
    assert "Target only *" in page(result)


@pytest.mark.parametrize(
    ("rows", "keys", "verdict"),
    [
        (200, {"margin": 0.3}, "shows non-inferiority at the margin of -0.3."),
        (200, {"margin": 0.001}, "does not show non-inferiority at the margin of -0.001."),
        (2000, {"margin": 0.05}, "shows non-inferiority at the margin of -0.05, and also fewer"),
        (
            2000,
            {"margin": 0.4, "treated": 0},
            "shows non-inferiority at the margin of -0.4, although",
        ),
        (
            2000,
            {"margin": 1.1, "treated": 0, "primary_estimand": "hazard_ratio"},
            "does not show non-inferiority at the margin of 1.1, and shows more",
        ),
    ],
)
def test_the_conclusion_on_non_inferiority(small_target, rows, keys, verdict):
    frame = small_target.query("site == 'A'") if rows == 200 else trial((rows,))
    assert f"This {verdict}" in said(fit(frame, **PLAIN, **keys))


def test_the_overall_effect_and_consistency_are_reported_for_one_target_and_for_each():
    frame = trial((400, 900, 900))
    regions = fit_each_target(
        frame, **PLAIN, methods=["overall"], estimands=["survival_difference"]
    )
    result, found = regions.results["A"], regions.results["A"].consistency.iloc[-1]
    overall = stated(rows_of(result, "overall", "survival_difference").iloc[-1])
    for text in (said(result), page(result), said(regions), page(regions)):
        for part in (
            overall,
            f"{found.retained:.0%} ({found.retained_lower:.0%}",
            "3 of 3 regions",
        ):
            assert part in text
        assert f"Q = {found.q:.1f} on 2 degrees of freedom, p = {found.p_interaction:.3f}" in text
    events = frame.assign(event=frame.event * (frame.time <= 60)).groupby("arm").event
    counts = " v ".join(f"{events.sum()[arm]:,}/{events.size()[arm]:,}" for arm in (1, 0))
    for chart in (forests.forest(result), forests.regional_forests(regions)["forest"]):
        assert (chart.rows[-1], chart.columns[0][-1]) == ("All regions", counts)
    for text in (said(regions), page(regions)):  # the row of all regions is no target's alone
        assert (
            "No borrowing (95% CI)" in text.partition("Primary result:")[2].split("Target only")[0]
        )


def test_six_arms_with_competing_events_are_named_and_counted():
    frame, rng = trial((600, 600)), np.random.default_rng(1)
    frame["arm"] = rng.integers(0, 6, len(frame))
    frame["event"] *= rng.choice([1, 2], len(frame))
    keys = {"control": 0, "arms": [1, 2, 3, 4, 5], "event_values": [1], "competing_values": [2]}
    estimands = ["incidence_treated", "incidence_difference", "incidence_ratio", "hazard_ratio"]
    result = fit(frame, **PLAIN, **keys, estimands=estimands, arm_labels=[*"uvwxyz"])
    text, rows = page(result), rows_of(result, "target", "incidence_difference").query("time == 60")
    for label, row in zip("vwxyz", rows.itertuples(), strict=True):
        assert f"({label} minus u) {stated(row)}" in text
        assert f"Unadjusted cause-specific hazard ratio, {label}" in text
        assert f"Efficacy (1 - incidence ratio), {label}" in text
    charts, own = figures.charts(result), frame[frame.site == "A"]
    steps = charts["kaplan_meier"].panels[0]
    assert steps.ylabel == "Free of any event"
    assert steps.below[1:] == [
        [label, *(str((own.time[own.arm == arm] >= t).sum()) for t in (0, 20, 40, 60))]
        for arm, label in enumerate("uvwxyz")
    ]
    assert [mark.values[1][0] for mark in charts["curves"].panels[0].marks] == [0] * 5
    assert len(charts["tipping"].panels) == 5


def test_a_median_that_is_not_reached_gives_no_conclusion():
    keys = {"horizon": 20, "times": [10, 20], "primary_estimand": "median_difference"}
    result = fit(trial(), **PLAIN | keys, estimands=["median_control"])
    assert "median is not reached by the horizon, so there is no conclusion" in said(result)
    assert "The survival difference at time 20 stands in" in said(result)
    assert not re.search(r"\b(nan|inf)\b", page(result))


def test_sites_with_the_same_problem_share_a_note():
    frame = trial((200, 200, 9, 10, 11, 12, 13))
    result = fit(frame, **PLAIN)
    sizes = frame[frame.site > "B"].groupby(["site", "arm"]).size()
    (note,) = [text for text in notes.ranked(result).further if "zero weight" in text]
    assert note.startswith("5 sites (C, D, E, F, G): The control or treated arm has ")
    assert f"has {sizes.min()} to {sizes[sizes < 10].max()} rows" in note
    assert len(result.findings) >= (sizes < 10).sum()


def test_an_overall_result_says_which_regions_it_leaves_out():
    frame, keys = trial((200, 200, 6)), {"methods": ["overall"], "estimands": ["hazard_ratio"]}
    hazard = fit(frame, **PLAIN, **keys)
    assert "It leaves out" not in said(hazard)
    assert "The overall hazard ratio has them all" in said(hazard)
    curves = fit(frame, **PLAIN, **keys, primary_estimand="rmst_difference")
    assert "It leaves out 1 of the 3 regions" in said(curves)
    assert "All regions" not in page(curves)


def test_categories_keep_their_spelling_and_a_rare_one_is_explained():
    frame = trial().replace({"sex": {"F": "Female", "M": "MALE"}})
    frame.loc[frame.index[frame.site == "C"][3:], "sex"] = "Female"
    frame.loc[frame.index[frame.site == "C"][:3], "sex"] = "MALE"
    result = fit(frame, **KEYS)
    assert set(figures.charts(result)["arm_balance"].rows) == {"age", "sex = Female", "sex = MALE"}
    assert not re.search("sex = (fe)?male", page(result))
    assert "C: Weight 0 goes to 3 rows: their category has fewer than 5 rows here." in page(result)


def test_e_values_use_the_reported_risk_ratio_whether_or_not_it_was_asked_for():
    asked, plain = fit(trial(), **PLAIN, estimands=["risk_ratio"]), fit(trial(), **PLAIN)
    ratios = [rows_of(asked, m, "risk_ratio").estimate.iloc[-1] for m in ("target", "fed")]
    expected = [[f"{r:.2f}", f"{1 / r + np.sqrt((1 / r) * (1 / r - 1)):.2f}"] for r in ratios]
    assert [row[1:3] for row in estimate_tables.e_values(asked).rows[1:]] == expected
    assert [row[1:] for row in estimate_tables.e_values(plain).rows[1:]] == expected


def test_every_party_is_said_to_read_the_sums_except_under_the_first_protocol():
    result = fit(trial(), **PLAIN).annotated(mode="coordinator")
    now = dict(explanations.who_learned_what(result)[1])
    assert "The target's summary. The sums" in now["Every party"]
    assert "the other source's exactly" in now["Each source"]
    earlier = dict(explanations.who_learned_what(result.annotated(protocol_version=1))[1])
    assert earlier["The target"] == "The result."


@pytest.mark.slow
def test_a_result_of_the_first_release_is_reported_as_what_it_is(tmp_path):
    regions = Regions.load(ROOT / "tests/formats/v1/regions")
    again = Result.load(regions.save(tmp_path / "out") / "01-a")
    text = page(again)
    for part in ("Median observed time", "limits are Wald's", "saved without one", "34/85 v 33/65"):
        assert part in text
    assert "reverse Kaplan-Meier" not in text
    assert not {"tipping", "kaplan_meier"} & set(again.figures)
    assert (tmp_path / "out/01-a/figures/forest.png").exists()


def test_the_demo_with_doses_splits_the_same_people_evenly():
    example = demo.load("amp-doses")
    pd.testing.assert_frame_equal(
        example.frame.drop(columns=["dose", "subject"]), demo.synthetic_amp()
    )
    sizes = pd.crosstab(example.frame.region, example.frame.dose)
    assert sizes.placebo.sum() == 1535
    assert (sizes.low - sizes.high).abs().max() <= 1
    keys = tomllib.loads(example.study_file().decode())
    assert keys["format_version"] == 2
    assert Study(**keys) == example.study
    result = fit(example.frame, example.study, repeats=1)
    assert said(result).count("That is an efficacy of") == 2
    assert "subject" not in said(result)


def test_labels_in_the_wrong_order_do_not_reverse_the_conclusion():
    frame = trial((2000,)).replace({"arm": {0: "Placebo", 1: "Drug"}})
    result = fit(frame, **PLAIN, treated="Drug", arm_labels=["Drug", "Placebo"])
    assert "(Drug minus Placebo) is 0.1" in said(result)
    assert "fewer or later events with Drug" in said(result)
    assert "were put right" in said(result)
    assert "Drug (arm = Drug) against Placebo" in page(result)
