"""Make and read the coordinator's folder, with its invitation, ports and certificates."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

import tomli_w
from pydantic import Field

from fl_strategy.attempts import Attempts
from study_protocol.base.errors import InputError
from study_protocol.base.files import is_vacant, read_settings, write_atomically
from study_protocol.base.records import Record
from study_protocol.exchange.invitation import Invitation, split_address
from study_protocol.exchange.roster import Agreement, Card
from study_protocol.plan.study import Study
from veilsurv.deploy import certificates, nginx, node_keys
from veilsurv.deploy.coordinator_key import coordinator_identity

Port = Annotated[int, Field(gt=0, lt=2**16)]


class Settings(Record):
    """coordinator.toml says where a run listens. Without an address it has only the version.

    Version 1 has no `listen_port`, and listens on the port of the invitation's address.
    """

    format_version: Literal[1, 2] = 2
    listen: str | None = None
    listen_port: Port | None = None
    link_port: Port | None = None


def read_invitation(folder: Path) -> Invitation:
    """Read the invitation in a coordinator's folder."""
    if not (folder / "coordinator.toml").is_file():
        raise InputError(f"{folder} is no coordinator's folder. Run `veilsurv coordinator init`.")
    return Invitation.load(folder / "invitation.toml")


def check_invitation(invitation: Invitation) -> Agreement:
    """Return the invitation's agreement, or raise if its study cannot run among its sites."""
    agreement, sites = invitation.agreement(), invitation.sites
    nodes = (node_keys.as_pem(node_keys.card_key(card)) for card in sites)
    if invitation.address and len({*nodes}) < len(sites):
        raise InputError("Two cards have the same `node_key`. Ask those sites for them again.")
    return agreement


def write_invitation(folder: Path, invitation: Invitation) -> None:
    """Replace the invitation in a coordinator's folder."""
    write_atomically(folder / "invitation.toml", invitation.text())


def earlier_sums(folder: Path, invitation: Invitation) -> tuple[tuple[str, ...], ...]:
    """List the sources of each sum without noise under this invitation and those before it."""
    own = Attempts(invitation.agreement(), lambda text: None, folder).exact_sums
    return tuple(dict.fromkeys([*invitation.earlier_sums, *own]))


def _sums_of_the_same_people(folder: Path, study: Study) -> tuple[tuple[str, ...], ...]:
    """Return the folder's earlier sums, if its last study selected people as `study` does."""
    with suppress(InputError):  # there may be no invitation yet
        last = read_invitation(folder)
        before, keys = last.agreement().study, ("target", "where", "parameter")
        if all(getattr(before, key) == getattr(study, key) for key in keys):
            return earlier_sums(folder, last)
    return ()


def read_bytes(path: Path) -> bytes:
    """Read a file that the user named, or raise `InputError`."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def initialise(
    folder: Path,
    study: Study,
    cards: Sequence[Path],
    address: str = "",
    *,
    listen: str | None = None,
    listen_port: int | None = None,
    link_port: int | None = None,
    tls_files: Sequence[Path] = (),
    deadline: datetime | None = None,
) -> Invitation:
    """Make or update the folder. An existing CA is kept, and the server's certificate renewed.

    `tls_files` is an existing certificate, its key and its CA's certificate.
    """
    if not (folder / "coordinator.toml").exists() and not is_vacant(folder):
        raise InputError(f"{folder} exists and is no coordinator's folder. Choose a new one.")
    sites = tuple(read_settings(path, Card) for path in cards)
    if not address:
        if tls_files or (listen, listen_port, link_port) != (None, None, None):
            raise InputError("--listen, --listen-port, --link-port and --tls need an --address.")
        settings, ca, secrets = Settings(), "", dict[Path, bytes]()
    else:
        settings = _settings(address, listen, listen_port, link_port)
        ca, secrets = _certificates(folder / "tls", split_address(address)[0], tls_files)
    invitation = Invitation(
        address=address,
        ca_certificate=ca,
        deadline=deadline,
        earlier_sums=_sums_of_the_same_people(folder, study),
        study=study.settings(),
        sites=sites,
    )
    check_invitation(invitation)

    folder.mkdir(parents=True, exist_ok=True)
    stored = tomli_w.dumps(settings.model_dump(exclude_none=True))
    write_atomically(folder / "coordinator.toml", stored)
    for path, content in secrets.items():
        path.parent.mkdir(mode=0o700, exist_ok=True)
        write_atomically(path, content, private=True)
    key = coordinator_identity(folder, create=True).public.data.hex()
    invitation = invitation.model_copy(update={"coordinator_key": key})
    write_invitation(folder, invitation)
    return invitation


def _settings(address: str, listen: str | None, port: int | None, link: int | None) -> Settings:
    host, public_port = split_address(address)
    if port is None:
        port = public_port
    if link is None:
        link = port + 1 if 1024 <= port < 2**16 - 1 else 9444  # a low port would need root
    if port == link or not (0 < port < 2**16 and 0 < link < 2**16):
        raise InputError("--link-port and the port to listen on must differ, from 1 to 65535.")
    listen = listen or nginx.default_listen(host)
    nginx.interface(listen)
    return Settings(listen=listen, listen_port=port, link_port=link)


def _certificates(tls: Path, host: str, given: Sequence[Path]) -> tuple[str, dict[Path, bytes]]:
    """Return the CA's certificate, and the files to keep in `tls`."""
    files = {}
    if given:
        certificate, key, ca = map(read_bytes, given)
    else:
        own = (tls / "own-ca.crt", tls / "own-ca.key")
        ca, ca_key = map(read_bytes, own) if own[1].exists() else certificates.new_authority()
        certificate, key = certificates.new_server((ca, ca_key), host)
        files = dict(zip(own, (ca, ca_key), strict=True))
    certificates.check_server((certificate, key), ca, host)
    files |= {tls / "server.crt": certificate, tls / "server.key": key}
    return certificates.certificates_only(ca), files
