"""The ServerApp: wait for the sites, run the strategy, hand over the outcome."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fl_strategy.conduct import Outcome, Progress, RunFailed
from fl_strategy.strategy import FusionStrategy
from study_protocol.base.errors import RunError
from study_protocol.base.waiting import polling
from study_protocol.exchange.roster import Agreement

_MOST_ATTEMPTS = 4


@dataclass(frozen=True)
class Plan:
    """One run. Without `nodes`, the sites are dealt out to whichever nodes there are."""

    agreement: Agreement
    progress: Progress
    nodes: Mapping[str, int] | None = None
    wait: float = 600  # seconds for the sites to connect
    timeout: float = 3600  # seconds for each round


def make_server_app(plan: Plan, deliver: Callable[[Outcome], None]) -> ServerApp:
    app = ServerApp()

    @app.main()
    def main(grid: Grid, context: Context) -> None:
        deliver(_outcome(grid, plan, _await_nodes(grid, plan)))

    return app


def _outcome(grid: Grid, plan: Plan, nodes: Mapping[str, int], attempt: int = 1) -> Outcome:
    """A site that was restarted has lost its key share, so the run begins again.

    That tells nobody anything new: the same sources give the same sum, noise included.
    """
    strategy = FusionStrategy(plan.agreement, nodes, plan.progress)
    try:
        strategy.start(grid, timeout=plan.timeout)
    except RunFailed as failure:
        if set(failure.codes.values()) != {"order"} or attempt == _MOST_ATTEMPTS:
            raise
        plan.progress(
            f"Starting again with new keys, after a restart of {', '.join(failure.codes)}"
        )
    else:
        return strategy.outcome
    return _outcome(grid, plan, nodes, attempt + 1)


def _await_nodes(grid: Grid, plan: Plan) -> Mapping[str, int]:
    sites = absent = plan.agreement.sites
    for _ in polling(plan.wait, every=0.1):
        online = sorted(grid.get_node_ids())
        if plan.nodes is None and online:
            return {site: online[index % len(online)] for index, site in enumerate(sites)}
        if plan.nodes is not None:
            before, absent = absent, [site for site in sites if plan.nodes[site] not in online]
            if arrived := ", ".join(site for site in before if site not in absent):
                plan.progress(f"Connected: {arrived} ({len(sites) - len(absent)} of {len(sites)})")
            if left := ", ".join(site for site in absent if site not in before):
                plan.progress(f"Left again: {left} ({len(sites) - len(absent)} of {len(sites)})")
            if not absent:
                return plan.nodes
    raise RunError(
        f"{', '.join(map(repr, absent))} did not connect within {plan.wait:g} s. Start "
        "`veilsurv site serve` there, allow a longer --wait, or go on --without a source."
    )
