"""The SEAL library draws our lattice keys and errors, and multiplies polynomials.

It multiplies them in NTT form (the number-theoretic transform), where products are pointwise.
A ciphertext is a pair (c0, c1), and c0 + c1 s is its message plus noise, for the secret key s.

TenSEAL cannot write coefficients, so residues go in through byte frames built here. Its loaders
can crash on hostile bytes, so they only ever get these frames, around range-checked residues.
Making a TenSEAL context takes longer than any step here, so a party's secret has none of its own.
"""

import struct
from functools import cache, lru_cache
from typing import Any

import numpy as np
import tenseal
from tenseal import sealapi

from secure_agg import ring
from secure_agg.ring import DATA_PRIMES, DEGREE, KEY_PRIMES, PRIMES, Residues

_PRIME_BITS = [prime.bit_length() for prime in PRIMES]
_SECRET_BYTES = 8 * DATA_PRIMES * DEGREE
_SCALE = 1.0  # SEAL only needs operands to agree on it; `ring` does the scaling


def _varint(number: int) -> bytes:
    digits = [number >> shift & 0x7F for shift in range(0, max(number.bit_length(), 1), 7)]
    return bytes([*(digit | 0x80 for digit in digits[:-1]), digits[-1]])


def _field(number: int, content: bytes) -> bytes:
    """Write a length-delimited protobuf field."""
    return bytes([number << 3 | 2]) + _varint(len(content)) + content


def _sealed(body: bytes) -> bytes:
    """SEAL 4.3's header, uncompressed."""
    return struct.pack("<HBBBBHQ", 0xA15E, 16, 4, 3, 0, 0, 16 + len(body)) + body


class _Seal:
    """The wide context (all primes), whose top data level is the narrow context's key level."""

    def __init__(self) -> None:
        self.wide = tenseal.context(  # its own key is never used
            tenseal.SCHEME_TYPE.CKKS,
            DEGREE,
            coeff_mod_bit_sizes=_PRIME_BITS,
            encryption_type=tenseal.ENCRYPTION_TYPE.SYMMETRIC,
            n_threads=1,
        )
        self.context = self.wide.seal_context().data
        self.evaluator = sealapi.Evaluator(self.context)
        top = self.context.first_context_data()
        self.level = {KEY_PRIMES: top.parms_id(), DATA_PRIMES: top.next_context_data().parms_id()}
        narrow = tenseal.context(
            tenseal.SCHEME_TYPE.CKKS,
            DEGREE,
            coeff_mod_bit_sizes=_PRIME_BITS[:KEY_PRIMES],
            n_threads=1,
        )
        self.keyless_narrow = narrow.serialize(
            save_public_key=False,
            save_secret_key=False,
            save_galois_keys=False,
            save_relin_keys=False,
        )

    def frame(self, c0: Residues, c1: Residues, *, ntt: bool) -> bytes:
        primes, words = len(c0), np.stack([c0, c1]).astype("<u8")
        head = struct.pack("<4Q?3QdQ", *self.level[primes], ntt, 2, DEGREE, primes, _SCALE, 1)
        return _sealed(head + _sealed(struct.pack("<Q", words.size) + words.tobytes()))

    def pair(self, c0: Residues, c1: Residues, *, ntt: bool) -> Any:
        vector = _field(1, _varint(1)) + _field(2, self.frame(c0, c1, ntt=ntt))
        return tenseal.ckks_vector_from(self.wide, vector).ciphertext()[0]


_seal = cache(_Seal)


def _read(source: Any, *shape: int, skip: int = 0) -> Residues:
    """Copy residues shaped (*shape, DEGREE) out of SEAL, after `skip` blocks of that shape."""
    count = int(np.prod(shape)) * DEGREE
    places = range(skip * count, (skip + 1) * count)
    return np.fromiter(map(source.__getitem__, places), np.uint64, count).reshape(*shape, DEGREE)


def new_key_share(common: Residues) -> tuple[bytes, Residues]:
    """Draw a secret s, and return it serialised with its public share e - a s (`common` is a).

    Both s and e come from SEAL's own generator, which the system seeds anew for each draw.
    """
    seal, zero, share = _seal(), sealapi.Ciphertext(), sealapi.Plaintext()
    generator = sealapi.KeyGenerator(seal.context)
    secret_key = generator.secret_key()
    sealapi.Encryptor(seal.context, secret_key).encrypt_zero_symmetric(zero)
    seal.evaluator.sub_inplace(zero, seal.pair(np.zeros_like(common), common, ntt=True))
    sealapi.Decryptor(seal.context, secret_key).decrypt(zero, share)
    return ring.to_bytes(_read(secret_key.data(), DATA_PRIMES)), _read(share, KEY_PRIMES)


def _secret_residues(secret: bytes) -> Residues:
    """Read s, in NTT form. A share that was stored as a TenSEAL context is always longer."""
    if len(secret) <= _SECRET_BYTES:
        return ring.from_bytes(secret, DATA_PRIMES)
    holder = tenseal.context_from(secret, n_threads=1)
    secret_key = holder.secret_key().data
    return _read(secret_key.data(), DATA_PRIMES)


@lru_cache(maxsize=1)
def _encryptor(public_key: bytes) -> Any:
    """Load a public key. Parties in one process share this, and SEAL seeds each encryption anew.

    The context is let go at once, since freeing it in a forked process would hang.
    """
    context = _seal().keyless_narrow + _field(2, _field(1, public_key))
    holder = tenseal.context_from(context, n_threads=1)
    return sealapi.Encryptor(holder.seal_context().data, holder.public_key().data)


def encrypt_zeros(key: Residues, common: Residues, chunks: int) -> Residues:
    """Encrypt zeros under (key, common), as coefficients shaped (chunks, 2, primes, DEGREE)."""
    seal = _seal()
    encryptor = _encryptor(seal.frame(key, common, ntt=True))
    zeros = []
    for _ in range(chunks):
        zero = sealapi.Ciphertext()
        encryptor.encrypt_zero(zero)
        seal.evaluator.transform_from_ntt_inplace(zero)
        zeros.append(_read(zero, 2, DATA_PRIMES))
    return np.array(zeros)


def partial_decryption(secret: bytes, c1: Residues, noise: Residues) -> Residues:
    """Compute one party's part of a decryption, noise + c1 s, for each chunk and in NTT form.

    SEAL multiplies pairs as it would two binomials, so that is the middle of (noise, c1) (s, 1).
    """
    seal, s = _seal(), _secret_residues(secret)
    factor, shares = seal.pair(s, np.ones_like(s), ntt=True), []
    for chunk_noise, chunk in zip(noise, c1, strict=True):
        pair = seal.pair(chunk_noise, chunk, ntt=False)
        seal.evaluator.transform_to_ntt_inplace(pair)
        seal.evaluator.multiply_inplace(pair, factor)
        shares.append(_read(pair, DATA_PRIMES, skip=1))
    return np.array(shares)


def from_ntt(polynomials: Residues) -> Residues:
    """Turn polynomials shaped (chunks, primes, DEGREE) from NTT form back into coefficients."""
    seal, results = _seal(), []
    for polynomial in polynomials:
        pair = seal.pair(polynomial, np.ones_like(polynomial), ntt=True)  # SEAL refuses c1 = 0
        seal.evaluator.transform_from_ntt_inplace(pair)
        results.append(_read(pair, DATA_PRIMES))
    return np.array(results)
