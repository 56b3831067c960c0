"""The protocol driven by hand, so that a test can be a dishonest party."""

import msgpack
from hypothesis import strategies as st

from fl_strategy.coordinator import Coordinator
from secure_agg.identity import bind
from study_protocol.exchange import messages
from study_protocol.exchange.wire import Envelope


def replies_to(coordinator, participants):
    return {site: participants[site].handle(m) for site, m in coordinator.requests.items()}


def step(coordinator, participants):
    """One honest round. Returns the replies."""
    replies = replies_to(coordinator, participants)
    coordinator.absorb(replies)
    return replies


def advance(agreement, participants, until=None):
    """A run that is about to send the requests of the step `until`, or else has finished."""
    coordinator = Coordinator(agreement)
    while not coordinator.finished and coordinator.step.name != until:
        step(coordinator, participants)
    return coordinator


def refusal(reply):
    """The code of a refusal, or None for any other reply."""
    envelope = Envelope.from_bytes(reply)
    return envelope.open(messages.Refusal).code if envelope.kind == "refusal" else None


def rewritten(message, kind, signer=None, **changes):
    envelope = Envelope.from_bytes(message)
    body = envelope.open(kind).model_copy(update=changes)
    return Envelope.around(body, envelope.binding, envelope.site, signer).to_bytes()


def with_briefing(coordinator, signer, briefing, site="B"):
    """The request that briefs `site`, around a briefing of the test's making."""
    request, target = coordinator.requests[site], coordinator.agreement.target
    context = bind(messages.BRIEFING, coordinator.binding.digest, target.encode())
    prepared = Envelope.from_bytes(request).open(messages.Contribute).prepared[target]
    bundle = msgpack.packb({"by_analysis": {"": msgpack.packb(briefing)}})
    sealed = coordinator.agreement.cards[site].public.seal(bundle, context)
    briefings = dict.fromkeys(coordinator.agreement.sources, sealed)
    prepared = rewritten(prepared, messages.TargetPrepared, signer, briefings=briefings)
    return rewritten(request, messages.Contribute, prepared={target: prepared})


junk = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats()
    | st.text()
    | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


def mutate(content, data):
    """Replace one node of a decoded message with junk."""
    if isinstance(content, dict | list | tuple) and content and data.draw(st.integers(0, 5)):
        content = dict(content) if isinstance(content, dict) else list(content)
        key = data.draw(
            st.sampled_from(list(content) if isinstance(content, dict) else range(len(content)))
        )
        content[key] = mutate(content[key], data)
        return content
    return data.draw(junk)
