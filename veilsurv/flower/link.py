"""The coordinator's use of Flower's internal modules, which is why Flower is pinned.

It holds a grid that needs no SuperLink, and the calls that run our own ServerApp in this process
against a real one.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import httpx
from flwr.app import Context, Message, RecordDict
from flwr.common.serde import fab_to_proto, run_from_proto
from flwr.proto.control_pb2 import RegisterNodeRequest, StartRunRequest
from flwr.proto.runtime_pb2 import PullTaskInputRequest
from flwr.serverapp import Grid
from flwr.supercore.constant import TaskType
from flwr.supercore.control.control_http_client import ControlHttpClient
from flwr.supercore.fab import Fab
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

from study_protocol.base.errors import RunError
from study_protocol.base.waiting import polling
from veilsurv.flower.tasks import RuntimeApi, heartbeat

COORDINATOR_NODE = 1
# Flower wants a bundle for every run. Nobody executes it: each side runs its installed code.
PLACEHOLDER_BUNDLE = {
    "pyproject.toml": b"""
[project]
name = "veilsurv-run"
version = "1.0.0"
[tool.flwr.app]
publisher = "veilsurv"
[tool.flwr.app.components]
serverapp = "unused:server_app"
clientapp = "unused:client_app"
"""
}


def context_for(node: int) -> Context:
    return Context(run_id=1, node_id=node, node_config={}, state=RecordDict(), run_config={})


class InProcessGrid(Grid):
    """Delivers each message by calling `client_app` directly."""

    def __init__(self, client_app: Callable[[Message, Context], Message], nodes: int) -> None:
        TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = 1, 1, COORDINATOR_NODE
        self._run, self._client_app = Run.create_empty(1), client_app
        self._contexts = {node: context_for(node) for node in range(2, 2 + nodes)}
        self._replies: dict[str, Message] = {}
        self._sent = 0

    def set_run(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, group_id=group_id, ttl=ttl)

    def get_node_ids(self) -> Iterable[int]:
        return list(self._contexts)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        identifiers = []
        for message in messages:
            self._sent += 1
            identifiers.append(identifier := str(self._sent))
            message.metadata.__dict__["_message_id"] = identifier  # as Flower's own grids do
            context = self._contexts[message.metadata.dst_node_id]
            self._replies[identifier] = self._client_app(message, context)
        return identifiers

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return [self._replies.pop(key) for key in message_ids if key in self._replies]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return self.pull_messages(self.push_messages(messages))


class Link:
    """A SuperLink on loopback that was started with `--isolation process`."""

    def __init__(self, runtime: RuntimeApi) -> None:
        self._runtime = runtime

    def _control(self) -> Any:
        address, certificate = self._runtime.address, self._runtime.certificate
        return closing(ControlHttpClient.from_server_address(address, False, certificate, []))

    def register(self, public_key: bytes) -> int:
        """Allow the node with this PEM key to connect, and return its id."""
        with self._control() as control:
            return int(control.RegisterNode(RegisterNodeRequest(public_key=public_key)).node_id)

    @contextmanager
    def new_run(self, files: Mapping[str, bytes]) -> Iterator[Grid]:
        """Start a run with a bundle of these files, and lend its grid."""
        # Slow to import, and the in-process grid needs neither.
        from flwr.cli.build import build_fab_from_files
        from flwr.superlink.grid import HttpGrid

        bundle, _ = build_fab_from_files(files)
        fab = fab_to_proto(Fab(hashlib.sha256(bundle).hexdigest(), bundle, {}))
        try:
            with self._control() as control:
                control.StartRun(StartRunRequest(fab=fab))
            for _ in polling(30):
                if token := self._runtime.acquire(TaskType.SERVER_APP):
                    break
            else:
                raise RunError("The SuperLink did not start the run; see its log.")
            grid = HttpGrid(self._runtime.address, False, self._runtime.certificate, token=token)
            grid._retry_invoker.max_tries = 3  # by default it would wait for a dead link forever
            with self._runtime.client(token) as client, heartbeat(client), closing(grid):
                task = client.PullTaskInput(PullTaskInputRequest())
                TaskIdentity.task_id, TaskIdentity.run_id = task.task_id, task.run.run_id
                TaskIdentity.node_id = task.context.node_id
                grid.set_run(run_from_proto(task.run))
                yield grid
        except httpx.HTTPError as error:
            raise RunError(f"The SuperLink stopped answering ({error}); see its log.") from None
