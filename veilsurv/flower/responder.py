"""Calling a site's ClientApp so that a request may safely arrive twice."""

from flwr.app import Message, RecordDict
from flwr.clientapp import ClientApp

from site_app.client_app import failure
from veilsurv.flower.link import context_for


class Responder:
    """A repeat of the last request gets the same reply again, and the app never sees it."""

    def __init__(self, app: ClientApp) -> None:
        self._app = app
        self._last: tuple[str, RecordDict] | None = None
        self.closed = False  # once true, only repeats are answered

    def __call__(self, message: Message) -> Message:
        try:
            digest = message.content.object_id
            if self._last is None or self._last[0] != digest:
                if self.closed:
                    return failure(message)
                reply = self._app(message, context_for(message.metadata.dst_node_id))
                self._last = digest, reply.content  # which raises if the app failed
            return Message(self._last[1], reply_to=message)
        except Exception:  # such as a type of message that the app does not have
            return failure(message)
