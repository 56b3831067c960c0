"""Run a study in this process, through the real Strategy and ClientApp. This is the default."""

from flwr.clientapp import ClientApp
from threadpoolctl import threadpool_limits

from fl_strategy.attempts import Attempts
from fl_strategy.conduct import Progress
from fl_strategy.server_app import run_on_grid
from secure_agg import Identity
from site_app.client_app import make_client_app
from site_app.custodian import SiteOutcome
from study_protocol.base.errors import RunError
from study_protocol.exchange.refusals import Refused
from veilsurv.flower.link import InProcessGrid
from veilsurv.local.federation import Federation
from veilsurv.local.simulated_site import SimulatedCustodian, SimulatedSite, agree, simulated_result
from veilsurv.results.result import Result


class LocalSites:
    """This simulates every site of a federation, each with new keys."""

    def __init__(self, federation: Federation) -> None:
        federation.check()
        self.identities = {cohort.name: Identity.generate() for cohort in federation.cohorts}
        self.agreement = agree(federation.study, self.identities)
        self.kept: list[SiteOutcome] = []
        self.custodians = {
            cohort.name: SimulatedCustodian(
                self.agreement, cohort, self.kept.append, federation.unfit()
            )
            for cohort in federation.cohorts
        }
        self.participants = {
            name: SimulatedSite(name, identity, self.custodians[name])
            for name, identity in self.identities.items()
        }

    def client_app(self) -> ClientApp:
        """Make the ClientApp that hands each request to the site that it names."""
        return make_client_app(lambda _, site, request: self.participants[site].handle(request))


def run_locally(federation: Federation, progress: Progress) -> Result:
    """Run the encrypted protocol among simulated sites in this process, and return the result."""
    sites = LocalSites(federation)
    grid = InProcessGrid(sites.client_app(), len(sites.participants))
    with threadpool_limits(1):
        try:
            outcome = run_on_grid(grid, Attempts(sites.agreement, progress), None)
            diagnostics = [kept.diagnostics for kept in sites.kept]
            return simulated_result(federation, "local", outcome, diagnostics)
        except RunError:
            # Every site is this user's own, so show the cause rather than the refusal's code.
            for error in (e for custodian in sites.custodians.values() for e in custodian.errors):
                if not isinstance(error, Refused):
                    raise error from None
            raise
