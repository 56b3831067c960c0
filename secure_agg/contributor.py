"""One party's three steps: offer a key share, encrypt, and decrypt in part. Each works once."""

import os
from typing import Self

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from numpy.typing import ArrayLike

from secure_agg import lattice, ring
from secure_agg.errors import SecureAggError
from secure_agg.identity import KEY_BYTES, Identity, bind
from secure_agg.session import PLEDGE, PLEDGE_BYTES, Session

_OFFER, _ENCRYPT, _DECRYPT, _SPENT = range(4)


class Contributor:
    """A refused or failed step erases the secrets, so there is never a second try on one key."""

    def __init__(self, session: Session, name: str, identity: Identity) -> None:
        if session.roster.get(name) != identity.public:
            raise SecureAggError("this identity is not in the roster under this name")
        self._session, self._name, self._identity = session, name, identity
        self._next, self._secrets = _OFFER, b""

    def _begin(self, step: int) -> bytes:
        expected, secrets = self._next, self._secrets
        self._next, self._secrets = _SPENT, b""
        if step != expected:
            raise SecureAggError("a step was repeated or out of order")
        return secrets

    def offer_key(self) -> bytes:
        """A public-key share and a signed one-time mask key."""
        self._begin(_OFFER)
        session, mask_secret = self._session, os.urandom(KEY_BYTES)
        secret, residues = lattice.new_key_share(session.common_polynomial)
        share = ring.to_bytes(residues)
        signed = _mask_key(mask_secret) + bind(share)
        signature = self._identity.sign(PLEDGE, session.digest, self._name.encode(), signed)
        self._next, self._secrets = _ENCRYPT, mask_secret + os.urandom(KEY_BYTES) + secret
        return signed + signature + share

    def encrypt(self, collective_key: bytes, values: ArrayLike, binding: bytes = b"") -> bytes:
        """Encrypt and mask `values`.

        The masks cancel only in the sum over the whole roster, and only if every party saw the
        same `collective_key` and gave the same `binding`.
        """
        secrets = self._begin(_ENCRYPT)
        session, mask_secret = self._session, secrets[:KEY_BYTES]
        key = ring.from_bytes(collective_key[len(session.roster) * PLEDGE_BYTES :], ring.KEY_PRIMES)
        message = ring.encode(values, session.length)
        view = bind(session.digest, collective_key, binding)
        for index, peer in enumerate(session.parties):
            pledge = collective_key[index * PLEDGE_BYTES : (index + 1) * PLEDGE_BYTES]
            mask_key, share_hash = session.open_pledge(peer, pledge)
            if peer != self._name:
                seed = bind(b"mask", _agree(mask_secret, mask_key), view)
                mask = ring.expand(seed, session.chunks, ring.DATA_PRIMES)
                message = ring.add(message, mask if self._name < peer else ring.negate(mask))
            elif mask_key != _mask_key(mask_secret):
                raise SecureAggError("the collective key is from another run")
            elif len(session.roster) == 1 and share_hash != bind(ring.to_bytes(key)):
                raise SecureAggError("the collective key was substituted")
        ciphertext = lattice.encrypt_zeros(key, session.common_polynomial, session.chunks)
        ciphertext[:, 0] = ring.add(ciphertext[:, 0], message)
        self._next, self._secrets = _DECRYPT, secrets[KEY_BYTES:]
        return ring.to_bytes(ciphertext)

    def decrypt(self, request: bytes) -> bytes:
        """One smudged partial decryption. The key share is forgotten first.

        The noise is a keyed hash of the request, so a copy of the secrets that is asked the same
        again gives the same bytes, and nobody can average the noise away.
        """
        secrets, chunks = self._begin(_DECRYPT), self._session.chunks
        noise_key, secret = secrets[:KEY_BYTES], secrets[KEY_BYTES:]
        c1 = ring.from_bytes(request, chunks, ring.DATA_PRIMES)
        if not c1.any(axis=(1, 2)).all():
            raise SecureAggError("the decryption request is empty")
        noise = ring.smudging(bind(b"smudging", noise_key, request), chunks)
        return ring.to_bytes(lattice.partial_decryption(secret, c1, noise))

    def suspend(self) -> bytes:
        """Hand over the secrets, so that another process can take the next step.

        Resume them once: answers to two different requests under one key can leak it.
        """
        step = self._next
        return bytes([step]) + self._begin(step)

    def resume(self, suspended: bytes) -> Self:
        self._next, self._secrets = suspended[0], suspended[1:]
        return self


def _mask_key(secret: bytes) -> bytes:
    return X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


def _agree(secret: bytes, peer_key: bytes) -> bytes:
    try:
        peer = X25519PublicKey.from_public_bytes(peer_key)
        return X25519PrivateKey.from_private_bytes(secret).exchange(peer)
    except ValueError:
        raise SecureAggError("a mask key is not usable") from None
