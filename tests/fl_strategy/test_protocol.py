"""The rounds, with honest and dishonest parties."""

import struct

import msgpack
import numpy as np
import pytest
from flwr.app import Message, RecordDict
from flwr.serverapp.strategy import Strategy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest

from experiments import traffic
from fl_strategy.conduct import RunFailed, conduct
from fl_strategy.coordinator import Coordinator
from fl_strategy.strategy import FusionStrategy
from secure_agg import Identity, ring
from site_app import custodian, participant
from site_app.estimation.target import summarise_target
from study_protocol.base.errors import InputError, RunError
from study_protocol.base.limits import MAX_MESSAGE_BYTES
from study_protocol.exchange import messages, wire
from study_protocol.exchange.schedule import ROUNDS, Step
from study_protocol.exchange.wire import Envelope, pack, unpack
from tests.federated import advance, mutate, refusal, replies_to, rewritten, step, with_briefing
from tests.helpers import KEYS, assert_same, models, study, trial
from veilsurv import fit
from veilsurv.flower.link import InProcessGrid
from veilsurv.flower.local import LocalSites, run_locally
from veilsurv.local import simulated_site
from veilsurv.local.federation import Federation
from veilsurv.local.simulated_site import agree
from veilsurv.results.run_results import coordinator_result

FRAME = trial()
NODES = {"A": 2, "B": 3, "C": 4}


@pytest.fixture
def sites():
    return LocalSites(Federation(study(), FRAME))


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
    assert [r.name for r in encrypted.run.rounds] == list(ROUNDS)
    expected = plain.weights.weight if keys.get("publish_weights") else []
    np.testing.assert_allclose(encrypted.weights.weight, expected, atol=1e-8)


def telling(number):
    """Whether finding these bytes means finding the number.

    1 + 2^-52 is mostly zero bytes, as are a key's 20-bit residues: 1% of random keys hold it.
    """
    return len(repr(number)) > 14 and struct.pack(">d", number).count(0) < 4


def numbers_in(content):
    if isinstance(content, dict | list | tuple):
        parts = content.values() if isinstance(content, dict) else content
        return [number for part in parts for number in numbers_in(part)]
    return [content] if isinstance(content, float) and telling(content) else []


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
    public = numbers_in([summary.model_dump(), strategy.coordinator.fusion.model_dump()])
    assert struct.pack(">d", public[0]) in everything  # the search finds what is there
    secrets = set(numbers_in([np.concatenate(terms).tolist(), briefing.model_dump()]))
    secrets -= {x for x in secrets if np.isclose(x, public, rtol=1e-7).any()}
    assert len(secrets) > 50
    assert not [x for x in secrets if any(form in everything for form in encodings(x))]
    for envelope in map(Envelope.from_bytes, seen):
        if envelope.kind == "ciphertext":
            c0 = ring.from_bytes(envelope.open(messages.Ciphertext).data, 1, 2, 3)[:, 0]
            assert kstest(np.array(ring.lift(c0), float) / 2**180 + 0.5, "uniform").pvalue > 1e-9


def test_each_source_derives_its_own_weights(sites):
    advance(sites.agreement, sites.participants)
    expected = fit(FRAME, **KEYS).weights
    assert sites.kept[0].weights is None
    for kept, name in zip(sites.kept[1:], "BC", strict=True):
        np.testing.assert_allclose(kept.weights, expected[expected.site == name].weight, atol=1e-9)
    assert all(participant.state is None for participant in sites.participants.values())


@pytest.mark.parametrize("name", ROUNDS)
def test_a_repeated_request_is_refused_and_ends_the_run(sites, name):
    site = "A" if name == "prepare" else "B"
    request = advance(sites.agreement, sites.participants, name).requests[site]
    assert refusal(sites.participants[site].handle(request)) is None
    code = "replay" if name == "prepare" else "order"
    assert refusal(sites.participants[site].handle(request)) == code
    assert sites.participants[site].state is None


def test_a_step_must_declare_what_its_reply_costs():
    with pytest.raises(TypeError, match="'from_rows' and 'spends_budget'"):
        Step(request=messages.Prepare, reply=messages.Share, relayed=False, leaves="")


def test_a_site_refuses_a_step_of_the_other_role(sites):
    coordinator = advance(sites.agreement, sites.participants, "contribute")
    body = Envelope.from_bytes(coordinator.requests["B"]).open(messages.Contribute)
    request = Envelope.around(body, coordinator.binding, "A").to_bytes()
    assert refusal(sites.participants["A"].handle(request)) == "order"


def test_requests_of_an_earlier_run_or_another_site_are_refused(sites):
    old = advance(sites.agreement, sites.participants, "contribute").requests
    new = advance(sites.agreement, sites.participants, "contribute").requests
    assert refusal(sites.participants["B"].handle(old["B"])) == "order"
    assert refusal(sites.participants["C"].handle(new["B"])) == "verification"


@pytest.mark.parametrize(
    ("kind", "part"),
    [
        (messages.Contribute, "prepared"),
        (messages.Contribute, "key"),
        (messages.Decrypt, "ciphertexts"),
        (messages.Publish, "shares"),
    ],
)
def test_what_is_relayed_from_an_earlier_run_is_refused(sites, kind, part):
    old = advance(sites.agreement, sites.participants, kind.kind).requests["B"]
    new = advance(sites.agreement, sites.participants, kind.kind).requests["B"]
    stale = {part: getattr(Envelope.from_bytes(old).open(kind), part)}
    assert refusal(sites.participants["B"].handle(rewritten(new, kind, **stale))) == "verification"


def test_a_source_decrypts_only_the_sum_of_every_signed_ciphertext(sites):
    request = advance(sites.agreement, sites.participants, "decrypt").requests["B"]
    signed = Envelope.from_bytes(request).open(messages.Decrypt).ciphertexts
    source, state = sites.participants["B"], sites.participants["B"].state
    constant = rewritten(signed["C"], messages.Ciphertext, data=bytes(393216))
    for ciphertexts, code in [
        ({"B": signed["B"]}, "verification"),
        (signed | {"C": signed["B"]}, "verification"),
        (signed | {"C": constant}, "verification"),
        (signed, None),
    ]:
        source.state = state
        changed = rewritten(request, messages.Decrypt, ciphertexts=ciphertexts)
        assert refusal(source.handle(changed)) == code


def test_a_copy_of_the_state_repeats_its_partial_decryption_byte_for_byte(sites):
    request = advance(sites.agreement, sites.participants, "decrypt").requests["B"]
    copy = simulated_site.SimulatedSite("B", sites.identities["B"], sites.custodians["B"])
    copy.state = unpack(pack(sites.participants["B"].state), participant.RunState)
    first = sites.participants["B"].handle(request)
    assert (refusal(first), copy.handle(request)) == (None, first)


@pytest.mark.parametrize(("signer", "code"), [("A", None), ("C", "verification")])
def test_a_briefing_must_be_signed_by_the_target(sites, clear, signer, code):
    coordinator = advance(sites.agreement, sites.participants, "contribute")
    request = with_briefing(coordinator, sites.identities[signer], clear[1].model_dump())
    assert refusal(sites.participants["B"].handle(request)) == code


def test_sources_given_different_briefings_yield_no_sum(sites):
    coordinator = advance(sites.agreement, sites.participants, "contribute")
    other = summarise_target(models(FRAME.iloc[1:])[0])[1].model_dump()
    request = with_briefing(coordinator, sites.identities["A"], other)
    requests = {**coordinator.requests, "B": request}
    coordinator.absorb({site: sites.participants[site].handle(m) for site, m in requests.items()})
    with pytest.raises(RunError, match="did not decrypt"):
        step(coordinator, sites.participants)


def test_a_briefing_for_another_study_is_refused(sites):
    coordinator = advance(sites.agreement, sites.participants, "contribute")
    other = summarise_target(models(FRAME, times=[60])[0])[1].model_dump()
    request = with_briefing(coordinator, sites.identities["A"], other)
    assert refusal(sites.participants["B"].handle(request)) == "malformed"


@pytest.mark.parametrize("site", "AB")
@pytest.mark.parametrize(("factor", "code"), [(1 + 1e-12, None), (1 + 1e-4, "wrong_result")])
def test_a_site_signs_only_the_result_that_it_computes_itself(sites, site, factor, code):
    coordinator = advance(sites.agreement, sites.participants, "publish")
    fed = coordinator.fusion.fed
    fed = fed.model_copy(update={"estimate": fed.estimate * factor})
    result = pack(coordinator.fusion.model_copy(update={"fed": fed}))
    request = rewritten(coordinator.requests[site], messages.Publish, result=result)
    assert refusal(sites.participants[site].handle(request)) == code
    assert len(sites.kept) == (0 if code else 1)


def test_diagnostics_wait_until_the_last_reply_has_left(sites, monkeypatch):
    reviewed = []
    monkeypatch.setattr(custodian, "review", lambda site, *_, **__: reviewed.append(site))
    advance(sites.agreement, sites.participants)
    assert not reviewed
    assert [kept.diagnostics for kept in sites.kept] == [{"": None}] * len(reviewed)
    assert len(reviewed) == 3


def test_a_run_without_a_source_equals_fit_without_it(sites):
    coordinator = advance(sites.agreement.leaving_out(["c"]), sites.participants)
    result = coordinator_result(conduct(coordinator, None, print))
    assert_same(result, fit(FRAME[FRAME.site != "C"], **KEYS))
    assert (result.run.sites, result.run.attestation.signers()) == (("A", "B"), ["A", "B"])
    assert "left out C" in result.summary()
    request = Envelope.around(messages.Prepare(), coordinator.binding, "C").to_bytes()
    assert refusal(sites.participants["C"].handle(request)) == "verification"


@pytest.mark.parametrize(
    ("names", "message"),
    [(["A"], "is the target"), (["D"], "not a source"), (["B", "C"], "leaves no source")],
)
def test_only_some_sources_can_be_left_out(sites, names, message):
    with pytest.raises(InputError, match=message):
        sites.agreement.leaving_out(names)
    binding = sites.agreement.binding(bytes(16)).model_copy(update={"without": tuple(names)})
    request = Envelope.around(messages.Prepare(), binding, "A").to_bytes()
    assert refusal(sites.participants["A"].handle(request)) == "malformed"


@pytest.mark.slow
def test_a_source_sends_the_same_and_receives_every_ciphertext_and_share():
    one, three = traffic.measure(1), traffic.measure(3)
    assert (one["signed"], three["signed"]) == (2, 4)
    assert three["source_sends"] == pytest.approx(one["source_sends"], abs=0.001)
    assert three["source_receives"] - one["source_receives"] > 2 * (0.393216 + 0.196608)


def test_a_study_too_large_for_the_sites_to_check_is_refused_beforehand():
    identities = {name: Identity.generate() for name in ["A", *map(str, range(50))]}
    assert len(agree(study(), identities).sources) == 50
    with pytest.raises(InputError, match="MiB of encrypted messages"):
        agree(study(tolerance="cv", times=list(np.linspace(0.1, 60, 600))), identities)


def test_a_restarted_site_refuses_to_go_on(sites):
    coordinator = advance(sites.agreement, sites.participants, "decrypt")
    sites.participants["C"] = simulated_site.SimulatedSite(
        "C", sites.identities["C"], sites.custodians["C"]
    )
    with pytest.raises(RunError, match=r"Site 'C' refused: .*restarted") as error:
        step(coordinator, sites.participants)
    assert error.value.codes == {"C": "order"}


def test_the_coordinator_rejects_missing_swapped_or_replayed_replies(sites):
    old = step(advance(sites.agreement, sites.participants, "contribute"), sites.participants)
    coordinator = advance(sites.agreement, sites.participants, "contribute")
    replies = replies_to(coordinator, sites.participants)
    for reply, reason in [
        (b"", "not a veilsurv"),
        (replies["C"], "not signed"),
        (old["B"], "another run"),
    ]:
        with pytest.raises(RunError, match=f"site 'B' was rejected: .*{reason}"):
            coordinator.absorb(replies | {"B": reply})
    with pytest.raises(RunError, match="'B' did not reply"):
        coordinator.absorb({"C": replies["C"]})


def test_a_receipt_must_sign_this_result(sites):
    coordinator = advance(sites.agreement, sites.participants, "publish")
    replies = replies_to(coordinator, sites.participants)
    other = Envelope.from_bytes(replies["C"]).open(messages.Receipt).signature
    replies["B"] = rewritten(replies["B"], messages.Receipt, sites.identities["B"], signature=other)
    coordinator.absorb(replies)
    assert list(coordinator.signatures) == ["A", "C"]
    assert "not of this result" in coordinator.unconfirmed["B"]


def test_a_receipt_must_sign_the_weights_that_it_publishes():
    sites = LocalSites(Federation(study(publish_weights=True), FRAME))
    coordinator = advance(sites.agreement, sites.participants, "publish")
    replies = replies_to(coordinator, sites.participants)
    other = Envelope.from_bytes(replies["C"]).open(messages.Receipt).weights
    replies["B"] = rewritten(replies["B"], messages.Receipt, sites.identities["B"], weights=other)
    coordinator.absorb(replies)
    assert (list(coordinator.signatures), list(coordinator.weights)) == (["A", "C"], ["C"])
    assert "not of this result and these weights" in coordinator.unconfirmed["B"]


def test_another_protocol_version_is_refused_by_name(sites, monkeypatch):
    coordinator = Coordinator(sites.agreement)
    request = coordinator.requests["A"]
    with monkeypatch.context() as older:
        older.setattr(wire, "PROTOCOL_VERSION", 1)
        reply = sites.participants["A"].handle(request)
        assert refusal(reply) == "version"
    with pytest.raises(RunError, match=r"site 'A' .* protocol version 1 and this side version 3"):
        coordinator.absorb({"A": reply})


def test_an_oversized_message_is_refused(sites, monkeypatch):
    coordinator = Coordinator(sites.agreement)
    with pytest.raises(RunError, match="over the limit of 64 MiB"):
        coordinator.absorb({"A": bytes(MAX_MESSAGE_BYTES + 1)})
    monkeypatch.setattr(simulated_site, "MAX_REQUEST_BYTES", len(coordinator.requests["A"]) - 1)
    assert refusal(sites.participants["A"].handle(coordinator.requests["A"])) == "malformed"
    assert "over the limit" in str(sites.custodians["A"].errors[0])


def test_an_exceptions_text_never_leaves_a_site(sites):
    def broken(binding):
        raise ValueError("could not convert 'patient-4711'")

    sites.custodians["A"].cohort = broken
    reply = sites.participants["A"].handle(Coordinator(sites.agreement).requests["A"])
    assert (refusal(reply), b"4711" in reply) == ("internal", False)
    grid = InProcessGrid(sites.client_app(), 1)
    (reply,) = grid.send_and_receive([Message(RecordDict(), 2, "query.prepare")])
    assert reply.error.reason == "veilsurv could not handle this message"


def losing(sites, name):
    """A grid that loses C's reply in one round."""

    class Lossy(InProcessGrid):
        def pull_messages(self, message_ids):
            replies, lost = super().pull_messages(message_ids), (f"query.{name}", NODES["C"])
            return [r for r in replies if (r.metadata.message_type, r.metadata.src_node_id) != lost]

    return Lossy(sites.client_app(), 3)


@pytest.mark.parametrize(("name", "contributed"), [("prepare", False), ("contribute", True)])
def test_a_silent_site_is_named_and_the_others_forget_their_keys(sites, name, contributed):
    strategy = FusionStrategy(sites.agreement, NODES, print)
    with pytest.raises(RunFailed, match=f"No reply from 'C' within 0.2 s in round '{name}'") as end:
        strategy.start(losing(sites, name), timeout=0.2)
    assert end.value.contributed is contributed
    assert all(participant.state is None for participant in sites.participants.values())
    assert not sites.kept


@pytest.mark.slow
def test_a_source_lost_in_the_last_round_does_not_cost_the_result(sites):
    strategy = FusionStrategy(sites.agreement, NODES, print)
    strategy.start(losing(sites, "publish"), timeout=0.2)
    result = coordinator_result(strategy.outcome)
    assert_same(result, fit(FRAME, **KEYS))
    assert result.run.attestation.signers() == ["A", "B"]
    assert result.run.warnings == ("Site 'C' did not reply. So it has not signed this result.",)


@pytest.fixture(scope="module")
def transcript():
    sites, requests = LocalSites(Federation(study(), FRAME)), []
    coordinator = advance(sites.agreement, sites.participants, "contribute")
    while not coordinator.finished:
        requests.append((sites.participants["B"].state, coordinator.requests["B"]))
        step(coordinator, sites.participants)
    return sites, requests


@pytest.mark.slow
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
