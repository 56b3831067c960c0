"""`veilsurv site ...`: the commands that keep a site's folder."""

from argparse import Namespace
from datetime import datetime

from site_app.custody import review
from site_app.custody.approval import Approval, called
from site_app.custody.folder import SiteFolder
from site_app.custody.heads import head_file, noted_head
from site_app.custody.keys import named_card
from site_app.custody.ledger import UNBOUNDED, Entry
from study_protocol.base.errors import InputError, counted
from study_protocol.base.files import exclusively
from study_protocol.exchange.deadline import readable
from study_protocol.exchange.roster import fingerprint
from veilsurv.report.text import bullets, columns

_TITLE = 40  # characters of a title in the ledger's lines
_LOSS = (
    "Recorded the loss, and charged the budget that the lost lines had spent. The site has "
    "forgotten their briefings, sets of sources and withdrawals, so check the approvals below."
)


def _card_text(folder: SiteFolder) -> str:
    return (
        f"Send {named_card(folder.path, folder.card.name)} to the coordinator (card.toml is the "
        "same); it holds public keys only.\n"
        f"Its fingerprint, for the other sites to confirm: {fingerprint(folder.card.digest)}"
    )


def init(options: Namespace) -> None:
    """Make a site's folder."""
    folder = SiteFolder.create(options.folder, options.name, options.data)
    print(f"Made the site {folder.card.name!r}. Review {folder.path / 'policy.toml'}.")
    print(_card_text(folder))


def renew(options: Namespace) -> None:
    """Replace a site's keys."""
    folder = SiteFolder(options.folder)
    with exclusively(folder.path):
        folder = folder.renew_keys()
    print(f"Renewed the keys. Every site must approve a new invitation.\n{_card_text(folder)}")


def _approvals_text(folder: SiteFolder, approvals: list[Approval]) -> str:
    rows = [["study", "approved", "by", "target", "coordinator", "data", "cut", "deadline", ""]]
    for found in approvals:
        where = (found.invitation.address or "files", str(folder.data_file(found.export)))
        note = "needs renewing" if found.outdated else ""
        note = f"followed by {found.amended_by}" if found.amended_by else note
        deadline = found.invitation.deadline
        terms = (found.entry.data_cut, readable(deadline) if deadline else "")
        rows.append(
            [
                found.name,
                found.entry.time,
                found.entry.by or found.entry.account,
                found.agreement.target or "(a survey)",
                *where,
                *terms,
                note,
            ]
        )
    return columns(rows, indent=2)


def withdraw(options: Namespace) -> None:
    """End the approval that the options name, or else the only one."""
    folder, words = SiteFolder(options.folder), options.study or ""
    approvals = folder.approvals.current()
    named = called(words, approvals)
    if not named:  # it may be a repeat of this command, which was interrupted
        last = [entry.study for entry in folder.ledger.entries()[-1:] if entry.what == "withdrawal"]
        ended = [found for found in folder.approvals.ended() if found.entry.study in last]
        named = called(words, ended)
    if not (named or approvals):
        raise InputError("This site has no approval to withdraw.")
    if len(named) != 1:
        raise InputError(
            "Name one study to withdraw, by its title or by its label of 8 characters:\n"
            + _approvals_text(folder, approvals)
        )
    review.withdraw(folder, named[0])
    print(
        f"Withdrew the approval of {named[0].name}. The site answers no further request for it, "
        "so tell the coordinator. What has left cannot be recalled, and stays in the ledger."
    )


def _cost(entry: Entry) -> str:
    if entry.is_unbounded:
        return UNBOUNDED
    if entry.epsilon:
        return f"{entry.epsilon:g}"
    return "0 (repeat)" if entry.release else ""


def _terms(entry: Entry, name: str) -> str:
    """Say what an approval's line holds of who gave it, a data cut, a deadline and a consent."""
    terms = [f"approved by {entry.approver}"] if entry.approver else []
    terms += [f"the data cut {entry.data_cut}"] if entry.data_cut else []
    if entry.deadline:
        terms.append(f"until {readable(datetime.fromisoformat(entry.deadline))}")
    if entry.exposes:
        terms.append(f"consent that two results show the values of {', '.join(entry.exposes)}")
    return f"{name} on {entry.time}: {'; '.join(terms)}." if terms else ""


def ledger(options: Namespace) -> None:
    """List the ledger, the approved studies and the budget spent."""
    folder = SiteFolder(options.folder)
    if options.head:
        folder.ledger.check_head(options.head)
        print("The ledger has every line up to that head.\n")
    if options.record_loss:
        print(_LOSS if folder.ledger.record_loss() else "No line is known to be lost.", end="\n\n")
    entries = folder.ledger.entries()
    names = {study: folder.approvals.name(study, _TITLE) for study in {e.study for e in entries}}
    rows = [["time", "what", "study", "roster", "run", "bytes", "sha256", "epsilon", "to", "file"]]
    for entry in entries:
        what = f"{entry.what}: {entry.code}" if entry.code else entry.what
        what += f" with {entry.described}" if entry.described else ""
        digests = (names[entry.study], entry.roster[:8], entry.run[:8])
        message = (f"{entry.bytes:,}" if entry.bytes else "", entry.sha256[:16])
        sent = (", ".join(entry.to), entry.file if entry.to else "")
        rows.append([entry.time, what, *digests, *message, _cost(entry), *sent])
    print(columns(rows))
    if terms := bullets(filter(None, (_terms(e, names[e.study]) for e in entries))):
        print("\n".join(["\nThe terms of the approvals:", *terms]))
    if folder.ledger.unfinished():
        print(
            "\nThe last line is unfinished, as after a full disk. Nothing left under it, and the "
            "next line will replace it. If this file is a copy, check that it was copied whole."
        )
    if entries and not entries[-1].signature:
        print("\nThese lines are from before ledgers were signed. The next line will cover them.")
    if head := folder.ledger.head():
        print(
            f"\nHead: {head.text}\nKeep it elsewhere. With --head, it shows lines cut from the end."
        )
        if noted_head(folder.ledger.path) != head:
            print(f"It is not noted in {head_file(folder.ledger.path).parent}, so only that would.")
    if approvals := folder.approvals.current():
        print(f"\nApproved studies:\n{_approvals_text(folder, approvals)}")
    if accepted := [
        f"{names[e.study]} on {e.time}, {text}" for e in entries for text in e.accepted
    ]:
        print("\n".join(["\nMismatches with a study that were accepted:", *bullets(accepted)]))
    spent = "epsilon {:g}, delta {:g}".format(*folder.ledger.spent())
    if unbounded := folder.ledger.unbounded():
        answers = counted(len(unbounded), "answer")
        print(f"\nPrivacy loss: {UNBOUNDED}, after {answers} without differential privacy.")
        if any(folder.ledger.spent()):
            print(f"The private releases alone spent {spent}.")
    else:
        print(f"\nPrivacy budget spent: {spent}")
