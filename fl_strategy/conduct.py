"""The round loop, over any way of carrying messages."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, Self

from fl_strategy.coordinator import Coordinator, RoundFailed
from study_protocol.base.errors import RunError
from study_protocol.base.records import Array
from study_protocol.exchange.attestation import Attestation
from study_protocol.exchange.messages import RoundRecord
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.schedule import SCHEDULE
from study_protocol.inference.results import Fusion
from study_protocol.plan.study import Study

Progress = Callable[[str], None]


class Transport(Protocol):
    def exchange(self, coordinator: Coordinator) -> None:
        """Carry `coordinator.requests` to the sites, and their replies to `coordinator.absorb`.

        A missing reply raises `RunError` only if `coordinator.step.needs_every_reply`.
        """

    def abort(self, requests: Mapping[str, bytes]) -> None:
        """Deliver what it can of `requests`, and expect no reply."""


class RunFailed(RoundFailed):
    """`contributed` says whether a ciphertext may have left a source. If none has, the run can
    start again among other sources."""

    def __init__(self, cause: RunError, *, contributed: bool) -> None:
        super().__init__(str(cause), cause.codes if isinstance(cause, RoundFailed) else {})
        self.contributed = contributed

    def advice(self, study: Study) -> str:
        """Whether the coordinator can still go on without a source."""
        if self.contributed and not study.private:
            return "A source that has sent its ciphertext will join no other set of sources."
        return "If a source cannot take part, you may run again --without it."


@dataclass(frozen=True)
class Outcome:
    """All that the coordinator keeps. `weights` is empty unless the study publishes them, and
    `unconfirmed` says for each site that did not sign the result why not."""

    agreement: Agreement
    fusion: Fusion
    weights: Mapping[str, Array]
    rounds: tuple[RoundRecord, ...]
    attestation: Attestation
    unconfirmed: Mapping[str, str]

    @classmethod
    def of(cls, run: Coordinator) -> Self:
        signed = Attestation.of(run.agreement, run.binding, run.result, run.signatures)
        rounds = tuple(run.rounds)
        return cls(run.agreement, run.fusion, run.weights, rounds, signed, run.unconfirmed)


def conduct(coordinator: Coordinator, transport: Transport, progress: Progress) -> Outcome:
    """Run every round. If one fails, tell the sites to forget the run and raise `RunFailed`."""
    contributed = False
    try:
        while not coordinator.finished:
            step = coordinator.step
            progress(f"Round {step.number} of {len(SCHEDULE)}: {step.name}")
            contributed = contributed or (step.from_rows and step.asks(is_target=False))
            transport.exchange(coordinator)
    except RunError as error:
        transport.abort(coordinator.abort_requests())
        raise RunFailed(error, contributed=contributed) from error
    except KeyboardInterrupt:
        transport.abort(coordinator.abort_requests())
        raise
    return Outcome.of(coordinator)
