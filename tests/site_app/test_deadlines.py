"""An invitation's deadline at a site: what the steward is told, and how long a key share lasts."""

from datetime import UTC, datetime, timedelta

import pytest

from site_app.custody import deadlines
from study_protocol.exchange import deadline
from tests.lone_site import Site

NOW = datetime(2100, 5, 1, 12, tzinfo=UTC)


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(deadline, "now", lambda: NOW)
    return Site(tmp_path)


def due_in(site, days):
    return site.invitation().model_copy(update={"deadline": NOW + timedelta(days=days)})


def test_a_deadline_must_lie_ahead_and_within_the_days_that_a_key_share_is_kept(site):
    def objections(days):
        return list(deadlines.objections(site.folder, due_in(site, days)))

    assert [*deadlines.objections(site.folder, site.invitation())] == []
    assert objections(0.01) == objections(14) == []
    assert objections(0) == [
        "the deadline 2100-05-01 12:00 UTC has passed. Ask the coordinator for an invitation with "
        f"a later one, which `{deadline.EXTEND}` makes."
    ]
    assert objections(14.25) == [
        "the deadline 2100-05-15 18:00 UTC is more than 14 days away, and max_key_days is 14. "
        f"Raise max_key_days to 15 in {site.folder.path / 'policy.toml'}, or ask the coordinator "
        "for an earlier deadline."
    ]


def test_a_key_share_ends_at_the_deadline_or_sooner_if_the_policy_is_tightened(site, monkeypatch):
    assert deadlines.share_expiry(site.folder, site.approve()) is None
    monkeypatch.undo()
    due = deadline.read_deadline("10d")
    approval = site.approve(site.invitation().model_copy(update={"deadline": due}))
    assert deadlines.share_expiry(site.folder, approval) == due
    site.set_policy(max_key_days=2)
    approved = datetime.fromisoformat(approval.entry.time)
    assert deadlines.share_expiry(site.folder, approval) == approved + timedelta(days=2)


def test_an_approval_is_overdue_from_its_deadline_on(site, monkeypatch):
    endless, approval = site.approve(), site.approve(due_in(site, 1))
    assert deadlines.overdue(approval) == ""
    monkeypatch.setattr(deadline, "now", lambda: NOW + timedelta(days=1))
    assert deadlines.overdue(endless) == ""
    assert deadlines.overdue(approval) == (
        "the deadline 2100-05-02 12:00 UTC has passed, so this site keeps no key share and sends "
        "nothing but its signature of a result. If there is no result yet, the coordinator sets a "
        f"later one with `{deadline.EXTEND}`, and you approve the new invitation"
    )


def test_a_moved_deadline_is_shown_as_a_change_and_as_all_that_is_newly_allowed(site):
    site.approve()
    reviewed = site.review(due_in(site, 1))
    assert reviewed.amendments[0].changes == ("deadline: from none to 2100-05-02 12:00 UTC",)
    assert reviewed.newly_allowed == (
        "Nothing more than the approval that stands, but for the deadline or the consent shown "
        "here.",
    )
    site.approve(due_in(site, 1))
    assert site.review().amendments[0].changes == ("deadline: from 2100-05-02 12:00 UTC to none",)
