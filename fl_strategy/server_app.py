"""Do the ServerApp's work: wait for the sites, and run the strategy until it has a result."""

from collections.abc import Mapping
from contextlib import suppress

from flwr.serverapp import Grid

from fl_strategy.attempts import Attempts
from fl_strategy.conduct import Outcome, RunFailed
from fl_strategy.strategy import FusionStrategy
from study_protocol.base.errors import RunError
from study_protocol.base.waiting import polling

Nodes = Mapping[str, int]  # each site's Flower node


def run_on_grid(
    grid: Grid, attempts: Attempts, nodes: Nodes | None, wait: float = 600, timeout: float = 3600
) -> Outcome:
    """Run a study, allowing `wait` seconds for the sites to connect and `timeout` for each round.

    Without `nodes` the sites are simulated, and are dealt out to whichever nodes there are.
    """
    connected, restarts = _await_nodes(grid, attempts, nodes, wait), 0
    while True:
        strategy = FusionStrategy(attempts.agreement, connected, attempts.progress)
        try:
            strategy.start(grid, timeout=timeout)
            return strategy.outcome
        except RunFailed as failure:
            if nodes is None:
                raise
            attempts.allow_restart(failure, restarts)
        finally:
            with suppress(OSError):  # the sources enforce it anyway, so it must not cost a result
                attempts.record(strategy.coordinator.contributors, attempts.agreement.without)
        restarts += 1


def _await_nodes(grid: Grid, attempts: Attempts, nodes: Nodes | None, wait: float) -> Nodes:
    sites = absent = attempts.agreement.sites
    for _ in polling(wait, every=0.1):
        online = sorted(grid.get_node_ids())
        if nodes is None and online:
            return {site: online[index % len(online)] for index, site in enumerate(sites)}
        if nodes is not None:
            before, absent = absent, [site for site in sites if nodes[site] not in online]
            count = f"{len(sites) - len(absent)} of {len(sites)}"
            if arrived := ", ".join(site for site in before if site not in absent):
                attempts.progress(f"Connected: {arrived} ({count})")
            if left := ", ".join(site for site in absent if site not in before):
                attempts.progress(f"Left again: {left} ({count})")
            if not absent:
                return nodes
    raise RunError(
        f"{', '.join(map(repr, absent))} did not connect within {wait:g} s. Start "
        "`veilsurv site serve` there, or allow a longer --wait.\n"
        + attempts.going_on_without(absent)
    )
