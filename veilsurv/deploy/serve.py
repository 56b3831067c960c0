"""A site's service: it attends the coordinator of every approved study."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from itertools import chain
from queue import Empty
from threading import Event

import scipy.optimize  # noqa: F401 (loaded now, so that no other party waits for it in a round)
from threadpoolctl import threadpool_limits

from site_app.custody.approval import Approval
from site_app.custody.deadlines import overdue
from site_app.custody.folder import SiteFolder
from site_app.custody.pending import PendingResult
from site_app.runner import pending_results
from study_protocol.base.errors import InputError, RunError
from study_protocol.base.files import exclusively
from veilsurv.deploy import node_keys
from veilsurv.deploy.connection import Connection, Jobs
from veilsurv.deploy.endpoint import Endpoint
from veilsurv.deploy.reach import Route
from veilsurv.deploy.site_session import SiteSession, Timeouts
from veilsurv.results.run_results import finish_site_result

Ending = PendingResult | RunError


def serve_site(
    folder: SiteFolder,
    say: Callable[[str], None],
    show: Callable[[str], None],
    limits: Timeouts,
    *,
    forever: bool = False,
    stop: Event | None = None,
) -> None:
    """Write any report that was interrupted, and then answer the approved coordinators.

    `say` is told of progress, and `show` where each report is. Setting `stop` ends this early.
    """
    endings, failures = Service(folder, say, limits).endings(forever=forever, stop=stop), []
    with exclusively(folder.path), threadpool_limits(1), closing(endings):
        # Unless `forever`, disconnect first: how long the diagnostics take is not theirs to see.
        served = endings if forever else _all_first(endings)
        for ending in chain(pending_results(folder), served):
            try:
                if isinstance(ending, RunError):
                    raise ending
                say(f"\n{finish_site_result(ending)}")
                show(f"\nThis site's result and diagnostics: {ending.path / 'report.html'}")
            except RunError as error:
                if forever:
                    say(f"veilsurv: {error}")
                else:
                    failures.append(str(error))
    if failures:
        raise RunError("\n".join(failures))


def _all_first(endings: Iterable[Ending]) -> Iterator[Ending]:
    yield from list(endings)


class Service:
    """Rows, keys and the ledger are touched by the calling thread alone, one message at a time."""

    def __init__(self, folder: SiteFolder, say: Callable[[str], None], limits: Timeouts) -> None:
        self._folder, self._say, self._limits = folder, say, limits
        self._jobs, self._stamps = Jobs(), list[tuple[int, int]]()
        self._approvals: list[Approval] = []
        self._endpoints: list[Endpoint] = []
        self._told: set[str] = set()  # of the deadlines that have passed
        self._attended: dict[Endpoint, tuple[SiteSession, Connection]] = {}

    def endings(self, *, forever: bool, stop: Event | None = None) -> Generator[Ending, None, None]:
        """How each run ends. Unless `forever`, stop once one has ended and no other is under way.

        Raises `RunError` if no coordinator can be reached or every deadline has passed, unless
        `forever`.
        """
        enough = False
        try:
            usable = self._folder.approvals.usable()
            for approval in self._folder.approvals.current():
                if approval.outdated:
                    self._say(approval.renewal_advice)
            if not any(approval.invitation.address for approval in usable):
                raise InputError(
                    "This site has approved no study with a coordinator's address. Run `veilsurv "
                    "site approve` first; for a study exchanged as files, use `veilsurv site step`."
                )
            while not (stop and stop.is_set()):
                self._follow_approvals(forever=forever)
                with suppress(Empty):
                    self._jobs.get(timeout=0.2)()
                sessions = [session for session, _ in self._attended.values()]
                for session in sessions:
                    session.review()
                    while session.ended:
                        enough = not forever
                        yield session.ended.pop(0)
                if enough and not any(session.in_run for session in sessions):
                    return
                reasons = [session.reason_to_give_up() for session in sessions]
                if all(reasons) and not forever:
                    raise RunError("\n".join(reasons) or "Every approval was withdrawn.")
        finally:
            for session, connection in self._attended.values():
                connection.close(farewell=not enough and not session.in_run)

    def _follow_approvals(self, *, forever: bool) -> None:
        """Look for a change in the approvals, which the steward may make while this runs."""
        paths = self._folder.ledger.path, self._folder.path / "approved"
        stamps = [(p.stat().st_mtime_ns, p.stat().st_size) for p in paths if p.exists()]
        if stamps != self._stamps:
            known = {approval.entry.study for approval in self._approvals}
            self._stamps, self._approvals = stamps, self._online_approvals()
            for approval in (a for a in self._approvals if a.entry.study not in known):
                self._say(f"Serving the study {approval.name}")
            self._endpoints = [e for a in self._approvals if (e := Endpoint.of(a.invitation))]
        self._check_deadlines(forever=forever)
        for endpoint, (session, connection) in list(self._attended.items()):
            # In a run, it either refuses the next request or has a result to finish.
            if endpoint not in self._endpoints and not session.in_run:
                connection.close(farewell=True)
                del self._attended[endpoint]
                self._say(f"No study is approved any more at {endpoint.address}")
        for endpoint in self._endpoints:
            if endpoint not in self._attended:
                self._attend(endpoint)

    def _check_deadlines(self, *, forever: bool) -> None:
        """Say once that a deadline has passed, and stop waiting for a run that cannot come."""
        late = [f"Study {a.name}: {text}." for a in self._approvals if (text := overdue(a))]
        is_idle = not any(session.in_run for session, _ in self._attended.values())
        if late and len(late) == len(self._approvals) and is_idle and not forever:
            raise RunError("\n".join(late))
        for text in (text for text in late if text not in self._told):
            self._told.add(text)
            self._say(text)

    def _online_approvals(self) -> list[Approval]:
        return [
            approval
            for approval in self._folder.approvals.current()
            if not approval.outdated and self._folder.card in approval.agreement.roster
            if approval.invitation.address
        ]

    def _attend(self, endpoint: Endpoint) -> None:
        route, key = Route(endpoint), node_keys.private_key(self._folder, endpoint)
        through = f", through the proxy {route.proxy}" if route.proxy else ""
        self._say(f"Waiting for the coordinator at {endpoint.address}{through}")

        def say(text: str) -> None:
            self._say(f"[{endpoint.address}] {text}" if len(self._attended) > 1 else text)

        session = SiteSession(self._folder, endpoint, say, self._limits)
        self._attended[endpoint] = session, Connection(route, key, session, self._jobs)
