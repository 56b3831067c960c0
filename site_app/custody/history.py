"""How a study that awaits approval compares with what a site approved and answered before."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from site_app.cohort import Cohort
from site_app.custody.approval import Approval, Export
from site_app.custody.folder import SiteFolder
from site_app.custody.tallies import DECIDED_BY, Tally
from site_app.reading import is_private_source, selected_rows
from study_protocol.base.errors import InputError, counted
from study_protocol.base.labels import label_key
from study_protocol.exchange.deadline import readable
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.refusals import NEW_CUT
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.wire import PROTOCOL_VERSION
from study_protocol.plan.study import Study

FEW_PEOPLE = 10


@dataclass(frozen=True)
class CountChange:
    """A site's counts under an earlier approval, and now. `before` is None if none were kept.

    `people` is how many at least make up the difference, if that can be told. `was_answered` says
    whether a message from the earlier rows has left, so that there may be a result to subtract.
    """

    before: Tally | None
    after: Tally
    people: int | None
    was_answered: bool


def superseded(folder: SiteFolder, invitation: Invitation) -> list[Approval]:
    """List the approvals of the same study, or of any from the same coordinator's folder."""
    study = invitation.agreement().study_digest
    return [
        approval
        for approval in folder.approvals.current()
        if approval.entry.study == study or approval.shares_coordinator(invitation)
    ]


def changes(old: Approval, new: Invitation, export: Export, cohort: Cohort) -> Iterator[str]:
    """Describe each difference between an approval and an invitation with its rows."""
    before, after = old.agreement, new.agreement()
    was, now = before.study.settings(), after.study.settings()
    for key in (key for key in was | now if was.get(key) != now.get(key)):
        yield f"{key}: from {was.get(key, 'unset')} to {now.get(key, 'unset')}"
    for name in before.cards | after.cards:
        if name not in before.cards:
            yield f"The site {name} joins."
        elif name not in after.cards:
            yield f"The site {name} is no longer in the roster."
        elif before.cards[name] != after.cards[name]:
            yield f"The site {name} has new keys."
    if old.invitation.deadline != new.deadline:
        ends = (readable(i.deadline) if i.deadline else "none" for i in (old.invitation, new))
        yield "deadline: from {} to {}".format(*ends)
    if old.invitation.address != new.address:
        yield f"address: from {old.invitation.address or 'none'} to {new.address or 'none'}"
    for field, words in (("ca_certificate", "CA"), ("coordinator_key", "key")):
        if getattr(old.invitation, field) != getattr(new, field):
            yield f"The coordinator has another {words}."
    if old.entry.data not in ("", cohort.digest()):
        yield f"The analysed rows differ: there were {old.entry.rows:,} and are {len(cohort):,}."
    if old.export.file != export.file:
        yield f"The rows come from another file: {export.file}."
    if old.export.fixed not in (None, export.fixed):
        yield "The file is read in another way: see how the rows are read."
    if old.outdated:
        yield f"The protocol is newer than version {old.entry.protocol}: see what would leave."


def count_change(
    folder: SiteFolder, old: Approval, cohort: Cohort, tally: Tally
) -> CountChange | None:
    """Compare the rows, whose tally is `tally`, with an approval's. None if they are the same."""
    if old.entry.data in ("", cohort.digest()):
        return None
    before = Tally.load(folder.path, old.entry.study, old.entry.data)
    if before is None:  # earlier releases kept none, so make it if the rows are still there
        with suppress(InputError):
            if (theirs := folder.read_data(old.agreement, old.export)).digest() == old.entry.data:
                before = Tally.of(theirs, old.agreement.study)
    answered = any(e.is_answer and e.data == old.entry.data for e in folder.ledger.entries())
    people = tally.people_differing(before) if before else None
    return CountChange(before, tally, people, answered)


def newly_allowed(
    folder: SiteFolder,
    agreement: Agreement,
    earlier: Sequence[Approval],
    cohort: Cohort,
    *,
    has_new_terms: bool,
) -> Iterator[str]:
    """Say what approving allows beyond the `earlier` approvals, and any that has ended.

    `has_new_terms` says that there is another deadline, or a consent to give.
    """
    study, digest = agreement.study, agreement.study_digest
    related = {digest, *(old.entry.study for old in earlier)}
    if not (lines := [entry for entry in folder.ledger.entries() if entry.study in related]):
        return
    standing = folder.ledger.since_approval(digest)
    is_same = [(e.roster, e.data, e.protocol) for e in standing[:1]] == [
        (agreement.roster_digest, cohort.digest(), PROTOCOL_VERSION)
    ]
    if is_same and not any(entry.briefing for entry in standing):
        more = ", but for the deadline or the consent shown here" if has_new_terms else ""
        yield f"Nothing more than the approval that stands{more}."
        return
    role = agreement.role(folder.card.name)
    if role.is_target:
        yield "A summary and a briefing from these rows, which can be compared with earlier ones."
    if not role.is_source:
        return
    if study.survey:
        yield "This site's part of the survey's sum, which can be compared with earlier ones."
        return
    taken = len({entry.briefing for entry in lines if entry.briefing})
    if taken:
        yield (
            f"A further briefing from the target, after the {taken} that this site has taken. Each "
            "is a new question about your rows, and the answers can be compared."
        )
    else:
        yield "One briefing from the target, and this site's answer to it."
    if study.epsilon and study.delta:
        epsilon, delta = folder.ledger.spent()
        yield (
            f"A new noisy release if the study, the rows or the briefing differ. It takes this "
            f"site's epsilon from {epsilon:g} to {epsilon + study.epsilon:g}, and its delta from "
            f"{delta:g} to {delta + study.delta:g}, if the budget allows."
        )


def unnamed_cut(folder: SiteFolder, agreement: Agreement, cohort: Cohort) -> Iterator[str]:
    """Say what follows if the site has answered this very study from other rows."""
    rows = [
        entry.data
        for entry in folder.ledger.entries()
        if entry.is_answer and entry.study == agreement.study_digest
    ]
    if rows and rows[-1] != cohort.digest():
        follows = "The two results would bear the same name."
        if folder.card.name in agreement.targets:
            follows = (
                "Its briefing changes with them, and each source that took the earlier one will "
                "refuse until its steward approves again."
            )
        yield (
            f"This site answered this invitation from other rows. {follows} Better wait for a "
            f"new one. {NEW_CUT}."
        )


def warnings(
    folder: SiteFolder, agreement: Agreement, export: Export, cohort: Cohort, tally: Tally
) -> Iterator[str]:
    """Say where the answer to this study could be combined with others."""
    entries, study = folder.ledger.entries(), agreement.study
    answers = [entry for entry in entries if entry.is_answer]
    roster, same = agreement.roster_digest, {cohort.digest()}
    if others := {entry.data for entry in answers if entry.roster == roster} - same:
        same.update(_of_the_same_people(folder, study, export, others))
    if earlier := [entry for entry in answers if entry.roster != roster or entry.data not in same]:
        yield (
            f"This site answered before with another roster or other rows (last on "
            f"{earlier[-1].time}). Two results that differ by one site or one patient reveal that "
            "difference."
        )
    for label, differing in _differences(folder, agreement, export, cohort, tally):
        if 0 < differing < FEW_PEOPLE:
            yield (
                f"The rows of this study and of the approved study {label} may differ by "
                f"only {counted(differing, 'participant')}. Subtracting the two results could "
                "reveal their outcomes."
            )
    least = folder.policy.min_rows
    if is_private_source(study, folder.card.name) and len(cohort) < least <= cohort.file_rows:
        yield (
            f"The study selects {counted(len(cohort))}, and min_rows is {least}. With epsilon "
            "the site counts the whole file and will not refuse, because a refusal would "
            "tell the others about the selected rows. So would your declining for this reason."
        )
    if study.private and (unbounded := folder.ledger.unbounded()):
        yield (
            f"This site has answered without differential privacy (last on {unbounded[-1].time}). "
            "For the people in those rows no epsilon holds overall, whatever the budget says."
        )


def _of_the_same_people(
    folder: SiteFolder, study: Study, export: Export, digests: set[str]
) -> Iterator[str]:
    """Yield those of the `digests` that are of other columns of the rows that `study` selects.

    A survey and the study after it are such a pair, as long as their file is unchanged.
    """
    file, name = folder.data_file(export), folder.card.name
    for other in (*folder.approvals.current(), *folder.approvals.ended()):
        if other.entry.data in digests and folder.data_file(other.export) == file:
            with suppress(InputError):
                theirs = other.agreement.study, name, other.export.fixed or folder.policy.mapping
                digest = folder.read_data(other.agreement, other.export).digest()
                rows = selected_rows(file, study, name, export.fixed)
                if digest == other.entry.data and rows == selected_rows(file, *theirs):
                    yield digest


def _differences(
    folder: SiteFolder, agreement: Agreement, export: Export, cohort: Cohort, tally: Tally
) -> Iterator[tuple[str, int]]:
    """Yield each study that was answered or still can be, and by how many people it differs."""
    answered = dict.fromkeys((e.study, e.data) for e in folder.ledger.entries() if e.is_answer)
    current, compared = folder.approvals.current(), set()
    for other in (*current, *folder.approvals.ended()):
        rows = other.entry.study, other.entry.data
        if (other in current and other.entry.study != agreement.study_digest) or rows in answered:
            compared.add(rows)
            yield (
                other.name,
                _people_differing(folder, other, agreement.study, export, cohort, tally),
            )
    for study, data in (rows for rows in answered if rows not in compared):  # approved anew since
        if theirs := Tally.load(folder.path, study, data):
            yield folder.approvals.name(study), tally.people_differing(theirs) or 0


def _people_differing(
    folder: SiteFolder, other: Approval, study: Study, export: Export, cohort: Cohort, tally: Tally
) -> int:
    """Count the people in whom the two studies' rows differ.

    It is exact for one endpoint in one file. Otherwise it is a lower bound: from the columns that
    both analyse or, if the other study's rows have been overwritten, from their tally or number.
    """
    file, their_study = folder.data_file(export), other.agreement.study
    same_file = file == folder.data_file(other.export)
    with suppress(InputError):
        theirs = folder.read_data(other.agreement, other.export)
        if other.entry.data in ("", theirs.digest()):
            if same_file and study.parameter == their_study.parameter:
                name, their_mapping = folder.card.name, other.export.fixed or folder.policy.mapping
                rows = selected_rows(file, study, name, export.fixed)
                return len(rows ^ selected_rows(file, their_study, name, their_mapping))
            if pairs := list(_shared_columns(study, cohort, their_study, theirs)):
                ours, others = (
                    Counter(zip(*side, strict=True)) for side in zip(*pairs, strict=True)
                )
                return max((ours - others).total(), (others - ours).total())
    kept = Tally.load(folder.path, other.entry.study, other.entry.data)
    if kept and (people := tally.people_differing(kept)) is not None:
        return people
    return abs(len(cohort) - other.entry.rows) if same_file and other.entry.rows else 0


def _shared_columns(
    study: Study, cohort: Cohort, other: Study, theirs: Cohort
) -> Iterator[tuple[Sequence[object], Sequence[object]]]:
    was, now = other.settings(), study.settings()
    for column, keys in DECIDED_BY.items():
        if all(was.get(key) == now.get(key) for key in keys):
            yield getattr(cohort, column).tolist(), getattr(theirs, column).tolist()
    by_name = {label_key(covariate.name): covariate for covariate in theirs.covariates}
    for covariate in cohort.covariates:
        if same := by_name.get(label_key(covariate.name)):
            yield covariate.cells(), same.cells()
