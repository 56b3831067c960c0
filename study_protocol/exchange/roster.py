"""Who takes part, and the agreement that binds a study to them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

from pydantic import Field

from secure_agg import PublicIdentity, Session
from secure_agg.identity import bind
from study_protocol.base.errors import StudyError, suggest
from study_protocol.base.labels import label_key
from study_protocol.base.limits import MAX_SOURCES
from study_protocol.base.records import Name, Record
from study_protocol.inference.terms import term_count
from study_protocol.plan.study import CUSTOM, Study


def fingerprint(digest: bytes) -> str:
    """128 bits of a digest, grouped for reading aloud."""
    return digest[:16].hex(" ", 2)


class Card(Record):
    """A site's name and public keys. `node_key` is its Flower SuperNode's, in OpenSSH form."""

    format_version: Literal[1] = 1
    name: Name
    identity: Annotated[str, Field(pattern=r"^[0-9a-f]{128}$")]
    node_key: Annotated[str, Field(pattern=r"^[A-Za-z0-9+/= -]*$", max_length=1000)] = ""

    @property
    def public(self) -> PublicIdentity:
        return PublicIdentity(bytes.fromhex(self.identity))

    @property
    def digest(self) -> bytes:
        return bind(self.name.encode(), self.public.data, self.node_key.encode())


@dataclass(frozen=True)
class Agreement:
    """A study that can run encrypted, and the roster of its target and sources."""

    study: Study
    roster: tuple[Card, ...]

    def __post_init__(self) -> None:
        study, names = self.study, [card.name for card in self.roster]
        keys = {label_key(name) for name in names}
        named = [study.target, *(study.sources or ())]
        problems = [
            f"The site {name!r} of the study has no card.{suggest(name, names)}"
            for name in named
            if label_key(name) not in keys
        ]
        if study.sources is not None and keys - set(map(label_key, named)):
            problems.append("A card is for a site that `sources` does not list; leave it out.")
        if min(len(keys), len({card.identity for card in self.roster})) < len(names):
            problems.append("Two cards have the same name or key; give each site's card once.")
        if not 2 <= len(names) <= MAX_SOURCES + 1:
            problems.append(
                f"A federated run takes the target and 1 to {MAX_SOURCES} sources, but there are "
                f"{len(names)} sites. For the target alone, use veilsurv.fit."
            )
        if study.penalty is not None:
            problems.append("`penalty` needs each source's summary, so only veilsurv.fit takes it.")
        if any(str(name).startswith(CUSTOM) for name in (*study.learners, study.propensity)):
            problems.append("Only veilsurv.fit takes custom estimators; name a built-in one.")
        if problems:
            raise StudyError(*problems)

    @cached_property
    def cards(self) -> dict[str, Card]:
        return {card.name: card for card in sorted(self.roster, key=lambda card: card.name)}

    @cached_property
    def target(self) -> str:
        return next(n for n in self.cards if label_key(n) == label_key(self.study.target))

    @cached_property
    def sources(self) -> list[str]:
        return [name for name in self.cards if name != self.target]

    @property
    def sites(self) -> list[str]:
        return [self.target, *self.sources]

    @cached_property
    def study_digest(self) -> str:
        return self.study.digest()

    @cached_property
    def roster_digest(self) -> str:
        return bind(*(card.digest for card in self.cards.values())).hex()

    @property
    def fingerprint(self) -> str:
        """Of the study and the roster together. It is the same at every site."""
        return fingerprint(bind(self.study_digest.encode(), self.roster_digest.encode()))

    def session(self, run: bytes) -> Session:
        """The encrypted sum of one run, among the sources."""
        sources = {name: self.cards[name].public for name in self.sources}
        return Session(run, term_count(self.study), sources)
