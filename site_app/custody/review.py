"""A steward's decisions: reviewing an invitation, approving it, and withdrawing an approval."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from site_app.cohort import Cohort
from site_app.custody import deadlines, history
from site_app.custody.approval import Approval, Export
from site_app.custody.disclosure import Disclosure
from site_app.custody.folder import SiteFolder
from site_app.custody.names import declared_name
from site_app.custody.state import erase_ended_runs, follow_deadline
from site_app.custody.subtraction import Exposure, NewSum
from site_app.custody.tallies import Tally
from site_app.custody.together import Together
from site_app.reading import SiteMapping, is_private_source, settle_mapping
from site_app.review.expectations import Expectations, compare, require_accepted
from study_protocol.base.errors import DataError, InputError
from study_protocol.base.labels import label_key
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.schedule import BOTH


@dataclass(frozen=True)
class Amendment:
    """How an invitation differs from an earlier approval, and whether approving `ends` that.

    `counts` is None if the rows are the same.
    """

    earlier: Approval
    changes: tuple[str, ...]
    ends: bool
    counts: history.CountChange | None


@dataclass(frozen=True)
class Review:
    """All that a steward decides from. Making one changes nothing.

    With an `exposure`, a run among the whole roster needs the steward's express consent.
    """

    folder: SiteFolder
    invitation: Invitation
    export: Export
    cohort: Cohort
    amendments: tuple[Amendment, ...]
    disclosure: Disclosure
    warnings: tuple[str, ...]
    breaches: tuple[Refused, ...]
    newly_allowed: tuple[str, ...]
    tally: Tally
    exposure: Exposure | None
    expectations: Expectations
    together: Together | None  # if the study has further analyses

    def check(self) -> None:
        """Raise `InputError` if the site's policy forbids the study."""
        advice = f"Have the study changed, or edit {self.folder.path / 'policy.toml'}."
        problems = [f"{breach}. {advice}" for breach in self.breaches]
        problems += deadlines.objections(self.folder, self.invitation)
        if problems:
            raise InputError(*(f"Not approved: {problem}" for problem in problems))


def review(
    folder: SiteFolder,
    invitation: Invitation,
    files: Export,
    *,
    subjects: Path | None = None,
    keep_earlier: bool = False,
) -> Review:
    """Read the rows for an invitation. What `files` leaves out is as in the approval before."""
    agreement = invitation.agreement()
    require_card(folder, agreement)
    earlier = history.superseded(folder, invitation)
    ending = [] if keep_earlier else _amended(earlier, agreement)
    export = folder.fix_reading(agreement, *chosen_export(folder, invitation, files, subjects))
    cohort = folder.read_data(agreement, export)
    tally = Tally.of(cohort, agreement.study)
    amendments = tuple(
        Amendment(
            old,
            (*history.changes(old, invitation, export, cohort),),
            old in ending,
            history.count_change(folder, old, cohort, tally),
        )
        for old in earlier
    )
    if folder.card.name == agreement.target:
        disclosure = Disclosure.of_target(agreement.study, cohort)
    else:
        disclosure = Disclosure.of_source(
            agreement.study, agreement.hidden_among, folder.policy.min_sources
        )
    study, together = agreement.study, None
    if study.has_further:
        together = Together.of(study, agreement.sites, cohort, folder.policy, disclosure)
        disclosure = replace(disclosure, both_roles=agreement.role(folder.card.name) == BOTH)
    exposure, obstacles = _subtractions(NewSum(folder, agreement, export, cohort), invitation)
    warnings = (
        *_faults_let_through(folder, agreement, export),
        *history.unnamed_cut(folder, agreement, cohort),
        *history.warnings(folder, agreement, export, cohort, tally),
        *obstacles,
    )
    breaches = tuple(folder.breaches(agreement, cohort))
    is_new = bool(exposure) or any(
        old.invitation.deadline != invitation.deadline for old in earlier
    )
    allowed = tuple(history.newly_allowed(folder, agreement, earlier, cohort, has_new_terms=is_new))
    return Review(
        folder,
        invitation,
        export,
        cohort,
        amendments,
        disclosure,
        warnings,
        breaches,
        allowed,
        tally,
        exposure,
        compare(cohort, study),
        together,
    )


def approve(
    reviewed: Review, accepted: Sequence[str] = (), codes: Sequence[str] = (), by: str = ""
) -> None:
    """Approve what was reviewed, and end the approvals that it amends.

    `accepted` is empty, or has every name in the review's `exposure`, as the steward gave them.
    `codes` must have the code of each mismatch in the review's `expectations`.
    `by` is the name that the steward gives. The ledger has the account's name in any case.
    """
    reviewed.check()
    by = declared_name(by)
    require_accepted(mismatches := reviewed.expectations.mismatches, codes)
    folder, study = reviewed.folder, reviewed.invitation.agreement().study_digest
    exposes = reviewed.exposure.names if reviewed.exposure and accepted else ()
    if unnamed := [name for name in exposes if label_key(name) not in map(label_key, accepted)]:
        raise InputError(
            f"Not approved: the two results would show the values of {', '.join(unnamed)}, which "
            "you did not name. Accept every site that shows, or none."
        )
    ending = [amendment.earlier for amendment in reviewed.amendments if amendment.ends]
    reviewed.tally.store(folder.path, study, reviewed.cohort.digest())
    findings = tuple(f"{own.code}: {own.finding}" for own in mismatches)
    folder.approvals.add(
        reviewed.invitation, reviewed.export, reviewed.cohort, ending, exposes, findings, by
    )
    erase_ended_runs(folder)
    follow_deadline(folder, folder.approvals.require(study))


def require_card(folder: SiteFolder, agreement: Agreement) -> None:
    """Raise `InputError` unless the roster has this site with its present keys."""
    if folder.card not in agreement.roster:
        raise InputError(
            f"The invitation does not hold the card of {folder.card.name!r} as this folder has it. "
            "Send card.toml to the coordinator again, and ask for a new invitation."
        )


def withdraw(folder: SiteFolder, approval: Approval) -> None:
    """End an approval, and erase the key share of its run."""
    folder.approvals.end(approval)
    erase_ended_runs(folder)


def _subtractions(new: NewSum, invitation: Invitation) -> tuple[Exposure | None, list[str]]:
    """Return what the steward may accept of two sums that subtract, or else why that cannot be."""
    if new.folder.card.name not in new.agreement.contributors or new.agreement.study.private:
        return None, []
    if exposure := new.exposure(invitation):
        return exposure, []
    return None, [
        f"The site will refuse a run with this whole roster: {old.occasion}, and two sums would "
        "subtract. Nothing tells any more whose values they would show, so you cannot accept that."
        for old in new.earlier_sums(invitation)
        if not old.sources
    ][:1]


def _faults_let_through(folder: SiteFolder, agreement: Agreement, export: Export) -> list[str]:
    """Return what the checks find at a private source, which may not refuse over it."""
    study, name = agreement.study, folder.card.name
    try:
        if is_private_source(study, name):
            settle_mapping(folder.data_file(export), study, name, export.fixed)
    except DataError as error:
        return [
            *error.problems,
            "With epsilon the site does not refuse over the faults above, and drops the rows that "
            "it cannot read. Mend the export if it is wrong. Declining the study because of a few "
            "rows would tell the others about them.",
        ]
    return []


def _amended(earlier: Sequence[Approval], agreement: Agreement) -> Sequence[Approval]:
    """List the approvals that this one ends. A renewal ends none that were kept beside it."""
    studies = [old.entry.study for old in earlier]
    if agreement.study_digest not in studies:
        return earlier
    return [old for old in earlier[: studies.index(agreement.study_digest)] if old.amended_by]


def chosen_export(
    folder: SiteFolder, invitation: Invitation | None, files: Export, subjects: Path | None = None
) -> tuple[Export, SiteMapping]:
    """Return the files and the mapping to read: as given, as approved before, or the policy's."""
    earlier = history.superseded(folder, invitation) if invitation else []
    study = invitation and invitation.agreement().study_digest
    same = [old for old in earlier if old.entry.study == study]
    before = (same or earlier)[-1].export if earlier else Export()
    export = Export(
        files.file.resolve() if files.file else before.file,
        files.mapping_file.resolve() if files.mapping_file else before.mapping_file,
    )
    mapping = folder.mapping(export)
    joined = before.fixed and before.fixed.subjects and before.fixed.subjects.file
    if subjects:
        mapping = mapping.with_subjects(subjects.resolve())
    elif joined and not files.file and not (mapping.subjects and mapping.subjects.file):
        mapping = mapping.with_subjects(folder.data_file(export).parent / joined)
    return export, mapping
