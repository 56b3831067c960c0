"""A site's policy, held against all of a study's analyses together."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from site_app.analyses import SiteAnalyses, check_disjoint
from site_app.custody.overlap import Overlap
from site_app.custody.policy import Policy
from site_app.custody.screening import held_back, plan_breaches
from site_app.reading import read_site
from study_protocol.base.errors import ProtocolError
from study_protocol.inference.analysis_plan import AnalysisPlan
from tests.helpers import study
from tests.plans import plan_trial

ROWS = plan_trial((400,)).drop(columns="site")
PER_PROTOCOL = {"analyses": [{"name": "PP", "where": {"pp": "Y"}}]}
SEXES = {"subgroups": {"sex": ["F", "M"]}}


@given(st.lists(st.sets(st.integers(0, 11), min_size=1), min_size=1, max_size=5), st.integers(2, 4))
def test_no_combination_of_sums_that_passes_holds_only_a_few(groups, fewest):
    member = np.array([[person in group for person in range(12)] for group in groups], float)
    rank = np.linalg.matrix_rank
    isolated = any(
        rank(np.delete(member, few, axis=1)) < rank(member)
        for few in combinations(range(12), fewest - 1)
    )
    found = Overlap([np.array([*group]) for group in groups]).isolates(
        [], range(len(groups)), fewest
    )
    assert found or not isolated


@pytest.mark.parametrize(("left", "isolated"), [(0, False), (1, True), (4, True), (5, False)])
def test_the_whole_less_its_parts_may_leave_nobody_or_enough(left, isolated):
    overlap = Overlap([np.arange(100), np.arange(40), np.arange(40, 100 - left)])
    assert overlap.isolates([0, 1], [2], 5) is isolated


def kept_out(rows, site="B", policy=None, **keys):
    asked = study(site=None, **keys)
    own = SiteAnalyses(read_site(rows, asked, site))
    plan = AnalysisPlan.of(asked, "ABCD")
    found = held_back(policy or Policy(), plan, own, as_target=site == "A")
    return {name: breach.code for name, breach in found.items()}


def with_marked(count, column, value, arm=1):
    rows = ROWS.assign(pp="Y")
    rows.loc[rows.index[rows.arm == arm][:count], column] = value
    return rows


@pytest.mark.parametrize("site", "AB")
@pytest.mark.parametrize(("count", "is_kept_out"), [(0, False), (1, True), (4, True), (5, False)])
def test_two_populations_may_not_differ_by_a_few_people_of_an_arm(site, count, is_kept_out):
    found = kept_out(with_marked(count, "pp", "N"), site, **PER_PROTOCOL)
    assert found == ({"PP": "min_difference"} if is_kept_out else {})


def test_one_treated_person_is_not_hidden_by_many_controls():
    rows = with_marked(30, "pp", "N", arm=0)
    rows.loc[rows.index[rows.arm == 1][0], "pp"] = "N"
    assert kept_out(rows, **PER_PROTOCOL) == {"PP": "min_difference"}


def test_a_few_people_in_no_subgroup_cost_the_smaller_subgroup_unless_the_policy_allows():
    rows = with_marked(2, "sex", "unknown")
    smaller = f"sex = {rows.sex.value_counts().index[1]}"
    assert kept_out(rows, **SEXES) == {smaller: "min_difference"}
    assert not kept_out(rows, policy=Policy(min_difference=2), **SEXES)


def test_two_cuts_close_together_and_a_few_who_changed_arm_are_caught():
    close = np.sort(ROWS.age)[[200, 203]].tolist()
    entries = [{"name": f"{cut}", "where": {"age": {"below": cut}}} for cut in close]
    assert list(kept_out(ROWS, analyses=entries).values()) == ["min_difference"]
    rows = ROWS.assign(taken=ROWS.arm.mask(ROWS.index < 2, 1 - ROWS.arm))
    as_treated = [{"name": "As treated", "treatment": "taken"}]
    assert kept_out(rows, analyses=as_treated) == {"As treated": "min_difference"}


@pytest.mark.parametrize(("count", "is_kept_out"), [(0, False), (1, True), (4, True), (5, False)])
@pytest.mark.parametrize("changes", [{"event_values": [1, 2]}, {"time": "hours", "horizon": 1440}])
def test_two_endpoints_may_not_differ_for_a_few_people_of_an_arm(changes, count, is_kept_out):
    rows = ROWS.assign(hours=24 * ROWS.time)
    early, late = (
        rows.index[(rows.arm == 1) & (rows.event == 0) & (side == (rows.time < 60))]
        for side in (True, False)
    )
    rows.loc[[*early[:count], *late[rows.time[late] > 61][:9]], ["event", "hours"]] += [2, 12]
    found = kept_out(rows, event_values=[1], times=[60], analyses=[{"name": "x", **changes}])
    assert found == ({"x": "min_difference"} if is_kept_out else {})


def test_a_small_subgroup_is_kept_out_by_its_rule_but_never_by_a_private_source():
    rows, keys = with_marked(20, "race", "rare"), {"subgroups": {"race": ["rare", "x"]}}
    assert kept_out(rows, **keys) == {"race = rare": "min_rows"}
    asked = study(site=None, **keys)
    private = AnalysisPlan.of(asked.replace(epsilon=1, delta=1e-6), "ABCD")
    own = SiteAnalyses(read_site(rows, asked, "B"))
    assert not held_back(Policy(), private, own, as_target=False)


def breaches(site="B", policy=None, sites="ABCDE", **keys):
    plan = AnalysisPlan.of(study(**keys), sites)
    return [breach.code for breach in plan_breaches(policy or Policy(), plan, site)]


@pytest.mark.parametrize(
    ("changes", "codes"),
    [
        ({"horizon": 40, "times": [20, 40]}, []),
        ({"times": [21, 60]}, ["min_time_gap"]),
        ({"times": list(np.arange(1, 25) * 2.45)}, ["max_times"]),
        ({"times": [21, 60], "time": "TIME"}, ["min_time_gap"]),
        (
            {"time_unit": "hours", "convert_time": True, "horizon": 1440, "times": 1440},
            ["min_time_gap"],
        ),
        ({"methods": "overall"}, ["allow_overall"]),
        ({"sources": ["B", "C", "D"]}, ["min_sources"]),
    ],
)
def test_a_listed_analysis_cannot_carry_past_the_policy_what_the_main_one_could_not(changes, codes):
    assert breaches(analyses=[{"name": "x", **changes}]) == codes


def test_a_source_is_not_left_alone_among_targets_whose_values_are_public():
    assert breaches("E", targets=["B"]) == breaches("B", targets=["B", "C"]) == []
    assert breaches("E", targets=["B", "C"]) == ["min_sources"]
    assert breaches("E", targets="all") == []


def test_a_policy_that_requires_privacy_refuses_to_be_a_further_target():
    assert breaches(policy=Policy(require_privacy=True), targets="all") == ["require_privacy"]


def test_a_target_cannot_name_one_category_twice_in_two_spellings():
    plan = AnalysisPlan.of(study(subgroups={"dose": []}), "AB", (), {"dose": ["1.5", "1,5"]})
    with pytest.raises(ProtocolError, match="spellings of one"):
        check_disjoint(plan)
