"""A site's service: a real SuperNode, whose messages the installed veilsurv answers."""

import os
import signal
import socket
import ssl
import time
import traceback
from contextlib import nullcontext, suppress
from datetime import UTC, datetime
from pathlib import Path

import httpx
from threadpoolctl import threadpool_limits

from fl_strategy.strategy import Progress
from secure_agg import self_test
from site_app.client_app import failure, make_client_app
from site_app.custody.folder import SiteFolder
from site_app.custody.steward import Steward
from site_app.participant import Participant, SiteOutcome
from study_protocol.base.errors import RunError, VeilsurvError
from study_protocol.base.files import write_atomically
from study_protocol.base.offline import bypass_proxies, private_home
from study_protocol.base.waiting import polling
from study_protocol.exchange.invitation import Invitation, split_address
from study_protocol.exchange.wire import Envelope
from veilsurv import storage
from veilsurv.flower.tasks import RuntimeApi, answer_one
from veilsurv.processes import Child, find_program, free_port, listening
from veilsurv.result import Result
from veilsurv.run_record import RunRecord

GONE_SECONDS = 10  # a coordinator unreachable for this long has died
_LINGER_SECONDS = 15  # for the last reply to leave before the SuperNode is stopped
_CONNECTED = "SuperNode ID"


class Service:
    """One run at a site. The key share lives in its participant's memory and nowhere else."""

    def __init__(self, folder: SiteFolder, progress: Progress, timeout: float) -> None:
        self_test()
        self._folder, self._progress, self._timeout = folder, progress, timeout
        self._invitation: Invitation = folder.latest_approval()
        self._ending: tuple[Result, Path] | Exception | None = None
        steward = Steward(folder, self._on_event)
        self._participant = Participant(folder.card.name, folder.identity, steward)

    def _on_event(self, event: Envelope | SiteOutcome | Exception) -> None:
        if isinstance(event, Envelope):
            self._progress(f"Released: {event.kind} ({len(event.to_bytes()):,} bytes)")
        elif isinstance(event, SiteOutcome):
            # The numbers are safe on disk before the receipt leaves; the report can wait.
            folder = self._folder.path / "results" / f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
            result = _site_result(self._folder.card.name, event)
            storage.write_folder(folder, result.data_files())
            self._ending = result, folder
        else:
            self._ending = event

    def run(self, wait: float | None) -> Path:
        """Take part, and return the folder of this site's result. Raises `RunError` otherwise."""
        self._await_coordinator(wait)
        run = self._folder.path.absolute() / "run"
        run.mkdir(mode=0o700, exist_ok=True)
        node = RuntimeApi(f"127.0.0.1:{(port := free_port())}", os.urandom(32))
        write_atomically(run / "node.secret", node.secret, private=True)
        write_atomically(run / "ca.crt", self._invitation.ca_certificate)
        options = {
            "--superlink": self._invitation.address,
            "--root-certificates": run / "ca.crt",
            "--auth-supernode-private-key": self._folder.node_key,
            "--isolation": "process",  # so that the SuperNode itself runs no app
            "--superexec-auth-secret-file": run / "node.secret",
            "--host": "127.0.0.1",
            "--port": port,
        }
        command = [find_program("flower-supernode"), *(f"{k}={v}" for k, v in options.items())]
        bypass_proxies()
        environment = private_home(run / "home") | {"no_proxy": "*", "NO_PROXY": "*"}
        log = run / "supernode.log"
        with Child(command, environment, log, when_orphaned=signal.SIGKILL) as supernode:
            with threadpool_limits(1):
                self._answer(node, supernode)
            for _ in polling(_LINGER_SECONDS, every=0.3):
                if not self._reachable():
                    break
                with suppress(httpx.HTTPError):
                    answer_one(node, lambda message, context: failure(message))
        if isinstance(self._ending, tuple):
            result, saved = self._ending
            self._progress(f"\n{result.summary()}")
            return result.save(saved)
        assert self._ending is not None
        known = isinstance(self._ending, VeilsurvError)
        detail = str(self._ending) if known else "".join(traceback.format_exception(self._ending))
        raise RunError(f"{self._folder.card.name} left the run: {detail}")

    def _reachable(self) -> bool:
        return listening(*split_address(self._invitation.address))

    def _await_coordinator(self, wait: float | None) -> None:
        self._progress(f"Waiting for the coordinator at {self._invitation.address}")
        for _ in polling(wait, every=1):
            self._invitation = self._folder.latest_approval()  # the steward may approve another
            host, port = split_address(address := self._invitation.address)
            trust = ssl.create_default_context(cadata=self._invitation.ca_certificate)
            try:
                with socket.create_connection((host, port), timeout=5) as connection:
                    trust.wrap_socket(connection, server_hostname=host).close()
            except ssl.SSLCertVerificationError as error:
                raise RunError(
                    f"The server at {address} is not the approved coordinator: its certificate "
                    f"does not verify ({error.verify_message}). Nothing was sent. Ask the "
                    "coordinator for a new invitation."
                ) from None
            except OSError:
                continue
            return
        raise RunError(f"No coordinator answered at {address} within {wait:g} s.")

    def _answer(self, node: RuntimeApi, supernode: Child) -> None:
        """Answer messages until the run has ended, one way or another."""
        app = make_client_app(lambda context, site: nullcontext(self._participant))
        connected = False
        seen = probed = answered = time.monotonic()
        for _ in polling(None, every=0.2):
            with suppress(httpx.HTTPError):  # the node may not be up yet
                if answer_one(node, app):
                    seen = answered = time.monotonic()
            if self._ending is not None:
                return
            now = time.monotonic()
            if now > probed + 1:
                probed, seen = now, now if self._reachable() else seen
                if not connected and (connected := _CONNECTED in supernode.output()):
                    self._progress("Connected; waiting for the run to start")
                if not supernode.running():
                    raise RunError(_stopped(connected, supernode.log))
            if now > seen + GONE_SECONDS:
                raise RunError("The coordinator went away before the run was finished.")
            if self._participant.state and now > answered + self._timeout:
                raise RunError(f"The coordinator sent nothing for {self._timeout:g} s.")


def _site_result(name: str, outcome: SiteOutcome) -> Result:
    caption = (
        f"The copy of {name}. Its notes and diagnostics describe that site's own data and "
        "were not shared; the coordinator's report is the one to hand on."
    )
    run = RunRecord.of(outcome.agreement.study, "site", outcome.agreement.sites, caption=caption)
    weights = {} if outcome.weights is None else {name: outcome.weights}
    return Result.assemble(run, outcome.fusion, weights, [outcome.diagnostics])


def _stopped(connected: bool, log: Path) -> str:
    if connected:
        return f"The SuperNode lost the coordinator before the run was finished; see {log}."
    return (
        "The coordinator did not accept this node. Either it does not have this site's current "
        f"card, or it still counts the site as connected from before a restart. See {log}."
    )
