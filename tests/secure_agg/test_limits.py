"""Each check accepts the last good value and refuses the first bad one."""

from functools import cache

import numpy as np
import pytest

from secure_agg import (
    Aggregator,
    Contributor,
    Identity,
    PublicIdentity,
    SecureAggError,
    Session,
    lattice,
    masks,
    ring,
)
from secure_agg.identity import bind, split
from secure_agg.party_state import NextStep, PartyState
from tests.secure_agg.reference import DEGREE, PRIMES

IDENTITY = Identity.generate()


def refused(reason):
    return pytest.raises(SecureAggError, match=reason)


def roster(size):
    return {str(index): PublicIdentity(bytes([index]) * 64) for index in range(size)}


def polynomial(*coefficients):
    padded = [*coefficients] + [0] * (DEGREE - len(coefficients))
    return np.array([[[c % prime for c in padded] for prime in PRIMES[:3]]], dtype=np.uint64)


def test_a_session_takes_1_to_50_different_parties_and_up_to_2_to_the_20_values():
    for parties, length, chunks in [(1, 1, 1), (2, 8192, 1), (3, 8193, 2), (50, 2**20, 128)]:
        session = Session(b"run", length, roster(parties))
        assert session.chunks == chunks
        assert session.transcript_bytes == parties * chunks * (393_216 + 196_608)
    for parties, length, what in [(0, 1, "parties"), (51, 1, "parties"), (1, 0, "values")]:
        with refused(what):
            Session(b"run", length, roster(parties))
    with refused("values"):
        Session(b"run", 2**20 + 1, roster(1))
    with refused("same identity"):
        Session(b"run", 1, {"a": IDENTITY.public, "b": IDENTITY.public})


def test_a_party_must_be_in_the_roster_under_its_own_name():
    session = Session(b"run", 1, {"a": IDENTITY.public} | roster(1))
    for name in ("0", "absent"):
        with refused("not in the roster"):
            Contributor(session, name, IDENTITY)


@pytest.mark.parametrize("kind", [Identity, PublicIdentity])
def test_an_identity_has_64_bytes(kind):
    for size in (63, 65):
        with refused("wrong length"):
            kind(bytes(size))


def test_a_signature_holds_for_one_signer_one_purpose_and_one_division_into_parts():
    signature = IDENTITY.sign(b"why", b"ab", b"c")
    IDENTITY.public.verify(signature, b"why", b"ab", b"c")
    for signer, *signed in [
        (Identity.generate(), b"why", b"ab", b"c"),
        (IDENTITY, b"how", b"ab", b"c"),
        (IDENTITY, b"why", b"a", b"bc"),
    ]:
        with refused("does not verify"):
            signer.public.verify(signature, *signed)


def test_a_key_that_would_make_the_agreed_secret_zero_is_refused():
    with refused("mask key"):
        masks.shared_mask(bytes(range(32)), bytes(32), b"view", 1)
    with refused("sealing key"):
        PublicIdentity(bytes(64)).seal(b"briefing", b"run")


def test_fields_are_cut_only_from_bytes_that_hold_them():
    assert split(b"abcde", 1, 2) == [b"a", b"bc", b"de"]
    assert split(b"abc", 1, 2) == [b"a", b"bc", b""]
    for unverified in (b"ab", "abc", None):
        with refused("wrong length"):
            split(unverified, 1, 2)


def test_suspended_secrets_keep_their_layout():
    mask, smudging = b"m" * 32, b"s" * 32
    for stored, state in {
        b"\0": PartyState(NextStep.OFFER),
        b"\1" + mask + smudging + b"key": PartyState(NextStep.ENCRYPT, mask, smudging, b"key"),
        b"\2" + smudging + b"key": PartyState(NextStep.DECRYPT, b"", smudging, b"key"),
        b"\3": PartyState(NextStep.NONE),
    }.items():
        assert (PartyState.parse(stored), state.to_bytes()) == (state, stored)
    for damaged in (b"", b"\0x", b"\1" + bytes(63), b"\2" + bytes(31), b"\3x", b"\4"):
        with refused("wrong length|damaged"):
            PartyState.parse(damaged)


def test_a_residue_must_be_below_its_own_prime():
    largest = polynomial(-1)
    assert np.array_equal(ring.from_bytes(ring.to_bytes(largest), 1, 3), largest)
    for index in range(3):
        over = largest.copy()
        over[0, index, 0] += 1
        with refused("out of range"):
            ring.from_bytes(ring.to_bytes(over), 1, 3)
    with refused("wrong length"):
        ring.from_bytes("x" * 8 * 3 * DEGREE, 1, 3)


def test_values_round_to_40_bits_and_reach_2_to_the_45():
    encoded = ring.encode([2**45, -(2**45), 0.6 * 2.0**-40, -0.4 * 2.0**-40], 4)
    assert np.array_equal(encoded, polynomial(2**173, -(2**173), 2**88, 0))
    with refused("exceeds"):
        ring.encode([np.nextafter(2.0**45, np.inf)], 1)
    with refused("not a vector of numbers"):
        ring.encode(["text"], 1)


def test_coefficients_are_signed_up_to_half_the_modulus():
    half = PRIMES[0] * PRIMES[1] * PRIMES[2] // 2
    assert ring.lift(polynomial(half, -half, -1))[:4] == [half, -half, -1, 0]
    assert np.array_equal(ring.negate(polynomial(half, 0, -1)), polynomial(-half, 0, 1))


@pytest.mark.parametrize("parties", [1, 50])
def test_decoding_allows_the_parties_smudging_and_no_more(parties):
    most = (parties + 1) * 2**79
    noisy = polynomial(3 * 2**127 + most, -(2**88) - most)
    assert ring.decode(noisy, 2, parties).tolist() == [1.5, -(2.0**-40)]
    for sign in (1, -1):
        with refused("did not decrypt"):
            ring.decode(polynomial(0, 0, sign * (most + 1)), 2, parties)


def test_a_request_with_one_empty_chunk_is_refused():
    party = Contributor(Session(b"run", DEGREE + 1, {"a": IDENTITY.public}), "a", IDENTITY)
    request = ring.to_bytes(polynomial(1)) + ring.to_bytes(polynomial())
    with refused("empty"):
        party.resume(b"\2" + bytes(32)).decrypt(request)


def test_an_aggregator_resumes_with_the_half_of_the_sum_that_it_suspended():
    session = Session(b"run", DEGREE + 1, roster(2))
    one, five, ten, zero = (ring.to_bytes(polynomial(c)) for c in (2**128, 5, 10, 0))
    first, shares = Aggregator(session), dict.fromkeys("01", zero * 2)
    for step in (first.suspend, lambda: first.finish(shares)):
        with refused("no sum to decrypt"):
            step()
    request = first.add({"0": one + five + zero + five, "1": one + five + one + zero})
    assert bind(request) == bind(ten + five)
    total = Aggregator(session).resume(first.suspend()).finish(shares)
    assert total[[0, 1, DEGREE]].tolist() == [2, 0, 1]


def test_every_step_of_the_aggregator_needs_the_roster_and_nobody_else():
    aggregator = Aggregator(Session(b"run", 1, roster(2))).resume(ring.to_bytes(polynomial()))
    for step in (aggregator.collective_key, aggregator.add, aggregator.finish):
        for senders in ("0", "012", "02"):
            with refused("every party"):
                step(dict.fromkeys(senders, b""))


def test_seal_set_up_anew_encrypts_and_decrypts_with_our_primes(monkeypatch):
    # The old one stays alive: freeing it in a forked process waits for threads that are not there.
    monkeypatch.setattr(lattice, "_seal", cache(lattice._Seal))
    moduli = lattice._seal().context.key_context_data().parms().coeff_modulus()
    assert tuple(modulus.value() for modulus in moduli) == PRIMES == ring.PRIMES
    common = ring.expand(b"seed", 1, 4)[0]
    secret, key = lattice.new_key_share(common)
    c0, c1 = lattice.encrypt_zeros(key, common, 1).swapaxes(0, 1)
    share = lattice.from_ntt(lattice.partial_decryption(secret, c1, polynomial(2**128)))
    assert ring.decode(ring.add(c0, share), 2, 1).tolist() == [1, 0]


def test_sums_and_negatives_are_right_at_the_ends_of_each_primes_range():
    ends = np.array([[0, 1, prime // 2, prime - 2, prime - 1] for prime in PRIMES], dtype=np.uint64)
    primes, whole = np.array(PRIMES, dtype=object)[:, None], ends.astype(object)
    assert (ring.negate(ends) == -whole % primes).all()
    for shift in range(5):
        expected = (whole + np.roll(whole, shift, axis=1)) % primes
        assert (ring.add(ends, np.roll(ends, shift, axis=1)) == expected).all()
