"""A session is what all parties to one sum agree on beforehand."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from secure_agg import ring
from secure_agg.errors import SecureAggError
from secure_agg.identity import PublicIdentity, bind

LABEL = b"veilsurv multiparty CKKS 1"
MAX_LENGTH = 2**20
_CHUNK_BYTES = 3 * ring.DATA_PRIMES * ring.DEGREE * 8  # a ciphertext and a partial decryption


def longest_sum(parties: int, transcript_bytes: int) -> int:
    """Return the most values that a sum can hold, if its transcript may have that many bytes."""
    return min(MAX_LENGTH, transcript_bytes // (parties * _CHUNK_BYTES) * ring.DEGREE)


@dataclass(frozen=True)
class Session:
    """One sum of vectors of `length`. `run` must never be used for another.

    Every party must get `roster` independently of the aggregator. Keys do not depend on `length`,
    so the parties may offer theirs before it is known.
    """

    run: bytes
    length: int
    roster: Mapping[str, PublicIdentity]

    def __post_init__(self) -> None:
        if not 1 <= len(self.roster) <= ring.MAX_PARTIES:
            raise SecureAggError(f"a sum takes 1 to {ring.MAX_PARTIES} parties")
        if len(set(self.roster.values())) < len(self.roster):
            raise SecureAggError("two parties have the same identity")
        if not 1 <= self.length <= MAX_LENGTH:
            raise SecureAggError(f"a sum takes 1 to {MAX_LENGTH} values")

    @property
    def parties(self) -> list[str]:
        """The parties' names, in the order that every message uses."""
        return sorted(self.roster)

    @property
    def chunks(self) -> int:
        """The number of polynomials that it takes to hold one vector."""
        return -(-self.length // ring.DEGREE)

    @property
    def transcript_bytes(self) -> int:
        """The size of every party's ciphertext and partial decryption together."""
        return len(self.roster) * self.chunks * _CHUNK_BYTES

    @cached_property
    def digest(self) -> bytes:
        """A hash of the run and the roster, which ties each pledge and mask to this sum alone."""
        parameters = repr((ring.DEGREE, ring.PRIMES)).encode()
        members = (bind(name.encode(), self.roster[name].data) for name in self.parties)
        return bind(LABEL, self.run, parameters, *members)

    @cached_property
    def common_polynomial(self) -> ring.Residues:
        """The random half (a) of the public key. It is a hash, so nobody can plant a trapdoor."""
        return ring.expand(bind(b"common polynomial", self.digest), 1, ring.KEY_PRIMES)[0]
