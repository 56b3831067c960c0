"""`veilsurv site approve`."""

import sys
from argparse import Namespace
from collections.abc import Sequence

from site_app.custody import review
from site_app.custody.approval import Approval, Export
from site_app.custody.folder import SiteFolder
from site_app.custody.names import account_name, declared_name
from site_app.custody.subtraction import Exposure
from site_app.review.expectations import require_accepted
from study_protocol.base.errors import InputError
from study_protocol.base.shell import quoted
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.roster import same_fingerprint
from veilsurv.approval.decision import CONFIRM, Decision
from veilsurv.approval.exposure import consent_phrase, is_consent
from veilsurv.approval.text import details_text, first_screen
from veilsurv.cli.site_step import take_steps
from veilsurv.mailbox.site_step import require_mailbox


def approve(options: Namespace) -> None:
    """Show the review of an invitation, approve it if the steward agrees, and perhaps go on."""
    folder, invitation = SiteFolder(options.folder), Invitation.load(options.invitation)
    if options.shared:
        require_mailbox(options.shared)
    elif options.watch:
        raise InputError("--watch needs --folder DIR, the folder with the coordinator's files.")
    by = declared_name(options.by or "")
    files, is_asked = Export(options.data, options.mapping), options.fingerprint is None
    found = review.review(
        folder, invitation, files, subjects=options.subjects, keep_earlier=options.keep_earlier
    )
    decision = Decision.of(found, options.accept)
    if options.details:  # first, so that the screen to decide from stays in view
        print(details_text(decision), end="\n\n")
    print(first_screen(decision), flush=True)
    if not options.details and (decision.obstacles or not is_asked):
        print("For every setting, count and statistic, add --details.", flush=True)
    found.check()
    codes = [*options.accept, *(_typed_codes(decision) if is_asked else ())]
    require_accepted(found.expectations.mismatches, codes)
    _confirm(decision, options.fingerprint)
    accepted = options.accept_exposure
    if found.exposure and not accepted and is_asked:
        accepted = _typed_consent(decision, found.exposure)
    review.approve(found, accepted, codes, by or (_typed_name(decision) if is_asked else ""))
    approval = folder.approvals.require(invitation.agreement().study_digest)
    if found.exposure:
        print(_consent_outcome(found.exposure, approval))
    print(f"Approved the study {approval.name}, by {approval.entry.approver or 'nobody named'}.")
    if options.shared and found.exposure and not accepted:
        print("No step was taken, because a refusal would end the run for every site.")
    elif options.shared:
        print(flush=True)
        take_steps(folder, options.shared, watch=options.watch)
        return
    site = quoted(folder.path)
    command = f"serve {site}" if invitation.address else f"step {site} --folder DIR --watch"
    print(f"Take part with: veilsurv site {command}")


def _answer(question: str, decision: Decision) -> str:
    """Ask until the answer is something other than a wish to see the details."""
    while True:
        print(question, flush=True)
        if (typed := sys.stdin.readline().strip()).lower() != "details":
            return typed
        print(f"\n{details_text(decision)}\n")


def _typed_codes(decision: Decision) -> list[str]:
    """Return the mismatches' codes that the steward types. "yes" accepts none, nor can a habit."""
    codes: list[str] = []
    for code in (own.answer for own in decision.consents if own.kind == "mismatch"):
        question = f"If the data is right as it is, type {code} to accept that, or type details:"
        if _answer(question, decision).lower() != code:
            break
        codes.append(code)
    return codes


def _confirm(decision: Decision, given: str | None) -> None:
    if given is None:
        question = f"{CONFIRM}\nType yes to approve, details to read more, or no:"
        if _answer(question, decision).lower() != "yes":
            raise InputError("Not approved. Answer yes, or give the confirmed --fingerprint.")
    elif not same_fingerprint(given, decision.fingerprint):
        raise InputError(
            "Not approved: the invitation's fingerprint is not the one given, so its study or "
            "roster differs from what was confirmed. Ask the other sites."
        )


def _typed_consent(decision: Decision, exposure: Exposure) -> Sequence[str]:
    """Return the names that the steward accepts by typing them, or none after an empty answer."""
    wanted = consent_phrase(exposure)
    question = (
        f'To accept what the two results would show, type "{wanted}". To approve without '
        "accepting, press Enter:"
    )
    if not (typed := _answer(question, decision)):
        return ()
    if not is_consent(typed, exposure):
        raise InputError(f'Not approved. Type "{wanted}", or nothing.')
    return exposure.names


def _typed_name(decision: Decision) -> str:
    default = f" Press Enter for the account's name, {name}:" if (name := account_name()) else ""
    return _answer(f"Your name, for the ledger? Nobody verifies it.{default}", decision)


def _consent_outcome(exposure: Exposure, approval: Approval) -> str:
    """Say that the approval holds the consent, or else how to give it."""
    if names := ", ".join(approval.entry.exposes):
        return f"The ledger has your consent that the values of {names} show."
    options = quoted(*(f"--accept-exposure={name}" for name in exposure.names))
    return (
        "You have not accepted what the two results would show, so the site will refuse a run "
        f"with this whole roster. To accept it:\n  {approval.command} {options}"
    )
