"""A steward's consent to what two sums show, and how far it reaches."""

from fractions import Fraction
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from site_app.custody import review
from study_protocol.base.errors import InputError
from study_protocol.exchange.exposure import exposed
from study_protocol.exchange.refusals import Refused
from tests.lone_site import PRIVATE, Site
from veilsurv.approval.exposure import exposure_sentences

sets = st.frozensets(st.sampled_from("BCDEF"), min_size=1)


@given(st.lists(sets, min_size=1, max_size=2), sets)
def test_every_site_that_the_sums_single_out_is_named(earlier, new):
    sums, solved = [*earlier, new], set()
    for factors in product([Fraction(n, 2) for n in range(-2, 3)], repeat=len(sums)):
        left = {s for s in "BCDEF" if sum(f for f, m in zip(factors, sums, strict=True) if s in m)}
        solved |= left if len(left) == 1 else set()
    differing = set().union(*(new ^ old for old in earlier))
    assert exposed(earlier, new) == tuple(sorted(differing and differing | solved))


@pytest.fixture
def site(tmp_path):
    """The site B, after a sum among B, C and D."""
    site = Site(tmp_path)
    site.contribute(site.approve())
    return site


def approve(site, accepted="", invitation=None, **keys):
    review.approve(reviewed := site.review(invitation, **keys), list(accepted))
    return site.approvals.require(reviewed.invitation.agreement().study_digest)


def is_refused(site, approval, without=""):
    try:
        site.contribute(approval, without)
    except Refused as refused:
        return refused.code == "other_sources"
    return False


@pytest.mark.parametrize(
    ("names", "shown", "left"), [("ABCDE", "E", ""), ("ABC", "D", "D"), ("ABCE", "DE", "D")]
)
def test_a_changed_roster_runs_only_with_consent_to_every_name(site, names, shown, left):
    exposure = site.review(names=names).exposure
    assert (exposure.names, exposure.left) == (tuple(shown), tuple(left))
    words = " ".join(exposure_sentences(exposure))
    assert f"read the values of {', '.join(shown)}" in words
    assert ("no longer among the sources: D" in words) == bool(left)
    assert is_refused(site, approve(site, names=names))
    with pytest.raises(InputError, match=f"values of {shown[0]}, which you did not name"):
        approve(site, "C" + shown[1:], names=names)
    approval = approve(site, "C" + shown.lower(), names=names)
    assert approval.entry.exposes == tuple(shown)
    assert not is_refused(site, approval)
    assert not is_refused(site, approval)  # a rerun shows nothing more


def test_consent_covers_no_run_that_leaves_a_source_out(site):
    approval = approve(site, "DE", names="ABCE")
    assert is_refused(site, approval, without="E")  # which would show D alone
    assert is_refused(site, approval, without="C")


@pytest.mark.parametrize("keys", [{}, {"data_cut": "second"}])
def test_consent_ends_with_its_approval(site, keys):
    site.contribute(first := approve(site, "E", names="ABCDE"))
    assert site.review(names="ABCDE", **keys).exposure.accepted_on == first.entry.time
    assert is_refused(site, approve(site, names="ABCDE", **keys))


def test_consent_covers_no_sum_that_was_made_after_it(site):
    waiting = approve(site, "DE", names="ABCE")
    site.contribute(approve(site, "E", names="ABCDE", hub=2, seed=1))
    assert is_refused(site, waiting)  # the same names, but now each of them alone


def test_nothing_is_asked_or_recorded_where_nothing_shows(site):
    for keys in ({"data_cut": "second"}, {"names": "ABC"} | PRIVATE, {"target": "B"}):
        assert site.review(**keys).exposure is None
        assert approve(site, "D", **keys).entry.exposes == ()


def test_a_site_that_joins_is_asked_about_its_own_values(tmp_path):
    site = Site(tmp_path)
    stated = site.invitation().model_copy(update={"earlier_sums": (("C", "D"),)})
    assert "values of B (this site)" in " ".join(exposure_sentences(site.review(stated).exposure))
    assert is_refused(site, approve(site, "", stated))
    assert not is_refused(site, approve(site, "B", stated))


def test_a_steward_is_told_if_the_invitation_hides_the_earlier_sum_from_a_newcomer(site):
    silent = site.invitation("ABCDE")
    stated = silent.model_copy(update={"earlier_sums": (("B", "C", "D"),)})
    assert (site.review(silent).exposure.untold, site.review(stated).exposure.untold) == (
        ("E",),
        (),
    )


def test_a_sum_whose_sources_are_forgotten_cannot_be_accepted(tmp_path):
    site = Site(tmp_path)
    line = site.approve().entry.model_dump(include={"study", "roster", "data"})
    site.ledger.append(
        line | {"what": "ciphertext", "to": ["A"], "briefing": "first", "epsilon": "unbounded"}
    )
    site.approve(names="ABCDE")
    assert "you cannot accept that" in " ".join(site.review(names="ABCDE").warnings)
    assert is_refused(site, approve(site, "ABCDE", names="ABCDE"))
