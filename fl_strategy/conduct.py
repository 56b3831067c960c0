"""Take a run through its rounds, over any way of carrying messages."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from fl_strategy.coordinator import Coordinator, RoundFailed
from study_protocol.base.errors import RunError
from study_protocol.base.records import Array
from study_protocol.exchange.attestation import Attestation
from study_protocol.exchange.messages import RoundRecord
from study_protocol.exchange.refusals import cause_for_all
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.schedule import CONTRIBUTE
from study_protocol.inference.results import Fusion

Progress = Callable[[str], None]


class Transport(Protocol):
    """A transport carries messages between the coordinator and the sites."""

    def exchange(self, coordinator: Coordinator) -> None:
        """Carry `coordinator.requests` to the sites, and their replies to `coordinator.absorb`.

        A missing reply raises `RunError` only if `coordinator.step.needs_every_reply`.
        """

    def abort(self, requests: Mapping[str, bytes]) -> None:
        """Deliver what it can of `requests`, and expect no reply."""


class RunFailed(RoundFailed):
    """A run ended early. `contributed` says whether a ciphertext may have left a source."""

    def __init__(self, cause: RunError, *, contributed: bool) -> None:
        super().__init__(str(cause), cause.codes if isinstance(cause, RoundFailed) else {})
        self.contributed = contributed


@dataclass(frozen=True)
class Outcome:
    """An outcome is what the coordinator keeps. `weights` is empty unless they are published, and
    `unconfirmed` says for each site that did not sign the result why not."""

    agreement: Agreement
    fusion: Fusion
    weights: Mapping[str, Array]
    rounds: tuple[RoundRecord, ...]
    attestation: Attestation
    unconfirmed: Mapping[str, str]


def conduct(run: Coordinator, transport: Transport, progress: Progress) -> Outcome:
    """Run every round. If one fails, tell the sites to forget the run and raise `RunFailed`."""
    try:
        while not run.finished:
            progress(f"{run.step.place}: {run.step.name}")
            transport.exchange(run)
    except (RunError, KeyboardInterrupt) as error:
        codes = error.codes.values() if isinstance(error, RoundFailed) else ()
        transport.abort(run.abort_requests(cause_for_all(codes)))
        if isinstance(error, KeyboardInterrupt):
            raise
        raise RunFailed(error, contributed=run.step.number >= CONTRIBUTE.number) from error
    signed = Attestation.of(run.agreement, run.binding, run.result, run.signatures, run.weights)
    rounds = tuple(run.rounds)
    return Outcome(run.agreement, run.fusion, run.weights, rounds, signed, run.unconfirmed)
