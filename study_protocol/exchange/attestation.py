"""The sites' signatures of a result, in a form that does not depend on the protocol's version."""

import hashlib
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import Field

from secure_agg import Identity, PublicIdentity, SecureAggError
from study_protocol.base.errors import ProtocolError
from study_protocol.base.records import Blob, Name, Record
from study_protocol.exchange.roster import Agreement, Card, digest_of_roster, joint_fingerprint
from study_protocol.exchange.wire import Binding, Digest

_RESULT = b"result"


def _statement(binding: Binding, result: bytes) -> tuple[bytes, ...]:
    names = (text.encode() for text in (binding.study, binding.roster, *binding.without))
    return hashlib.sha256(result).digest(), binding.run, *names


def sign_result(signer: Identity, binding: Binding, result: bytes) -> bytes:
    return signer.sign(_RESULT, *_statement(binding, result))


def check_signature(
    signer: PublicIdentity, signature: bytes, binding: Binding, result: bytes
) -> None:
    try:
        signer.verify(signature, _RESULT, *_statement(binding, result))
    except SecureAggError:
        raise ProtocolError("its signature is not of this result") from None


class Attestation(Record):
    """A run's id, its result as the sites signed it (MessagePack), and the signatures."""

    run: Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
    study: Digest
    roster: tuple[Card, ...]
    without: tuple[Name, ...]
    signatures: dict[Name, Annotated[str, Field(pattern=r"^[0-9a-f]{128}$")]]
    result: Blob

    @classmethod
    def of(
        cls, agreement: Agreement, binding: Binding, result: bytes, signatures: Mapping[str, bytes]
    ) -> Self:
        return cls(
            run=binding.run.hex(),
            study=binding.study,
            roster=tuple(agreement.cards.values()),
            without=binding.without,
            signatures={site: signature.hex() for site, signature in signatures.items()},
            result=result,
        )

    @property
    def fingerprint(self) -> str:
        """Of the study and the roster, as the stewards confirmed it."""
        return joint_fingerprint(self.study, digest_of_roster(self.roster))

    @property
    def sites(self) -> list[str]:
        """Those that took part."""
        return [card.name for card in self.roster if card.name not in self.without]

    def signers(self) -> list[str]:
        """The sites that signed. Raises `ProtocolError` for a signature that does not verify."""
        run, roster = bytes.fromhex(self.run), digest_of_roster(self.roster)
        binding = Binding(run=run, study=self.study, roster=roster, without=self.without)
        signed = [card for card in self.roster if card.name in self.signatures]
        for card in signed:
            signature = bytes.fromhex(self.signatures[card.name])
            try:
                check_signature(card.public, signature, binding, self.result)
            except ProtocolError:
                raise ProtocolError(f"The signature of {card.name!r} does not verify.") from None
        return [card.name for card in signed]
