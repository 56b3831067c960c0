"""One run across machines, from the coordinator's side."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from fl_strategy.server_app import Outcome, Plan, make_server_app
from study_protocol.base.errors import InputError
from study_protocol.base.files import exclusively
from veilsurv.deploy.coordinator_folder import read_invitation
from veilsurv.deploy.endpoint import Endpoint
from veilsurv.deploy.services import services
from veilsurv.flower.link import COORDINATOR_NODE, context_for
from veilsurv.flower.steady_grid import SteadyGrid
from veilsurv.result import Result
from veilsurv.run_record import RunRecord


def coordinate(folder: Path, say: Callable[[str], None], *, wait: float, timeout: float) -> Result:
    """Start the SuperLink and nginx, run the invitation's study, and stop them."""
    invitation, outcomes = read_invitation(folder), list[Outcome]()
    agreement, endpoint = invitation.agreement(), Endpoint.of(invitation)
    if endpoint is None:
        raise InputError(
            "This study has no address. Exchange files with `veilsurv coordinator step`, or run "
            "`veilsurv coordinator init` again with --address."
        )
    with exclusively(folder), services(folder, endpoint, agreement.roster, say) as (link, nodes):
        names = {node: site for site, node in nodes.items()}

        def on_contact(node: int, online: bool) -> None:
            say(f"{names[node]} is back" if online else f"Lost contact with {names[node]}; waiting")

        say(f"Listening at {endpoint.address}; waiting up to {wait:g} s for {len(nodes)} sites")
        app = make_server_app(Plan(agreement, say, nodes, wait, timeout), outcomes.append)
        with closing(SteadyGrid(link, on_contact)) as grid:
            app(grid, context_for(COORDINATOR_NODE))
    (outcome,) = outcomes
    run = RunRecord.of(agreement.study, "coordinator", agreement.sites, rounds=outcome.rounds)
    return Result.assemble(run, outcome.fusion, outcome.weights)
