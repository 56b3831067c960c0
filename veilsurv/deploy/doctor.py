"""Check whether a site could take part today. Nothing from its rows leaves it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, get_args

from site_app.custody.approval import Approval
from site_app.custody.deadlines import overdue
from site_app.custody.folder import SiteFolder
from study_protocol.base.errors import InputError, VeilsurvError, counted
from veilsurv.deploy import node_keys
from veilsurv.deploy.endpoint import Endpoint
from veilsurv.deploy.reach import Route, Stage, Unreachable

_NOTABLE_SECONDS = 5


@dataclass(frozen=True)
class Check:
    """A check has a verdict, and a text that says what was found or how to mend it."""

    name: str
    verdict: Literal["ok", "FAILED", "untested"]
    text: str = ""


def examine(folder: SiteFolder) -> Iterator[tuple[str, list[Check]]]:
    """Check the site's files, each approved study and each coordinator, each under a title."""
    approvals: list[Approval] = []

    def keys() -> str:
        return "they match the card" if folder.identity and folder.node_key else ""

    def policy() -> str:
        return f"it names the data file {folder.policy.data}"

    def approved() -> str:
        approvals.extend(folder.approvals.current())
        if not approvals:
            raise InputError("No study is approved. Run `veilsurv site approve`.")
        return counted(len(approvals), "invitation")

    own = {"keys": keys, "policy": policy, "approval": approved}
    yield f"The site {folder.card.name}", [_tried(name, test) for name, test in own.items()]
    for approval in approvals:
        yield f"The study {approval.name}", list(_study(folder, approval))
    for endpoint in dict.fromkeys(filter(None, (Endpoint.of(a.invitation) for a in approvals))):
        yield f"The coordinator at {endpoint.address}", list(_network(folder, endpoint))


def _tried(name: str, test: Callable[[], str]) -> Check:
    try:
        return Check(name, "ok", test())
    except VeilsurvError as error:
        return Check(name, "FAILED", str(error))


def _study(folder: SiteFolder, approval: Approval) -> Iterator[Check]:
    name = "approval"
    try:
        agreement = approval.agreement
        if approval.outdated:
            raise InputError(approval.renewal_advice)
        if folder.card not in agreement.roster:
            raise InputError("It is for this site's old keys. Ask for a new invitation.")
        if late := overdue(approval):
            raise InputError(f"It cannot be run: {late}.")
        yield Check(name, "ok", f"fingerprint {agreement.fingerprint}")
        name = "data"
        cohort = folder.approved_rows(agreement)
        yield Check(name, "ok", f"{counted(len(cohort))}, as approved")
        name = "policy"
        if breaches := folder.breaches(agreement, cohort):
            raise InputError(
                *(f"{b}. Have the study changed, or edit the policy." for b in breaches)
            )
        yield Check(name, "ok", "the study and the rows meet it")
    except VeilsurvError as error:
        yield Check(name, "FAILED", str(error))


def _network(folder: SiteFolder, endpoint: Endpoint) -> Iterator[Check]:
    try:
        key = node_keys.as_pem(node_keys.private_key(folder, endpoint).public_key())
        route = Route(endpoint)
    except InputError as error:
        yield Check("settings", "FAILED", str(error))
        return
    passed = {
        "proxy": route.proxy or "none is used",
        "name lookup": "left to the proxy" if route.proxy else "",
        "TLS": "the certificate is from the approved CA",
        "roster": "the coordinator expects this site",
    }
    fault = None
    try:
        with route.http:
            passed["clock"] = _clock(route.greet(key).ahead)
    except Unreachable as error:
        fault = error
    stages: tuple[Stage, ...] = get_args(Stage)
    for index, stage in enumerate(stages):
        if fault is None or index < stages.index(fault.stage):
            yield Check(stage, "ok", passed.get(stage, ""))
        elif stage == fault.stage:
            yield Check(stage, "FAILED", str(fault))
        else:
            yield Check(stage, "untested")


def _clock(ahead: float) -> str:
    if abs(ahead) < _NOTABLE_SECONDS:
        return "it agrees with the coordinator's"
    return (
        f"{abs(ahead):,.0f} s {'ahead of' if ahead > 0 else 'behind'} the coordinator's, which "
        "veilsurv allows for. The ledger's times are this clock's."
    )
