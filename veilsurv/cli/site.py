"""`veilsurv site ...`."""

import shlex
import sys
from argparse import Namespace

import tomli_w

from site_app.cohort import Cohort
from site_app.custody.disclosure import leaving_source, leaving_target
from site_app.custody.folder import SiteFolder
from study_protocol.base.errors import InputError
from study_protocol.base.files import exclusively
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.roster import Agreement, fingerprint
from veilsurv.cli.check import describe
from veilsurv.cli.coordinator import roster_text
from veilsurv.report.text import bullets, columns


def _card_text(folder: SiteFolder) -> str:
    return (
        f"Send {folder.path / 'card.toml'} to the coordinator; it holds public keys only.\n"
        f"Its fingerprint, for the other sites to confirm: {fingerprint(folder.card.digest)}"
    )


def init(options: Namespace) -> None:
    folder = SiteFolder.create(options.folder, options.name, options.data)
    print(f"Made the site {folder.card.name!r}. Review {folder.path / 'policy.toml'}.")
    print(_card_text(folder))


def renew(options: Namespace) -> None:
    folder = SiteFolder(options.folder)
    with exclusively(folder.path):
        folder = folder.renew_keys()
    print(f"Renewed the keys. Every site must approve a new invitation.\n{_card_text(folder)}")


def approve(options: Namespace) -> None:
    folder, invitation = SiteFolder(options.folder), Invitation.load(options.invitation)
    agreement = invitation.agreement()
    if folder.card not in agreement.roster:
        raise InputError(
            f"The invitation does not hold the card of {folder.card.name!r} as this folder has it. "
            "Send card.toml to the coordinator again, and ask for a new invitation."
        )
    cohort, study = folder.read_data(agreement), agreement.study
    if folder.card.name == agreement.target:
        leaving = leaving_target(study, cohort)
    else:
        leaving = leaving_source(study, len(agreement.sources))
    parts = [
        "The study:\n" + "".join(f"  {line}\n" for line in study_lines(invitation)).rstrip(),
        roster_text(invitation),
        describe(cohort, study),
        "\n".join(["What would leave this site:", *bullets(leaving)]),
        *_differencing_warning(folder, agreement, cohort),
    ]
    print("\n\n".join(parts), end="\n\n", flush=True)
    if breaches := folder.breaches(agreement, cohort):
        where = folder.path / "policy.toml"
        raise InputError(
            *(f"Not approved: {b}. Have the study changed, or edit {where}." for b in breaches)
        )
    _confirm(agreement, options.fingerprint)
    folder.approve(invitation)
    print(f"Approved. Take part with: veilsurv site serve {shlex.quote(str(folder.path))}")


def study_lines(invitation: Invitation) -> list[str]:
    """The settings as TOML, each list on one line."""
    settings = invitation.agreement().study.settings()
    text = tomli_w.dumps({key: value for key, value in settings.items() if value not in ([], {})})
    return text.replace("[\n    ", "[").replace(",\n    ", ", ").replace(",\n]", "]").splitlines()


def _differencing_warning(folder: SiteFolder, agreement: Agreement, cohort: Cohort) -> list[str]:
    now = agreement.roster_digest, cohort.digest()
    earlier = [e for e in folder.ledger.entries() if e.data and (e.roster, e.data) != now]
    if not earlier:
        return []
    return [
        f"Warning: this site answered before with another roster or other rows (last on "
        f"{earlier[-1].time}).\nTwo results that differ by one site or one patient reveal that "
        "difference."
    ]


def _confirm(agreement: Agreement, given: str | None) -> None:
    if given is not None:
        if "".join(given.lower().split()) != agreement.fingerprint.replace(" ", ""):
            raise InputError(
                "Not approved: the invitation's fingerprint is not the one given, so its study or "
                "roster differs from what was confirmed. Ask the other sites."
            )
        return
    print(
        "Have you confirmed these fingerprints with the other sites directly? Type yes to approve:"
    )
    if sys.stdin.readline().strip().lower() != "yes":
        raise InputError("Not approved. Answer yes, or give the confirmed --fingerprint.")


def ledger(options: Namespace) -> None:
    book = SiteFolder(options.folder).ledger
    rows = [["time", "what", "study", "roster", "run", "bytes", "sha256", "to"]]
    for entry in book.entries():
        digests = (digest[:8] for digest in (entry.study, entry.roster, entry.run))
        size = f"{entry.bytes:,}" if entry.bytes else ""
        rows.append(
            [entry.time, entry.what, *digests, size, entry.sha256[:16], ", ".join(entry.to)]
        )
    print(columns(rows))
    print("\nPrivacy budget spent: epsilon {:g}, delta {:g}".format(*book.spent()))
