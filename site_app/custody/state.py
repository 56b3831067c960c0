"""Where a site keeps its last reply and a run's state: in memory, sealed, or on disk."""

import hashlib
import os
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal

from pydantic import model_validator

from secure_agg import Identity
from secure_agg.identity import bind
from site_app.custody import vault
from site_app.custody.approval import Approval
from site_app.custody.deadlines import share_expiry
from site_app.custody.folder import SiteFolder
from site_app.participant import RunState
from study_protocol.base.errors import InputError
from study_protocol.base.files import exclusively, read_record, remove, write_record
from study_protocol.base.records import Blob, Record
from study_protocol.exchange.refusals import Code, Refused
from study_protocol.exchange.wire import Attempt, pack, unpack

_KEPT_WITHOUT_A_SHARE = timedelta(days=365)  # how long a site can still check the result


class Reply(Record):
    """A message in the very bytes in which it leaves, kept so that it is never made twice."""

    request: str = ""  # digest of the request that it answers
    step: str
    kind: str
    code: Code | None = None  # of a refusal
    file: str = ""  # its name, if it leaves as a file
    content: Blob

    @property
    def sha256(self) -> str:
        """How the ledger names it."""
        return hashlib.sha256(self.content).hexdigest()


class Store:
    """The last reply and the state after it. This one keeps them in memory and nowhere else."""

    reply: Reply | None = None
    _state: RunState | None = None

    def state(self) -> RunState | None:
        """Return the run's state. Raises `Refused` if there was one and it cannot be used."""
        return self._state

    def save(self, reply: Reply, state: RunState | None) -> None:
        """Replace both, or neither."""
        self.reply, self._state = reply, state


class _Contents(Record):
    reply: Reply | None
    state: Blob


class SealedStore(Store):
    """A store that another process can take up, from bytes that only the site's key opens."""

    def __init__(self, identity: Identity, context: bytes, sealed: bytes | None) -> None:
        self._public, self._context = identity.public, bind(b"run state", context)
        if sealed:
            contents = _Contents.model_validate_json(identity.open(sealed, self._context))
            self.reply = contents.reply
            self._state = unpack(contents.state, RunState) if contents.state else None

    def sealed(self) -> bytes:
        """Seal the reply and the state for the next process."""
        contents = _Contents(reply=self.reply, state=pack(self._state) if self._state else b"")
        return self._public.seal(contents.model_dump_json().encode(), self._context)


class StoredRun(Record):
    """The file in which a site keeps the latest run of one approved invitation."""

    format_version: Literal[1, 2] = 2
    attempt: Attempt
    aborted: bool = False
    reply: Reply | None = None
    notice: Reply | None = None  # that other rows were approved since
    mailbox: str = ""  # the folder that the last reply was for
    state: vault.LockedState | None = None
    spent_key: vault.KeyName | None = None  # erased right after this was written

    @property
    def key(self) -> str | None:
        """The name of the key to `state`."""
        return self.state.key if self.state else None

    @model_validator(mode="before")
    @classmethod
    def _from_version_1(cls, content: Any) -> Any:
        if content.get("format_version") != 1:
            return content
        content = {key: value for key, value in content.items() if key != "answered"}
        if sent := content.pop("sent", None):
            step, kind = sent["label"]["step"], sent["label"]["kind"]
            content["reply"] = {"step": step, "kind": kind, "content": sent["letter"]}
        return content | {"format_version": 2}


class DiskStore(Store):
    """A store in the site's folder, with the state under a key from `vault`.

    Hold the lock of the exchange folder, and name the run with `turn_to` before saving.
    """

    def __init__(self, folder: SiteFolder, approval: Approval, mailbox: Path) -> None:
        self._folder, self._path = folder, _file_of(folder, approval)
        self._deadline = share_expiry(folder, approval)
        self.mailbox = os.path.normcase(mailbox.resolve())
        self.run = self._written = _read(self._path)
        self.reply = self.run.reply if self.run else None
        self._erase_old_keys()  # in case the last step was interrupted
        self._follow_deadline()

    def turn_to(self, attempt: Attempt) -> StoredRun:
        """Return what is kept of this run. Any other is dropped by the next change."""
        if self.run is None or self.run.attempt != attempt:
            self.run, self.reply = StoredRun(attempt=attempt), None
        return self.run

    def state(self) -> RunState | None:
        """Decrypt the run's state, if it has one. Raises `Refused` if it cannot be used."""
        return self.run.state.unlock() if self.run and self.run.state else None

    def save(self, reply: Reply, state: RunState | None) -> None:
        """Replace the reply and the state on disk, both or neither."""
        self.update(reply=reply, state=self._lock(state) if state else None, mailbox=self.mailbox)

    def update(self, **changes: Any) -> None:
        """Write the run with these fields changed, and only then erase the key of the old state."""
        assert self.run is not None
        run, old = self.run.model_copy(update=changes), self._written and self._written.state
        spent = old.key if old and old != run.state else None
        write_record(self._path, run := run.model_copy(update={"spent_key": spent}))
        self.run, self._written, self.reply = run, run, run.reply
        self._erase_old_keys()

    def _lock(self, state: RunState) -> vault.LockedState:
        """Encrypt a state. A key share lasts until the deadline, or for days from its making."""
        expires = vault.now() + _KEPT_WITHOUT_A_SHARE
        if state.secrets and self._deadline:
            expires = self._deadline
        elif state.secrets:
            expires = vault.now() + timedelta(days=self._folder.policy.max_key_days)
            if self.run and self.run.state:
                expires = min(expires, self.run.state.expires)
        return vault.LockedState.of(state, expires, _owner(self._path))

    def _follow_deadline(self) -> None:
        """Let a key share that has not expired last until a deadline that was approved since."""
        locked = self.run and self.run.state
        if locked and self._deadline and locked.expires != self._deadline:
            with suppress(Refused):
                if (state := locked.unlock()).secrets:
                    self.update(state=self._lock(state))

    def _erase_old_keys(self) -> None:
        run = self._written
        spent, kept = (run.spent_key, run.key) if run else (None, None)
        vault.erase_keys(_owner(self._path), spent, keeping=kept)


def follow_deadline(folder: SiteFolder, approval: Approval) -> None:
    """Move a stored key share's end to the approval's deadline, or leave that to the next step."""
    if approval.invitation.deadline and (path := _file_of(folder, approval)).exists():
        with suppress(InputError), exclusively(path.parent):
            DiskStore(folder, approval, path.parent)


def erase_ended_runs(folder: SiteFolder) -> None:
    """Erase the key shares that have expired, or whose approval has ended."""
    vault.erase_expired_keys()
    approved = {_file_of(folder, approval) for approval in folder.approvals.current()}
    for path in set((folder.path / "exchange").glob("*.json")) - approved:
        vault.erase_keys(_owner(path))
        with suppress(InputError):  # without this file, its key opens nothing and will expire
            if run := _read(path):
                vault.erase_keys(_owner(path), run.spent_key, run.key)
        remove(path)


def _file_of(folder: SiteFolder, approval: Approval) -> Path:
    parts = (approval.entry.study, approval.entry.roster, approval.invitation.coordinator_key)
    return folder.path / "exchange" / f"{bind(*(p.encode() for p in parts))[:16].hex()}.json"


def _owner(path: Path) -> str:
    """Return the mark of a file's keys. A copy of the folder has another, and erases none."""
    return bind(os.fsencode(path.resolve())).hex()


def _read(path: Path) -> StoredRun | None:
    return read_record(path, StoredRun) if path.exists() else None
