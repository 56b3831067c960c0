"""The words for who takes part in a study, and for the keys by which they are known."""

from collections.abc import Iterator

from secure_agg.identity import bind
from study_protocol.exchange.deadline import readable
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.roster import fingerprint
from study_protocol.exchange.schedule import BOTH, SOURCE, TARGET
from veilsurv.approval.blocks import Block, Line, table
from veilsurv.deploy.certificates import authority_fingerprint

_ROLES = {TARGET: "target", SOURCE: "source", BOTH: "target and source"}


def roster(invitation: Invitation) -> Iterator[Block]:
    """List the sites and the coordinator, with the fingerprints that they can confirm."""
    agreement = invitation.agreement()
    roles = {SOURCE: "surveyed"} if agreement.study.survey else _ROLES
    rows = (
        [name, roles[agreement.role(name)], fingerprint(card.digest)]
        for name, card in agreement.cards.items()
    )
    yield table([["site", "role", "fingerprint of its card"], *rows])
    if invitation.address:
        authority = authority_fingerprint(invitation.ca_certificate.encode())
        yield Line(f"{invitation.address}, with the CA {authority}", "Coordinator")
    else:
        yield Line("no address; the messages are exchanged as files", "Coordinator")
    if invitation.coordinator_key:
        key = fingerprint(bind(bytes.fromhex(invitation.coordinator_key)))
        yield Line(key, "The coordinator's key")
    if cut := agreement.study.data_cut:
        yield Line(cut, "Data cut")
    if deadline := invitation.deadline:
        yield Line(f"{readable(deadline)}. A site keeps its key share until then.", "Deadline")
    yield Line(agreement.fingerprint, "Fingerprint of the study and roster")
