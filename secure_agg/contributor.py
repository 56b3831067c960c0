"""A party to a sum takes three steps, once each: it offers a key, encrypts and helps to decrypt.

The shared key and its decryption follow Mouchet et al. (2021), after Asharov et al. (2012,
doi:10.1007/978-3-642-29011-4_29). docs/security.md has the other sources.
"""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Self

from numpy.typing import ArrayLike

from secure_agg import lattice, masks, ring
from secure_agg.errors import SecureAggError
from secure_agg.identity import KEY_BYTES, Identity, bind
from secure_agg.messages import CollectiveKey, Offer, Pledge
from secure_agg.party_state import NextStep, PartyState
from secure_agg.session import Session


class Contributor:
    """One party to a sum, which holds a vector and a share of the secret key.

    A refused or failed step erases the secrets, so there is never a second try on one key.
    """

    def __init__(self, session: Session, name: str, identity: Identity) -> None:
        if session.roster.get(name) != identity.public:
            raise SecureAggError("this identity is not in the roster under this name")
        self._session, self._name, self._identity = session, name, identity
        self._state = PartyState(NextStep.OFFER)

    def _begin(self, step: NextStep) -> PartyState:
        """Take the secrets out. Only a step that succeeds puts any back."""
        state, self._state = self._state, PartyState(NextStep.NONE)
        if step != state.step:
            raise SecureAggError("a step was repeated or out of order")
        return state

    def offer_key(self) -> bytes:
        """Make this sum's secrets, and return their public halves, signed, for the aggregator."""
        self._begin(NextStep.OFFER)
        mask_secret, smudging_secret = os.urandom(KEY_BYTES), os.urandom(KEY_BYTES)
        secret_share, share = lattice.new_key_share(self._session.common_polynomial)
        mask_key = masks.public_key(mask_secret)
        pledge = Pledge.sign(self._session, self._name, self._identity, mask_key, share)
        self._state = PartyState(NextStep.ENCRYPT, mask_secret, smudging_secret, secret_share)
        return Offer(pledge, share).to_bytes()

    def encrypt(
        self,
        collective_key: bytes,
        values: ArrayLike,
        binding: bytes = b"",
        spoilt: Iterable[int] = (),
    ) -> bytes:
        """Mask `values`, and encrypt them under the key that the aggregator made of the offers.

        The masks cancel only in the sum over the whole roster, and only if every party saw the
        same `collective_key` and gave the same `binding`. The entries at `spoilt` are replaced by
        random ones, so that nobody else can read the sum there.
        """
        session, state = self._session, self._begin(NextStep.ENCRYPT)
        collective = CollectiveKey.parse(session, collective_key)
        peers = dict(collective.pledges)
        own = peers.pop(self._name)
        if own.mask_key != masks.public_key(state.mask_secret):
            raise SecureAggError("the collective key is from another run")
        if not peers and not own.covers(collective.key):  # a lone party has no mask to hide behind
            raise SecureAggError("the collective key was substituted")
        message = ring.encode(values, session.length, spoilt)
        view = bind(session.digest, collective_key, binding)
        for peer, pledge in peers.items():
            mask = masks.shared_mask(state.mask_secret, pledge.mask_key, view, session.chunks)
            message = ring.add(message, mask if self._name < peer else ring.negate(mask))
        ciphertext = lattice.encrypt_zeros(
            collective.key, session.common_polynomial, session.chunks
        )
        ciphertext[:, 0] = ring.add(ciphertext[:, 0], message)
        self._state = replace(state, step=NextStep.DECRYPT, mask_secret=b"")
        return ring.to_bytes(ciphertext)

    def decrypt(self, request: bytes) -> bytes:
        """Return this party's part of the decryption, and forget its share of the secret key.

        Smudging noise hides that share. The noise is a keyed hash of the request, so a copy of the
        secrets that is asked the same again gives the same bytes, and nobody can average it away.
        """
        state, chunks = self._begin(NextStep.DECRYPT), self._session.chunks
        c1 = ring.from_bytes(request, chunks, ring.DATA_PRIMES)
        if not all(chunk.any() for chunk in c1):
            raise SecureAggError("the decryption request is empty")
        noise = ring.smudging(bind(b"smudging", state.smudging_secret, request), chunks)
        return ring.to_bytes(lattice.partial_decryption(state.secret_share, c1, noise))

    def suspend(self) -> bytes:
        """Hand over the secrets, so that another process can take the next step.

        Resume them once: answers to two different requests under one key can leak it.
        """
        return self._begin(self._state.step).to_bytes()

    def resume(self, suspended: bytes) -> Self:
        """Take over the secrets that `suspend` returned, in place of this object's own."""
        self._begin(self._state.step)
        self._state = PartyState.parse(suspended)
        return self
