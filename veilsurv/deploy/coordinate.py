"""Lead one run across machines, as the coordinator."""

from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

import scipy.optimize  # noqa: F401 (loaded now, so that no site waits for it in a round)

from fl_strategy.attempts import Attempts
from fl_strategy.conduct import Outcome, Progress
from fl_strategy.server_app import run_on_grid
from study_protocol.base.errors import InputError
from study_protocol.base.files import exclusively
from veilsurv.deploy.coordinator_folder import read_invitation
from veilsurv.deploy.endpoint import Endpoint
from veilsurv.deploy.services import services
from veilsurv.flower.steady_grid import SteadyGrid
from veilsurv.results.coordinator_copies import run_and_save
from veilsurv.results.run_results import hand_over


def coordinate(
    folder: Path,
    out: Path,
    say: Progress,
    *,
    wait: float,
    timeout: float,
    without: Iterable[str] = (),
    restart: bool = False,
) -> str:
    """Run the invitation's study, save its result in `out`, and return the summary.

    The SuperLink and nginx run only meanwhile. `restart` allows another set of sources.
    """
    invitation = read_invitation(folder)
    agreement, endpoint = invitation.agreement().leaving_out(without), Endpoint.of(invitation)
    if endpoint is None:
        raise InputError(
            "This study has no address. Exchange files with `veilsurv coordinator step`, or run "
            "`veilsurv coordinator init` again with --address."
        )

    def run() -> Outcome:
        attempts = Attempts(agreement, say, folder)
        attempts.check_deadline()
        if not restart:
            attempts.check_sources()
        cards = [agreement.cards[site] for site in agreement.sites]
        with services(folder, endpoint, cards, say) as (link, nodes):
            names = {node: site for site, node in nodes.items()}

            def on_contact(node: int, online: bool) -> None:
                site = names[node]
                say(f"{site} is back" if online else f"Lost contact with {site}; waiting")

            say(f"Listening at {endpoint.address}; waiting up to {wait:g} s for {len(nodes)} sites")
            with closing(SteadyGrid(link, on_contact)) as grid:
                return run_on_grid(grid, attempts, nodes, wait, timeout)

    with exclusively(folder):
        return hand_over(run_and_save(run, agreement, folder, out, say, wait), out)
