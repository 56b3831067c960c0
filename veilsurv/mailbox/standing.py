"""Read where a run by files stands from its letters. It opens none of them, and changes nothing."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal

from secure_agg import PublicIdentity
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.messages import Abort
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.schedule import ROUNDS, steps_of
from study_protocol.exchange.wire import Attempt
from veilsurv.mailbox.letters import Letter, Mailbox, Unusable

State = Literal["no part", "not yet", "asked", "answered", "refused"]
_STATES: dict[str, State] = {"request": "asked", "reply": "answered", "refusal": "refused"}


@dataclass(frozen=True)
class Standing:
    """The state of each of a run's `sites` in each round, by the round's name."""

    sites: Mapping[str, Mapping[str, State]]
    is_given_up: bool = False

    def having(self, state: State) -> list[str]:
        """List the sites that are in this state in some round."""
        return [site for site, rounds in self.sites.items() if state in rounds.values()]


def is_genuine(letter: Letter, invitation: Invitation, agreement: Agreement) -> bool:
    """Tell whether a letter is of this study and roster, whole, and signed by its sender."""
    label, ours = letter.label, (agreement.study_digest, agreement.roster_digest)
    if (label.attempt.study, label.attempt.roster) != ours or label.site not in agreement.cards:
        return False
    is_request = label.kind == "request"
    key = invitation.coordinator_key if is_request else agreement.cards[label.site].identity
    try:
        found = letter.path.stat()
    except OSError:
        return False
    stamp = found.st_size, found.st_mtime_ns, found.st_ctime_ns
    return bool(key) and _is_signed(letter.path, letter.line, key, stamp)


@lru_cache(maxsize=4096)
def _is_signed(path: Path, line: bytes, key: str, stamp: tuple[int, ...]) -> bool:
    """Check a file once for each `stamp`, since a page asks every few seconds."""
    with suppress(Unusable):
        (letter := Letter.at(path)).sealed(PublicIdentity(bytes.fromhex(key)))
        return letter.line == line
    return False


def genuine_letters(invitation: Invitation, folders: Iterable[Path]) -> Iterator[Letter]:
    """Yield the invitation's letters in those of these folders that can be read."""
    agreement = invitation.agreement()
    for folder in folders:
        with suppress(OSError):
            letters = Mailbox(folder).letters()
            yield from (own for own in letters if is_genuine(own, invitation, agreement))


def latest_attempt(letters: Iterable[Letter]) -> Attempt | None:
    """Return the last run that the coordinator has begun, as far as these letters tell."""
    attempts = (own.label.attempt for own in letters if own.label.kind == "request")
    return max(attempts, key=lambda attempt: attempt.started, default=None)


def standing(agreement: Agreement, attempt: Attempt | None, letters: Iterable[Letter]) -> Standing:
    """Lay out which of this run's requests and replies are among the letters."""
    agreement = agreement.leaving_out(attempt.without if attempt else ())
    labels = [own.label for own in letters if own.label.attempt == attempt]
    seen = {(label.site, label.step, label.kind) for label in labels}

    def state(site: str, step: str) -> State:
        if step not in (own.name for own in steps_of(agreement.role(site))):
            return "no part"
        kinds = (kind for kind in ("reply", "refusal", "request") if (site, step, kind) in seen)
        return _STATES.get(next(kinds, ""), "not yet")

    return Standing(
        {site: {step: state(site, step) for step in ROUNDS} for site in agreement.sites},
        any((label.kind, label.step) == ("request", Abort.kind) for label in labels),
    )
