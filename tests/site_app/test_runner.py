"""One runner behind every way of reaching a site, which must therefore behave alike."""

import pytest
from flwr.app import ConfigRecord, Message, RecordDict

from fl_strategy.coordinator import Coordinator
from secure_agg import SecureAggError
from site_app import runner
from study_protocol.base.errors import InputError
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.wire import Attempt, Envelope
from tests.federated import refusal
from tests.site_folders import FRAME, Folders
from veilsurv import Result
from veilsurv.deploy.coordinator_key import coordinator_identity
from veilsurv.deploy.endpoint import Endpoint
from veilsurv.deploy.site_session import SiteSession, Timeouts
from veilsurv.flower import stock_nodes
from veilsurv.flower.link import InProcessGrid, context_for
from veilsurv.mailbox.letters import Label, Letter, write_letter
from veilsurv.mailbox.site_step import site_step


def served(folders, hub):
    endpoint = Endpoint.of(Invitation.load(folders.root / hub / "invitation.toml"))
    return SiteSession(folders.site("B"), endpoint, print, Timeouts(None, 60))._reply


def stock(folders, hub):
    context, invitation = context_for(2), Invitation.load(folders.root / hub / "invitation.toml")
    context.node_config[stock_nodes.SITE_FOLDER] = str(folders.root / "B")
    InProcessGrid(None, 1)  # which lets this process make Flower's messages
    question = {"cards": [folders.site("B").card.digest], "key": invitation.coordinator_key}
    roll_call = Message(RecordDict({"veilsurv": ConfigRecord(question)}), 2, "query.roll_call")
    assert stock_nodes.answer_roll_call(roll_call, context).has_content()
    return lambda request: stock_nodes.answer(context, request)


def by_files(folders, hub):
    """Each request arrives in an empty folder. A step that waits is taken again."""
    identity, site = coordinator_identity(folders.root / hub), folders.site("B")
    (post := folders.root / "post").mkdir()

    def answer(request):
        envelope = Envelope.from_bytes(request)
        run = envelope.binding.model_dump() | {"run": envelope.binding.run.hex()}
        label = Label(
            attempt=Attempt(**run, started=0), step=envelope.kind, kind="request", site="B"
        )
        (post / "request").write_bytes(write_letter(label, request, identity, site.card.public))
        for _ in runner.polling(60, every=2):
            try:
                site_step(site, post, print)
                break
            except InputError:
                continue
        for path in post.glob("*.veilsurv"):
            reply = Letter.at(path).open(site.card.public, identity)
            path.unlink()
            return reply
        return None

    return answer


carriers = pytest.mark.parametrize("carrier", [served, stock, by_files])


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.setenv("VEILSURV_STEP_KEYS", str(tmp_path / "step-keys"))
    monkeypatch.setattr(Result, "files", Result.data_files)  # drawing takes seconds
    folders = Folders(tmp_path)
    folders.agree()
    return folders


def run_with(folders, answer):
    """A whole run, in which `answer` is B."""
    coordinator, others = Coordinator(folders.agreement()), folders.participants("AC")
    sites = {name: site.handle for name, site in others.items()} | {"B": answer}
    while not coordinator.finished:
        coordinator.absorb({name: sites[name](m) for name, m in coordinator.requests.items()})
    assert list(coordinator.signatures) == ["A", "B", "C"]
    assert folders.lines("B") == ["approval", "key", "briefing", "ciphertext", "share", "receipt"]
    (own,) = (folders.root / "B/results").iterdir()
    assert Result.load(own).run.attestation.signers() == ["B"]


@pytest.mark.slow
@carriers
def test_a_repeated_request_gets_the_same_reply_and_no_second_line(folders, carrier):
    answer = carrier(folders, "hub")

    def twice(request):
        first = answer(request)
        assert answer(request) == first
        return first

    run_with(folders, twice)


@pytest.mark.slow
@carriers
@pytest.mark.parametrize("change", ["missing", "changed"])
def test_the_run_waits_in_each_round_for_the_approved_rows(folders, carrier, change, monkeypatch):
    answer, export, waited = carrier(folders, "hub"), folders.root / "B.csv", []
    whole = export.read_text()

    def mending(seconds, every):
        lines = folders.lines("B")
        yield 0
        waited.append(folders.lines("B") == lines)
        export.write_text(whole)
        yield every

    def without_rows(request):
        export.unlink() if change == "missing" else export.write_text(whole.rsplit("\n", 2)[0])
        return answer(request)

    monkeypatch.setattr(runner, "polling", mending)
    run_with(folders, without_rows)
    assert waited == [True] * 3  # signing the result needs no row


@pytest.mark.parametrize("carrier", [served, stock])
def test_a_site_that_is_online_refuses_by_name_once_it_has_waited(folders, carrier, monkeypatch):
    request = folders.run(until="prepare").requests["B"]
    monkeypatch.setattr(runner, "polling", lambda seconds, every: [0, seconds])
    FRAME[FRAME.site == "B"].iloc[1:].to_csv(folders.root / "B.csv")
    assert refusal(carrier(folders, "hub")(request)) == "changed_data" == folders.lines("B")[-1]


@carriers
def test_only_the_approved_coordinator_may_ask(folders, carrier):
    request = folders.run(until="prepare").requests["B"]
    assert folders.invite(folder="other") == 0  # the same study and roster
    reply = carrier(folders, "other")(request)
    assert reply is None or refusal(reply) == "not_approved"
    assert "briefing" not in folders.lines("B")


@carriers
def test_nothing_is_answered_if_the_encryption_fails_its_self_test(folders, carrier, monkeypatch):
    def failing():
        raise SecureAggError("The encryption self-test failed.")

    request = folders.run(until="prepare").requests["B"]
    monkeypatch.setattr(runner, "self_test", failing)
    with pytest.raises(SecureAggError, match="self-test"):
        carrier(folders, "hub")(request)
    assert folders.lines("B") == ["approval"]
