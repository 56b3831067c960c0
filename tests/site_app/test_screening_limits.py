"""Exactly where a policy's limits lie for several analyses together, and what a refusal says."""

import numpy as np
import pytest

from site_app.analyses import SiteAnalyses
from site_app.contribution import Guards
from site_app.custody.overlap import Overlap
from site_app.custody.policy import Policy
from site_app.custody.screening import held_back, plan_breaches
from site_app.custody.steward import Steward
from site_app.reading import read_site
from study_protocol.inference.analysis_plan import AnalysisPlan
from tests.helpers import study
from tests.lone_site import PRIVATE, ROWS, Site

SAME_TIMES = "Give the analyses the same `times`, as far as their horizons allow"
SUBTRACT = (
    "min_sources is {}; the analyses have different `sources`, and their sums would subtract to "
    "fewer sites than that"
)


def said(*listed, site="B", sites="ABCDE", rules=None, **keys):
    """Return each refusal of a study with these further analyses, which are called x, y and z."""
    analyses = [{"name": name} | own for name, own in zip("xyz", listed, strict=False)]
    plan = AnalysisPlan.of(study(analyses=analyses or None, **keys), sites)
    found = list(plan_breaches(Policy(**rules or {}), plan, site))
    assert all(f"{breach.code} is" in str(breach) for breach in found)
    return [str(breach) for breach in found]


def test_a_rule_is_named_once_with_the_first_analysis_that_breaks_it():
    ivw = {"methods": "ivw"}
    assert said({"seed": 1}, ivw, ivw) == ["in the analysis 'y', allow_overall is false"]
    assert said({"seed": 1}, **ivw) == ["allow_overall is false"]
    assert said({"seed": 1}, times=[20, 21, 60]) == ["min_time_gap is 0.04; the study's is 0.017"]
    assert said({"sources": ["B"]}) == ["in the analysis 'x', min_sources is 3; the study has 1"]


def test_a_site_answers_for_the_analyses_that_it_is_in_and_for_its_role_there():
    others = {"sources": [*"CDE"], "methods": "ivw"}
    assert said(others, sites="ABCDEFG") == []
    assert said(min_cell=4) == []
    assert said({"target": "B"}, min_cell=4) == [
        "in the analysis 'x', min_cell is 5; the study's is 4"
    ]


def test_a_survey_hides_a_site_among_all_but_the_one_that_it_describes_apart():
    keys = {"survey": True, "covariates": ["age"], "rules": {"allow_survey": True}, "site": "A"}
    assert said(sites="ABCD", **keys) == said(sites="ABC", target=None, **keys) == []
    assert said(sites="ABC", **keys) == ["min_sources is 3; the study has 2"]


def test_the_times_of_all_analyses_count_together_and_a_shared_time_once():
    later = {"times": [30, 40 + 1e-6, 60]}
    assert said(later, rules={"max_times": 4}) == []
    assert said(later, rules={"max_times": 3}) == [
        f"max_times is 3; the analyses together have 4. {SAME_TIMES}"
    ]


def test_a_gap_is_a_share_of_the_shortest_horizon_that_reports_its_end():
    assert said({"times": [22.4, 60]}) == said({"horizon": 25, "times": [19, 20, 25]}) == []
    assert said({"times": [22.3, 60]}) == [
        f"min_time_gap is 0.04; between analyses it is 0.038. {SAME_TIMES}"
    ]
    assert said({"times": [2.4, 60]}) == []
    longer = {"horizon": 60, "times": [20, 60]}
    assert said({"times": [19, 25]}, longer, horizon=25, times=[20, 25]) == []


def test_the_times_of_another_endpoint_or_of_a_private_source_are_not_held_together():
    close = {"times": [21, 60]}
    assert said(close | {"time": "other"}) == said(close | {"parameter": "PFS"}) == []
    assert said(close | {"parameter": "PFS"}, parameter="OS") == []
    assert said(close, **PRIVATE) == []
    assert len(said(close, site="A", **PRIVATE)) == 1


def test_one_time_may_not_be_counted_in_two_units_where_gaps_are_limited():
    units = "min_time_gap is 0.04; the analyses count one time in several units"
    converted = {"time_unit": "days", "convert_time": True}
    assert said({"time_unit": "weeks"}, time_unit="days") == [units]
    assert said(converted, time_unit="days") == [units]
    assert said({"time": "other", "time_unit": "weeks"}, time_unit="days") == []
    assert said({"time_unit": "weeks"}, time_unit="days", rules={"min_time_gap": 0}) == []


def test_sums_among_other_sources_may_not_subtract_to_fewer_than_the_policy_asks():
    three = {"sources": [*"BCD"]}
    assert said(three, sites="ABCDEFG") == said(three, **PRIVATE) == []
    assert said(three, sites="ABCDEF") == [SUBTRACT.format(3)]
    assert said(three, sites="ABCDEF", rules={"min_sources": 2}) == []
    assert said(three, {"sources": [*"BCDE"]}, sites="ABCDEFGH") == [SUBTRACT.format(3)]


def test_one_source_left_beside_the_targets_is_told_so():
    assert said(site="E", targets=[*"BCD"]) == [
        "min_sources is 3; the targets' own values are public, so the sums would hide this site "
        "among only 1 source"
    ]


def test_a_sum_that_follows_from_known_ones_passes_and_any_other_is_judged_with_them():
    whole, most, again, half = np.arange(100), np.arange(99), np.arange(99), np.arange(50)
    overlap = Overlap([whole, most, again, half, np.arange(0)])
    assert not overlap.isolates([0, 1], [2, 4], 5)
    assert overlap.isolates([0, 1], [3], 5)
    assert not overlap.isolates([], [4], 5)
    assert not overlap.isolates([0], [1], 1)


def test_groups_that_cross_are_told_apart_however_many_there_are():
    people = np.arange(100, 740)
    groups = [people[(people // 10 >> bit) % 2 == 1] for bit in range(6)] * 12
    overlap = Overlap([people, *groups, groups[0][1:]])
    assert not overlap.isolates([0], range(1, 73), 5)
    assert overlap.isolates(range(73), [73], 2)


def test_the_verdict_is_that_of_the_leverages_of_single_people():
    rng, verdicts = np.random.default_rng(0), set()
    for _ in range(100):
        member = np.repeat(rng.random((5, 3)) < 0.6, rng.integers(1, 12, 5), axis=0) * 1.0
        leverages = np.sort(np.diag(member @ np.linalg.pinv(member, 1e-9)))
        overlap = Overlap([np.flatnonzero(group) for group in member.T])
        verdicts.add(verdict := overlap.isolates([], range(3), 5))
        assert verdict == (leverages[-4:].sum() > 1 - 1e-9)
    assert verdicts == {True, False}


def marking(**columns):
    """Return the site's rows, with columns that say "N" for the first few treated people."""
    place = ROWS.arm.cumsum().where(ROWS.arm == 1, np.inf)
    return ROWS.assign(**{name: np.where(place <= n, "N", "Y") for name, n in columns.items()})


def where(column, **keys):
    return {"name": column, "where": {column: "Y"}} | keys


def own_part(rows, **keys):
    asked = study(site=None, **keys)
    return AnalysisPlan.of(asked, "ABCD"), SiteAnalyses(read_site(rows, asked, "B"))


def kept_out(rows, as_target=False, policy=None, **keys):
    found = held_back(policy or Policy(), *own_part(rows, **keys), as_target=as_target)
    return {name: breach.code for name, breach in found.items()}


def test_of_two_close_analyses_a_subgroup_goes_or_else_the_smaller_one():
    rows = marking(ten=10, eleven=11)
    assert [*kept_out(rows, analyses=[where("eleven"), where("ten")])] == ["eleven"]
    found = kept_out(rows, analyses=[where("eleven")], subgroups={"ten": ["Y", "N"]})
    assert found == {"ten = Y": "min_difference", "ten = N": "min_rows"}


def test_an_analysis_that_the_site_keeps_out_of_costs_it_no_other():
    rows = marking(three=3, six=6)
    assert [*kept_out(rows, analyses=[where("three"), where("six")])] == ["three"]


def test_what_a_site_shows_as_a_target_comes_before_what_it_adds_as_a_source():
    rows, listed = marking(ten=10, eleven=11), [where("ten"), where("eleven", target="B")]
    assert kept_out(rows, analyses=listed) == {"ten": "min_difference"}
    assert kept_out(rows, as_target=True, analyses=listed) == {}
    assert kept_out(rows, analyses=[listed[0] | {"sources": ["C", "D"]}, listed[1]]) == {}


EARLY = ROWS.index[(ROWS.arm == 1) & (ROWS.time < 30) & (ROWS.event == 1)]
LATE = ROWS.index[ROWS.time > 60]


@pytest.mark.parametrize(
    ("moved", "horizon", "is_kept_out"),
    [
        (EARLY[:0], 60, False),
        (EARLY[:1], 60, True),
        (EARLY[:4], 60, True),
        (EARLY[:5], 60, False),
        (LATE[:1], 60, False),
        (ROWS.index[ROWS.time.between(45, 55)][:1], 40, False),
    ],
)
@pytest.mark.parametrize("scale", [1, 24])
def test_two_endpoints_may_not_differ_for_a_few_people_by_the_earlier_horizon_in_any_unit(
    moved, horizon, is_kept_out, scale
):
    rows = ROWS.assign(other=(ROWS.time + ROWS.index.isin(moved)) * scale)
    other = {"name": "x", "time": "other", "horizon": horizon * scale, "times": [horizon * scale]}
    assert [*kept_out(rows, analyses=[other])] == ["x"] * is_kept_out


@pytest.mark.parametrize("was", [0, 1])
def test_an_outcome_of_another_kind_on_the_last_day_is_a_difference(was):
    is_it = ROWS.index == EARLY[0]
    rows = ROWS.assign(time=ROWS.time.mask(is_it, 60), event=ROWS.event.mask(is_it, was))
    rows = rows.assign(other=rows.event.mask(is_it, 2))
    other = {"name": "x", "event": "other", "event_values": 1, "competing_values": 2}
    assert [*kept_out(rows, analyses=[other])] == ["x"]


@pytest.mark.parametrize(("main", "further"), [(1, 365), (365, 1)])
def test_a_difference_is_found_between_years_and_days_and_at_time_zero(main, further):
    def in_unit(days):
        return {"horizon": 60 / days, "times": [60 / days]}

    first, second = (ROWS.time.mask(ROWS.index == row, 0) for row in EARLY[:2])
    rows = ROWS.assign(time=first / main, other=second / further)
    other = {"name": "x", "time": "other"} | in_unit(further)
    assert [*kept_out(rows, analyses=[other], **in_unit(main))] == ["x"]


def test_two_further_endpoints_are_held_against_each_other():
    first = ROWS.time + ROWS.index.isin(EARLY[:5])
    rows = ROWS.assign(x=first, y=first + ROWS.index.isin(EARLY[:1]))
    assert [*kept_out(rows, analyses=[{"name": n, "time": n} for n in "xy"])] == ["y"]


def test_only_a_target_needs_the_events_in_each_arm():
    rows, policy = marking(ten=10), Policy(min_events=30)
    assert kept_out(rows, False, policy, analyses=[where("ten")]) == {}
    assert kept_out(rows, True, policy, analyses=[where("ten", target="B")]) == {
        "ten": "min_events"
    }


@pytest.mark.parametrize(("sites", "found"), [("BACD", ["one"]), ("ABCD", [])])
def test_under_epsilon_one_persons_row_keeps_a_target_out_and_never_a_source(sites, found):
    asked = study(site=None, target=sites[0], analyses=[where("one")])
    own = SiteAnalyses(read_site(marking(one=1), asked, "B"))
    plan = AnalysisPlan.of(asked.replace(**PRIVATE), sites)
    assert [*held_back(Policy(), plan, own, as_target=sites[0] == "B")] == found


def test_with_three_arms_one_person_is_not_hidden_by_those_of_the_other_two():
    rows = ROWS.assign(arm=np.arange(120) % 3)
    rows = rows.assign(
        most=np.where((rows.index < 30) & (rows.arm > 0) | (rows.index == 0), "N", "Y")
    )
    found = kept_out(rows, control=0, arms=[1, 2], analyses=[where("most")])
    assert found == {"most": "min_difference"}
    rows = rows.assign(most=np.where((rows.arm > 0) | (rows.index < 12), "Y", "N"))
    assert kept_out(rows, control=0, arms=[1, 2], analyses=[where("most")]) == {}  # 4 controls


@pytest.mark.parametrize(("treated", "found"), [(4, {}), (5, {"few": "min_difference"})])
def test_an_arm_too_small_to_be_analysed_is_in_no_sum(treated, found):
    rows = marking(few=treated)
    rows = rows.assign(few=rows.few.where(rows.arm == 1, "N"))
    listed = [{"name": "few", "where": {"few": "N"}}]
    assert kept_out(rows, policy=Policy(min_difference=6), analyses=listed) == found


def test_the_steward_skips_and_withholds_by_the_policy_of_that_day(tmp_path):
    site, rows = Site(tmp_path), marking(one=1, two=2)
    steward = Steward(site.folder)
    part = own_part(rows, analyses=[where("one"), where("two", target="B")])
    assert steward.skips(None, *part) == {"two": "min_difference"}
    guards = steward.guards(None, *part)
    assert (guards.floor, [*guards.withheld], guards.blocks) == (
        Policy().min_effective_size,
        ["one"],
        "own",
    )
    site.set_policy(min_difference=1, min_effective_size=7, block_when_withheld=True)
    assert (steward.skips(None, *part), steward.guards(None, *part)) == ({}, Guards(7, {}, "all"))
