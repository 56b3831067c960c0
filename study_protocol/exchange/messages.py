"""Define the content of each message. `schedule` gives their order, and who sends them."""

from typing import Annotated, ClassVar

from pydantic import Field, StrictBytes, StrictStr

from study_protocol.base.limits import MAX_ANALYSES, MAX_SOURCES
from study_protocol.base.records import Floats, Name, Record
from study_protocol.exchange.refusals import Cause, Code
from study_protocol.inference.results import Skip
from study_protocol.inference.summaries import TargetSummary

BRIEFING = b"briefing"  # what the target seals it as
BySource = Annotated[dict[Name, StrictBytes], Field(max_length=MAX_SOURCES)]


class RoundRecord(Record):
    """This records one round's time, and its bytes over all sites, as the coordinator saw them."""

    name: str
    seconds: float
    bytes_sent: int
    bytes_received: int


class Body(Record):
    """A body is the content of a message. `kind` names its type on the wire."""

    kind: ClassVar[str]


class Prepare(Body):
    """The coordinator asks each target to analyse its own rows, and each source for a key."""

    kind = "prepare"


class KeyOffer(Body):
    """A source replies with its public share of the key of the sum, which says that it is ready."""

    kind = "key"
    data: StrictBytes


class Briefings(Record):
    """A target seals this to each source: the packed briefing of each of its analyses."""

    by_analysis: Annotated[dict[StrictStr, StrictBytes], Field(max_length=MAX_ANALYSES)]


class TargetPrepared(Body):
    """A target replies with its own estimates for each of its analyses, and with its briefings.

    Only the main target gives `categories`. One that is also a source offers its key as `data`.
    """

    kind = "summary"
    summaries: Annotated[dict[StrictStr, TargetSummary], Field(max_length=MAX_ANALYSES)]
    skipped: dict[StrictStr, Skip] = Field(default_factory=dict)
    categories: dict[Name, Annotated[tuple[Name, ...], Field(max_length=MAX_ANALYSES)]] = Field(
        default_factory=dict
    )
    briefings: BySource  # `Briefings`, sealed to each source
    data: StrictBytes = b""


class Contribute(Body):
    """The coordinator passes on the targets' replies with the collective key, and asks a source
    for its terms of the sum."""

    kind = "contribute"
    key: StrictBytes  # it holds each source's signed pledge
    prepared: BySource  # the targets' signed replies


class Ciphertext(Body):
    """A source replies with its terms of the sum, masked and encrypted."""

    kind = "ciphertext"
    data: StrictBytes


class Decrypt(Body):
    """The coordinator sends every source's ciphertext, and asks for help in decrypting the sum."""

    kind = "decrypt"
    ciphertexts: BySource  # the signed replies


class Share(Body):
    """A source replies with its partial decryption of the sum."""

    kind = "share"
    data: StrictBytes


class Publish(Body):
    """The coordinator sends the result, with all that a site needs to compute it again."""

    kind = "publish"
    result: StrictBytes  # the packed `Fusion`, as the sites sign it
    shares: BySource  # the signed replies
    ciphertexts: BySource = Field(default_factory=dict)  # likewise, for the target alone


class Receipt(Body):
    """A site replies with its signature, once it has computed the same result."""

    kind = "receipt"
    signature: StrictBytes  # of the result, which the site has recomputed, and of `weights`
    weights: Floats | None = None  # only with `publish_weights`


class Abort(Body):
    """The coordinator tells a site that the run was given up, so that it erases its key share."""

    kind = "abort"
    cause: Cause = ""


class NewApproval(Body):
    """A site gives notice that its steward has since approved other rows than this run used.

    The run's result, finished or not, is then of an earlier data cut, and only a new run gives
    the present one. Nobody asks for the notice and nobody answers it. It is sent only in an
    exchange by files, once for each run: a signed `Envelope` with that run's binding, in a letter
    whose label has that run's attempt, `step="approval"` and `kind="notice"`. Approving the same
    rows again sends none.
    """

    kind = "reapproved"
    approved: Annotated[str, Field(pattern=r"^[0-9T:+-]{1,32}$")]  # when, in ISO 8601 and UTC


class Refusal(Body):
    """A site declines a request, and gives only a fixed code as its reason."""

    kind = "refusal"
    code: Code
