"""Comparing with an earlier cut of which little is left, and telling that a run's cut is gone."""

import shutil

import pytest

from site_app.custody.steward import Steward
from tests.lone_site import PRIVATE, ROWS, Site, terms


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_no_change_in_the_counts_is_claimed_against_an_approval_that_names_no_rows(site):
    site.ledger.append(site.approve().entry.model_dump(include={"what", "study", "roster"}))
    assert site.review().amendments[0].counts is None


def test_a_new_cut_is_reviewed_though_the_earlier_file_and_its_tally_are_gone(site):
    site.approve()
    shutil.rmtree(site.folder.path / "tallies")
    (site.root / "B.csv").unlink()
    counts = site.review(file=site.export(ROWS[1:], "new.csv")).amendments[0].counts
    assert (counts.before, counts.people) == (None, None)


def test_going_back_to_the_very_rows_that_were_answered_is_not_warned_of(site):
    site.contribute(site.approve())
    site.approve(file=site.export(ROWS[40:], "new.csv"))
    assert site.review(file=site.root / "B.csv").warnings == ()


def test_a_noisy_release_from_earlier_rows_is_not_repeated_for_new_ones(site):
    first = site.contribute(site.approve(**PRIVATE))
    binding = site.admit(site.approve(file=site.export(ROWS[1:]), **PRIVATE))
    fresh = Steward(site.folder).contribution(binding, lambda: terms(1))
    second = site.send(binding, "ciphertext", fresh)
    assert (second.epsilon, second.release == first.release) == (2, False)


def test_approving_again_allows_nothing_more_while_only_a_key_has_left(site):
    site.send(site.admit(site.approve(), briefing=""), "key")
    assert site.review().newly_allowed == ("Nothing more than the approval that stands.",)


@pytest.mark.parametrize(
    ("line", "is_replaced"),
    [
        ({"what": "key"}, True),
        ({"what": "briefing", "data": "earlier"}, True),
        ({"what": "key", "run": "00"}, False),
        ({"what": "refusal", "code": "order", "data": "earlier"}, False),
        ({"what": "receipt"}, False),
    ],
)
def test_a_run_is_tied_to_the_rows_from_its_first_key_or_use_of_them(site, line, is_replaced):
    first = site.approve()
    binding = first.agreement.binding(b"1" * 16)
    fields = first.entry.model_dump(include={"what", "study", "roster", "sha256", "data"})
    site.ledger.append(fields | {"data": "earlier"}, fields | {"study": "other"})
    run = {"run": binding.run.hex()}
    site.ledger.append(run | line, run | {"what": "share"}, fields)
    assert bool(site.approvals.replacing(binding)) == is_replaced
    site.ledger.append({"what": "key", "run": (later := b"2" * 16).hex()})
    assert site.approvals.replacing(first.agreement.binding(later)) is None
