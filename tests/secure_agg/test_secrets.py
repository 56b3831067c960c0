"""Each secret changes what it protects, is new for every sum, and is gone after its last use."""

import os
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from secure_agg import Contributor, Identity, SecureAggError, Session, lattice, masks, ring
from secure_agg.messages import CollectiveKey, Offer
from secure_agg.party_state import NextStep, PartyState

IDENTITIES = {name: Identity.generate() for name in "ab"}
SESSION = Session(b"run", 1, {name: key.public for name, key in IDENTITIES.items()})
REQUEST = ring.to_bytes(np.ones((1, 3, ring.DEGREE), dtype=np.uint64))


def party(name="a", state=None):
    contributor = Contributor(SESSION, name, IDENTITIES[name])
    return contributor.resume(state.to_bytes()) if state else contributor


def offer(name):
    contributor = party(name)
    pledge = Offer.parse(SESSION, name, contributor.offer_key()).pledge
    return pledge, PartyState.parse(contributor.suspend())


first_offer = cache(offer)


def before_decrypting(**changes):
    return party(
        state=replace(first_offer("a")[1], step=NextStep.DECRYPT, mask_secret=b"", **changes)
    )


def distance(first, second):
    """The typical size, in bits, of the difference between two polynomials' coefficients."""
    difference = np.array(ring.lift(ring.add(first, ring.negate(second))), dtype=float)
    return np.log2(1 + np.median(np.abs(difference)))


def test_only_the_two_holders_of_a_secret_get_their_mask():
    a, b, outsider = (os.urandom(32) for _ in range(3))
    mask = masks.shared_mask(a, masks.public_key(b), b"view", 1)
    assert np.array_equal(mask, masks.shared_mask(b, masks.public_key(a), b"view", 1))
    assert distance(mask, masks.shared_mask(outsider, masks.public_key(b), b"view", 1)) > 177


def test_another_collective_key_gives_another_mask():
    def masked(key):
        """A public key of 0 or 1 hides nothing, so c0 shows the mask."""
        pledges = {name: first_offer(name)[0] for name in "ab"}
        collective = CollectiveKey(pledges, np.full((4, ring.DEGREE), key, dtype=np.uint64))
        ciphertext = party(state=first_offer("a")[1]).encrypt(collective.to_bytes(), [0.0])
        return ring.from_bytes(ciphertext, 1, 2, 3)[:, 0]

    mask = masked(0)
    assert distance(mask, masked(0)) <= 1
    assert distance(mask, masked(1)) > 177


def test_another_smudging_secret_gives_other_noise_and_the_same_one_the_same():
    def share(**changes):
        sent = before_decrypting(**changes).decrypt(REQUEST)
        return lattice.from_ntt(ring.from_bytes(sent, 1, 3))

    first = share()
    assert np.array_equal(first, share())
    assert 77 < distance(first, share(smudging_secret=os.urandom(32))) < 79


def test_the_same_party_in_the_same_session_draws_every_secret_anew():
    (pledge, state), (other_pledge, other) = first_offer("a"), offer("a")
    drawn = {state.mask_secret, state.smudging_secret, other.mask_secret, other.smudging_secret}
    assert [len(secret) for secret in drawn] == [32] * 4
    assert pledge.share_hash != other_pledge.share_hash
    c1 = ring.from_bytes(REQUEST, 1, 3)
    products = (lattice.partial_decryption(s.secret_share, c1, 0 * c1) for s in (state, other))
    assert distance(*products) > 177


def test_every_chunk_is_encrypted_with_new_randomness():
    common = SESSION.common_polynomial
    first, second = lattice.encrypt_zeros(ring.expand(b"key", 1, 4)[0], common, 2)
    assert distance(first, second) > 177


def test_parties_in_one_process_encrypt_under_one_key_with_their_own_randomness():
    key, common = ring.expand(b"key", 1, 4)[0], SESSION.common_polynomial
    assert distance(*(lattice.encrypt_zeros(key, common, 1)[0] for _ in range(2))) > 177


def test_no_secret_outlives_a_last_step_a_handover_or_a_refusal():
    decrypted, suspended, refused, misled = parties = [before_decrypting() for _ in range(4)]
    decrypted.decrypt(REQUEST)
    suspended.suspend()
    for step in (refused.decrypt, misled.resume):
        with pytest.raises(SecureAggError, match="wrong length"):
            step(b"")
    assert [contributor.suspend() for contributor in parties] == [b"\3"] * 4


def test_no_secret_is_printed():
    assert repr(first_offer("a")[1]) == "PartyState(step=<NextStep.ENCRYPT: 1>)"
    assert repr(IDENTITIES["a"]) == "Identity()"
