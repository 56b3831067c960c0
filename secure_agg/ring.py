"""This module turns numbers into the polynomials that get encrypted, and back.

A coefficient has 180 bits or more, so it is held as its residues: its remainders modulo a few
primes. Arrays of them are shaped (..., primes, DEGREE). A chunk is one polynomial of a long vector.
"""

import hashlib
import math
import secrets
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from secure_agg.errors import SecureAggError

Residues = NDArray[np.uint64]

DEGREE = 8192
# SEAL's primes for sizes [60, 60, 60, 20, 18]. Ciphertexts use three and public keys four
# (200 bits). The fifth is never published: it lets SEAL's Decryptor work at the key's level.
PRIMES = (1152921504606683137, 1152921504606748673, 1152921504606830593, 1032193, 163841)
DATA_PRIMES, KEY_PRIMES = 3, 4
FRACTION_BITS = 40
GAP_BITS = 88  # below the message, for the noise and the smudging
SMUDGING_BITS = 80  # 2^40.9 times the worst-case noise of 50 parties and 50,000 values
MAX_VALUE = 2.0**45
MAX_PARTIES = 50  # with MAX_VALUE, the sum cannot wrap

_MODULUS = math.prod(PRIMES[:DATA_PRIMES])
_LIFT = [_MODULUS // p * pow(_MODULUS // p, -1, p) for p in PRIMES[:DATA_PRIMES]]


def _moduli(count: int) -> Residues:
    return np.array(PRIMES[:count], dtype=np.uint64)[:, None]


def _reduced_once(values: Residues) -> Residues:
    """Reduce values below twice each prime. A difference below 0 wraps, and so is the larger."""
    return np.minimum(values, values - _moduli(values.shape[-2]), out=values)


def add(first: Residues, second: Residues) -> Residues:
    """Add two arrays of polynomials, modulo each prime."""
    return _reduced_once(first + second)


def negate(residues: Residues) -> Residues:
    """Change the sign of every coefficient, modulo each prime."""
    return _reduced_once(_moduli(residues.shape[-2]) - residues)


def to_bytes(residues: Residues) -> bytes:
    """Write residues as they travel: little-endian 64-bit words, with no header."""
    return residues.astype("<u8").tobytes()


def from_bytes(unverified: bytes, *shape: int) -> Residues:
    """Read a peer's bytes as residues shaped (*shape, DEGREE), checking their length and range."""
    if not isinstance(unverified, bytes) or len(unverified) != 8 * math.prod(shape) * DEGREE:
        raise SecureAggError("a polynomial has the wrong length")
    residues = np.frombuffer(unverified, dtype="<u8").reshape(*shape, DEGREE)
    if (residues >= _moduli(shape[-1])).any():
        raise SecureAggError("a polynomial has a residue out of range")
    return residues


def expand(seed: bytes, chunks: int, primes: int) -> Residues:
    """Stretch `seed` into uniform residues (chunks, primes, DEGREE), by SHAKE-256 and rejection."""
    count, rows = chunks * DEGREE, []
    for index, prime in enumerate(PRIMES[:primes]):
        stream, words = hashlib.shake_256(seed + bytes([index])), count + 64
        while True:
            drawn = np.frombuffer(stream.digest(8 * words), dtype="<u8")
            drawn = drawn & np.uint64((1 << prime.bit_length()) - 1)
            if len(kept := drawn[drawn < prime]) >= count:
                break
            words *= 2
        rows.append(kept[:count].reshape(chunks, DEGREE))
    return np.stack(rows, axis=1)


def _reduce(integers: list[int]) -> Residues:
    """Python integers, a whole number of chunks of them, as (chunks, primes, DEGREE)."""
    rows = [[integer % prime for integer in integers] for prime in PRIMES[:DATA_PRIMES]]
    return np.array(rows, dtype=np.uint64).reshape(DATA_PRIMES, -1, DEGREE).swapaxes(0, 1)


def encode(values: ArrayLike, length: int, spoilt: Iterable[int] = ()) -> Residues:
    """Round `values` to fixed point, and make each one a coefficient.

    CKKS's usual slot encoding rounds in a way that depends on each input and survives the
    smudging, so its sum would reveal more than the sum. This encoding is exactly linear.

    The entries at `spoilt` are drawn from the whole range instead, by the operating system.
    """
    try:
        vector = np.asarray(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise SecureAggError("the input is not a vector of numbers") from None
    if vector.shape != (length,):
        raise SecureAggError("the input does not have the session's length")
    if not (np.abs(vector) <= MAX_VALUE).all():
        raise SecureAggError("the input is not finite, or exceeds 2^45")
    fixed = [int(value) << GAP_BITS for value in np.rint(vector * 2.0**FRACTION_BITS).tolist()]
    largest = int(MAX_VALUE) << FRACTION_BITS
    for index in spoilt:
        fixed[index] = (secrets.randbelow(2 * largest) - largest) << GAP_BITS
    return _reduce(fixed + [0] * (-length % DEGREE))


def smudging(seed: bytes, chunks: int) -> Residues:
    """Stretch a secret `seed` into noise that is uniform on [-2^79, 2^79), by SHAKE-256."""
    width = SMUDGING_BITS // 8
    noise = hashlib.shake_256(seed).digest(width * chunks * DEGREE)
    starts = range(0, len(noise), width)
    return _reduce([int.from_bytes(noise[at : at + width], signed=True) for at in starts])


def lift(residues: Residues) -> list[int]:
    """Recover the signed integers behind (chunks, primes, DEGREE) residues."""
    rows = residues.swapaxes(0, 1).reshape(DATA_PRIMES, -1).tolist()
    half, (first, second, third) = _MODULUS // 2, _LIFT
    return [
        (a * first + b * second + c * third + half) % _MODULUS - half
        for a, b, c in zip(*rows, strict=True)
    ]


def decode(residues: Residues, length: int, parties: int) -> NDArray[np.float64]:
    """Round off the noise and return the values. More than `parties` can add is an error."""
    integers = lift(residues)
    rounded = [(integer + (1 << (GAP_BITS - 1))) >> GAP_BITS for integer in integers]
    noise = max(abs(i - (r << GAP_BITS)) for i, r in zip(integers, rounded, strict=True))
    if noise > (parties + 1) << (SMUDGING_BITS - 1):
        raise SecureAggError("the sum did not decrypt: a key, ciphertext or share does not fit")
    return np.array([value / (1 << FRACTION_BITS) for value in rounded[:length]])
