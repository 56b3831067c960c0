"""The protocol driven by hand, so that a test can be a dishonest party."""

from fl_strategy.coordinator import Coordinator
from study_protocol.exchange import messages
from study_protocol.exchange.wire import Envelope


def step(coordinator, participants):
    """One honest round. Returns the replies."""
    replies = {site: participants[site].handle(m) for site, m in coordinator.requests.items()}
    coordinator.absorb(replies)
    return replies


def advance(agreement, participants, rounds):
    coordinator = Coordinator(agreement)
    for _ in range(rounds):
        step(coordinator, participants)
    return coordinator


def refusal(reply):
    """The code of a refusal, or None for any other reply."""
    envelope = Envelope.from_bytes(reply)
    return envelope.open(messages.Refusal).code if envelope.kind == "refusal" else None


def rewritten(request, kind, **changes):
    envelope = Envelope.from_bytes(request)
    body = envelope.open(kind).model_copy(update=changes)
    return Envelope.around(body, envelope.binding, envelope.site).to_bytes()
