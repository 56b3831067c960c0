"""The four rounds, with honest and dishonest parties."""

import struct

import msgpack
import numpy as np
import pytest
from flwr.app import Message, RecordDict
from flwr.serverapp.strategy import Strategy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest

from fl_strategy.coordinator import Coordinator
from fl_strategy.strategy import FusionStrategy
from secure_agg import ring
from secure_agg.identity import bind
from site_app.estimation.source import compare
from site_app.estimation.target import summarise_target
from site_app.participant import Participant
from study_protocol.base.errors import ProtocolError, RunError
from study_protocol.base.limits import MAX_MESSAGE_BYTES
from study_protocol.exchange import messages, wire
from study_protocol.exchange.wire import Envelope, pack, unpack
from study_protocol.inference.fusion import fuse
from study_protocol.inference.summaries import Briefing, TargetSummary
from study_protocol.inference.terms import source_terms
from tests.federated import advance, refusal, rewritten, step
from tests.helpers import KEYS, assert_same, models, study, trial
from veilsurv import fit
from veilsurv.federation import Federation
from veilsurv.flower.link import InProcessGrid
from veilsurv.flower.local import LocalSites, run_locally

FRAME = trial()
NODES = {"A": 2, "B": 3, "C": 4}


@pytest.fixture
def sites():
    return LocalSites(Federation(study(), FRAME))


@pytest.fixture(scope="module")
def clear():
    """The summary, briefing and terms, computed apart from any run."""
    target, *sources = models(FRAME)
    summary, briefing = summarise_target(target)
    return summary, briefing, [source_terms(study(), compare(s, briefing)) for s in sources]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"sources": ["C"]},
        {"tolerance": "cv", "max_borrow": 1, "interval": "oracle", "publish_weights": True},
        {"interval": "guaranteed", "estimands": ["risk_ratio"], "methods": ["ccod", "ivw"]},
    ],
    ids=["default", "one source", "the paper's procedure", "guaranteed"],
)
def test_the_encrypted_run_equals_fit(keys):
    encrypted = run_locally(Federation(study(**keys), FRAME.iloc[::-1]), print)
    plain = fit(FRAME, **KEYS | keys)
    assert_same(encrypted, plain)
    assert encrypted.diagnostics == plain.diagnostics
    assert [r.name for r in encrypted.run.rounds] == list(messages.ROUNDS)
    expected = plain.weights.weight if keys.get("publish_weights") else []
    np.testing.assert_allclose(encrypted.weights.weight, expected, atol=1e-8)


def encodings(number):
    return [struct.pack(">d", number), struct.pack("<d", number), repr(float(number))[:10].encode()]


def test_no_byte_that_the_coordinator_handles_holds_terms_or_the_briefing(sites, clear):
    app, seen = sites.client_app(), []

    def recording(message, context):
        reply = app(message, context)
        for content in (message.content, reply.content):
            assert set(content) <= {"payload", "to"}
            seen.append(content["payload"]["bytes"].data)
        return reply

    strategy = FusionStrategy(sites.agreement, NODES, print)
    assert isinstance(strategy, Strategy)
    result = strategy.start(InProcessGrid(recording, 3))
    assert (
        result.arrays["estimate"].numpy().tolist()
        == strategy.coordinator.fusion.fed.estimate.tolist()
    )
    summary, briefing, terms = clear
    everything = b"".join(seen)
    assert len(seen) == 20
    assert struct.pack(">d", summary.variance[0]) in everything  # the search finds what is there
    secrets = [*np.concatenate(terms), *briefing.anchor[0], briefing.encoding.codes[0].centre]
    secrets += [x for arm in briefing.model for x in (*arm.coefficients, *arm.rates)]
    assert not [x for x in secrets if x and any(form in everything for form in encodings(x))]
    assert b"basis_mean" not in everything
    for envelope in map(Envelope.from_bytes, seen):
        if envelope.kind == "ciphertext":
            c0 = ring.from_bytes(envelope.open(messages.Ciphertext).data, 1, 2, 3)[:, 0]
            assert kstest(np.array(ring.lift(c0), float) / 2**180 + 0.5, "uniform").pvalue > 1e-9


def test_each_source_derives_its_own_weights(sites):
    advance(sites.agreement, sites.participants, 4)
    expected = fit(FRAME, **KEYS).weights
    assert sites.kept[0].weights is None
    for kept, name in zip(sites.kept[1:], "BC", strict=True):
        np.testing.assert_allclose(kept.weights, expected[expected.site == name].weight, atol=1e-9)
    assert all(participant.state is None for participant in sites.participants.values())


@pytest.mark.parametrize(
    ("rounds", "code"), [(0, "replay"), (1, "order"), (2, "order"), (3, "order")]
)
def test_a_repeated_request_is_refused_and_ends_the_run(sites, rounds, code):
    request = advance(sites.agreement, sites.participants, rounds).requests["B"]
    assert refusal(sites.participants["B"].handle(request)) is None
    assert refusal(sites.participants["B"].handle(request)) == code
    assert sites.participants["B"].state is None


def test_requests_of_an_earlier_run_or_another_site_are_refused(sites):
    old = advance(sites.agreement, sites.participants, 1).requests
    new = advance(sites.agreement, sites.participants, 1).requests
    assert refusal(sites.participants["B"].handle(old["B"])) == "order"
    assert refusal(sites.participants["C"].handle(new["B"])) == "verification"


@pytest.mark.parametrize("part", ["key", "briefing"])
def test_a_key_or_briefing_of_an_earlier_run_is_refused(sites, part):
    old = Envelope.from_bytes(advance(sites.agreement, sites.participants, 1).requests["B"])
    new = advance(sites.agreement, sites.participants, 1).requests["B"]
    stale = {part: getattr(old.open(messages.Contribute), part)}
    reply = sites.participants["B"].handle(rewritten(new, messages.Contribute, **stale))
    assert refusal(reply) == "verification"


def with_briefing(sites, coordinator, briefing, signer="A"):
    """The request to B, around a briefing of the test's making."""
    run, packed = coordinator.binding.digest, msgpack.packb(briefing)
    signed = sites.identities[signer].sign(messages.BRIEFING, run, packed) + packed
    sealed = sites.identities["B"].public.seal(signed, bind(messages.BRIEFING, run))
    return rewritten(coordinator.requests["B"], messages.Contribute, briefing=sealed)


def test_a_briefing_must_be_signed_by_the_target(sites, clear):
    coordinator = advance(sites.agreement, sites.participants, 1)
    forged = with_briefing(sites, coordinator, clear[1].model_dump(), signer="C")
    assert refusal(sites.participants["B"].handle(forged)) == "verification"


def test_sources_given_different_briefings_yield_no_sum(sites, clear):
    coordinator = advance(sites.agreement, sites.participants, 1)
    other = clear[1].model_copy(update={"anchor": clear[1].anchor + 0.01}).model_dump()
    coordinator.requests["B"] = with_briefing(sites, coordinator, other)
    step(coordinator, sites.participants)
    with pytest.raises(RunError, match="did not decrypt"):
        step(coordinator, sites.participants)


@pytest.mark.parametrize(
    "change",
    [
        {"anchor": [[float("nan")] * 15]},
        {"anchor_variance": [[0.0] * 15]},
        {"basis_mean": [0.0]},
        {"basis_spread": [0.0, 1.0]},
        {"encoding": {"codes": [{"name": "salary"}, {"name": "age"}]}},
        {"model": [{"coefficients": [0, 0], "ends": [3], "rates": [1.0]}] * 2},
    ],
    ids=lambda change: next(iter(change)),
)
def test_an_impossible_briefing_is_refused(sites, clear, change):
    coordinator = advance(sites.agreement, sites.participants, 1)
    request = with_briefing(sites, coordinator, clear[1].model_dump() | change)
    assert refusal(sites.participants["B"].handle(request)) == "malformed"


@pytest.mark.parametrize("field", ["inverse_tolerance", "fed"])
def test_an_impossible_result_is_refused(sites, field):
    coordinator = advance(sites.agreement, sites.participants, 3)
    fed = coordinator.fusion.fed
    wrong = {"inverse_tolerance": np.zeros(15), "fed": fed.model_copy(update={"lower": -fed.upper})}
    fusion = coordinator.fusion.model_copy(update={field: wrong[field]})
    request = rewritten(coordinator.requests["B"], messages.Publish, fusion=fusion)
    assert refusal(sites.participants["B"].handle(request)) == "malformed"


def test_a_restarted_site_refuses_to_go_on(sites):
    coordinator = advance(sites.agreement, sites.participants, 2)
    sites.participants["C"] = Participant("C", sites.identities["C"], sites.custodians["C"])
    with pytest.raises(RunError, match=r"Site 'C' refused: .*restarted"):
        step(coordinator, sites.participants)


def test_the_coordinator_rejects_missing_swapped_or_replayed_replies(sites):
    old = step(Coordinator(sites.agreement), sites.participants)
    coordinator = Coordinator(sites.agreement)
    replies = {site: sites.participants[site].handle(m) for site, m in coordinator.requests.items()}
    for reply, reason in [
        (b"", "not a veilsurv"),
        (replies["C"], "not signed"),
        (old["B"], "another run"),
    ]:
        with pytest.raises(RunError, match=f"site 'B' was rejected: .*{reason}"):
            coordinator.absorb(replies | {"B": reply})


def test_another_protocol_version_is_refused_by_name(sites, monkeypatch):
    coordinator = Coordinator(sites.agreement)
    with monkeypatch.context() as newer:
        newer.setattr(wire, "PROTOCOL_VERSION", 2)
        reply = sites.participants["B"].handle(coordinator.requests["B"])
        assert refusal(reply) == "version"
    with pytest.raises(RunError, match=r"site 'B' .* protocol version 2 and this side version 1"):
        coordinator.absorb({"B": reply})


def test_an_oversized_message_is_refused(sites):
    request = Coordinator(sites.agreement).requests["B"] + bytes(MAX_MESSAGE_BYTES)
    assert refusal(sites.participants["B"].handle(request)) == "malformed"
    assert "over the limit" in str(sites.custodians["B"].errors[0])


def test_an_exceptions_text_never_leaves_a_site(sites):
    def broken():
        raise ValueError("could not convert 'patient-4711'")

    sites.custodians["A"].cohort = broken
    reply = sites.participants["A"].handle(Coordinator(sites.agreement).requests["A"])
    assert (refusal(reply), b"4711" in reply) == ("internal", False)
    grid = InProcessGrid(sites.client_app(), 1)
    (reply,) = grid.send_and_receive([Message(RecordDict(), 2, "query.prepare")])
    assert reply.error.reason == "veilsurv could not handle this message"


def test_a_silent_site_is_named_and_the_others_forget_their_keys(sites):
    class Lossy(InProcessGrid):
        def pull_messages(self, message_ids):
            replies = super().pull_messages(message_ids)
            lost = ("query.contribute", NODES["C"])
            return [r for r in replies if (r.metadata.message_type, r.metadata.src_node_id) != lost]

    with pytest.raises(RunError, match=r"No reply from 'C' within 0.2 s in round 'contribute'"):
        FusionStrategy(sites.agreement, NODES, print).start(
            Lossy(sites.client_app(), 3), timeout=0.2
        )
    assert all(participant.state is None for participant in sites.participants.values())
    assert not sites.kept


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


@settings(max_examples=300)
@given(st.data())
def test_fuzzed_summaries_are_rejected_or_usable(clear, data):
    model, record = data.draw(st.sampled_from([(TargetSummary, clear[0]), (Briefing, clear[1])]))
    try:
        parsed = unpack(msgpack.packb(mutate(record.model_dump(), data)), model)
        parsed.check(study())
    except ProtocolError:
        return
    assert unpack(pack(parsed), model).model_dump() == parsed.model_dump()
    if model is TargetSummary:
        fuse(study(), parsed, sum(clear[2])).check(study())
    elif [c.levels is None for c in parsed.encoding.codes] == [True, False]:
        terms = source_terms(study(), compare(models(FRAME)[1], parsed))
        assert (np.abs(terms) <= ring.MAX_VALUE).all()


@pytest.fixture(scope="module")
def transcript():
    sites, requests = LocalSites(Federation(study(), FRAME)), []
    coordinator = Coordinator(sites.agreement)
    for _ in messages.ROUNDS:
        requests.append((sites.participants["B"].state, coordinator.requests["B"]))
        step(coordinator, sites.participants)
    return sites, requests


@settings(max_examples=300)
@given(st.data())
def test_fuzzed_requests_never_reach_an_unforeseen_error(transcript, data):
    sites, requests = transcript
    state, request = data.draw(st.sampled_from(requests))
    envelope = Envelope.from_bytes(request).model_dump()
    layer = data.draw(st.sampled_from(["bytes", "envelope", "body"]))
    if layer == "bytes":
        at = data.draw(st.integers(0, 400))
        request = request[:at] + data.draw(st.binary(max_size=4)) + request[at + 1 :]
    elif layer == "envelope":
        request = request[:10] + msgpack.packb(mutate(envelope, data))
    else:
        body = msgpack.packb(mutate(msgpack.unpackb(envelope["body"]), data))
        request = request[:10] + msgpack.packb(envelope | {"body": body})
    sites.participants["B"].state = state
    assert refusal(sites.participants["B"].handle(request)) != "internal"
