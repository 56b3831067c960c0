"""Secret keys as files that only their owner can read."""

from pathlib import Path
from typing import Literal

import tomli_w
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pydantic import Field, ValidationError

from secure_agg import Identity, SecureAggError
from study_protocol.base.errors import InputError, explain
from study_protocol.base.files import file_label, read_settings, require_private, write_atomically
from study_protocol.base.records import Record
from study_protocol.exchange.roster import Card


class _IdentityFile(Record):
    format_version: Literal[1] = 1
    secret: str = Field(repr=False)


def read_identity(path: Path) -> Identity:
    """Read a secret key, from a file that only its owner may read."""
    require_private(path)
    try:
        return Identity(bytes.fromhex(read_settings(path, _IdentityFile).secret))
    except (ValueError, SecureAggError):  # the details could quote the key
        raise InputError(f"The key {path} is damaged. Restore it, or renew the keys.") from None


def write_identity(path: Path, identity: Identity) -> None:
    """Write a secret key to a file that only its owner can read."""
    text = tomli_w.dumps(_IdentityFile(secret=identity.secret.hex()).model_dump())
    write_atomically(path, text, private=True)


def named_card(folder: Path, name: str) -> Path:
    """Return the copy of card.toml whose name does not collide with other sites' cards."""
    return folder / f"card-{file_label(name)}.toml"


def write_site_keys(folder: Path, name: str) -> None:
    """Write new keys under keys/, and the card that holds their public halves."""
    identity, node = Identity.generate(), ec.generate_private_key(ec.SECP384R1())
    ssh = serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH
    card = new_card(name, identity.public.data.hex(), node.public_key().public_bytes(*ssh).decode())
    node_secret = node.private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.OpenSSH,
        serialization.NoEncryption(),
    )
    (folder / "keys").mkdir(mode=0o700, exist_ok=True)
    write_identity(folder / "keys" / "identity.toml", identity)
    write_atomically(folder / "keys" / "node.key", node_secret, private=True)
    write_card(folder, card)


def new_card(name: str, identity: str, node_key: str) -> Card:
    """Return the card with these public keys, or raise `InputError` if no site can have `name`."""
    try:
        return Card(name=name, identity=identity, node_key=node_key)
    except ValidationError as error:
        raise InputError(*explain(error, Card.model_fields)) from None


def write_card(folder: Path, card: Card) -> None:
    """Write card.toml and its named copy."""
    for path in (named_card(folder, card.name), folder / "card.toml"):
        write_atomically(path, tomli_w.dumps(card.model_dump()))
