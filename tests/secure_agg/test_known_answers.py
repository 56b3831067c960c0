"""The bytes that a party sends, against the standards' own vectors and a separate implementation.

A sum comes out right even if its masks and noise use no secret, so only these tests hold them.
"""

import os
from functools import cache

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from secure_agg import Aggregator, Contributor, Identity, Session, lattice, ring
from tests.secure_agg import reference
from tests.secure_agg.reference import DEGREE, PRIMES, hashed

h = bytes.fromhex
# RFC 7748, section 6.1: two X25519 secrets, their public keys, and what they agree on.
MASK_SECRETS = {
    "a": h("77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a"),
    "b": h("5dab087e624a8a4b79e17f8b83800ee66f3bb1292618b6fd1c2f8b27ff88e0eb"),
}
MASK_KEYS = {
    "a": h("8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a"),
    "b": h("de9edb7d7b7dc1b4d35b61c2ece435373f8343c85b78674dadfc7e146f882b4f"),
}
AGREED = h("4a5d9d5ba4ce2de1728e3bf480350f25e07e21c947d19e3376f09b3c1e161742")
# RFC 8032, section 7.1, tests 2 and 3: Ed25519 keys.
SIGNING = {
    "a": h("4ccd089b28ff96da9db6c346ec114e0f5b8a319f35aba624da8cf6ed4fb8a6fb"),
    "b": h("c5aa8df43f9f837bedb7442f31dcb7b166d38535076f094b85ce3a2e0b4458f7"),
}
VERIFYING = {
    "a": h("3d4017c3e843895a92b70aa74d1b7ebc9c982ccf2ec4968cc0cd55f12af4660c"),
    "b": h("fc51cd8e6218a1a38da47ed00230f0580816ed13ba3303ac5deb911548908025"),
}
# RFC 9180, appendix A.2.1: the recipient's keys.
OPENING = h("8057991eef8f1f1af18f4a9491d16a1ce333f695d4db8e38da75975c4478e0fb")
SEALING = h("4310ee97d88cc1f088a5576c77ab0cf5c3ac797f3d95139c6c84b5429c59662a")

IDENTITIES = {name: Identity(SIGNING[name] + OPENING) for name in "ba"}
DIGEST = reference.session_digest(b"run", {name: VERIFYING[name] + SEALING for name in "ab"})
SMUDGING_SECRET = bytes(range(32))


def session():
    return Session(b"run", 2, {name: key.public for name, key in IDENTITIES.items()})


def party(name):
    return Contributor(session(), name, IDENTITIES[name])


def pledge(name, share):
    signed = MASK_KEYS[name] + hashed(share)
    key = Ed25519PrivateKey.from_private_bytes(SIGNING[name])
    return signed + key.sign(hashed(b"pledge", DIGEST, name.encode(), signed))


def words(rows):
    return np.array(rows, dtype="<u8").tobytes()


def constant(value, primes):
    return words([[value % prime] * DEGREE for prime in PRIMES[:primes]])


def centred(residues, prime):
    return (np.array(residues, dtype=object) + prime // 2) % prime - prime // 2


@cache
def secret_share():
    return lattice.new_key_share(session().common_polynomial)[0]


def test_an_identity_has_the_standards_public_keys_and_signs_the_hash_of_its_parts():
    for name, identity in IDENTITIES.items():
        assert identity.public.data == VERIFYING[name] + SEALING
        signature = Ed25519PrivateKey.from_private_bytes(SIGNING[name]).sign(
            hashed(b"why", b"", b"x")
        )
        assert identity.sign(b"why", b"", b"x") == signature
        identity.public.verify(signature, b"why", b"", b"x")


def test_a_message_sealed_with_the_key_of_rfc_9180_opens():
    """The RFC's own ciphertexts have associated data, so ours is made with its key and nonce."""
    cipher = ChaCha20Poly1305(h("ad2744de8e17f4ebba575b3f5f5a8fa1f69c2a07f6e7500bc60ca6e3e3ec1c91"))
    nonce = h("5c4d98150661b848853b547f")
    encapsulated = h("1afa08d3dec047a643885163f1180476fa7ddb54c6a8029ea33f95796bf2ac4a")
    sealed = encapsulated + cipher.encrypt(nonce, b"briefing", None)
    assert IDENTITIES["a"].open(sealed, b"Ode on a Grecian Urn") == b"briefing"


def test_the_common_polynomial_is_a_hash_of_the_run_and_the_roster():
    assert session().digest == DIGEST
    seed = hashed(b"common polynomial", DIGEST)
    expected = [reference.uniform(seed, index, DEGREE) for index in range(4)]
    assert np.array_equal(session().common_polynomial, expected)


def test_long_vectors_continue_the_same_streams():
    uniform = [reference.uniform(b"seed", index, 2 * DEGREE) for index in range(4)]
    assert np.array_equal(np.hstack(ring.expand(b"seed", 2, 4)), uniform)
    assert ring.lift(ring.smudging(b"seed", 2)) == reference.smudging(b"seed", 2 * DEGREE)


def test_a_word_that_equals_the_prime_is_rejected():
    """This seed was searched for: its stream for the 20-bit prime holds that very prime."""
    assert ring.expand(b"129", 1, 4)[0, 3].tolist() == reference.uniform(b"129", 3, DEGREE)


def test_an_offer_pledges_secrets_that_come_from_the_operating_system(monkeypatch):
    drawn = [MASK_SECRETS["a"], SMUDGING_SECRET]
    monkeypatch.setattr(os, "urandom", lambda size: {32: drawn}[size].pop(0))
    a = party("a")
    offer = a.offer_key()
    assert len(offer) == 128 + 4 * DEGREE * 8
    assert offer[:128] == pledge("a", offer[128:])
    assert a.suspend()[:65] == b"\1" + MASK_SECRETS["a"] + SMUDGING_SECRET


def test_the_collective_key_is_the_pledges_by_name_and_then_the_sum_of_the_shares():
    shares = {"b": constant(-2, 4), "a": constant(7, 4)}
    offers = {name: pledge(name, share) + share for name, share in shares.items()}
    key = Aggregator(session()).collective_key(offers)
    assert hashed(key) == hashed(offers["a"][:128] + offers["b"][:128] + constant(5, 4))


@pytest.mark.parametrize(
    ("name", "sign", "key", "binding"), [("a", 1, 0, ()), ("b", -1, 1, (b"briefing",))]
)
def test_a_ciphertext_is_masked_by_the_agreed_secret_the_key_and_the_binding(
    name, sign, key, binding
):
    """A public key of 0 or 1 hides nothing, so c0 is the masked message to within rounding."""
    collective = pledge("a", b"") + pledge("b", b"") + constant(key, 4)
    contributor = party(name).resume(b"\1" + MASK_SECRETS[name] + SMUDGING_SECRET + b"share")
    ciphertext = contributor.encrypt(collective, [1.5, -(2.0**-40)], *binding)
    c0, _ = np.frombuffer(ciphertext, "<u8").reshape(2, 3, DEGREE).astype(object)
    seed = hashed(b"mask", AGREED, hashed(DIGEST, collective, b"".join(binding)))
    message = np.array([3 * 2**127, -(2**88)] + [0] * (DEGREE - 2))
    for index, prime in enumerate(PRIMES[:3]):
        mask = np.array(reference.uniform(seed, index, DEGREE), dtype=object)
        assert np.abs(centred(c0[index] - message - sign * mask, prime)).max() <= 1
    assert contributor.suspend() == b"\2" + SMUDGING_SECRET + b"share"


def test_a_partial_decryption_is_smudged_by_its_secret_and_the_request():
    """Asked for c1 = 1, a party sends noise + s. Without the noise, s has only -1, 0 and 1."""
    request = words([[1] + [0] * (DEGREE - 1)] * 3)
    share = party("a").resume(b"\2" + SMUDGING_SECRET + secret_share()).decrypt(request)
    noisy = ring.lift(lattice.from_ntt(ring.from_bytes(share, 1, 3)))
    noise = reference.smudging(hashed(b"smudging", SMUDGING_SECRET, request), DEGREE)
    secret = [total - part for total, part in zip(noisy, noise, strict=True)]
    assert set(secret) == {-1, 0, 1}
    for value in (-1, 0, 1):
        assert secret.count(value) / DEGREE == pytest.approx(1 / 3, abs=0.04)


def test_a_key_share_hides_its_secret_behind_an_error_of_the_standards_size():
    common = session().common_polynomial
    secret, share = lattice.new_key_share(common)
    a = lattice.from_ntt(common[None, :3])
    a_times_s = lattice.partial_decryption(secret, a, np.zeros_like(a))
    error = np.array(ring.lift(lattice.from_ntt(ring.add(share[None, :3], a_times_s))), dtype=float)
    assert error.std() == pytest.approx(3.2, rel=0.08)
