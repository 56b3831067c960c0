"""Check the sites' signed replies that the coordinator passes on, and the result it publishes."""

import math
from collections.abc import Collection, Mapping
from typing import Self

import msgpack

from study_protocol.base.errors import ProtocolError, StudyError
from study_protocol.base.records import Record
from study_protocol.exchange import messages
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.wire import Binding, Envelope, Expected, pack
from study_protocol.inference.analysis_plan import AnalysisPlan
from study_protocol.inference.results import Fusion, Skip
from study_protocol.inference.summaries import TargetSummary
from study_protocol.plan.analyses import MAIN, open_variables


def open_relayed(
    agreement: Agreement, binding: Binding, site: str, unverified: bytes, expected: type[Expected]
) -> Expected:
    """Return the content of a reply that was passed on, if `site` signed it in this run."""
    envelope = Envelope.from_bytes(unverified)
    try:
        envelope.verify(agreement.cards[site].public)
    except ProtocolError as error:
        raise Refused("verification", str(error)) from None
    if (envelope.binding, envelope.site) != (binding, site):
        raise Refused("verification", "a relayed message belongs to another run")
    return envelope.open(expected)


def open_all(
    agreement: Agreement,
    binding: Binding,
    unverified: Mapping[str, bytes],
    expected: type[messages.Ciphertext | messages.Share],
) -> dict[str, bytes]:
    """Return each source's ciphertext or partial decryption, after checking its signature."""
    if sorted(unverified) != agreement.contributors:
        raise Refused("verification", "the relayed messages are not one from each source")
    return {
        site: open_relayed(agreement, binding, site, reply, expected).data
        for site, reply in unverified.items()
    }


def check_prepared(agreement: Agreement, site: str, prepared: messages.TargetPrepared) -> None:
    """Raise `ProtocolError` unless a target's reply covers its analyses and briefs every source."""
    variables = open_variables(agreement.study) if site == agreement.target else []
    if list(prepared.categories) != variables:
        raise ProtocolError("it does not give the categories that the study leaves to the target")
    try:
        agreement.check_size(plan := agreement.plan(prepared.categories))
    except StudyError:
        raise ProtocolError("its categories do not fit the study, or are too many") from None
    own = [name for name, analysis in plan.running.items() if analysis.target == site]
    if sorted([*prepared.summaries, *prepared.skipped]) != sorted(own) or MAIN in prepared.skipped:
        raise ProtocolError("it does not hold one summary for each of the target's analyses")
    for name, summary in prepared.summaries.items():
        summary.check(plan.analyses[name].study)
    if sorted(prepared.briefings) != [other for other in agreement.contributors if other != site]:
        raise ProtocolError("it does not hold one briefing for each source")


class Prepared(Record):
    """What the targets' checked replies say together, and so which analyses run."""

    summaries: dict[str, TargetSummary]
    skipped: dict[str, Skip]
    categories: dict[str, tuple[str, ...]]

    @classmethod
    def of(cls, replies: Collection[messages.TargetPrepared]) -> Self:
        """Gather the replies of all the targets."""
        return cls(
            **{
                part: {name: found for r in replies for name, found in getattr(r, part).items()}
                for part in cls.model_fields
            }
        )

    def plan(self, agreement: Agreement) -> AnalysisPlan:
        """Return the run's analyses, as the targets have settled them."""
        return agreement.plan(self.categories).skipping(self.skipped)


def same_result(published: Fusion, own: Fusion) -> bool:
    """Tell whether two results differ by no more than two machines' rounding may."""
    return _alike(*(msgpack.unpackb(pack(fusion)) for fusion in (published, own)))


def _alike(one: object, other: object) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_alike(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_alike, one, other))
    if isinstance(one, float) and isinstance(other, float):
        both_missing = math.isnan(one) and math.isnan(other)
        return both_missing or math.isclose(one, other, rel_tol=1e-6, abs_tol=1e-9)
    return one == other
