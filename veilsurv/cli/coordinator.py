"""`veilsurv coordinator ...`."""

import shlex
from argparse import Namespace

from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.roster import fingerprint
from study_protocol.plan.study import Study
from veilsurv import storage
from veilsurv.cli import say
from veilsurv.deploy.certificates import authority_fingerprint
from veilsurv.deploy.coordinator_folder import initialise
from veilsurv.report.text import columns


def roster_text(invitation: Invitation) -> str:
    """The fingerprints that sites confirm with each other."""
    agreement = invitation.agreement()
    rows = [
        [name, "target" if name == agreement.target else "source", fingerprint(card.digest)]
        for name, card in agreement.cards.items()
    ]
    authority = authority_fingerprint(invitation.ca_certificate.encode())
    return (
        f"The roster:\n{columns(rows, indent=2)}\n"
        f"Coordinator: {invitation.address}, with the CA {authority}\n"
        f"Fingerprint of the study and roster: {agreement.fingerprint}"
    )


def init(options: Namespace) -> None:
    invitation = initialise(
        options.folder,
        Study.load(options.study),
        options.cards,
        options.address,
        listen=options.listen,
        link_port=options.link_port,
        tls_files=options.tls,
    )
    print(roster_text(invitation))
    print(f"\nSend {options.folder / 'invitation.toml'} to every site. Once they have approved it:")
    print(f"  veilsurv coordinator run {shlex.quote(str(options.folder))} --out DIR")


def run(options: Namespace) -> None:
    from veilsurv.deploy.coordinate import coordinate

    storage.check_destination(options.out)
    result = coordinate(options.folder, say, wait=options.wait, timeout=options.timeout)
    print(f"\n{result.summary()}\n\nOpen {result.save(options.out) / 'report.html'}")
