"""Carry out `veilsurv coordinator init`, `run` and `step`."""

import shlex
from argparse import Namespace
from functools import partial

from secure_agg.identity import bind
from study_protocol.base.errors import StudyError
from study_protocol.exchange.deadline import readable
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.roster import fingerprint
from study_protocol.exchange.schedule import BOTH, SOURCE, TARGET
from study_protocol.plan.study import Study
from veilsurv.cli import say
from veilsurv.deploy.certificates import authority_fingerprint
from veilsurv.deploy.coordinator_folder import initialise
from veilsurv.deploy.endpoint import Endpoint
from veilsurv.report.text import bullets, columns

_ROLES = {TARGET: "target", SOURCE: "source", BOTH: "target and source"}


def roster_text(invitation: Invitation) -> str:
    """List the fingerprints that sites confirm with each other."""
    agreement = invitation.agreement()
    roles = {SOURCE: "surveyed"} if agreement.study.survey else _ROLES
    rows = [
        [name, roles[agreement.role(name)], fingerprint(card.digest)]
        for name, card in agreement.cards.items()
    ]
    if endpoint := Endpoint.of(invitation):
        authority = authority_fingerprint(endpoint.ca_certificate.encode())
        coordinator = f"{endpoint.address}, with the CA {authority}"
    else:
        coordinator = "no address; the messages are exchanged as files"
    if invitation.coordinator_key:
        key = fingerprint(bind(bytes.fromhex(invitation.coordinator_key)))
        coordinator += f"\nThe coordinator's key: {key}"
    cut, deadline = agreement.study.data_cut, invitation.deadline
    terms = f"Data cut: {cut}\n" if cut else ""
    if deadline:
        terms += f"Deadline: {readable(deadline)}. A site keeps its key share until then.\n"
    return (
        f"{terms}The roster:\n{columns(rows, indent=2)}\n"
        f"Coordinator: {coordinator}\n"
        f"Fingerprint of the study and roster: {agreement.fingerprint}"
    )


def init(options: Namespace) -> None:
    """Make the coordinator's folder and the invitation."""
    from site_app.custody.defaults import default_refusals
    from site_app.review.expectations import unread_variables

    study = Study.load(options.study)
    if lost := study.lost_keys():
        raise StudyError(*lost)
    invitation = initialise(
        options.folder,
        study,
        options.cards,
        options.address,
        listen=options.listen,
        listen_port=options.listen_port,
        link_port=options.link_port,
        tls_files=options.tls,
    )
    print(roster_text(invitation))
    refusals = default_refusals(invitation.agreement())
    if warnings := bullets([*refusals, *unread_variables(study)]):
        print("\n".join(["\nBefore you send it:", *warnings]))
    print(f"\nSend {options.folder / 'invitation.toml'} to every site. Once they have approved it:")
    folder = shlex.quote(str(options.folder))
    command = f"run {folder}" if options.address else f"step {folder} --folder SHARED"
    print(f"  veilsurv coordinator {command} --out DIR")


def run(options: Namespace) -> None:
    """Run the study over the network."""
    from veilsurv.deploy.coordinate import coordinate

    summary = coordinate(
        options.folder,
        options.out,
        say,
        wait=options.wait,
        timeout=options.timeout,
        without=options.without,
        restart=options.restart,
    )
    print(f"\n{summary}\n\nOpen {options.out / 'report.html'}")


def step(options: Namespace) -> None:
    """Advance a study whose messages are files."""
    from veilsurv.mailbox.coordinator_step import coordinator_step

    folders, show = (options.folder, options.shared, options.out), partial(print, flush=True)
    coordinator_step(*folders, show, without=options.without, restart=options.restart)
