"""Run the protocol's rounds as a Flower strategy."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from fl_strategy.conduct import Outcome, Progress, conduct
from fl_strategy.coordinator import Coordinator
from study_protocol.base.errors import InputError, RunError, counted
from study_protocol.base.waiting import polling
from study_protocol.exchange.messages import Abort
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.schedule import CONTRIBUTE, DECRYPT, PUBLISH, SCHEDULE

_ABORT_SECONDS = 6.0


class FusionStrategy(Strategy):
    """This strategy computes the fused estimates from an encrypted sum over the sources.

    Flower's "train" phase is every round up to the decryption, and its "evaluate" phase is the
    last, in which the sites check the result. `nodes` gives each site's Flower node; in a
    simulation one node may host several sites. After `start`, `outcome` holds the run.
    """

    outcome: Outcome

    def __init__(self, agreement: Agreement, nodes: Mapping[str, int], progress: Progress) -> None:
        self.coordinator, self.nodes = Coordinator(agreement), nodes
        self.site_asked: dict[str, str] = {}  # by message id
        self._progress = progress

    def summary(self) -> None:
        """Say which sites take part."""
        agreement = self.coordinator.agreement
        sources = counted(len(agreement.sources), "source")
        without = f", without {', '.join(agreement.without)}" if agreement.without else ""
        further = ", with further analyses" if agreement.study.has_further else ""
        what = f"Target {agreement.target!r}, {sources}"
        if agreement.study.survey:
            what = f"A survey of {counted(len(agreement.sites), 'site')}"
        self._progress(f"{what}{without}{further}, encrypted")

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Make the requests of one round up to the decryption."""
        return self.messages(SCHEDULE[server_round - 1].name, self.coordinator.requests)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Fold the replies in. The decryption yields the fused estimates."""
        metrics = self._absorb(replies)
        if server_round != DECRYPT.number:
            return None, metrics
        fused = dict(self.coordinator.fusion.fed)
        return ArrayRecord({name: Array(values) for name, values in fused.items()}), metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Make the requests that ask each site to check and sign the result."""
        return self.messages(PUBLISH.name, self.coordinator.requests)

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> MetricRecord:
        """Take in the sites' signatures of the result."""
        return self._absorb(replies)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int = len(SCHEDULE),
        timeout: float = 3600,
        *unused: Any,
        **unused_keys: Any,
    ) -> Result:
        """Run every round, allowing each `timeout` seconds. Raises `RunFailed` if one fails."""
        if num_rounds != len(SCHEDULE):
            raise InputError(f"The protocol has exactly {len(SCHEDULE)} rounds.")
        self.summary()
        transport = _GridTransport(self, grid, timeout)
        self.outcome = conduct(self.coordinator, transport, self._progress)
        return transport.result

    def messages(self, kind: str, requests: Mapping[str, bytes]) -> Iterator[Message]:
        """Yield Flower's messages in the order of `requests`, making each when it is needed."""
        for site, request in requests.items():
            payload = Array(dtype="uint8", shape=(len(request),), stype="bytes", data=request)
            content = RecordDict(
                {"payload": ArrayRecord({"bytes": payload}), "to": ConfigRecord({"site": site})}
            )
            yield Message(content, self.nodes[site], f"query.{kind}")

    def _absorb(self, replies: Iterable[Message]) -> MetricRecord:
        by_site = {self.site_asked[r.metadata.reply_to_message_id]: _payload(r) for r in replies}
        self.coordinator.absorb(by_site)
        return MetricRecord({"replies": len(by_site)})


@dataclass(frozen=True)
class _GridTransport:
    """Each round as the strategy configures and aggregates it, over a Flower grid."""

    strategy: FusionStrategy
    grid: Grid
    timeout: float
    result: Result = field(default_factory=Result)

    def exchange(self, coordinator: Coordinator) -> None:
        strategy, result, step = self.strategy, self.result, coordinator.step
        configure = strategy.configure_evaluate if step is PUBLISH else strategy.configure_train
        messages = configure(step.number, result.arrays, ConfigRecord(), self.grid)
        requests, replies = coordinator.requests, []
        try:
            for site, reply in self._replies(step.name, requests, messages, self.timeout):
                if reply is not None and not reply.has_error():
                    replies.append(reply)
                elif step.needs_every_reply:  # the error's text is not ours to repeat
                    code = "" if reply is None else f" (Flower error {reply.error.code})"
                    raise RunError(
                        f"Site {site!r} went offline or failed in round {step.name!r}{code}. "
                        "Start it and run again."
                    )
        except RunError:  # a site was late, or the grid itself failed
            if step is CONTRIBUTE:  # which sources contributed matters to the next attempt
                for reply in replies:
                    with suppress(RunError):
                        site = strategy.site_asked[reply.metadata.reply_to_message_id]
                        coordinator.read(site, _payload(reply))
            if step.needs_every_reply:
                raise
        if step is PUBLISH:
            metrics = strategy.aggregate_evaluate(step.number, replies)
            result.evaluate_metrics_clientapp[step.number] = metrics
        else:
            arrays, counts = strategy.aggregate_train(step.number, replies)
            result.arrays = arrays or result.arrays
            result.train_metrics_clientapp[step.number] = counts or MetricRecord()

    def abort(self, requests: Mapping[str, bytes]) -> None:
        with suppress(RunError):
            messages = self.strategy.messages(Abort.kind, requests)
            list(self._replies(Abort.kind, requests, messages, _ABORT_SECONDS))

    def _replies(
        self, kind: str, sites: Iterable[str], messages: Iterable[Message], timeout: float
    ) -> Iterator[tuple[str, Message | None]]:
        """Each site's reply as it arrives, or None if its message could not be sent.

        A node has at most one message in flight. `Grid.send_and_receive` sleeps for 3 s at a time
        and hides timeouts, so this polls.
        """
        nodes, unsent, pending = self.strategy.nodes, list(sites), iter(messages)
        flying: dict[str, str] = {}  # the site asked, by message id
        for _ in polling(timeout):
            while True:
                while unsent and nodes[unsent[0]] not in map(nodes.get, flying.values()):
                    site = unsent.pop(0)
                    if identifier := next(iter(self.grid.push_messages([next(pending)])), None):
                        flying[identifier] = self.strategy.site_asked[identifier] = site
                    else:
                        yield site, None
                if not flying:
                    return
                if not (arrived := list(self.grid.pull_messages(list(flying)))):
                    break
                for reply in arrived:
                    yield flying.pop(reply.metadata.reply_to_message_id), reply
        raise RunError(
            f"No reply from {', '.join(map(repr, flying.values()))} within {timeout:g} s in round "
            f"{kind!r}. Check that the site is running, or allow it a longer timeout."
        )


def _payload(reply: Message) -> bytes:
    array = reply.content.array_records.get("payload", ArrayRecord()).get("bytes")
    return b"" if array is None else bytes(array.data)
