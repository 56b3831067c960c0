"""How a party's letters travel: through a shared folder, or dropped into the page and saved."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from flask import Blueprint, abort, request, url_for
from werkzeug import Response

from site_app.custody.state import StoredRun
from study_protocol.base.errors import InputError, counted
from study_protocol.base.files import read_record
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.schedule import STEPS
from veilsurv.deploy.coordinator_folder import read_invitation
from veilsurv.mailbox.letters import OTHER_STUDY, Letter, Mailbox, Unusable
from veilsurv.mailbox.site_step import require_mailbox
from veilsurv.mailbox.standing import genuine_letters, is_genuine, latest_attempt
from veilsurv.pages.choosing import Question, ask
from veilsurv.pages.desk import desk
from veilsurv.pages.screens import action, code_of, download, go, received


@dataclass(frozen=True)
class Outgoing:
    """A letter to mail. It `is_due` until the run has moved past it."""

    code: str
    name: str
    site: str
    is_due: bool


def shared_folder() -> Path | None:
    """Return the folder of letters that was chosen, or else that of a site's last reply."""
    if desk().shared is None and not desk().out:
        for path in sorted(desk().folder.glob("exchange/*.json"), key=lambda p: p.stat().st_mtime):
            if last := read_record(path, StoredRun).mailbox:
                desk().shared = Path(last)
    return desk().shared


def mailbox() -> Mailbox:
    """Return the mailbox for a step, or raise `InputError` if there is none."""
    if (shared := shared_folder()) is None:
        raise InputError("First choose how the files travel.")
    require_mailbox(shared)
    return Mailbox(shared)


def _invitations() -> list[Invitation]:
    if desk().out:
        return [read_invitation(desk().folder)]
    return [approval.invitation for approval in desk().site.approvals.current()]


def _is_outgoing(letter: Letter) -> bool:
    return (letter.label.kind == "request") == bool(desk().out)


def outgoing() -> Iterator[Outgoing]:
    """Yield this party's letters of each study's latest run, in the folder for mail."""
    for invitation in _invitations() if desk().is_by_mail else ():
        letters = list(genuine_letters(invitation, [desk().mail]))
        latest = latest_attempt(letters)
        letters = [own for own in letters if own.label.attempt == latest]
        for own in filter(_is_outgoing, letters):
            others = [o.label for o in letters if o.label.site == own.label.site]
            if desk().out:
                is_past = any(o.step == own.label.step and o.kind != "request" for o in others)
            else:
                is_past = any(_number(o.step) > _number(own.label.step) for o in others)
            yield Outgoing(code_of(own.path.name), own.path.name, own.label.site, not is_past)


def _number(step: str) -> int:
    return STEPS[step].number if step in STEPS else len(STEPS) + 1


def _take_in(path: Path) -> None:
    """Put a letter into the folder for mail, or raise `Unusable` unless it is for this party."""
    letter = Letter.at(path)
    label, invitations = letter.label, [(own, own.agreement()) for own in _invitations()]
    if not desk().out and label.site != desk().site.card.name:
        raise Unusable(f"to or from the site {label.site}, and not for this one")
    if _is_outgoing(letter):
        raise Unusable("one of your own files, which is to be sent")
    named = label.attempt.study, label.attempt.roster
    if named not in [(own.study_digest, own.roster_digest) for _, own in invitations]:
        raise Unusable(
            OTHER_STUDY if desk().out else "of an invitation that this site has not approved"
        )
    if not any(is_genuine(letter, *own) for own in invitations):
        raise Unusable("damaged, or not signed by its sender; ask for it again")
    Mailbox(desk().mail).post(label, path.read_bytes())


def pages(screen: str) -> Blueprint:
    """Make the actions, which all lead back to the `screen` on which steps are taken."""
    own = Blueprint("exchange", __name__, url_prefix="/exchange")

    def use(path: Path) -> Response:
        if path.samefile(desk().folder):
            raise InputError(
                "That folder holds your secret keys, so it must never be shared. Choose the one "
                "that the coordinator and the sites can all reach."
            )
        desk().watch.stop()
        desk().shared = path
        return go(url_for(screen))

    @action(own, "/folder", "Opening the list of folders", screen)
    def folder() -> Response:
        question = Question("Choose the shared folder", url_for(screen), use, wants_folder=True)
        return ask(question, None if desk().is_by_mail else desk().shared)

    @action(own, "/mail", "Changing to mail", screen)
    def mail() -> Response:
        desk().mail.mkdir(exist_ok=True)
        return use(desk().mail)

    @action(own, "/add", "Adding the files", screen, is_transfer=True)
    def add() -> Response:
        if not (uploads := [file for file in request.files.getlist("letters") if file]):
            raise InputError("Choose the files that you were sent first.")
        desk().mail.mkdir(exist_ok=True)
        refused = []
        for upload in uploads:
            try:
                with received(upload) as path:
                    _take_in(path)
            except Unusable as why:
                refused.append(f"{upload.filename!s:.100} was not added: it is {why}.")
        count = len(uploads) - len(refused)
        added = [f"Added {counted(count, 'file')}. Now take a step."] if count else []
        return go(url_for(screen), *added, *refused, kind="problem" if refused else "done")

    @own.get("/letter/<code>")
    def letter(code: str) -> Response:
        name = next((found.name for found in outgoing() if found.code == code), "") or abort(404)
        return download(desk().mail / name, name)

    @action(own, "/stop", "Letting the step in hand finish", screen)
    def stop() -> Response:
        desk().watch.stop()
        return go(url_for(screen), "Stopped watching. Nothing is lost.")

    return own
