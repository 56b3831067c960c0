"""Show the decision on an invitation, and approve exactly what was shown."""

from dataclasses import replace

from flask import Blueprint, request, url_for
from werkzeug import Response

from site_app.custody import review
from site_app.custody.review import Review
from study_protocol.base.errors import DataError, InputError
from study_protocol.base.files import remove
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.roster import same_fingerprint
from veilsurv.approval import decision as words
from veilsurv.approval.decision import Decision
from veilsurv.approval.exposure import is_consent
from veilsurv.pages import inbox
from veilsurv.pages.desk import Options, desk
from veilsurv.pages.screens import action, code_of, download, go, show, slow

pages = Blueprint("approving", __name__, url_prefix="/invitations/<key>")
_CHANGED = (
    "Not approved: the rows, the mapping, the policy, the ledger or the invitation changed after "
    "that screen was drawn. Here it is as things are now, so read it again."
)


def _review(key: str) -> Review:
    site, options = desk().site, desk().options.get(key, Options())
    invitation = Invitation.load(inbox.invitation_file(site, key))
    return review.review(site, invitation, options.files, keep_earlier=options.keep_earlier)


def _shown(found: Review, decision: Decision, policy: str) -> str:
    """Return a code for all that an approval would pin, and for every word that was said of it."""
    pinned = found.invitation.text(), found.cohort.digest(), found.export
    ending = [own.earlier.entry.study for own in found.amendments if own.ends]
    return code_of(repr((*pinned, found.folder.data_file(found.export), ending, policy, decision)))


@pages.get("")
@slow("Holding the study against your export and your policy")
def read(key: str) -> Response:
    """Show the decision's record, and the form that approves it."""
    policy = repr(desk().site.policy)
    try:
        found = _review(key)
    except DataError:
        return go(
            url_for("matching.match", key=key),
            "The study cannot read your export yet, so there is nothing to approve.",
            kind="caution",
        )
    decision, options = Decision.of(found), desk().options.get(key, Options())
    study = found.invitation.agreement().study_digest
    return show(
        "approve",
        key=key,
        decision=decision,
        words=words,
        shown=_shown(found, decision, policy),
        earlier=[own.earlier.name for own in found.amendments if own.earlier.entry.study != study],
        keeps_earlier=options.keep_earlier,
        is_waiting=inbox.inbox_file(found.folder, key).exists(),
    )


@action(pages, "", "Checking that nothing has changed, and approving", ".read")
def approve(key: str) -> Response:
    """Approve, if all is as it was shown and the steward has given every answer that it needs."""
    form, found = request.form, _review(key)
    decision = Decision.of(found)
    if form.get("shown") != _shown(found, decision, repr(found.folder.policy)):
        typed = {"by": form.get("by", "")}
        return go(url_for(".read", key=key), _CHANGED, kind="problem", typed=typed)
    found.check()
    _confirm(decision)
    codes, accepted = _consents(found, decision)
    if found.exposure and not accepted:  # a refusal would end the run for every site
        desk().watch.stop()
    review.approve(found, accepted, codes, form.get("by", ""))
    remove(inbox.inbox_file(found.folder, key))
    desk().options.pop(key, None)
    approval = found.folder.approvals.require(found.invitation.agreement().study_digest)
    said = f"Approved the study {approval.name}, by {approval.entry.approver or 'nobody named'}."
    if found.exposure and not accepted:
        lacking = [own.line.text for own in decision.consents if own.kind == "exposure"]
        return go(url_for("home.overview"), said, *lacking, kind="caution")
    return go(url_for("steps.steps"), said)


def _confirm(decision: Decision) -> None:
    if not same_fingerprint(request.form.get("fingerprint", ""), decision.fingerprint):
        raise InputError("Not approved. Confirm the fingerprint with the other sites first.")
    other = request.form.get("compared", "").strip()
    if other and not same_fingerprint(other, decision.fingerprint):
        raise InputError(
            "Not approved: the invitation's fingerprint is not the one given, so its study or "
            "roster differs from what was confirmed. Ask the other sites."
        )


def _consents(found: Review, decision: Decision) -> tuple[list[str], tuple[str, ...]]:
    """Return the codes of the mismatches, and the names in the exposure if that is accepted."""
    codes: list[str] = []
    accepted: tuple[str, ...] = ()
    for at, consent in enumerate(decision.consents):
        typed = request.form.get(f"consent-{at}", "").strip()
        if consent.kind == "mismatch":
            if typed.lower() != consent.answer:
                raise InputError(
                    f"Not approved. Mend the matching, or if the data is right as it is, type "
                    f"{consent.answer} to accept that."
                )
            codes += consent.values
        elif typed:
            if not (found.exposure and is_consent(typed, found.exposure)):
                raise InputError(f'Not approved. Type "{consent.answer}", or nothing.')
            accepted = consent.values
    return codes, accepted


@action(pages, "/earlier", "Changing that", ".read")
def earlier(key: str) -> Response:
    """Choose whether approving ends the earlier study of that coordinator."""
    options = desk().options.get(key, Options())
    desk().options[key] = replace(options, keep_earlier=request.form.get("keep") == "yes")
    return go(url_for(".read", key=key))


@action(pages, "/statement", "Writing the statement", ".read", is_transfer=True)
def statement(key: str) -> Response:
    """Offer the statement for an ethics board, as `site statement` writes it."""
    from veilsurv.approval.statement import statement as document

    decision = Decision.of(_review(key))
    return download(document(decision), f"statement-{decision.label}.docx")


@action(pages, "/discard", "Discarding the invitation", ".read")
def discard(key: str) -> Response:
    """Remove an invitation that waits."""
    site = desk().site
    inbox.invitation_file(site, key)
    remove(inbox.inbox_file(site, key))
    return go(url_for("home.overview"), "Discarded the invitation. The coordinator is not told.")
