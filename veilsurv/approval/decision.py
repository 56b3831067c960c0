"""The record from which a steward decides, which the terminal, a page and a statement all show."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

from site_app.custody import deadlines
from site_app.custody.names import LABEL
from site_app.custody.review import Review
from site_app.review.expectations import unaccepted
from veilsurv.approval.blocks import Line, Section
from veilsurv.approval.details import details
from veilsurv.approval.exposure import consent_phrase
from veilsurv.approval.summary import summary

OBSTACLES = "Why it cannot be approved"
CONSENTS = "What needs your express consent"
FINGERPRINT = "Fingerprint of the study and roster"
CONFIRM = "Have you confirmed this fingerprint with every other site directly?"
_FAULT = (
    "The site's rows differ grossly from what the study expects, which the steward must settle."
)


@dataclass(frozen=True)
class Consent:
    """Something that a mere yes does not accept. The steward accepts it by typing the `answer`.

    A "mismatch" must be accepted, and its `values` go to `review.approve` as `codes`. Those of an
    "exposure" go there as `accepted`; without them the site approves, but refuses the run.
    """

    kind: Literal["mismatch", "exposure"]
    line: Line
    answer: str
    values: tuple[str, ...]


@dataclass(frozen=True)
class Decision:
    """All that a steward is told of one invitation, in the order in which to show it.

    The first screen is the `summary`, the `obstacles`, the `consents` and the `fingerprint`. While
    there is an obstacle the study cannot be approved. The `details` are one step away. `label`
    tells two studies with one `title` apart.
    """

    title: str
    label: str
    site: str
    fingerprint: str
    summary: tuple[Section, ...]
    obstacles: tuple[Line, ...]
    consents: tuple[Consent, ...]
    details: tuple[Section, ...]

    @classmethod
    def of(cls, review: Review, accepted: Sequence[str] = ()) -> Self:
        """Put a review into words. `accepted` has the codes of mismatches that need no asking."""
        agreement = review.invitation.agreement()
        return cls(
            agreement.study.title or "A study without a title",
            agreement.study_digest[:LABEL],
            review.folder.card.name,
            agreement.fingerprint,
            _filled(summary(review, agreement, accepted)),
            tuple(_obstacles(review)),
            tuple(_consents(review, accepted)),
            _filled(details(review, agreement, accepted)),
        )

    def for_outside(self) -> Self:
        """Return the record without any value, count or file name that should stay at the site."""
        consents = (
            Consent(own.kind, Line(own.line.outside or own.line.text, grave=True), "", ())
            for own in self.consents
        )
        obstacles = Section("", self.obstacles).for_outside().blocks
        return replace(
            self,
            summary=_filled(own.for_outside() for own in self.summary),
            obstacles=tuple(line for line in obstacles if isinstance(line, Line)),
            consents=tuple(dict.fromkeys(consents)),
            details=_filled(own.for_outside() for own in self.details),
        )


def _filled(sections: Iterable[Section]) -> tuple[Section, ...]:
    return tuple(own for own in sections if own.blocks)


def _obstacles(review: Review) -> Iterator[Line]:
    for breach in review.breaches:
        yield Line(
            f"This site's policy forbids the study: {breach}.",
            grave=True,
            outside=f"This site's policy forbids the study, by its rule {breach.code}.",
        )
    for text in deadlines.objections(review.folder, review.invitation):
        yield Line(
            text[0].upper() + text[1:],
            grave=True,
            outside="The deadline has passed, or is further away than this site's policy allows.",
        )


def _consents(review: Review, accepted: Sequence[str]) -> Iterator[Consent]:
    for own in unaccepted(review.expectations.mismatches, accepted):
        text = f"The rows are not as the study expects. {own.finding} {own.advice}"
        yield Consent("mismatch", Line(text, grave=True, outside=_FAULT), own.code, (own.code,))
    if exposure := review.exposure:
        text = (
            f"The site will refuse a run with this whole roster, unless its steward accepts that "
            f"the values of {', '.join(exposure.names)} show."
        )
        yield Consent("exposure", Line(text, grave=True), consent_phrase(exposure), exposure.names)
