"""The aggregator's three steps. It holds no secret."""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Self

import numpy as np
from numpy.typing import NDArray

from secure_agg import lattice, ring
from secure_agg.errors import SecureAggError
from secure_agg.identity import bind
from secure_agg.session import PLEDGE_BYTES, Session


class Aggregator:
    """Each step takes one message from every party, by name, over an authenticated channel."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._c0: ring.Residues | None = None

    def _in_order(self, messages: Mapping[str, bytes]) -> list[bytes]:
        if sorted(messages) != self._session.parties:
            raise SecureAggError("the sum needs exactly one message from every party")
        return [messages[name] for name in self._session.parties]

    def collective_key(self, offers: Mapping[str, bytes]) -> bytes:
        """Add the key shares. Nobody holds the secret that belongs to the result."""
        pledges, shares = [], []
        for name, offer in zip(self._session.parties, self._in_order(offers), strict=True):
            pledge, share = offer[:PLEDGE_BYTES], offer[PLEDGE_BYTES:]
            if self._session.open_pledge(name, pledge)[1] != bind(share):
                raise SecureAggError("a key share is not the one that was signed")
            pledges.append(pledge)
            shares.append(share)
        return b"".join(pledges) + ring.to_bytes(_total(shares, ring.KEY_PRIMES))

    def add(self, ciphertexts: Mapping[str, bytes]) -> bytes:
        """Add the ciphertexts, and return the request that every party decrypts in part."""
        total = _total(self._in_order(ciphertexts), self._session.chunks, 2, ring.DATA_PRIMES)
        self._c0 = total[:, 0]
        return ring.to_bytes(total[:, 1])

    def suspend(self) -> bytes:
        """The half of the added ciphertexts that `finish` needs, for another process."""
        if self._c0 is None:
            raise SecureAggError("there is no sum to decrypt yet")
        return ring.to_bytes(self._c0)

    def resume(self, suspended: bytes) -> Self:
        self._c0 = ring.from_bytes(suspended, self._session.chunks, ring.DATA_PRIMES)
        return self

    def finish(self, shares: Mapping[str, bytes]) -> NDArray[np.float64]:
        """The sum, exact to 2^-41 for each party."""
        session = self._session
        if self._c0 is None:
            raise SecureAggError("there is no sum to decrypt yet")
        total = _total(self._in_order(shares), session.chunks, ring.DATA_PRIMES)
        noisy = ring.add(self._c0, lattice.from_ntt(total))
        return ring.decode(noisy, session.length, len(session.roster))


def _total(unverified: Iterable[bytes], *shape: int) -> ring.Residues:
    return reduce(ring.add, (ring.from_bytes(message, *shape) for message in unverified))
