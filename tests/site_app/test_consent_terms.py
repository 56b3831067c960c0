"""What a refusal over two sums offers the steward, and which earlier sums it counts."""

import pytest

from site_app.custody import review
from site_app.custody.subtraction import EarlierSum, NewSum
from study_protocol.exchange.refusals import Refused
from tests.lone_site import PRIVATE, Site

WAYS = "and two sums would subtract. Ask for a run with that set, or for a new study with epsilon"


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def add_sum(site, approval, sources):
    """Write the line that a sum among these sources leaves, without a run."""
    line = approval.entry.model_dump(include={"study", "roster", "data"})
    line |= {"what": "ciphertext", "to": ["A"], "briefing": "first", "epsilon": "unbounded"}
    site.ledger.append(line | {"sources": [*sources]})
    return site.ledger.entries()[-1]


def new_sum(site, approval, without=""):
    cohort = site.folder.approved_rows(approval.agreement)
    return NewSum(site.folder, approval.agreement.leaving_out(without), approval.export, cohort)


def stating(site, *sums, **keys):
    return site.invitation(**keys).model_copy(update={"earlier_sums": tuple(map(tuple, sums))})


def test_a_refusal_names_the_first_earlier_sum_and_offers_consent_only_where_it_helps(site):
    approval = site.approve(title="Trial")
    assert new_sum(site, approval).conflict() is None
    time = add_sum(site, approval, "BC").time
    add_sum(site, approval, "BCDE")
    said = (
        f"on {time} this site contributed these people, or some of them, to the study "
        f"{approval.name} among another set of sources (B, C), {WAYS}"
    )
    assert new_sum(site, approval).conflict() == (
        f"{said}. Or accept that the values of D, E show, with: {approval.command}"
    )
    assert new_sum(site, approval, "C").conflict() == (
        f"{said}. No consent covers a run that leaves a source of the roster out"
    )


def test_no_consent_is_offered_for_a_sum_whose_sources_are_forgotten(site):
    approval = site.approve()
    line = add_sum(site, approval, "BC").model_dump(include={"what", "study", "data", "to"})
    site.ledger.append(line | {"roster": "lost", "briefing": "first", "epsilon": "unbounded"})
    assert new_sum(site, approval, "C").conflict().endswith(WAYS)


def test_a_sum_is_described_even_if_only_the_invitation_or_nothing_tells_its_sources(site):
    stated = EarlierSum(frozenset("DC"), frozenset("A"))
    assert stated.occasion == "the invitation states an earlier sum without this site (among C, D)"
    forgotten = EarlierSum(frozenset(), frozenset("A"), site.approve().entry)
    assert forgotten.occasion.endswith("sources (the whole roster of that time)")


def test_consent_covers_the_named_sites_and_the_sums_that_the_steward_saw(site):
    add_sum(site, site.approve(), "BC")
    review.approve(site.review(), ["D"])
    (approval,) = site.approvals.current()
    assert new_sum(site, approval).conflict() is None
    add_sum(site, approval, "BC")  # once more among the same sources, which shows nothing new
    assert new_sum(site, approval).conflict() is None
    add_sum(site, approval, "BCDE")
    assert "values of D, E show" in new_sum(site, approval).conflict()


def test_the_steward_sees_who_has_left_who_is_untold_and_when_the_names_were_accepted(site):
    add_sum(site, approval := site.approve(), "BCE")
    add_sum(site, approval, "BCE")
    found = (new := new_sum(site, approval)).exposure(approval.invitation)
    assert (found.site, found.sources, found.accepted_on) == ("B", ("B", "C", "D"), "")
    assert [(old.sources, old.public) for old in found.earlier] == [({*"BCE"}, {"A"})]
    assert (found.names, found.left, found.untold) == (("D", "E"), ("E",), ("D",))
    assert new.exposure(stating(site, "BCE")).untold == ()


def test_the_target_of_an_earlier_sum_is_public_and_needs_no_consent(site):
    add_sum(site, site.approve(target="C"), "AB")
    assert site.review().exposure.names == ("D",)


def test_a_stated_sum_counts_only_for_a_source_that_was_not_in_it_and_adds_no_noise(site):
    def earlier(*sums, **keys):
        found = site.review(invitation := stating(site, *sums, **keys))
        new = NewSum(site.folder, invitation.agreement(), found.export, found.cohort)
        return [(old.sources, old.public) for old in new.earlier_sums(invitation)]

    assert earlier("BC", "CD") == [({"C", "D"}, {"A"})]
    assert earlier("CD", target="B") == earlier("CD", **PRIVATE) == []


def test_a_source_refuses_other_sources_on_arrival_and_a_target_is_not_asked(site):
    add_sum(site, approval := site.approve(), "BC")
    with pytest.raises(Refused, match="two sums would subtract"):
        site.admit(approval, briefing="")
    site.admit(site.approve(names="ABCDE", target="B"), briefing="")


def test_a_paid_noisy_release_is_admitted_among_other_sources(site):
    site.contribute(approval := site.approve(**PRIVATE))
    assert site.contribute(approval, without="D").epsilon == 0


def test_a_second_draw_is_held_against_every_sum_that_had_the_first(site):
    add_sum(site, approval := site.approve(**PRIVATE), "BC")
    add_sum(site, approval, "BCD")
    assert new_sum(site, approval).conflict().endswith(f"(B, C), {WAYS}")
