"""`veilsurv site ...`: the commands that keep a site's folder."""

from argparse import Namespace

from site_app.custody import review
from site_app.custody.approval import Approval, called
from site_app.custody.folder import SiteFolder
from site_app.custody.keys import named_card
from study_protocol.base.errors import InputError
from study_protocol.base.files import exclusively
from study_protocol.exchange.deadline import readable
from study_protocol.exchange.roster import fingerprint
from veilsurv.approval.ledger import HEAD_HOLDS, LedgerText, cost, record_loss, what, withdrawn
from veilsurv.report.text import bullets, columns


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
    print(withdrawn(named[0].name))


def ledger(options: Namespace) -> None:
    """List the ledger, the approved studies and the budget spent."""
    folder = SiteFolder(options.folder)
    if options.head:
        folder.ledger.check_head(options.head)
        print(HEAD_HOLDS, end="\n\n")
    if options.record_loss:
        print(record_loss(folder), end="\n\n")
    found = LedgerText.of(folder)
    rows = [["time", "what", "study", "roster", "run", "bytes", "sha256", "epsilon", "to", "file"]]
    for entry in found.entries:
        digests = (found.names[entry.study], entry.roster[:8], entry.run[:8])
        message = (f"{entry.bytes:,}" if entry.bytes else "", entry.sha256[:16])
        sent = (", ".join(entry.to), entry.file if entry.to else "")
        rows.append([entry.time, what(entry), *digests, *message, cost(entry), *sent])
    print(columns(rows))
    if found.terms:
        print("\n".join(["\nThe terms of the approvals:", *bullets(found.terms)]))
    for caution in found.cautions:
        print(f"\n{caution}")
    if found.head:
        print(f"\nHead: {found.head}")
        print("Keep it elsewhere. With --head, it shows lines cut from the end.")
    if found.unnoted:
        print(found.unnoted)
    if approvals := folder.approvals.current():
        print(f"\nApproved studies:\n{_approvals_text(folder, approvals)}")
    if accepted := bullets(found.accepted):
        print("\n".join(["\nMismatches with a study that were accepted:", *accepted]))
    print("\n".join(["", *found.spent]))
