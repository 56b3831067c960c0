"""`veilsurv site approve`."""

import shlex
import sys
from argparse import Namespace
from collections.abc import Iterable

import tomli_w

from site_app.custody import review
from site_app.custody.approval import Export
from site_app.custody.folder import SiteFolder
from site_app.reading import describe_mapping, is_private_source
from site_app.reading.inferred import describe_inferred
from study_protocol.base.errors import InputError
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.roster import Agreement, same_fingerprint
from study_protocol.plan.study import Study
from veilsurv.cli.amendments import amendment_text
from veilsurv.cli.check import describe
from veilsurv.cli.consent import ask_for_consent, consent_outcome, exposure_sentences
from veilsurv.cli.coordinator import roster_text
from veilsurv.cli.disclosure import sentences
from veilsurv.cli.expectations import accepted_codes, comparison
from veilsurv.cli.site_step import take_steps
from veilsurv.cli.together import together_text
from veilsurv.mailbox.site_step import require_mailbox
from veilsurv.report.text import bullets

_SUBTRACTING = "The sources have changed, and two results would subtract:"


def approve(options: Namespace) -> None:
    """Show the review of an invitation, approve it if the steward agrees, and perhaps go on."""
    folder, invitation = SiteFolder(options.folder), Invitation.load(options.invitation)
    if options.shared:
        require_mailbox(options.shared)
    elif options.watch:
        raise InputError("--watch needs --folder DIR, the folder with the coordinator's files.")
    agreement, files = invitation.agreement(), Export(options.data, options.mapping)
    found = review.review(
        folder, invitation, files, subjects=options.subjects, keep_earlier=options.keep_earlier
    )
    parts = [
        "The study:\n" + "".join(f"  {line}\n" for line in study_lines(invitation)).rstrip(),
        roster_text(invitation),
        *map(amendment_text, found.amendments),
        _section("What approving newly allows:", found.newly_allowed),
        _section("How the rows are read:", _reading(folder, found.export, agreement.study)),
        describe(found.cohort, agreement.study),
        comparison(found.expectations, options.accept),
        _section("What would leave this site:", sentences(found.disclosure)),
        together_text(found.together) if found.together else "",
        _section("Warnings:", found.warnings),
        _section(_SUBTRACTING, exposure_sentences(found.exposure) if found.exposure else ()),
    ]
    print("\n\n".join(filter(None, parts)), end="\n\n", flush=True)
    found.check()
    codes = accepted_codes(found.expectations, options.accept, ask=options.fingerprint is None)
    _confirm(agreement, options.fingerprint)
    accepted = options.accept_exposure
    if found.exposure and not accepted and options.fingerprint is None:
        accepted = ask_for_consent(found.exposure)
    review.approve(found, accepted, codes)
    if found.exposure:
        print(consent_outcome(found.exposure, folder.approvals.require(agreement.study_digest)))
    if options.shared and found.exposure and not accepted:
        print("No step was taken, because a refusal would end the run for every site.")
    elif options.shared:
        print(f"Approved as {agreement.study_digest[:8]}.\n", flush=True)
        take_steps(folder, options.shared, watch=options.watch)
        return
    site = shlex.quote(str(folder.path))
    command = f"serve {site}" if invitation.address else f"step {site} --folder DIR --watch"
    print(f"Approved as {agreement.study_digest[:8]}. Take part with: veilsurv site {command}")


def _section(title: str, items: Iterable[str]) -> str:
    lines = bullets(items)
    return "\n".join([title, *lines]) if lines else ""


def _reading(folder: SiteFolder, export: Export, study: Study) -> list[str]:
    inferred = []
    if export.fixed and is_private_source(study, folder.card.name):
        inferred = [describe_inferred(study, folder.mapping(export), export.fixed)]
    return [
        f"From {folder.data_file(export)}, with the mapping in "
        f"{export.mapping_file or folder.path / 'policy.toml'} as it is now.",
        f"The study analyses, selects or identifies rows by: {', '.join(study.named_columns)}.",
        *(describe_mapping(export.fixed) if export.fixed else ()),
        *inferred,
        "The approval holds for these rows alone. If they change, the site refuses.",
    ]


def study_lines(invitation: Invitation) -> list[str]:
    """Return the settings as TOML, each list on one line."""
    settings = invitation.agreement().study.settings()
    text = tomli_w.dumps({key: value for key, value in settings.items() if value not in ([], {})})
    return text.replace("[\n    ", "[").replace(",\n    ", ", ").replace(",\n]", "]").splitlines()


def _confirm(agreement: Agreement, given: str | None) -> None:
    if given is not None:
        if not same_fingerprint(given, agreement.fingerprint):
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
