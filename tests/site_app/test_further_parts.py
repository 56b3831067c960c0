"""What a steward is shown of a site's part in a study's further analyses."""

import pandas as pd
import pytest

from site_app.custody.disclosure import Disclosure
from site_app.custody.policy import Policy
from site_app.custody.together import Together
from site_app.reading import read_site
from study_protocol.base.errors import StudyError
from tests.helpers import study
from tests.lone_site import PRIVATE
from tests.plans import plan_trial

ROWS = plan_trial((200,)).drop(columns="site")
ROWS = ROWS.assign(
    most=["N"] + ["Y"] * 199, lone=["Y"] + ["N"] * 199, town=[f"t{n // 40}" for n in range(200)]
)
PP = {"name": "PP", "where": {"pp": "Y"}}
MOST = {"name": "Most", "where": {"most": "Y"}}
TOO_CLOSE = (
    "min_difference is 5; with the other analyses it could single out fewer people of an arm"
)


def together(site="B", rules=None, rows=ROWS, **keys):
    asked, policy = study(site=None, **keys), Policy(**rules or {})
    cohort = read_site(rows, asked.replace(epsilon=None, delta=None), site)
    main = Disclosure.of_source(asked, 4, policy.min_sources)
    main = Disclosure.of_target(asked, cohort) if site == "A" else main
    found = Together.of(asked, "ABCDE", cohort, policy, main)
    assert (found.site, found.study, found.policy) == (site, asked, policy)
    return found


def parts(found):
    return {p.analysis.name: (p.role, p.rows, p.events, p.kept_out) for p in found.involvements}


def counts(rows):
    return len(rows), rows.event[rows.time <= 60].sum()


def test_each_analysis_has_the_sites_role_its_counts_and_why_it_would_keep_out():
    rows = ROWS.assign(time=ROWS.time.mask(ROWS.time.between(55, 60), 60))
    ours = [
        {"name": "Own", "target": "B"},
        MOST | {"name": "Own most", "target": "B"},
        {"name": "Own lone", "target": "B", "where": {"lone": "Y"}},
        {"name": "Others", "sources": ["C", "D", "E"]},
    ]
    found = together(rows=rows, analyses=[PP, MOST, *ours])
    assert parts(found) == {
        "PP": ("source", *counts(rows[rows.pp == "Y"]), ""),
        "Most": ("source", *counts(rows[1:]), TOO_CLOSE),
        "Own": ("target", *counts(rows), ""),
        "Own most": ("target", *counts(rows[1:]), TOO_CLOSE),
        "Own lone": (
            "target",
            *counts(rows[:1]),
            "too few rows in an arm, or too short a follow-up",
        ),
        "Others": ("none", *counts(rows), ""),
    }
    assert list(found.more) == ["Own"]


def test_an_analysis_that_the_site_skips_as_its_target_keeps_it_out_of_no_other():
    rows = ROWS.assign(few=["Y"] * 49 + ["N"] * 151, more=["Y"] * 50 + ["N"] * 150)
    few = {"name": "Few", "target": "B", "where": {"few": "Y"}}
    found = parts(together(rows=rows, analyses=[few, {"name": "More", "where": {"more": "Y"}}]))
    assert (found["Few"][3], found["More"][3]) == ("min_rows is 50; there are 49", "")


def test_a_new_kind_of_thing_that_would_leave_is_shown_at_the_first_analysis_that_sends_it():
    ivw = {"methods": ["fed", "ivw"]}
    own = {"name": "Own", "target": "B"}
    weight = own | {"name": "Weight", "covariates": ["weight"]}
    listed = [PP, MOST | ivw, {"name": "Again"} | ivw, own, own | {"name": "Same"}, weight]
    more = together(analyses=listed).more
    assert list(more) == ["Most", "Own", "Weight"]
    most = more["Most"]
    assert (most.summed, most.risks, most.sources, most.roster) == (("estimates",), (), 3, 4)
    asked = study(site=None, target="B")
    whole = Disclosure.of_target(asked, read_site(ROWS, asked, "B"))
    for field in ("readable", "briefed", "risks"):
        assert getattr(more["Own"], field) == getattr(whole, field)
    assert (more["Weight"].briefed, more["Weight"].readable) == (("covariates",), ())


def test_a_source_is_shown_as_many_of_its_own_categories_as_a_study_can_have(monkeypatch):
    for module in ("site_app.custody.together", "study_protocol.plan.analyses"):
        monkeypatch.setattr(f"{module}.MAX_ANALYSES", 5)
    assert len(together(subgroups={"town": []}).involvements) == 4
    assert len(together(subgroups={"town": [], "race": []}).involvements) == 2 + 2
    with pytest.raises(StudyError, match="has 6 analyses"):  # a target's are never cut short
        together("A", subgroups={"town": []})


@pytest.mark.parametrize(
    ("site", "keys", "risks"),
    [
        ("B", {"analyses": [PP]}, "differences may_be_withheld"),
        ("A", {"analyses": [PP], "publish_weights": True}, "skips_listed differences"),
        ("B", {"analyses": [MOST]}, "differences withheld_readable"),
        ("A", {"analyses": [MOST]}, "skips_listed differences"),
        ("B", {"subgroups": {"pp": ["Y", "absent"]}}, "differences withheld_readable"),
        ("B", {"analyses": [PP], "rules": {"block_when_withheld": True}}, "differences"),
        (
            "B",
            {"analyses": [MOST], "rules": {"block_when_withheld": True}, "publish_weights": True},
            "differences withheld_blocked weights_show_withholding",
        ),
        ("B", {"targets": ["B"]}, "own_estimates_public skips_listed differences"),
        (
            "B",
            {"targets": "all"},
            "own_estimates_public every_target skips_listed differences may_be_withheld",
        ),
        ("A", {"subgroups": {"sex": []}} | PRIVATE, "categories_named skips_listed differences"),
        ("B", {"subgroups": {"sex": []}} | PRIVATE, "categories_chosen shared_epsilon"),
    ],
)
def test_the_risks_of_all_analyses_together_follow_the_sites_part(site, keys, risks):
    assert together(site, **keys).risks == tuple(risks.split())


@pytest.mark.parametrize(
    ("keys", "rules", "is_told"),
    [
        ({"targets": [*"BCD"]}, {"min_rows": 201}, True),
        ({"targets": [*"BC"]}, {"min_rows": 201}, False),
        ({"targets": [*"BCD"]}, {}, False),
        ({"targets": [*"CD"], "analyses": [PP | {"target": "B"}]}, {"min_rows": 201}, False),
        ({"targets": [*"CDE"]}, {"min_rows": 201}, False),
    ],
)
def test_a_target_that_skips_is_told_if_too_few_others_are_left_to_hide_it(keys, rules, is_told):
    assert ("skip_hides_nothing" in together(rules=rules, **keys).risks) == is_told


def test_the_steward_is_told_that_another_parameter_counts_as_other_people():
    rows = pd.concat([ROWS.assign(PARAMCD=code) for code in ("OS", "PFS")])
    found = together(rows=rows, parameter="OS", analyses=[PP, {"name": "x", "parameter": "PFS"}])
    assert found.risks == ("differences", "other_endpoints", "may_be_withheld")
