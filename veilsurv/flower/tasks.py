"""Taking Flower's tasks in place of its SuperExec, which would run whatever bundle it is sent.

This needs Flower's internal modules, which is why Flower is pinned.
"""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from flwr.app import Context, Message
from flwr.proto.runtime_pb2 import AcquireTaskRequest
from flwr.supercore.constant import TaskType
from flwr.supercore.heartbeat import HeartbeatSender, make_task_heartbeat_fn_http
from flwr.supercore.interceptors import RuntimeTokenHttpInterceptor, SuperExecAuthHttpInterceptor
from flwr.supercore.runtime import RuntimeHttpClient
from flwr.supernode.runtime.run_clientapp import pull_task_input, push_message, push_task_output

from site_app.client_app import failure


@dataclass(frozen=True)
class RuntimeApi:
    """A SuperLink's or SuperNode's local API. Only the holder of `secret` can take its tasks."""

    address: str
    secret: bytes = field(repr=False)
    certificate: bytes | None = None

    def _connect(self, interceptor: Any) -> RuntimeHttpClient:
        plain = self.certificate is None
        return RuntimeHttpClient.from_server_address(
            self.address, plain, self.certificate, [interceptor]
        )

    @cached_property
    def _poller(self) -> RuntimeHttpClient:
        methods = {"/flwr.proto.Runtime/AcquireTask"}
        return self._connect(
            SuperExecAuthHttpInterceptor(master_secret=self.secret, protected_methods=methods)
        )

    def acquire(self, kind: TaskType) -> str:
        """The token of a waiting task, or ""."""
        return str(self._poller.AcquireTask(AcquireTaskRequest(supported_task_types=[kind])).token)

    def client(self, token: str) -> "closing[RuntimeHttpClient]":
        return closing(self._connect(RuntimeTokenHttpInterceptor(token)))


@contextmanager
def heartbeat(client: RuntimeHttpClient) -> Iterator[None]:
    sender = HeartbeatSender(make_task_heartbeat_fn_http(client))
    sender.start()
    try:
        yield
    finally:
        if sender.is_running:
            sender.stop()


def answer_one(node: RuntimeApi, installed_app: Callable[[Message, Context], Message]) -> bool:
    """Answer a waiting message with the installed app, if there is one. The bundle is ignored."""
    if not (token := node.acquire(TaskType.CLIENT_APP)):
        return False
    with node.client(token) as client, heartbeat(client):
        message, context, _run, _bundle = pull_task_input(client)
        try:
            reply = installed_app(message, context)
        except Exception:  # such as a type of message that the app does not have
            reply = failure(message)
        push_message(client, reply, context)
        push_task_output(client, context, "completed", "")
    return True
