"""The coordinator's own key. It signs and receives exchanged files, and marks an amended study."""

from pathlib import Path

from secure_agg import Identity
from site_app.custody.keys import read_identity, write_identity
from study_protocol.exchange.invitation import Invitation

_FILE = "identity.toml"


def with_coordinator_key(folder: Path, invitation: Invitation) -> Invitation:
    """`invitation` with the public key of the coordinator's `folder`, which is made once."""
    if not (folder / _FILE).exists():
        write_identity(folder / _FILE, Identity.generate())
    key = coordinator_identity(folder).public.data.hex()
    return invitation.model_copy(update={"coordinator_key": key})


def coordinator_identity(folder: Path) -> Identity:
    return read_identity(folder / _FILE)
