"""The Flower strategy that runs the four rounds."""

import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from fl_strategy.coordinator import Coordinator
from study_protocol.base.errors import RunError, counted
from study_protocol.exchange.messages import ROUNDS, Abort, RoundRecord
from study_protocol.exchange.roster import Agreement

Progress = Callable[[str], None]
_POLL_SECONDS = 0.1  # `Grid.send_and_receive` sleeps for 3 and hides timeouts, so we poll
_ABORT_SECONDS = 6.0


class FusionStrategy(Strategy):
    """Federated weights from an encrypted sum.

    Flower's "train" phase is rounds 1 to 3 (prepare, contribute, decrypt) and its "evaluate"
    phase publishes the result. `nodes` gives each site's Flower node; in a simulation one node
    may host several sites.
    """

    def __init__(self, agreement: Agreement, nodes: Mapping[str, int], progress: Progress) -> None:
        self.coordinator = Coordinator(agreement)
        self.rounds: list[RoundRecord] = []
        self._nodes, self._progress = nodes, progress
        self._site_asked: dict[str, str] = {}  # by message id

    def summary(self) -> None:
        agreement = self.coordinator.agreement
        sources = counted(len(agreement.sources), "source")
        self._progress(f"Target {agreement.target!r}, {sources}, encrypted")

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return self._messages(ROUNDS[server_round - 1], self.coordinator.requests)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Fold the replies in. The third round yields the fused estimates."""
        metrics = self._absorb(replies)
        if ROUNDS[server_round] != "publish":
            return None, metrics
        fused = dict(self.coordinator.fusion.fed)
        return ArrayRecord({name: Array(values) for name, values in fused.items()}), metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return self._messages("publish", self.coordinator.requests)

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> MetricRecord:
        return self._absorb(replies)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int = len(ROUNDS),
        timeout: float = 3600,
        *unused: Any,
        **unused_keys: Any,
    ) -> Result:
        """Run every round, allowing each `timeout` seconds. Raises `RunError` if one fails."""
        if num_rounds != len(ROUNDS):
            raise ValueError(f"The protocol has exactly {len(ROUNDS)} rounds.")
        self.summary()
        result = Result()
        try:
            for number in range(1, len(ROUNDS) + 1):
                self._round(grid, number, timeout, result)
        except RunError:
            with suppress(RunError):
                aborts = self.coordinator.abort_requests()
                self._exchange(grid, Abort.kind, aborts, self._messages(Abort.kind, aborts), None)
            raise
        return result

    def _round(self, grid: Grid, number: int, timeout: float, result: Result) -> None:
        name, requests, started = ROUNDS[number - 1], self.coordinator.requests, time.monotonic()
        self._progress(f"Round {number} of {len(ROUNDS)}: {name}")
        configure = self.configure_evaluate if name == "publish" else self.configure_train
        messages = configure(number, result.arrays, ConfigRecord(), grid)
        replies = self._exchange(grid, name, requests, messages, timeout)
        if name == "publish":
            result.evaluate_metrics_clientapp[number] = self.aggregate_evaluate(number, replies)
        else:
            arrays, metrics = self.aggregate_train(number, replies)
            result.arrays = arrays or result.arrays
            result.train_metrics_clientapp[number] = metrics or MetricRecord()
        self.rounds.append(
            RoundRecord(
                name=name,
                seconds=round(time.monotonic() - started, 3),
                bytes_sent=sum(map(len, requests.values())),
                bytes_received=sum(len(_payload(reply)) for reply in replies),
            )
        )

    def _messages(self, kind: str, requests: Mapping[str, bytes]) -> list[Message]:
        messages = []
        for site, request in requests.items():
            payload = Array(dtype="uint8", shape=(len(request),), stype="bytes", data=request)
            content = RecordDict(
                {"payload": ArrayRecord({"bytes": payload}), "to": ConfigRecord({"site": site})}
            )
            messages.append(Message(content, self._nodes[site], f"query.{kind}"))
        return messages

    def _exchange(
        self,
        grid: Grid,
        name: str,
        sites: Iterable[str],
        messages: Iterable[Message],
        timeout: float | None,
    ) -> list[Message]:
        """One reply from each site, with at most one message in flight to a node.

        Without a `timeout` this is the brief, best-effort delivery of an abort.
        """
        unsent, replies = dict(zip(sites, messages, strict=True)), []
        flying: dict[str, str] = {}  # the site asked, by message id
        deadline = time.monotonic() + (timeout or _ABORT_SECONDS)
        while unsent or flying:
            for site in list(unsent):
                if self._nodes[site] not in map(self._nodes.get, flying.values()):
                    identifier = next(iter(grid.push_messages([unsent.pop(site)])), None)
                    if not identifier:
                        raise RunError(f"Site {site!r} could not be reached in round {name!r}.")
                    flying[identifier] = self._site_asked[identifier] = site
            arrived = list(grid.pull_messages(list(flying)))
            for reply in arrived:
                site = flying.pop(reply.metadata.reply_to_message_id)
                if reply.has_error() and timeout:  # the error's text is not ours to repeat
                    raise RunError(
                        f"Site {site!r} went offline or failed in round {name!r} "
                        f"(Flower error {reply.error.code}). Start it and run again."
                    )
                replies.append(reply)
            if not arrived:
                if time.monotonic() > deadline:
                    late = ", ".join(map(repr, flying.values()))
                    raise RunError(
                        f"No reply from {late} within {timeout or _ABORT_SECONDS:g} s in round "
                        f"{name!r}. Check that the site is running, or allow it a longer timeout."
                    )
                time.sleep(_POLL_SECONDS)
        return replies

    def _absorb(self, replies: Iterable[Message]) -> MetricRecord:
        by_site = {self._site_asked[r.metadata.reply_to_message_id]: _payload(r) for r in replies}
        self.coordinator.absorb(by_site)
        return MetricRecord({"replies": len(by_site)})


def _payload(reply: Message) -> bytes:
    array = reply.content.array_records.get("payload", ArrayRecord()).get("bytes")
    return b"" if array is None else bytes(array.data)
