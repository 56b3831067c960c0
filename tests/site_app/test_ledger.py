"""What a site's ledger records, and what the site refuses because of it."""

import hashlib
import json

import pytest

from fl_strategy.coordinator import Coordinator
from site_app import contribution
from site_app.custody.heads import head_file
from site_app.estimation.target import summarise_target
from study_protocol.base.errors import InputError, RunError
from tests.federated import advance, refusal, step, with_briefing
from tests.helpers import models
from tests.site_folders import FRAME, Folders, cli

PRIVATE = {"epsilon": 2, "delta": 1e-6}


@pytest.fixture
def folders(tmp_path):
    return Folders(tmp_path)


@pytest.fixture
def four(folders):
    folders.add_site("D", FRAME[FRAME.site == "C"].head(120))
    return folders


def listing(folders, name, capsys):
    capsys.readouterr()
    assert cli("site", "ledger", folders.root / name) == 0
    return capsys.readouterr().out


def test_the_ledger_lists_each_release_and_calls_one_without_noise_unbounded(folders, capsys):
    coordinator, participants = Coordinator(folders.agree()), folders.participants()
    assert "epsilon 0, delta 0" in listing(folders, "B", capsys)
    sent = [step(coordinator, participants).get("B") for _ in range(4)]
    assert folders.lines("B") == ["approval", "key", "briefing", "ciphertext", "share", "receipt"]
    assert [(e.bytes, e.sha256) for e in folders.site("B").ledger.entries() if e.to] == [
        (len(message), hashlib.sha256(message).hexdigest()) for message in sent
    ]
    assert folders.site("A").ledger.entries()[1].to == ("coordinator", "B", "C")
    for name in "AB":
        assert "Privacy loss: unbounded, after 1 answer" in listing(folders, name, capsys)
        assert '"epsilon":"unbounded"' in folders.site(name).ledger.path.read_text()


def rechained(lines, at):
    """Someone without the key edits one line, and mends the hashes after it."""
    entries = [json.loads(line) for line in lines]
    entries[at]["bytes"] = 1
    edited = []
    for entry in entries:
        if edited:
            entry["previous"] = hashlib.sha256(edited[-1].rstrip().encode()).hexdigest()
        edited.append(json.dumps(entry, separators=(",", ":")) + "\n")
    return edited


def unsigned(line):
    entry = json.loads(line) | {"format_version": 1}
    del entry["signature"]
    return json.dumps(entry) + "\n"


@pytest.mark.slow
def test_any_edit_shows_and_stops_the_site(folders):
    folders.agree()
    folders.run()
    ledger = folders.site("B").ledger
    lines = ledger.path.read_text().splitlines(keepends=True)
    for edited, number in [
        (lines[:2] + lines[3:], 3),
        ([*lines[:-1], lines[-1].replace("receipt", "refusal")], 6),
        ([*lines[:-1], unsigned(lines[-1])], 6),
        (rechained(lines, 3), 6),
    ]:
        ledger.path.write_text("".join(edited))
        with pytest.raises(InputError, match=f"changed at or before line {number}"):
            ledger.entries()
    with pytest.raises(RunError, match="'B' refused"):
        folders.run()


def test_keys_can_be_renewed_after_losing_them_or_an_interruption(folders):
    folders.agree()
    ledger = folders.site("B").ledger
    before = ledger.path.read_text()
    (folders.root / "B/keys/identity.toml").unlink()
    assert cli("site", "renew", folders.root / "B") == 0
    head_file(ledger.path).unlink()
    ledger.path.write_text(before)  # as if it had stopped between the keys and the line
    with pytest.raises(InputError, match="was changed"):
        folders.lines("B")
    assert cli("site", "renew", folders.root / "B") == 0
    assert folders.lines("B") == ["approval", "renewal"]


@pytest.mark.slow
def test_a_briefing_is_recorded_before_the_rows_and_a_second_never_reaches_them(
    folders, monkeypatch
):
    """A briefing that fails on certain rows would otherwise ask a question with each refusal."""
    folders.agree()
    seen = []

    def failing(*_, **__):
        seen.append(folders.lines("B"))
        raise FloatingPointError

    monkeypatch.setattr(contribution, "compare", failing)
    codes = []
    for dropped in (1, 2, 3):
        question = summarise_target(models(FRAME.iloc[dropped:])[0])[1].model_dump()
        run = advance(folders.agreement(), participants := folders.participants(), "contribute")
        request = with_briefing(run, folders.site("A").identity, question)
        codes.append(refusal(participants["B"].handle(request)))
    assert seen == [["approval", "key", "briefing"]]
    assert codes == ["internal", "changed_briefing", "changed_briefing"] == folders.lines("B")[3::2]


@pytest.mark.slow
def test_a_private_rerun_repeats_the_kept_release_and_is_free(folders, capsys):
    folders.set_policy("B", epsilon_budget=3, max_epsilon=2)
    folders.agree(**PRIVATE)
    folders.run(until="contribute")  # nothing from the rows has left
    assert folders.site("B").ledger.spent() == (0, 0)
    folders.run(until="decrypt")  # abandoned, but the ciphertext has left
    assert folders.site("B").ledger.spent() == (2, 1e-6)
    first = folders.run().result
    assert folders.approve("B") == 0
    assert folders.run().result == first
    assert "epsilon 2, delta 1e-06" in listing(folders, "B", capsys)
    assert "unbounded" in listing(folders, "A", capsys)
    (kept,) = (folders.root / "B/releases").iterdir()
    assert kept.stat().st_mode & 0o777 == 0o600
    kept.write_text("{")
    with pytest.raises(RunError, match="'B' refused"):
        folders.run()
    kept.unlink()  # new noise would be a new release
    with pytest.raises(RunError, match="privacy_budget"):
        folders.run()
    assert folders.approve("B") == 2


@pytest.mark.slow
def test_another_briefing_is_a_new_private_release(folders):
    folders.set_policy("B", epsilon_budget=5)
    for dropped in (0, 1):
        FRAME[FRAME.site == "A"].iloc[dropped:].to_csv(folders.root / "A.csv")
        folders.agree(**PRIVATE)
        folders.run()
    assert folders.site("B").ledger.spent() == pytest.approx((4, 2e-6))
    FRAME[FRAME.site == "A"].iloc[2:].to_csv(folders.root / "A.csv")
    folders.agree(**PRIVATE)
    with pytest.raises(RunError, match="privacy_budget"):
        folders.run()


@pytest.mark.slow
def test_a_run_goes_on_without_a_site_only_until_a_ciphertext_has_left(four):
    four.agree("ABCD")
    four.run("ABCD", until="contribute")
    with pytest.raises(RunError, match="min_sources"):
        four.run("ABCD", without="CD")
    for _ in range(2):
        assert list(four.run("ABCD", without="D").signatures) == ["A", "B", "C"]
    four.agree("ABCD")  # a new approval does not lift it
    for without in ("", "C"):
        with pytest.raises(RunError, match=r"'B' refused: .* another set of sources"):
            four.run("ABCD", without=without)
    assert "ciphertext" not in four.lines("D")


@pytest.mark.slow
def test_a_study_with_the_same_terms_cannot_leave_out_another_site(four):
    four.agree("ABCD")
    four.run("ABCD")
    four.agree("ABCD", level=0.9)
    with pytest.raises(RunError, match="another set of sources"):
        four.run("ABCD", without="D")
    four.agree("ABC")  # the first study, with a roster that lacks D
    with pytest.raises(RunError, match="another set of sources"):
        four.run()
    four.agree("ABCD", target="D")
    assert four.run("ABCD").finished


@pytest.mark.slow
def test_two_runs_that_are_both_ready_do_not_both_contribute(four):
    agreement, runs = four.agree("ABCD"), []
    for without in ("", "D"):
        participants = four.participants("ABCD")
        coordinator = advance(agreement.leaving_out(without), participants, "contribute")
        runs.append((participants["B"], coordinator.requests["B"]))
    assert [refusal(site.handle(request)) for site, request in runs] == [None, "other_sources"]


@pytest.mark.slow
def test_a_kept_private_release_may_join_another_set(four):
    four.agree("ABCD", **PRIVATE)
    four.run("ABCD", until="decrypt")
    assert list(four.run("ABCD", without="D").signatures) == ["A", "B", "C"]
    assert four.site("B").ledger.spent() == (2, 1e-6)


def test_the_policy_and_the_approval_must_still_hold_when_the_terms_leave(folders):
    agreement = folders.agree()

    def approve_other_rows():
        FRAME[FRAME.site == "B"].iloc[1:].to_csv(folders.root / "B.csv")
        folders.approve("B")

    for change, code in [
        (approve_other_rows, "newer_approval"),
        (lambda: folders.set_policy("B", min_sources=3), "min_sources"),
    ]:
        participants = folders.participants()
        request = advance(agreement, participants, "contribute").requests["B"]
        change()
        assert refusal(participants["B"].handle(request)) == code


@pytest.mark.slow
@pytest.mark.parametrize("kept", [1, 200, -2, -1])
def test_a_line_that_a_full_disk_tore_stops_nothing_and_forgets_no_budget(folders, capsys, kept):
    folders.agree(**PRIVATE)
    folders.run()
    ledger = folders.site("B").ledger
    *whole, last = ledger.path.read_bytes().splitlines(keepends=True)
    ledger.path.write_bytes(b"".join(whole) + last[:kept])
    head_file(ledger.path).unlink()  # a line that was never finished was never noted
    ledger.path.chmod(0o640)
    is_torn, shown = kept != -1, listing(folders, "B", capsys)
    assert ("epsilon 2," in shown, "unfinished" in shown) == (True, is_torn)
    assert folders.run().finished
    assert folders.lines("B")[4:7] == ["share", "repair" if is_torn else "receipt", "key"]
    assert (ledger.spent(), ledger.path.stat().st_mode & 0o777) == ((2, 1e-6), 0o640)


def test_the_advice_on_a_changed_ledger_warns_of_an_older_copy(folders):
    folders.agree()
    ledger = folders.site("B").ledger
    ledger.path.write_text(ledger.path.read_text().replace('"rows":200', '"rows":2'))
    with pytest.raises(InputError, match="older copy would forget the budget"):
        ledger.entries()
