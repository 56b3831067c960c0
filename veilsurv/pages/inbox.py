"""The invitations that a steward has been sent. They wait as plain files in invitations/."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from flask import abort

from site_app.custody.folder import SiteFolder
from site_app.custody.names import study_name
from site_app.custody.review import require_card
from study_protocol.base.errors import InputError
from study_protocol.base.files import read_toml, write_atomically
from study_protocol.exchange.invitation import Invitation

_FOLDER = "invitations"


@dataclass(frozen=True)
class Waiting:
    """An invitation that is not approved. Its `key` names it in an address."""

    key: str
    name: str


def _digest(invitation: Invitation) -> str:
    return hashlib.sha256(invitation.text().encode()).hexdigest()


def keep(site: SiteFolder, path: Path, called: str) -> str:
    """Keep the invitation at `path`, which the steward knows as `called`, and return its key."""
    try:
        keys = read_toml(path).keys()
    except InputError:
        keys = {}.keys()  # its reasons would be about TOML, and could quote a data file
    if not {"study", "sites"} <= keys:
        raise InputError(
            f"{called} is not an invitation, or was damaged on its way. The coordinator's file is "
            "usually called invitation.toml."
        )
    try:
        require_card(site, (invitation := Invitation.load(path)).agreement())
    except InputError as error:
        raise InputError(*(own.replace(str(path), called) for own in error.problems)) from None
    (site.path / _FOLDER).mkdir(exist_ok=True)
    key = _digest(invitation)[:16]
    write_atomically(inbox_file(site, key), invitation.text())
    return key


def inbox_file(site: SiteFolder, key: str) -> Path:
    """Return where the invitation with this key waits."""
    return site.path / _FOLDER / f"{key}.toml"


def invitation_file(site: SiteFolder, key: str) -> Path:
    """Return the file of an invitation that waits, or of the approved study with this digest."""
    if not re.fullmatch("[0-9a-f]{16}|[0-9a-f]{64}", key):
        abort(404)
    if approval := site.approvals.find(key):
        return approval.path
    return path if (path := inbox_file(site, key)).is_file() else abort(404)


def waiting(site: SiteFolder) -> Iterator[Waiting]:
    """Yield the invitations that wait, except those that a command has approved meanwhile."""
    approved = {approval.entry.sha256[:16] for approval in site.approvals.current()}
    for path in sorted((site.path / _FOLDER).glob(f"{'[0-9a-f]' * 16}.toml")):
        if path.stem not in approved:
            try:
                found = Invitation.load(path).agreement()
                yield Waiting(path.stem, study_name(found.study.title, found.study_digest))
            except InputError:
                yield Waiting(path.stem, "An invitation that cannot be read")
