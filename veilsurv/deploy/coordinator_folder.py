"""The coordinator's folder: certificates, the invitation and the proxy's configuration."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import tomli_w
from pydantic import Field

from study_protocol.base.errors import InputError
from study_protocol.base.files import is_vacant, read_settings, write_atomically
from study_protocol.base.records import Record
from study_protocol.exchange.invitation import Invitation, split_address
from study_protocol.exchange.roster import Card
from study_protocol.plan.study import Study
from veilsurv.deploy import certificates, proxy


class Settings(Record):
    """coordinator.toml. It repeats the two addresses in nginx.conf that a run must know."""

    format_version: Literal[1] = 1
    listen: str
    link_port: int = Field(gt=0, lt=2**16)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def initialise(
    folder: Path,
    study: Study,
    cards: Sequence[Path],
    address: str,
    *,
    listen: str | None = None,
    link_port: int | None = None,
    tls_files: Sequence[Path] = (),
) -> Invitation:
    """Make or update the folder. An existing CA is kept, and the server's certificate renewed.

    `tls_files` is an existing certificate, its key and its CA's certificate.
    """
    host, port = split_address(address)
    link_port = link_port or (port + 1 if port < 2**16 - 1 else port - 1)
    if link_port == port or not 0 < link_port < 2**16:
        raise InputError("--link-port must be a port other than the one in --address.")
    if not (folder / "coordinator.toml").exists() and not is_vacant(folder):
        raise InputError(f"{folder} exists and is no coordinator's folder. Choose a new one.")
    settings = Settings(listen=listen or proxy.default_listen(host), link_port=link_port)
    nginx = proxy.configuration(settings.listen, port, link_port)
    tls, keys = folder / "tls", {}
    if tls_files:
        certificate, key, ca = map(read_bytes, tls_files)
    else:
        own = (tls / "own-ca.crt", tls / "own-ca.key")
        ca, ca_key = map(read_bytes, own) if own[1].exists() else certificates.new_authority()
        certificate, key = certificates.new_server((ca, ca_key), host)
        keys = dict(zip(own, (ca, ca_key), strict=True))
    certificates.check_server((certificate, key), ca, host)
    invitation = Invitation(
        address=address,
        ca_certificate=certificates.certificates_only(ca),
        study=study.settings(),
        sites=tuple(read_settings(path, Card) for path in cards),
    )
    invitation.agreement()
    if len({certificates.node_key_as_pem(c.node_key, c.name) for c in invitation.sites}) < len(
        cards
    ):
        raise InputError(
            "Two cards have the same `node_key`. Ask those sites for their cards again."
        )

    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / "coordinator.toml", tomli_w.dumps(settings.model_dump()))
    tls.mkdir(mode=0o700, exist_ok=True)
    for path, content in {**keys, tls / "server.crt": certificate, tls / "server.key": key}.items():
        write_atomically(path, content, private=True)
    write_atomically(folder / "nginx.conf", nginx)
    write_atomically(folder / "invitation.toml", invitation.text())
    return invitation
