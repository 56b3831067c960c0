"""Approving, amending, renewing and withdrawing at one site, and what the folder then holds."""

import hashlib
import shlex
from pathlib import Path

import pytest

from site_app.custody import review
from site_app.custody.approval import Export
from study_protocol.base.errors import InputError
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.wire import PROTOCOL_VERSION
from tests.lone_site import PRIVATE, ROWS, Site, card


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def seeds(approvals):
    return [approval.agreement.study.seed for approval in approvals]


def files(site):
    return {f"{path.parent.name}/{path.name}" for path in site.folder.path.glob("[aw]*d*/*")}


def refusal(site, approval):
    with pytest.raises(Refused) as refused:
        site.approvals.require(approval.entry.study)
    return refused.value


def test_an_approval_pins_the_invitation_the_rows_and_how_they_are_read(site, monkeypatch):
    monkeypatch.chdir(site.root)
    file = site.export(ROWS.rename(columns={"age": "Alter"}), "de.csv")
    mapping = site.write("de.toml", "columns.age = 'Alter'")
    approval = site.approve(file=Path(file.name), mapping=Path(mapping.name))
    line, export = approval.entry, approval.export
    assert approval.path == site.folder.path / "approved" / f"{line.study}.toml"
    assert line.sha256 == hashlib.sha256(approval.path.read_bytes()).hexdigest()
    assert (line.rows, line.protocol) == (120, PROTOCOL_VERSION)
    assert (export.file, export.mapping_file) == (file, mapping)
    assert export.fixed.columns == {"age": "Alter"}
    mapping.write_text("columns.age = 'time'")
    assert site.folder.approved_rows(approval.agreement).digest() == line.data
    usual = site.approve(hub=2, seed=1).export
    assert (usual.file, usual.mapping_file) == (None, None)


def test_approving_twice_writes_one_line_unless_something_happened_between(site):
    mapping = site.write("own.toml", "missing_values.age = [-99]")
    for _ in range(2):
        approval = site.approve(mapping=mapping)
    site.admit(approval)
    for _ in range(2):
        site.approve()
    assert site.lines() == ["approval", "briefing", "approval"]


def test_an_amendment_ends_only_its_coordinators_approvals_and_keeps_their_invitations(site):
    old, other = site.approve(seed=1), site.approve(hub=2, seed=2)
    (amendment,) = site.review(seed=3).amendments
    assert (amendment.earlier, amendment.changes) == (old, ("seed: from 1 to 3",))
    new = site.approve(seed=3)
    assert (seeds(site.approvals.usable()), seeds(site.approvals.ended())) == ([2, 3], [1])
    assert files(site) == {
        f"withdrawn/{old.path.name}",
        f"approved/{other.path.name}",
        f"approved/{new.path.name}",
    }
    assert site.approvals.ended()[0].entry == old.entry
    ended = site.ledger.entries()[-2]
    assert (ended.study, ended.roster) == (old.entry.study, old.entry.roster)
    assert refusal(site, old).code == "not_approved"
    for approval in (old, new):
        assert site.approvals.stored(approval.entry.study) == approval.agreement
    site.approvals.ended()[0].path.unlink()
    assert site.approvals.stored(old.entry.study) is None


def test_renewing_a_study_ends_none_that_was_kept_beside_it_and_keeps_its_own_file(site):
    site.approve(file=site.export(ROWS, "one.csv"), seed=1)
    second = site.invitation(seed=2), Export(site.export(ROWS, "two.csv"))
    review.approve(review.review(site.folder, *second, keep_earlier=True))
    assert site.review(seed=3).export.file.name == "two.csv"
    for seed, name in ((2, "two.csv"), (1, "one.csv")):
        assert site.approve(seed=seed).export.file.name == name
    site.approve(names="ABC", seed=1)
    assert seeds(site.approvals.current()) == [2, 1]


def test_an_amendment_keeps_the_mapping_and_the_subject_file_unless_the_data_is_new(site):
    rows = ROWS.assign(USUBJID=[f"P{n}" for n in range(len(ROWS))])
    site.export(rows.drop(columns="age"))
    joined = site.export(rows[["USUBJID", "age"]], "subjects.csv")
    site.approve(subjects=joined, mapping=(mapping := site.write("own.toml", "decimal = '.'")))
    export = site.review(seed=1).export
    assert (export.mapping_file, export.fixed.subjects.file) == (mapping, str(joined))
    assert site.review(file=site.export(rows, "whole.csv")).export.fixed.subjects is None
    site.export(rows[["USUBJID", "age"]], "named.csv")
    mapping.write_text("subjects.file = 'named.csv'")
    assert site.review().export.fixed.subjects.file == "named.csv"


def test_withdrawing_twice_writes_one_line(site):
    approvals = site.approve(), site.approve(hub=2, seed=1)
    for approval in approvals * 2:
        review.withdraw(site.folder, approval)
    assert site.lines() == ["approval"] * 2 + ["withdrawal"] * 2
    assert files(site) == {f"withdrawn/{approval.path.name}" for approval in approvals}
    with pytest.raises(InputError, match=r"^This site has approved no study\. Run `veilsurv site"):
        site.approvals.usable()


def test_a_stored_invitation_counts_only_as_the_ledger_vouches_for_it(site):
    approval = site.approve()
    for other in (site.invitation(seed=1), site.invitation("ABCE")):
        approval.path.write_text(other.text())
        assert refusal(site, approval).code == "not_approved"
    approval.path.unlink()
    assert site.approvals.current() == []


def test_an_interrupted_approval_counts_from_its_line_in_the_ledger_on(site):
    approval, other = site.approve(), site.approve(hub=2, seed=1)
    waiting = approval.path.rename(approval.path.with_suffix(".new"))
    other.path.with_suffix(".new").write_text(site.invitation("ABCE", seed=1).text())
    assert [found.path for found in site.approvals.usable()] == [waiting, other.path]
    third = site.approve(hub=3, seed=2)
    assert files(site) == {f"approved/{found.path.name}" for found in (approval, other, third)}
    assert site.approvals.usable() == [approval, other, third]


def test_an_approval_under_an_earlier_protocol_must_be_renewed(site):
    old = site.approve_under(PROTOCOL_VERSION - 1)
    command = shlex.join(["veilsurv", "site", "approve", str(site.folder.path), str(old.path)])
    assert (refusal(site, old).code, command) == ("outdated_approval", old.command)
    assert str(refusal(site, old)).endswith(command)
    with pytest.raises(InputError, match="so review it again"):
        site.approvals.usable()
    assert [site.approve()] == site.approvals.usable()


@pytest.mark.parametrize(
    ("protocols", "hub", "amended"),
    [((1, 1), 1, True), ((1, 1), 2, False), ((1, 2), 1, False), ((2, 1), 1, False)],
)
def test_under_the_first_protocol_a_later_study_amends_the_earlier(site, protocols, hub, amended):
    earlier = site.approve_under(protocols[0], seed=1)
    later = site.approve_under(protocols[1], hub=hub, seed=2)
    fields = {"what", "study", "roster", "protocol"}
    site.ledger.append(*(old.entry.model_dump(include=fields) for old in (earlier, later)))
    site.ledger.append({"what": "key", "study": earlier.entry.study})
    first, second = site.approvals.current()
    assert (first.amended_by, second.amended_by) == (later.label * amended, "")
    assert not any(amendment.ends for amendment in site.review(seed=1).amendments)
    site.approve(later.invitation)
    assert seeds(site.approvals.current()) == ([2] if amended else [1, 2])


ONLINE = {"coordinator_key": "", "address": "hub.example:1", "ca_certificate": "one"}


@pytest.mark.parametrize(
    ("before", "after", "same"),
    [
        (ONLINE, ONLINE, True),
        (ONLINE, ONLINE | {"coordinator_key": "2" * 128}, True),
        (ONLINE, ONLINE | {"address": "hub.example:2"}, False),
        (ONLINE, ONLINE | {"ca_certificate": "two"}, False),
        ({"coordinator_key": ""}, {"coordinator_key": ""}, False),
    ],
)
def test_without_a_key_a_coordinator_is_known_by_its_address_and_ca(site, before, after, same):
    site.approve(site.invitation().model_copy(update=before))
    assert bool(site.review(site.invitation(seed=1).model_copy(update=after)).amendments) == same


def test_a_run_is_replaced_only_by_an_approval_of_other_rows(site):
    binding = site.admit(site.approve())
    site.send(binding, "key")
    site.approve()
    assert site.approvals.replacing(binding) is None
    newer = site.approve(file=site.export(ROWS.iloc[1:]))
    assert site.approvals.replacing(binding) == newer
    review.withdraw(site.folder, newer)
    assert site.approvals.replacing(binding) is None


def test_an_invitation_for_other_keys_is_not_reviewed_and_renewed_keys_end_the_old_one(site):
    invitation = site.approve().invitation
    sites = [card("B") if found.name == "B" else found for found in invitation.sites]
    with pytest.raises(InputError, match="does not hold the card of 'B'"):
        site.review(invitation.model_copy(update={"sites": tuple(sites)}))
    with pytest.raises(InputError, match="approved no study"):
        site.folder.renew_keys().approvals.usable()


def test_a_study_against_the_policy_is_reviewed_and_not_approved(site):
    site.set_policy(min_rows=121, min_sources=4, min_cell=6, min_events=30)
    assert [breach.code for breach in site.review().breaches] == ["min_sources", "min_rows"]
    found = site.review(target="B")
    assert {"min_cell", "min_events"} < {breach.code for breach in found.breaches}
    with pytest.raises(InputError, match=r"Not approved: min_rows is 121.*edit .*B/policy\.toml\."):
        review.approve(found)
    assert (site.lines(), files(site)) == ([], set())


def test_a_review_describes_this_sites_own_role(site):
    source, target = site.review().disclosure, site.review(target="B").disclosure
    assert (source.is_target, source.sources, source.roster) == (False, 2, 3)
    assert (target.is_target, len(target.encoding.codes)) == (True, 2)


def test_a_private_source_is_shown_its_faults_as_its_own_mapping_reads_them(site):
    mapping = site.write("de.toml", "columns.age = 'Alter'")
    rows = ROWS.rename(columns={"age": "Alter"})
    assert site.review(None, site.export(rows), mapping, **PRIVATE).warnings == ()
    faulty = site.export(rows.assign(time=[-1, *rows.time[1:]]))
    fault, advice = site.review(None, faulty, mapping, **PRIVATE).warnings
    assert fault.startswith(f"B ({faulty}): ")
    assert advice == (
        "With epsilon the site does not refuse over the faults above, and drops the rows that it "
        "cannot read. Mend the export if it is wrong. Declining the study because of a few rows "
        "would tell the others about them."
    )
