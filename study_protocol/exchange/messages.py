"""The typed messages of the four rounds."""

from typing import ClassVar

from pydantic import Field, StrictBytes

from study_protocol.base.limits import MAX_SOURCES
from study_protocol.base.records import Floats, Name, Record
from study_protocol.exchange.refusals import Code
from study_protocol.inference.summaries import Fusion, TargetSummary

ROUNDS = ("prepare", "contribute", "decrypt", "publish")
BRIEFING = b"briefing"  # what the target signs and seals it as


class RoundRecord(Record):
    """One round as the coordinator saw it; bytes are totals over the sites."""

    name: str
    seconds: float
    bytes_sent: int
    bytes_received: int


class Body(Record):
    kind: ClassVar[str]


class Prepare(Body):
    kind = "prepare"


class TargetPrepared(Body):
    kind = "summary"
    summary: TargetSummary
    briefings: dict[Name, StrictBytes] = Field(max_length=MAX_SOURCES)  # sealed to each source


class KeyOffer(Body):
    kind = "key"
    data: StrictBytes


class Contribute(Body):
    kind = "contribute"
    key: StrictBytes
    briefing: StrictBytes


class Ciphertext(Body):
    kind = "ciphertext"
    data: StrictBytes


class Decrypt(Body):
    kind = "decrypt"
    request: StrictBytes


class Share(Body):
    kind = "share"
    data: StrictBytes


class Publish(Body):
    kind = "publish"
    fusion: Fusion


class Receipt(Body):
    kind = "receipt"
    weights: Floats | None = None  # only with `publish_weights`


class Abort(Body):
    kind = "abort"


class Refusal(Body):
    kind = "refusal"
    code: Code
