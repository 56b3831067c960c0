"""What a site checks when a run arrives and again when a reply leaves, and what it records."""

import hashlib

import pytest

from site_app.custody import review
from site_app.custody.steward import Steward
from study_protocol.exchange.refusals import Refused
from tests.lone_site import HALF, PRIVATE, ROWS, Site, terms


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def code_of(action, *given, **keys):
    with pytest.raises(Refused) as refused:
        action(*given, **keys)
    return refused.value.code


def test_a_line_names_the_run_the_recipients_and_the_very_bytes(site):
    binding = site.admit(approval := site.approve(), without="D")
    key = site.send(binding, "key", file="a")
    refusal = site.send(binding, "refusal", code="order")
    line = site.send(binding, "ciphertext", terms())
    for entry in site.ledger.entries()[1:]:
        assert (entry.study, entry.roster) == (binding.study, binding.roster)
        assert entry.run == binding.run.hex()
    assert (key.to, key.file, key.data, refusal.code) == (("coordinator",), "a", "", "order")
    assert (key.bytes, key.sha256) == (1, hashlib.sha256(b"1").hexdigest())
    assert (line.to, line.sources, line.without) == (("coordinator", "A", "C"), ("B", "C"), ("D",))
    assert (line.data, line.briefing, line.epsilon) == (approval.entry.data, "first", "unbounded")


def test_a_run_is_admitted_once_and_an_approval_takes_one_briefing(site):
    binding, steward = site.admit(approval := site.approve()), Steward(site.folder)
    steward.accept(binding, "first")  # an interrupted step is repeated
    assert site.lines() == ["approval", "briefing"]
    assert code_of(site.admit, approval, briefing="second") == "changed_briefing"
    site.approve()
    assert code_of(steward.accept, binding, "second") == "changed_briefing"
    for kind, code in (("key", "order"), ("receipt", "replay")):
        site.send(binding, kind)
        assert code_of(steward.admit, binding) == code
    site.admit(approval)  # the same briefing, in a new run


def test_terms_leave_only_for_a_briefing_that_this_run_and_study_recorded(site):
    approval, other = site.approve(), site.approve(hub=2, seed=1)
    binding = other.agreement.binding(site.admit(approval).run)
    site.send(binding, "key")
    assert code_of(site.send, binding, "ciphertext", terms()) == "order"


@pytest.mark.parametrize(
    ("target", "rules", "code"),
    [
        ("B", {"min_cell": 6}, "min_cell"),
        ("B", {"min_events": 30}, "min_events"),
        ("A", {"min_cell": 6, "min_events": 30, "min_rows": 121}, "min_rows"),
        ("A", {"min_sources": 3}, "min_sources"),
    ],
)
def test_a_run_meets_the_policy_of_that_day_for_this_sites_role(site, target, rules, code):
    approval = site.approve(target=target)
    site.set_policy(**rules)
    assert code_of(site.admit, approval, "D", "first" * (target != "B")) == code


def test_a_targets_summary_is_recorded_as_unbounded_even_with_epsilon(site):
    line = site.send(site.admit(site.approve(target="B", **PRIVATE), briefing=""), "summary")
    assert (line.epsilon, line.briefing, line.is_answer) == ("unbounded", "", True)


def test_all_is_checked_again_when_the_terms_leave(site):
    ready = site.admit(approval := site.approve(), without="D")
    site.set_policy(min_sources=3)
    assert code_of(site.send, ready, "ciphertext", terms()) == "min_sources"
    site.contribute(approval)
    site.set_policy(min_sources=2)
    assert code_of(site.send, ready, "ciphertext", terms()) == "other_sources"
    review.withdraw(site.folder, approval)
    assert code_of(site.send, ready, "share") == "not_approved"


def test_terms_that_are_not_the_paid_release_meet_the_budget_as_they_leave(site):
    site.set_policy(epsilon_budget=3)
    site.contribute(approval := site.approve(**PRIVATE))
    assert code_of(site.send, site.admit(approval), "ciphertext", terms(1)) == "privacy_budget"
    assert not (site.folder.path / "traces").exists()


def test_a_sum_leaves_a_trace_of_its_own_file(site):
    site.contribute(site.approve(file=site.export(ROWS, "own.csv"), **HALF))
    (trace,) = (site.folder.path / "traces").iterdir()
    assert str(site.root / "own.csv") in trace.read_text()
    site.export(ROWS.iloc[2:], "own.csv")
    assert code_of(site.admit, site.approve(seed=1), without="D") == "other_sources"


def test_rows_that_were_just_checked_serve_their_own_run_alone(site):
    first, steward = site.admit(site.approve()), Steward(site.folder)
    second = site.admit(site.approve(hub=2, **HALF))
    assert steward.cohort(first) is steward.cohort(first)
    assert [len(steward.cohort(binding)) for binding in (second, first)] == [60, 120]
    site.export(ROWS.iloc[1:])
    for read in (steward.check_rows, steward.cohort):
        assert code_of(read, first) == "changed_data"
    site.approve()
    assert code_of(steward.check_rows, first) == "newer_approval"
