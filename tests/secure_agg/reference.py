"""The sum's hashing and sampling, written out one integer at a time. It imports no product code."""

import hashlib
import struct
from functools import cache

DEGREE = 8192
PRIMES = (1152921504606683137, 1152921504606748673, 1152921504606830593, 1032193, 163841)


def hashed(*parts):
    return hashlib.sha256(b"".join(struct.pack(">Q", len(p)) + p for p in parts)).digest()


def session_digest(run, public_keys):
    parameters = f"(8192, {PRIMES})".encode()
    members = [hashed(name.encode(), public_keys[name]) for name in sorted(public_keys)]
    return hashed(b"veilsurv multiparty CKKS 1", run, parameters, *members)


@cache
def uniform(seed, index, count):
    """The first `count` words of the stream that, cut to the prime's bits, are below the prime."""
    prime = PRIMES[index]
    stream = hashlib.shake_256(seed + bytes([index])).digest(8 * 2 * count)
    cut = [word % 2 ** prime.bit_length() for (word,) in struct.iter_unpack("<Q", stream)]
    return [word for word in cut if word < prime][:count]


@cache
def smudging(seed, count):
    """Ten bytes at a time, as big-endian two's complement."""
    stream = hashlib.shake_256(seed).digest(10 * count)
    return [high * 2**64 + low for high, low in struct.iter_unpack(">hQ", stream)]
