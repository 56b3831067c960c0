"""Where a site stands in one study's exchange, as a file in its folder."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

from secure_agg.identity import bind
from site_app.custody.approval import Approval
from site_app.custody.folder import SiteFolder
from study_protocol.base.errors import InputError
from study_protocol.base.files import read_record, write_record
from study_protocol.base.records import Blob, Record
from veilsurv.mailbox import vault
from veilsurv.mailbox.letters import Attempt, Label


class Sent(Record):
    """The last letter, kept so that it can be posted again without being made again."""

    label: Label
    letter: Blob


class Standing(Record):
    format_version: Literal[1] = 1
    attempt: Attempt
    answered: tuple[str, ...] = ()  # names of steps
    aborted: bool = False
    sent: Sent | None = None
    state: vault.LockedState | None = None
    spent_key: vault.KeyName | None = None  # erased right after this was written


def standing_file(folder: SiteFolder, approval: Approval) -> Path:
    parts = (approval.entry.study, approval.entry.roster, approval.invitation.coordinator_key)
    return folder.path / "exchange" / f"{bind(*(p.encode() for p in parts))[:16].hex()}.json"


def load(path: Path) -> Standing | None:
    if not path.exists():
        return None
    standing = read_record(path, Standing)
    if standing.spent_key:  # in case the last step crashed just before erasing it
        vault.erase_key(standing.spent_key)
    return standing


def replace(path: Path, old: Standing | None, new: Standing) -> Standing:
    """Store `new`, and only then erase the key to the state of `old`."""
    spent = old.state.key if old and old.state else None
    write_record(path, new := new.model_copy(update={"spent_key": spent}))
    if spent:
        vault.erase_key(spent)
    return new


def tidy(folder: SiteFolder) -> None:
    """Erase the key shares that have expired, or whose approval has ended."""
    vault.erase_expired_keys()
    approved = {standing_file(folder, approval) for approval in folder.all_approvals()}
    for path in set((folder.path / "exchange").glob("*.json")) - approved:
        with suppress(InputError):  # without this file, its key opens nothing and will expire
            if (standing := load(path)) and standing.state:
                vault.erase_key(standing.state.key)
        path.unlink()
