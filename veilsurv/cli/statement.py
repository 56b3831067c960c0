"""`veilsurv site statement`."""

from argparse import Namespace

from site_app.custody.approval import Export
from site_app.custody.folder import SiteFolder
from site_app.custody.review import review
from study_protocol.base.errors import InputError
from study_protocol.base.files import write_atomically
from study_protocol.exchange.invitation import Invitation
from veilsurv.approval import statement as document
from veilsurv.approval.decision import Decision


def statement(options: Namespace) -> None:
    """Write what would leave the site under an invitation, and change nothing at the site."""
    if options.out.suffix.lower() != ".docx":
        raise InputError(f"The statement is a Word document, so {options.out} must end in .docx.")
    folder, invitation = SiteFolder(options.folder), Invitation.load(options.invitation)
    files = Export(options.data, options.mapping)
    found = review(
        folder, invitation, files, subjects=options.subjects, keep_earlier=options.keep_earlier
    )
    decision = Decision.of(found, options.accept)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(options.out, document.statement(decision))
    print(f"Wrote {options.out}. Nothing was approved, and nothing left the site.")
    if decision.obstacles:
        print("The study cannot be approved as it stands, and the statement says so.")
