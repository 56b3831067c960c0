"""Define the ServerApp and ClientApp that `flwr run` loads, for real sites and simulated ones.

A run with an `invitation` is among real SuperNodes, which `stock_nodes` hosts. The rest is for
Flower's simulation runtime. Simulated sites have no folders, so the ServerApp makes throw-away keys
for them in a private temporary folder, where they also leave their diagnostics.
"""

import json
import os
import shutil
import tempfile
import traceback
from functools import lru_cache
from pathlib import Path

from flwr.app import ConfigRecord, Context
from flwr.serverapp import Grid, ServerApp
from pydantic import TypeAdapter
from threadpoolctl import threadpool_limits

from fl_strategy.attempts import Attempts
from fl_strategy.conduct import Outcome
from fl_strategy.server_app import run_on_grid
from secure_agg import Identity
from site_app.client_app import make_client_app
from site_app.custodian import SiteOutcome
from site_app.participant import RunState
from site_app.review.diagnostics import SiteDiagnostics
from study_protocol.base.files import write_atomically
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.wire import pack, unpack
from study_protocol.plan.study import Study
from veilsurv import demo
from veilsurv.flower import stock_nodes
from veilsurv.local.federation import Federation
from veilsurv.local.simulated_site import SimulatedCustodian, SimulatedSite, agree, simulated_result
from veilsurv.output import storage
from veilsurv.results.coordinator_copies import run_and_save
from veilsurv.results.result import Result
from veilsurv.results.run_results import hand_over

PROGRESS_PREFIX = "veilsurv: "
_BY_ANALYSIS = TypeAdapter(dict[str, SiteDiagnostics])
server_app = ServerApp()


def _scratch(context: Context) -> Path:
    return Path(tempfile.gettempdir()) / f"veilsurv-simulation-{context.run_id}"


def _federation(context: Context) -> Federation:
    settings = (str(context.run_config.get(key, "")) for key in ("study", "data", "mappings"))
    return _read(context.run_id, *settings)


@lru_cache(maxsize=1)
def _read(run_id: int, study: str, data: str, mappings: str) -> Federation:
    if not study:
        synthetic = demo.load("amp")
        return Federation(synthetic.study, synthetic.frame)
    return Federation.from_arguments(Study.load(study), data.splitlines(), mappings.splitlines())


def _say(text: str) -> None:
    print(PROGRESS_PREFIX + text, flush=True)


@server_app.main()
def _coordinate(grid: Grid, context: Context) -> None:
    out = Path(str(context.run_config["out"])).absolute()
    if context.run_config.get("invitation"):
        result = _run_among_real_sites(grid, context, out)
    else:
        storage.check_destination(out)
        result = _simulate(grid, context)
    if context.run_config.get("report", True):
        print(f"{hand_over(result, out)}\n\nWrote {out / 'report.html'}", flush=True)
    else:
        storage.write_folder(out, result.data_files())


def _run_among_real_sites(grid: Grid, context: Context, out: Path) -> Result:
    """Run an invitation's study. If it lies in a coordinator's folder, that keeps the records."""
    settings = context.run_config
    invitation = Path(str(settings["invitation"]))
    invited = Invitation.load(invitation)
    agreement = invited.agreement().leaving_out(str(settings["without"]).splitlines())
    wait, timeout = float(settings["wait"]), float(settings["timeout"])
    folder = invitation.parent
    hub = folder if (folder / "coordinator.toml").is_file() and os.access(folder, os.W_OK) else None

    def run() -> Outcome:
        attempts = Attempts(agreement, _say, hub)
        attempts.check_deadline()
        if not settings.get("restart"):
            attempts.check_sources()
        nodes = stock_nodes.call_roll(grid, agreement, invited.coordinator_key, wait)
        return run_on_grid(grid, attempts, nodes, wait, timeout)

    return run_and_save(run, agreement, hub, out, _say, wait)


def _simulate(grid: Grid, context: Context) -> Result:
    federation, scratch = _federation(context), _scratch(context)
    federation.check()
    identities = {cohort.name: Identity.generate() for cohort in federation.cohorts}
    attempts = Attempts(agree(federation.study, identities), _say)
    scratch.mkdir(mode=0o700)
    try:
        secrets = {name: identity.secret.hex() for name, identity in identities.items()}
        write_atomically(scratch / "keys", json.dumps(secrets), private=True)
        outcome = run_on_grid(grid, attempts, None)
        found = [_BY_ANALYSIS.validate_json(p.read_bytes()) for p in scratch.glob("*.json")]
    finally:
        for log in scratch.glob("*.log"):
            print(log.read_text(), flush=True)
        shutil.rmtree(scratch)
    result = simulated_result(federation, "flower", outcome, found)
    if not context.run_config["study"]:
        result = result.annotated(caption=demo.load("amp").caption)
    return result


def _simulated_host(context: Context, site: str, request: bytes) -> bytes:
    """Answer for a simulated site, whose state Flower's context carries between processes."""
    federation, scratch = _federation(context), _scratch(context)
    secrets = json.loads((scratch / "keys").read_bytes())
    identities = {name: Identity(bytes.fromhex(secret)) for name, secret in secrets.items()}
    number = list(identities).index(site)

    def keep(outcome: SiteOutcome) -> None:
        write_atomically(scratch / f"{number}.json", _BY_ANALYSIS.dump_json(outcome.diagnostics))

    agreement = agree(federation.study, identities)
    custodian = SimulatedCustodian(agreement, federation.cohorts[number], keep, federation.unfit())
    participant = SimulatedSite(site, identities[site], custodian)
    suspended = context.state.config_records.get(site, ConfigRecord()).get("state")
    context.state.pop(site, None)
    if isinstance(suspended, bytes):
        participant.state = unpack(suspended, RunState)
    with threadpool_limits(1):
        reply = participant.handle(request)
    if participant.state is not None:
        context.state[site] = ConfigRecord({"state": pack(participant.state)})
    for error in (error for error in custodian.errors if not isinstance(error, Refused)):
        write_atomically(scratch / f"{number}.log", "".join(traceback.format_exception(error)))
    return reply


def _host(context: Context, site: str, request: bytes) -> bytes:
    if stock_nodes.SITE_FOLDER in context.node_config:
        return stock_nodes.answer(context, request)
    return _simulated_host(context, site, request)


client_app = make_client_app(_host)
client_app.query(stock_nodes.ROLL_CALL)(stock_nodes.answer_roll_call)
