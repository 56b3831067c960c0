"""What a party keeps between its steps: which step comes next, and the secrets still needed."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Self

from secure_agg.errors import SecureAggError
from secure_agg.identity import KEY_BYTES, split


class NextStep(IntEnum):
    """The one step that a party may take next. The numbers are stored, so they must not change."""

    OFFER = 0
    ENCRYPT = 1
    DECRYPT = 2
    NONE = 3


@dataclass(frozen=True)
class PartyState:
    """A party's one-time secrets. Each is empty before it is made and after its last use."""

    step: NextStep
    mask_secret: bytes = field(default=b"", repr=False)  # X25519; dropped after encrypting
    smudging_secret: bytes = field(default=b"", repr=False)
    secret_share: bytes = field(default=b"", repr=False)  # of the lattice key; see `lattice`

    @classmethod
    def parse(cls, suspended: bytes) -> Self:
        """Read what `to_bytes` wrote. The step says which secrets follow it."""
        (step,), secrets = split(suspended, 1)
        if step == NextStep.ENCRYPT:
            return cls(NextStep.ENCRYPT, *split(secrets, KEY_BYTES, KEY_BYTES))
        if step == NextStep.DECRYPT:
            return cls(NextStep.DECRYPT, b"", *split(secrets, KEY_BYTES))
        if secrets or step not in (NextStep.OFFER, NextStep.NONE):
            raise SecureAggError("the suspended secrets are damaged")
        return cls(NextStep(step))

    def to_bytes(self) -> bytes:
        """Write the step as one byte, and then the secrets, unencrypted."""
        return bytes([self.step]) + self.mask_secret + self.smudging_secret + self.secret_share
