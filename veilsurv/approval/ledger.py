"""A site's ledger in words, for the terminal and for the page."""

from dataclasses import dataclass
from datetime import datetime
from typing import Self

from site_app.custody.folder import SiteFolder
from site_app.custody.heads import head_file, noted_head
from site_app.custody.ledger import UNBOUNDED, Entry, Ledger
from study_protocol.base.errors import counted
from study_protocol.exchange.deadline import readable

HEAD_HOLDS = "The ledger has every line up to that head."
_TITLE = 40  # characters of a title in the ledger's lines


@dataclass(frozen=True)
class LedgerText:
    """The ledger's `entries`, with what a steward is told about them.

    `names` has each study's name by its digest. `terms` and `accepted` are those of the approvals.
    `cautions` are about the file itself, and `unnoted` says if the `head` is not noted outside it.
    """

    entries: list[Entry]
    names: dict[str, str]
    terms: list[str]
    accepted: list[str]
    cautions: list[str]
    head: str
    unnoted: str
    spent: list[str]

    @classmethod
    def of(cls, folder: SiteFolder) -> Self:
        """Read the ledger. Raises `InputError` if it was changed or cut."""
        ledger = folder.ledger
        entries, head = ledger.entries(), ledger.head()
        names = {s: folder.approvals.name(s, _TITLE) for s in {e.study for e in entries}}
        unnoted = f"It is not noted in {head_file(ledger.path).parent}, so only that would."
        return cls(
            entries,
            names,
            [text for e in entries if (text := _terms(e, names[e.study]))],
            [f"{names[e.study]} on {e.time}, {text}" for e in entries for text in e.accepted],
            _cautions(ledger, entries),
            head.text if head else "",
            unnoted if head and noted_head(ledger.path) != head else "",
            _spent(ledger),
        )


def what(entry: Entry) -> str:
    """Say what a line records."""
    kind = f"{entry.what}: {entry.code}" if entry.code else entry.what
    return f"{kind} with {entry.described}" if entry.described else kind


def cost(entry: Entry) -> str:
    """Say how much epsilon a line spent, if any."""
    if entry.is_unbounded:
        return UNBOUNDED
    if entry.epsilon:
        return f"{entry.epsilon:g}"
    return "0 (repeat)" if entry.release else ""


def record_loss(folder: SiteFolder) -> str:
    """Go on after lines were cut from the ledger, and say what that means."""
    if not folder.ledger.record_loss():
        return "No line is known to be lost."
    return (
        "Recorded the loss, and charged the budget that the lost lines had spent. The site has "
        "forgotten their briefings, sets of sources and withdrawals, so check the approvals below."
    )


def withdrawn(name: str) -> str:
    """Say what the withdrawal of the study with this name means."""
    return (
        f"Withdrew the approval of {name}. The site answers no further request for it, "
        "so tell the coordinator. What has left cannot be recalled, and stays in the ledger."
    )


def _terms(entry: Entry, name: str) -> str:
    """Say what an approval's line holds of who gave it, a data cut, a deadline and a consent."""
    terms = [f"approved by {entry.approver}"] if entry.approver else []
    terms += [f"the data cut {entry.data_cut}"] if entry.data_cut else []
    if entry.deadline:
        terms.append(f"until {readable(datetime.fromisoformat(entry.deadline))}")
    if entry.exposes:
        terms.append(f"consent that two results show the values of {', '.join(entry.exposes)}")
    return f"{name} on {entry.time}: {'; '.join(terms)}." if terms else ""


def _cautions(ledger: Ledger, entries: list[Entry]) -> list[str]:
    cautions = []
    if ledger.unfinished():
        cautions.append(
            "The last line is unfinished, as after a full disk. Nothing left under it, and the "
            "next line will replace it. If this file is a copy, check that it was copied whole."
        )
    if entries and not entries[-1].signature:
        cautions.append(
            "These lines are from before ledgers were signed. The next line will cover them."
        )
    return cautions


def _spent(ledger: Ledger) -> list[str]:
    spent = "epsilon {:g}, delta {:g}".format(*ledger.spent())
    if not (unbounded := ledger.unbounded()):
        return [f"Privacy budget spent: {spent}"]
    answers = counted(len(unbounded), "answer")
    return [
        f"Privacy loss: {UNBOUNDED}, after {answers} without differential privacy.",
        *([f"The private releases alone spent {spent}."] if any(ledger.spent()) else []),
    ]
