"""Derive a site's login key for each coordinator from the one key on its card.

Flower's login signs only the time, so with one key a coordinator could replay a site's login at
another coordinator and read what that one sends it. Here the card's key is multiplied by a hash of
the coordinator's address and CA, which the coordinator can do to the public half.
"""

from typing import TYPE_CHECKING

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from secure_agg.identity import bind
from study_protocol.base.errors import InputError
from study_protocol.exchange.roster import Card
from veilsurv.deploy.endpoint import Endpoint

if TYPE_CHECKING:  # the coordinator starts faster without a site's code
    from site_app.custody.folder import SiteFolder

_EVEN_Y = b"\x02"  # ECDH gives the product's x alone, so both sides take the point with an even y


def _factor(endpoint: Endpoint) -> int:
    digest = bind(b"node key", endpoint.address.encode(), endpoint.ca_certificate.encode())
    return int.from_bytes(digest)


def card_key(card: Card) -> ec.EllipticCurvePublicKey:
    """Read the public node key on a site's card."""
    try:
        key = serialization.load_ssh_public_key(card.node_key.encode())
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePublicKey) or not isinstance(key.curve, ec.SECP384R1):
        raise InputError(f"The card of {card.name!r} has no valid `node_key`. Ask for it again.")
    return key


def public_key(card: Card, endpoint: Endpoint) -> bytes:
    """Derive the site's key at this coordinator, as the PEM that a SuperLink registers."""
    key = card_key(card)
    x = ec.derive_private_key(_factor(endpoint), key.curve).exchange(ec.ECDH(), key)
    return as_pem(ec.EllipticCurvePublicKey.from_encoded_point(key.curve, _EVEN_Y + x))


def as_pem(key: ec.EllipticCurvePublicKey) -> bytes:
    """Encode a public key as PEM."""
    return key.public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )


def private_key(folder: "SiteFolder", endpoint: Endpoint) -> ec.EllipticCurvePrivateKey:
    """Derive the secret key with which the site logs in at this coordinator."""
    path = folder.node_key
    try:
        key = serialization.load_ssh_private_key(path.read_bytes(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != card_key(folder.card):
        raise InputError(f"{path} does not belong to card.toml. Restore it, or renew the keys.")
    order = key.curve.group_order
    product = key.private_numbers().private_value * _factor(endpoint) % order
    if ec.derive_private_key(product, key.curve).public_key().public_numbers().y % 2:
        product = order - product
    return ec.derive_private_key(product, key.curve)
