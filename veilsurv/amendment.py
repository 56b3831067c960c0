"""Change an invitation's data cut, deadline or roster, and keep all else as it is."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from fl_strategy.attempts import Attempts, study_folder
from study_protocol.base.errors import InputError, suggest
from study_protocol.base.files import exclusively, read_settings
from study_protocol.base.labels import label_key
from study_protocol.exchange.deadline import has_passed, readable
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.roster import Agreement, Card
from study_protocol.plan.study import Study
from veilsurv.deploy.coordinator_folder import (
    check_invitation,
    earlier_sums,
    read_invitation,
    write_invitation,
)
from veilsurv.mailbox.coordinator_step import left_out, start_anew


@dataclass(frozen=True)
class Amended:
    """The `invitation` after an amendment, and what the amendment means for the next run.

    `next_run` is "same" if a run under the earlier invitation can go on, and "earlier" if this
    study and roster were run before that, in which case a step by files takes that run up again.
    """

    invitation: Invitation
    is_changed: bool
    next_run: Literal["new", "same", "earlier"]


def amend(
    folder: Path,
    *,
    data_cut: str | None = None,
    deadline: datetime | Literal["keep"] | None = "keep",
    add: Sequence[Path] = (),
    remove: Sequence[str] = (),
) -> Amended:
    """Write the coordinator's invitation anew.

    A card in `add` is of a site that joins, that has new keys, or that comes back after a run left
    it out. Repeating an amendment changes nothing.
    """
    old, cards = read_invitation(folder), [read_settings(path, Card) for path in add]
    if deadline == "keep" and old.deadline and has_passed(old.deadline):
        raise InputError(
            f"The invitation's deadline, {readable(old.deadline)}, has passed. Add --deadline with "
            "a new one, or with `none`."
        )
    with exclusively(folder):
        before, sums = old.agreement(), earlier_sums(folder, old)
        sites = _roster(before, cards, remove, sums)
        keys = _with_sites(old.study, before, sites) | (
            {} if data_cut is None else {"data_cut": data_cut}
        )
        new = Invitation(
            address=old.address,
            ca_certificate=old.ca_certificate,
            coordinator_key=old.coordinator_key,
            deadline=old.deadline if deadline == "keep" else deadline,
            earlier_sums=sums,
            study=Study(**keys).settings(),
            sites=sites,
        )
        after = check_invitation(new)
        for card in cards:
            after.study.known_chances(card.name)  # raises if `propensity` lists sites, but not this
        next_run = _prepare_next_run(folder, old, after, [card.name for card in cards])
        write_invitation(folder, new)
    is_changed = (before.fingerprint, old.deadline) != (after.fingerprint, new.deadline)
    return Amended(new, is_changed or next_run == "new", next_run)


def _roster(
    agreement: Agreement, add: Sequence[Card], remove: Sequence[str], sums: Sequence[Sequence[str]]
) -> tuple[Card, ...]:
    cards = {label_key(card.name): card for card in agreement.roster}
    known = {*cards, *(label_key(name) for sources in sums for name in sources)}
    for name in remove:
        if label_key(name) == label_key(agreement.target):
            raise InputError(f"{name!r} is the target, and the study cannot go on without it.")
        if label_key(name) not in known:
            raise InputError(f"{name!r} is not in the roster.{suggest(name, agreement.sources)}")
        cards.pop(label_key(name), None)
    return tuple((cards | {label_key(card.name): card for card in add}).values())


def _with_sites(keys: dict[str, Any], before: Agreement, sites: Sequence[Card]) -> dict[str, Any]:
    """Return the study's keys with its lists of sites following the roster."""
    names, keys = {label_key(card.name): card.name for card in sites}, dict(keys)
    joining = [names[key] for key in names if key not in map(label_key, before.cards)]
    for key, added in (("sources", joining), ("targets", [])):
        if isinstance(listed := keys.get(key), list):
            keys[key] = [*(name for name in listed if label_key(name) in names), *added] or None
    return keys


def _prepare_next_run(
    folder: Path, old: Invitation, after: Agreement, added: Sequence[str]
) -> Literal["new", "same", "earlier"]:
    """See to it that the next step starts a new run, if the last one cannot go on."""
    if old.agreement().fingerprint != after.fingerprint:
        return "earlier" if study_folder(folder, after).exists() else "new"
    attempts = Attempts(after, lambda text: None, folder)
    if {*added} & {*attempts.left_out, *left_out(folder, after)}:
        start_anew(folder, after, whole_roster=True)
        return "new"
    return "new" if has_passed(old.deadline) and start_anew(folder, after) else "same"
