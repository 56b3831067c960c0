"""Turn messages into bytes and back.

A message is the protocol's version followed by MessagePack, and names its run, study and roster.
"""

from typing import Annotated, Self, TypeVar

import msgpack
from pydantic import Field, StrictBytes, StrictStr

from secure_agg import Identity, PublicIdentity, SecureAggError
from secure_agg.identity import bind
from study_protocol.base.errors import ProtocolError, VersionError
from study_protocol.base.limits import MAX_MESSAGE_BYTES, MAX_SOURCES
from study_protocol.base.records import Name, Record
from study_protocol.exchange.messages import Body

PROTOCOL_VERSION = 3
MAX_REQUEST_BYTES = 2**29  # a request may relay every source's replies
RUN_BYTES = 16
_MAGIC = b"veilsurv"
_LONGEST_LIST = 2**15
_SIGNED = b"message"

Model = TypeVar("Model", bound=Record)
Expected = TypeVar("Expected", bound=Body)
Digest = Annotated[StrictStr, Field(pattern=r"^[0-9a-f]{64}$")]


def pack(record: Record) -> bytes:
    """Encode a record as MessagePack."""
    return msgpack.packb(record.model_dump())


def unpack(unverified: bytes | memoryview, model: type[Model]) -> Model:
    """Decode MessagePack into `model`, and validate it. The error never quotes the input."""
    try:
        content = msgpack.unpackb(
            unverified,
            max_array_len=_LONGEST_LIST,
            max_map_len=256,
            max_str_len=4096,
            max_ext_len=0,
        )
        return model.model_validate(content)
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException):
        raise ProtocolError(f"a message is not a valid {model.__name__}") from None


class Binding(Record):
    """A binding names the run, the study and the roster that a message belongs to."""

    run: Annotated[StrictBytes, Field(min_length=RUN_BYTES, max_length=RUN_BYTES)]
    study: Digest
    roster: Digest
    without: tuple[Name, ...] = Field((), max_length=MAX_SOURCES)  # sources left out

    @property
    def digest(self) -> bytes:
        """Return a hash of the binding and of the protocol's version."""
        texts = (self.study, self.roster, *self.without)
        return bind(_header(), self.run, *(text.encode() for text in texts))


class Attempt(Record):
    """An attempt is one run of a study. Of two, the one that was `started` later counts."""

    study: Digest
    roster: Digest
    run: Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
    without: tuple[Name, ...] = Field(max_length=MAX_SOURCES)
    started: float  # seconds since 1970, by the coordinator's clock

    @property
    def binding(self) -> Binding:
        """Return the binding that this attempt's messages carry."""
        run = bytes.fromhex(self.run)
        return Binding(run=run, study=self.study, roster=self.roster, without=self.without)


class Envelope(Record):
    """An envelope holds a request to `site`, or that site's signed reply.

    Requests are not signed, because no site trusts them.
    """

    binding: Binding
    site: Name
    kind: Annotated[StrictStr, Field(pattern=r"^[a-z]{1,20}$")]
    body: StrictBytes
    signature: StrictBytes = b""

    @classmethod
    def around(
        cls, body: Body, binding: Binding, site: str, signer: Identity | None = None
    ) -> Self:
        """Put `body` into an envelope, and sign it if there is a `signer`."""
        envelope = cls(binding=binding, site=site, kind=body.kind, body=pack(body))
        if signer is None:
            return envelope
        return envelope.model_copy(update={"signature": signer.sign(_SIGNED, *envelope._parts())})

    def _parts(self) -> tuple[bytes, ...]:
        return self.binding.digest, self.site.encode(), self.kind.encode(), self.body

    def verify(self, signer: PublicIdentity) -> None:
        """Raise `ProtocolError` unless `signer` signed this envelope."""
        try:
            signer.verify(self.signature, _SIGNED, *self._parts())
        except SecureAggError:
            raise ProtocolError("a message is not signed by the site in the roster") from None

    def open(self, expected: type[Expected]) -> Expected:
        """Decode the body, which must be of the `expected` type. This checks no signature."""
        if self.kind != expected.kind:
            raise ProtocolError(f"expected a {expected.kind} message")
        return unpack(self.body, expected)

    def to_bytes(self) -> bytes:
        """Encode the envelope for sending."""
        packer = msgpack.Packer(autoreset=False)  # its buffer spares a copy of a large message
        packer.pack(self.model_dump())
        return _header() + packer.getbuffer()

    @classmethod
    def from_bytes(cls, unverified: bytes, limit: int = MAX_MESSAGE_BYTES) -> Self:
        """Decode an envelope, unless it is over `limit` bytes or of another protocol version."""
        if len(unverified) > limit:
            raise ProtocolError(f"a message is over the limit of {limit >> 20} MiB")
        ours = _header()
        theirs = unverified[: len(ours)]
        if len(theirs) < len(ours) or not theirs.startswith(_MAGIC):
            raise ProtocolError("a message is not a veilsurv message")
        if theirs != ours:
            raise VersionError(
                f"the other side speaks protocol version {int.from_bytes(theirs[-2:])} and this "
                f"side version {PROTOCOL_VERSION}; install the same veilsurv everywhere"
            )
        return unpack(memoryview(unverified)[len(ours) :], cls)


def _header() -> bytes:
    return _MAGIC + PROTOCOL_VERSION.to_bytes(2)
