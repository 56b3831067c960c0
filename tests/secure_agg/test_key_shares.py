"""A party's secret share of the lattice key, which is kept as bare residues."""

import numpy as np
import pytest
import tenseal
from tenseal import sealapi

from secure_agg import SecureAggError, lattice, ring

COMMON = ring.expand(b"common", 1, ring.KEY_PRIMES)[0]


def test_each_secret_is_new_and_uniform_on_minus_one_zero_and_one():
    secrets = [ring.from_bytes(lattice.new_key_share(COMMON)[0], 1, 3) for _ in range(2)]
    first, second = (np.array(ring.lift(lattice.from_ntt(secret))) for secret in secrets)
    pairs, counts = np.unique([first, second], axis=1, return_counts=True)
    assert pairs.T.tolist() == [[a, b] for a in (-1, 0, 1) for b in (-1, 0, 1)]
    assert counts == pytest.approx(ring.DEGREE / 9, abs=200)  # seven standard deviations


def test_a_partial_decryption_is_seals_own_also_with_a_secret_stored_as_a_context():
    holder = tenseal.context(
        tenseal.SCHEME_TYPE.CKKS,
        ring.DEGREE,
        coeff_mod_bit_sizes=[prime.bit_length() for prime in ring.PRIMES],
        encryption_type=tenseal.ENCRYPTION_TYPE.SYMMETRIC,
    )
    key, seal = holder.secret_key().data, lattice._seal()
    c1, noise = ring.expand(b"c1", 2, 3), ring.smudging(b"noise", 2)
    expected = []
    for halves in zip(noise, c1, strict=True):
        seal.evaluator.transform_to_ntt_inplace(pair := seal.pair(*halves, ntt=False))
        sealapi.Decryptor(seal.context, key).decrypt(pair, plain := sealapi.Plaintext())
        expected.append(lattice._read(plain, 3))
    stored = holder.serialize(False, True, False, False)  # the secret key alone
    for secret in (stored, ring.to_bytes(lattice._read(key.data(), 3))):
        assert np.array_equal(lattice.partial_decryption(secret, c1, noise), expected)


def test_a_secret_that_was_cut_short_is_refused():
    secret, c1 = lattice.new_key_share(COMMON)[0], ring.expand(b"c1", 1, 3)
    with pytest.raises(SecureAggError, match="wrong length"):
        lattice.partial_decryption(secret[:-8], c1, c1)
