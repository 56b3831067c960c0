"""A run's state between two steps at a site, encrypted under a key that works for one step.

That key is kept outside the site's folder and erased when the step is taken. So a backup of the
folder holds no usable key share, and restoring it cannot give a second partial decryption.
"""

import os
import secrets
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal, Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from pydantic import AwareDatetime, Field

from site_app.participant import RunState
from study_protocol.base.errors import InputError, ProtocolError
from study_protocol.base.files import read_record, remove, require_private, write_record
from study_protocol.base.records import Blob, Record
from study_protocol.exchange.deadline import readable
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.wire import pack, unpack

_NONCE = bytes(12)  # each key encrypts one message
KeyName = Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]


class StepKey(Record):
    """The file that holds the key to one stored state."""

    format_version: Literal[1] = 1
    expires: AwareDatetime
    secret: Blob = Field(repr=False)


def key_folder() -> Path:
    """Return the folder in which this user's step keys are kept."""
    return Path(os.environ.get("VEILSURV_STEP_KEYS") or Path.home() / ".veilsurv" / "step-keys")


def now() -> datetime:
    """Return the present time, in UTC."""
    return datetime.now(UTC)


def _key_file(name: str) -> Path:
    return key_folder() / f"{name}.key"


def erase_keys(owner: str, *names: str | None, keeping: str | None = None) -> None:
    """Erase the keys `names`, and all that were made for `owner` but the one to keep."""
    for path in (*key_folder().glob(f"*{owner[:16]}*"), *map(_key_file, filter(None, names))):
        if path.stem != keeping:
            remove(path)


def erase_expired_keys() -> None:
    """Erase the expired keys of every site of this user."""
    for path in key_folder().glob("*.key"):
        with suppress(InputError, OSError):
            if read_record(path, StepKey).expires <= now():
                remove(path)


class LockedState(Record):
    """An encrypted `RunState`, and the name of its key."""

    key: KeyName
    expires: AwareDatetime
    encrypted: Blob = Field(repr=False)

    @classmethod
    def of(cls, state: RunState, expires: datetime, owner: str) -> Self:
        """Encrypt `state` under a new key, whose name begins as the digest `owner` does."""
        name, secret = owner[:16] + secrets.token_hex(8), ChaCha20Poly1305.generate_key()
        write_record(_key_file(name), StepKey(expires=expires, secret=secret))
        encrypted = ChaCha20Poly1305(secret).encrypt(_NONCE, pack(state), None)
        return cls(key=name, expires=expires, encrypted=encrypted)

    def unlock(self) -> RunState:
        """Decrypt the state. Raises `Refused` if the run cannot go on."""
        if self.expires <= now():
            raise Refused("expired", f"its keys expired at {readable(self.expires)}")
        if not (path := _key_file(self.key)).exists():
            raise Refused(
                "order",
                f"the key to its state is not in {path.parent}. Either the site's folder was "
                "restored from a backup, and a key share is never used twice, or the last step "
                "was taken on another machine or account",
            )
        secret = read_record(require_private(path), StepKey).secret
        try:
            return unpack(ChaCha20Poly1305(secret).decrypt(_NONCE, self.encrypted, None), RunState)
        except (InvalidTag, ValueError, ProtocolError):
            raise Refused("order", "its stored state is damaged or from another version") from None
