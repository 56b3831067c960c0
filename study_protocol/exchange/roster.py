"""Describe the sites that take part, and the agreement that ties a study to them."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field

from secure_agg import PublicIdentity, Session
from secure_agg.identity import bind
from secure_agg.session import MAX_LENGTH, longest_sum
from study_protocol.base.errors import InputError, ProtocolError, StudyError, counted, suggest
from study_protocol.base.labels import label_key
from study_protocol.base.limits import MAX_SOURCES
from study_protocol.base.records import Name, Record
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.schedule import Role
from study_protocol.exchange.wire import MAX_REQUEST_BYTES, Binding
from study_protocol.inference.analysis_plan import AnalysisPlan
from study_protocol.plan.analyses import Categories
from study_protocol.plan.keys import CUSTOM
from study_protocol.plan.study import Study


def fingerprint(digest: bytes) -> str:
    """Write the first 128 bits of a digest in groups that can be read aloud."""
    return digest[:16].hex(" ", 2)


def same_fingerprint(typed: str, actual: str) -> bool:
    """Tell whether a typed fingerprint is the actual one, ignoring case and spaces."""
    return "".join(typed.lower().split()) == actual.replace(" ", "")


class Card(Record):
    """A card holds a site's name and public keys. `node_key` is for Flower, in OpenSSH form."""

    format_version: Literal[1] = 1
    name: Name
    identity: Annotated[str, Field(pattern=r"^[0-9a-f]{128}$")]
    node_key: Annotated[str, Field(pattern=r"^[A-Za-z0-9+/= -]*$", max_length=1000)] = ""

    @property
    def public(self) -> PublicIdentity:
        """Return the keys that check this site's signatures and encrypt messages to it."""
        return PublicIdentity(bytes.fromhex(self.identity))

    @property
    def digest(self) -> bytes:
        """Return a hash of the site's name and keys."""
        return bind(self.name.encode(), self.public.data, self.node_key.encode())


def digest_of_roster(cards: Iterable[Card]) -> str:
    """Hash the sites' cards, in a way that does not depend on their order."""
    return bind(*(card.digest for card in sorted(cards, key=lambda card: card.name))).hex()


def joint_fingerprint(study_digest: str, roster_digest: str) -> str:
    """Return the fingerprint that stewards compare, which covers a study and its roster."""
    return fingerprint(bind(study_digest.encode(), roster_digest.encode()))


@dataclass(frozen=True)
class Agreement:
    """An agreement is a study that can run encrypted, with the cards of its target and sources.

    `without` names sources that one run leaves out. They stay in `cards` and in the digests,
    which are what stewards approve, and are not among `sources` and `sites`.
    """

    study: Study
    roster: tuple[Card, ...]
    without: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        study, names = self.study, [card.name for card in self.roster]
        keys, studies = {label_key(name) for name in names}, (study, *study.listed.values())
        named = study.named_sites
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
        if any(own.penalty is not None for own in studies):
            problems.append("`penalty` needs each source's summary, so only veilsurv.fit takes it.")
        if any(str(n).startswith(CUSTOM) for s in studies for n in (*s.learners, s.propensity)):
            problems.append("Only veilsurv.fit takes custom estimators; name a built-in one.")
        if problems:
            raise StudyError(*problems)
        self.check_size(self.plan())

    def check_size(self, plan: AnalysisPlan) -> None:
        """Raise `StudyError` if the sum for these analyses is more than a site can check."""
        if len(self.contributors) > MAX_SOURCES:
            raise StudyError(
                f"With several targets every site adds to the sum, and the limit is {MAX_SOURCES} "
                "sites. Group the smallest ones."
            )
        most_bytes, parties = int(0.9 * MAX_REQUEST_BYTES), len(self.contributors)
        if plan.length > (most := longest_sum(parties, most_bytes)):
            validated = any(own.study.cross_validated for own in plan.running.values())
            tolerance = ', or a `tolerance` other than "cv"' if validated else ""
            raise StudyError(
                f"With {counted(parties, 'source')} the encrypted sum can hold {most:,} numbers, "
                f"and this study needs {plan.length:,}. A sum never holds over {MAX_LENGTH:,}, and "
                f"no site checks over {most_bytes >> 20} MiB of encrypted messages. Use fewer "
                f"`times`, `estimands`, analyses or sources{tolerance}."
            )

    def leaving_out(self, names: Iterable[str]) -> Self:
        """Return the same agreement for a run without the sources `names`."""
        sources = {label_key(name): name for name in self.cards if name != self.target}
        without = set()
        for name in names:
            if label_key(name) == label_key(self.study.target):
                raise InputError(f"{name!r} is the target, and no run can go on without it.")
            if label_key(name) not in sources:
                hint = suggest(name, sources.values())
                raise InputError(f"{name!r} is not a source of this study.{hint}")
            without.add(sources[label_key(name)])
        if len(without) == len(sources):
            raise InputError("That leaves no source. For the target alone, use veilsurv.fit.")
        return replace(self, without=tuple(sorted(without)))

    def binding(self, run: bytes) -> Binding:
        """Return what ties a message to this agreement and to the run with the id `run`."""
        digests = {"study": self.study_digest, "roster": self.roster_digest}
        return Binding(run=run, without=self.without, **digests)

    def bound_by(self, binding: Binding) -> Self:
        """Return the agreement for the run that another party's `binding` describes.

        Raises if that run is of another study or roster, or leaves out sites that it may not.
        """
        if (binding.study, binding.roster) != (self.study_digest, self.roster_digest):
            raise Refused("not_approved")
        if binding.without == self.without:
            return self
        with suppress(InputError):
            if (agreement := self.leaving_out(binding.without)).without == binding.without:
                return agreement
        raise ProtocolError("the run leaves out sites that it cannot")

    @cached_property
    def cards(self) -> dict[str, Card]:
        """Return every card by its site's name, including the sources that are left out."""
        return {card.name: card for card in sorted(self.roster, key=lambda card: card.name)}

    @cached_property
    def target(self) -> str:
        """Return the target's name, as its card spells it. In a survey every site is a source."""
        if self.study.survey:
            return ""
        return next(n for n in self.cards if label_key(n) == label_key(self.study.target))

    @cached_property
    def sources(self) -> list[str]:
        """List the sources that take part in this run, in the order of their names."""
        return [name for name in self.cards if name not in (self.target, *self.without)]

    @property
    def sites(self) -> list[str]:
        """List the sites that take part in this run, with the target first."""
        return [*filter(None, [self.target]), *self.sources]

    @property
    def hidden_among(self) -> int:
        """Count the sources whose values are summed. A survey describes its `target` apart."""
        return len(self.sources) - bool(self.study.survey and self.study.target)

    @cached_property
    def study_digest(self) -> str:
        """Return the hash of the study's settings."""
        return self.study.digest()

    @cached_property
    def roster_digest(self) -> str:
        """Return the hash of all the cards."""
        return digest_of_roster(self.roster)

    @property
    def fingerprint(self) -> str:
        """Return the fingerprint of the study and the roster, which is the same at every site."""
        return joint_fingerprint(self.study_digest, self.roster_digest)

    def plan(self, categories: Categories | None = None) -> AnalysisPlan:
        """Return the run's analyses. Some subgroups wait for the target's `categories`."""
        if not categories:
            return self._known_plan
        return AnalysisPlan.of(self.study, self.sites, self.without, categories)

    @cached_property
    def _known_plan(self) -> AnalysisPlan:
        return AnalysisPlan.of(self.study, self.sites, self.without)

    @cached_property
    def targets(self) -> list[str]:
        """List the sites that are the target of some analysis, with the main target first."""
        wanted = {analysis.target for analysis in self.plan().running.values()}
        return [site for site in self.sites if site in wanted and not self.study.survey]

    @cached_property
    def contributors(self) -> list[str]:
        """List the parties to the sum: the sources, and with several targets every site."""
        return sorted(self.sites) if len(self.targets) > 1 else self.sources

    def role(self, site: str) -> Role:
        """Return what a site does in this run."""
        return Role(is_target=site in self.targets, is_source=site in self.contributors)

    def session(self, run: bytes, plan: AnalysisPlan | None = None) -> Session:
        """Return the settings of one run's encrypted sum. Its keys do not depend on the `plan`."""
        parties = {name: self.cards[name].public for name in self.contributors}
        return Session(run, (plan or self.plan()).length, parties)
