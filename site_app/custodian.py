"""What a participant asks of whoever holds a site's rows and rules, and what it leaves there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from site_app.cohort import Cohort
from site_app.review.diagnostics import SiteDiagnostics
from study_protocol.base.records import Array
from study_protocol.exchange.attestation import Attestation
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.schedule import Step
from study_protocol.exchange.wire import Binding, Envelope
from study_protocol.inference.results import Fusion
from study_protocol.inference.terms import Discrepancy

Comparison = Callable[[], Discrepancy]


@dataclass(frozen=True)
class SiteOutcome:
    """What a site keeps of a finished run. The target has no `weights`."""

    site: str
    agreement: Agreement
    fusion: Fusion
    weights: Array | None
    attestation: Attestation
    diagnose: Callable[[], SiteDiagnostics]

    @cached_property
    def diagnostics(self) -> SiteDiagnostics:
        """Ask only once the last reply has left: the briefing can steer how long they take."""
        return self.diagnose()


class Custodian(Protocol):
    """All but `keep` and `fail` may raise `Refused`. Each call may reach a new process."""

    def agreement(self, binding: Binding) -> Agreement:
        """The approved study and the sites of the run behind `binding`."""

    def admit(self, binding: Binding, briefing: str) -> None:
        """Agree to start this run, at a source with the briefing that has this digest."""

    def cohort(self, binding: Binding) -> Cohort:
        """The rows for an admitted run."""

    def floor(self) -> float:
        """The smallest effective size with which an arm may count."""

    def contribution(self, binding: Binding, compare: Comparison) -> Discrepancy:
        """What a source adds to the sum: the outcome of `compare`, now or kept from earlier."""

    def release(self, step: Step, reply: Envelope, contribution: Discrepancy | None) -> None:
        """Account for a reply before it leaves."""

    def keep(self, outcome: SiteOutcome) -> None:
        """The run has finished."""

    def fail(self, error: Exception, refusal: Envelope) -> None:
        """The run has failed and `refusal` will leave; `error` is for the site's eyes only."""
