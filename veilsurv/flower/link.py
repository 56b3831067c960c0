"""Provide the base of our Flower grids, and the grid that needs no SuperLink.

This needs Flower's internal modules, which is why Flower is pinned.
"""

from collections.abc import Callable, Iterable

from flwr.app import Context, Message, RecordDict
from flwr.serverapp import Grid
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

from study_protocol.base.waiting import polling

COORDINATOR_NODE = 1


def context_for(node: int) -> Context:
    """Make an empty Flower context for a node."""
    return Context(run_id=1, node_id=node, node_config={}, state=RecordDict(), run_config={})


def identified(message: Message, identifier: str) -> Message:
    """Give a message its id, and return the message."""
    message.metadata.__dict__["_message_id"] = identifier  # as Flower's own grids do
    return message


class BaseGrid(Grid):
    """This base class has the parts of a grid that follow from pushing and pulling."""

    def __init__(self) -> None:
        TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = 1, 1, COORDINATOR_NODE
        self._run, self._sent = Run.create_empty(1), 0

    def _number(self, message: Message) -> str:
        self._sent += 1
        return identified(message, str(self._sent)).metadata.message_id

    def set_run(self, run: Run) -> None:
        """Set the Flower run that the grid belongs to."""
        self._run = run

    @property
    def run(self) -> Run:
        """Return the Flower run that the grid belongs to."""
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        """Make a message for a node."""
        return Message(content, dst_node_id, message_type, group_id=group_id, ttl=ttl)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """Send messages, and return the replies that arrive within `timeout` seconds."""
        unanswered, replies = set(self.push_messages(messages)), list[Message]()
        for _ in polling(timeout):
            replies += self.pull_messages(unanswered)
            unanswered -= {reply.metadata.reply_to_message_id for reply in replies}
            if not unanswered:
                break
        return replies


class InProcessGrid(BaseGrid):
    """This grid delivers each message by calling `client_app` directly."""

    def __init__(self, client_app: Callable[[Message, Context], Message], nodes: int) -> None:
        super().__init__()
        self._client_app = client_app
        self._contexts = {node: context_for(node) for node in range(2, 2 + nodes)}
        self._replies: dict[str, Message] = {}

    def get_node_ids(self) -> Iterable[int]:
        """List the nodes, which are always online."""
        return list(self._contexts)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        """Have each message answered at once, and return their ids."""
        identifiers = []
        for message in messages:
            identifiers.append(identifier := self._number(message))
            context = self._contexts[message.metadata.dst_node_id]
            self._replies[identifier] = self._client_app(message, context)
            # Flower's records refer to themselves, so a request would wait for the garbage
            # collector. With 50 sources, a round's requests come to a gigabyte.
            for record in message.content.array_records.values():
                record.clear()
        return identifiers

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        """Return the replies to these messages."""
        return [self._replies.pop(key) for key in message_ids if key in self._replies]
