"""The first screen is short, leaves out no statistic or risk, and offers only choices that work."""

import re
from typing import get_args

import numpy as np
import pytest

from site_app.custody import disclosure, together
from study_protocol.plan.layout import Layout
from study_protocol.plan.study import Study
from tests.lone_site import CARDS, PRIVATE, ROWS, Site, card
from veilsurv.approval import items, plain
from veilsurv.approval.choices import choices
from veilsurv.approval.decision import Decision
from veilsurv.approval.summary import LEARNED
from veilsurv.approval.text import first_screen

STATED = {
    "title": "Aspirin after stroke",
    "purpose": "To estimate the effect of aspirin in one region, for that region's regulator.",
    "contact": "The trial office",
    "ethics_reference": "EC 2026/114",
}
LENIENT = dict.fromkeys(
    [f"allow_{what}" for what in ("overall", "cv", "publish_weights", "description", "survey")],
    True,
) | {"allow_named_description": True, "min_sources": 3, "min_rows": 20, "min_events": 0}
TARGET, LEVELS = {"target": "B"}, {"levels": {"sex": ["F", "M"]}}
BY_SITE = {"describe": "by_site", "sources": ["B", "C", "D"], **LEVELS}
IN_TREATED = (ROWS.arm == 1) & (ROWS.event == 1) & (ROWS.time <= 60)
FEW = ROWS.assign(event=ROWS.event.mask(IN_TREATED & (IN_TREATED.cumsum() > 3), 0))
NONE = ROWS.assign(event=ROWS.event.mask(IN_TREATED, 0))
RARE = ROWS.assign(sex=ROWS.sex.mask(ROWS.groupby("arm").cumcount() < 7, "X"))

# The sites, the study's keys, the policy's rules, the rows, and what a grave line must then say.
CASES = {
    "source": ("ABCD", {}, {}, ROWS, "as few as 3 sources|No noise is added|not be asked"),
    "lone source": ("AB", {}, {"min_sources": 1}, ROWS, "everybody in the study reads them"),
    "cut to two": ("ABCDE", {}, {"min_sources": 2}, ROWS, "read this site's numbers exactly"),
    "among four": ("ABCDE", {}, {"min_sources": 4}, ROWS, "as few as 4|the days on which"),
    "among five": ("ABCDEF", {}, {"min_sources": 5}, ROWS, "however many sites there are"),
    "private": ("ABCD", PRIVATE, {}, ROWS, "as few as 3 sources"),
    "overall": ("ABCD", {"methods": ["others"]}, {}, ROWS, "own results and counts can be read"),
    "shrunk": ("ABCDEF", {"methods": ["shrunk"]}, {"min_sources": 5}, ROWS, "effect as known"),
    "one arm": ("ABCD", {"single_arm_sources": True, "publish_weights": True}, {}, ROWS, "alone"),
    "target": ("ABCD", TARGET | {"times": []}, {}, RARE, "own results are public|the exact days"),
    "few events": ("ABCD", TARGET, {}, FEW, "take their days as known to all"),
    "no events": ("ABCD", TARGET, {}, NONE, "the outcome of everybody in it"),
    "more of a target": (
        "ABCD",
        TARGET | {"tolerance": "cv", "dropout_hazards": [2], "describe": True, **LEVELS},
        {},
        ROWS,
        "each fifth|dropped out",
    ),
    "medians": ("ABCD", TARGET | {"estimands": ["median_difference"]}, {}, ROWS, "one person's"),
    "every target": ("ABCD", {"targets": "all"}, {}, ROWS, "are public, under its name|exact days"),
    "subgroups": ("ABCD", {"subgroups": {"sex": []}}, {}, ROWS, "subtracted from each other"),
    "kept out": ("ABCD", {"subgroups": {"sex": []}}, {}, RARE, "would add nothing to some"),
    "by site": ("ABCD", BY_SITE | {"min_cell": 1}, {"min_cell": 1}, ROWS, "its name|count of one"),
    "survey": ("ABC", {"survey": True, **LEVELS}, {"min_sources": 2}, ROWS, "2 sites|No noise"),
    "surveyed apart": ("ABCD", {"survey": True, **TARGET, **LEVELS}, {}, ROWS, "under its name"),
}  # fmt: skip


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setitem(CARDS, "F", card("F"))
    return Site(tmp_path)


def reviewed(site, case):
    names, keys, rules, rows, _ = CASES[case]
    site.set_policy(**LENIENT | rules)
    site.export(rows)
    return site.review(names=names, **keys)


def literals(*kinds):
    return sorted({item for kind in kinds for item in get_args(kind)})


def test_every_statistic_and_risk_has_plain_words():
    assert sorted(plain.STATISTICS) == literals(
        disclosure.Estimate, disclosure.Briefed, items.Implied
    )
    assert sorted(plain.RISKS) == literals(disclosure.Risk, together.JointRisk, items.ImpliedRisk)
    assert sorted(plain.ROUTES) == literals(items.Route)
    jargon = r"Cox|hazard|varian|covariate|\barm|horizon|estimand|median|briefing|`|\w_\w"
    said = [*plain.STATISTICS.values(), *plain.RISKS.values(), *sum(plain.ROUTES.values(), ())]
    assert [text for text in said if re.search(jargon, re.sub(r"{.*?}", "", text))] == []


@pytest.mark.parametrize("keys", [{}, TARGET | {"times": []}, PRIVATE])
def test_an_ordinary_study_fits_one_screen(site, keys):
    site.set_policy(min_sources=3)
    decision = Decision.of(site.review(**STATED, **keys))
    screen = first_screen(decision)
    assert len(screen.splitlines()) <= 40
    assert max(map(len, screen.splitlines())) <= 100
    assert re.findall(r"(?:[0-9a-f]{4} ){7}[0-9a-f]{4}", screen) == [decision.fingerprint]
    assert all(text in screen for text in STATED.values())
    assert "the coordinator's own words, which nobody has verified" in screen
    assert " = " not in screen.partition("What would lower the risk")[0]


def test_the_target_alone_is_told_what_a_scores_mean_and_spread_can_show(site):
    for keys, is_told in (({}, False), (TARGET, True)):
        screen = first_screen(Decision.of(site.review(**keys, score={"age": 0.05})))
        assert (plain.RISKS["score_moments"] in " ".join(screen.split())) == is_told


def test_what_the_coordinator_does_not_state_is_said_to_be_missing(site):
    screen = " ".join(first_screen(Decision.of(site.review(contact="The office"))).split())
    assert "has verified. The coordinator states no purpose or ethics reference." in screen


@pytest.mark.parametrize("case", CASES)
def test_nothing_that_applies_is_left_off_the_first_screen(site, case):
    decision = Decision.of(found := reviewed(site, case))
    (learned,) = (own.blocks for own in decision.summary if own.title == LEARNED)
    grave = " ".join(line.text for line in learned if line.grave)
    assert [words for words in CASES[case][-1].split("|") if words not in grave] == []
    if found.disclosure.study.survey:
        return
    screen, more = " ".join(first_screen(decision).split()), found.together
    every = [found.disclosure, *(more.more.values() if more else ())]
    for item in (item for own in every for item in (*own.readable, *own.briefed, *own.summed)):
        assert plain.STATISTICS[item] in screen
    for risk in {*(risk for own in every for risk in own.risks), *(more.risks if more else ())}:
        parts = re.split(r"{.*?}", plain.RISKS[risk])
        is_false_comfort = (risk, case) == ("many_sources", "shrunk")
        assert all(part in screen for part in parts) != is_false_comfort


def test_what_a_subtraction_would_show_is_grave_and_needs_consent(site):
    site.contribute(site.approve())
    site.export(ROWS[2:])
    decision = Decision.of(site.review(names="ABCDE"))
    (learned,) = (own.blocks for own in decision.summary if own.title == LEARNED)
    grave = " ".join(line.text for line in learned if line.grave)
    assert "read the values of E, with no other site" in grave
    assert "differ in at least 2 participants" in grave
    assert [(own.kind, own.answer, own.values) for own in decision.consents] == [
        ("exposure", "show E", ("E",))
    ]


def test_what_blocks_the_approval_is_on_the_first_screen(site):
    site.set_policy(min_rows=500)
    screen = first_screen(Decision.of(site.review()))
    assert (
        "cannot be approved:\n  ! This site's policy forbids the study: min_rows is 500" in screen
    )


def extent(found, item):
    """How large a risk is, where a choice only lessens it, and otherwise whether it is there."""
    study, routes = found.disclosure.study, items.statistics(found)
    encoding = next((own.encoding for own in items.disclosures(found) if own.encoding), None)
    if item not in (*items.risks(found), *(own for route in routes.values() for own in route)):
        return -np.inf
    return {
        "noisy_release": lambda: study.epsilon,
        "event_days": lambda: len(Layout.of(study).times),
        "covariates": lambda: (len(encoding.columns), -study.min_cell),
        "small_cells": lambda: -study.min_cell,
        "differences": lambda: -found.together.policy.min_difference,
    }.get(item, lambda: 0)()


@pytest.mark.parametrize("case", CASES)
def test_each_choice_lowers_its_risk_and_its_rule_insists_on_it(site, case):
    before = reviewed(site, case)
    names, keys, *_ = CASES[case]
    rules = (policy := site.folder.path / "policy.toml").read_text()
    offered = [*choices(before, before.invitation.agreement())]
    assert offered
    for choice in offered:
        policy.write_text(rules)
        assert all(f"{rule} = " in choice.text for rule in choice.policy)
        site.set_policy(**choice.policy)
        more_sites = "5 or more sources" in choice.text
        refusals = {breach.code for breach in site.review(names=names, **keys).breaches}
        if "min_events" in choice.policy:
            assert "min_events" in refusals
            continue
        assert bool(refusals) >= bool(choice.policy and (choice.keys or more_sites)), choice.text
        changed = keys | choice.keys
        if "cannot cover" in choice.text:
            changed |= dict.fromkeys(["methods", "describe"])
        if more_sites:
            changed |= {"sources": None, "describe": None}
        after = site.review(names="ABCDEF" if more_sites else names, **changed)
        assert {b.code for b in after.breaches} <= {b.code for b in before.breaches}, choice.text
        for item in (item for item in choice.lowers if extent(before, item) != -np.inf):
            then = extent(after, item)
            assert then == -np.inf or then < extent(before, item), (choice.text, item)


def test_no_choice_is_offered_that_would_not_help_or_would_loosen_the_policy(site):
    def offered(case):
        found = reviewed(site, case)
        return {
            rule: value
            for own in choices(found, found.invitation.agreement())
            for rule, value in own.policy.items()
        }

    assert "max_epsilon" not in offered("target") | offered("survey") | offered("every target")
    assert "max_times" not in offered("medians")
    site.set_policy(max_epsilon=0.5)
    assert offered("source")["max_epsilon"] == 0.5
    found = site.review(methods=["shrunk"])
    assert "min_sources" not in first_screen(Decision.of(found))


def test_the_stated_words_belong_to_the_whole_study_and_change_no_stored_digest(site):
    keys = site.invitation().study
    assert not set(STATED) & set(Study(**keys).settings())
    for key in ("purpose", "contact", "ethics_reference"):
        assert Study(**keys, **{key: "x"}).digest() != Study(**keys).digest()
        with pytest.raises(ValueError, match="belongs to the whole study"):
            Study(**keys, analyses=[{"name": "Other", key: "x"}])
