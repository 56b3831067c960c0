"""Each change that a site's command makes to a file fails in turn, and the command is repeated."""

import hashlib
import shutil

import pytest

from site_app.custody import folder as site_folder
from site_app.custody import vault
from site_app.custody.state import StoredRun
from study_protocol.base.files import read_record
from tests.faults import inject_faults
from tests.site_folders import FRAME, cli
from tests.veilsurv.test_file_exchange import Exchange
from veilsurv import Result

pytestmark = pytest.mark.slow
PRIVATE = {"epsilon": 2, "delta": 1e-6}
REPORT = {"report.html": b"report", "report-tables.docx": b"tables"}


@pytest.fixture
def trial(tmp_path, capsys, monkeypatch):
    """The target A and the source B, whose budget has room for one release."""
    monkeypatch.setenv("VEILSURV_STEP_KEYS", str(tmp_path / "step-keys"))
    monkeypatch.setattr(Result, "files", lambda result: REPORT | result.data_files())
    monkeypatch.setattr(Result, "summary", lambda result: "")
    read, rows = site_folder.read_site, {}

    def read_once(path, study, name, mapping):
        if (key := (path.read_bytes(), study.digest(), name)) not in rows:
            rows[key] = read(path, study, name, mapping)
        return rows[key]

    monkeypatch.setattr(site_folder, "read_site", read_once)  # it writes nothing, and takes long
    trial = Exchange(tmp_path, capsys)
    trial.set_policy("A", min_sources=1)
    trial.set_policy("B", min_sources=1, epsilon_budget=3)
    trial.agree("AB", **PRIVATE)
    return trial


def check(trial, command, recover, finish=None):
    tally = inject_faults(trial.root, command, recover, finish)
    print(tally)
    assert tally.recovered > 1
    assert not tally.failures, str(tally)


def step(trial, name):
    return cli("site", "step", trial.root / name, "--folder", trial.shared)


def assert_reconciled(trial, name):
    """The ledger has one line for each file that the site wrote, and no other message."""
    written = (p.read_bytes() for p in trial.shared.glob(f"[!.]*[my]-{name}.veilsurv"))
    sent = [entry.sha256 for entry in trial.site(name).ledger.entries() if entry.to]
    assert sorted(sent) == sorted(hashlib.sha256(content).hexdigest() for content in written)


def keys():
    return list(vault.key_folder().glob("*"))


@pytest.mark.parametrize(("name", "number"), [("A", 1), ("B", 1), ("B", 2), ("B", 3), ("B", 4)])
def test_an_interrupted_step_is_finished_by_repeating_it(trial, name, number):
    askees, other = ["AB", "B", "B", "BA"], "AB".replace(name, "")
    trial.hub()
    for asked in askees[: number - 1]:
        for site in asked:
            trial.answer(site)
        trial.hub()
    if number == 1:
        trial.answer(other)

    def recover():
        trial.answer(name)
        assert len(keys()) == (2 if number < 4 else 1)  # none opens an earlier state
        (path,) = (trial.root / name / "exchange").glob("*.json")
        stored = read_record(path, StoredRun)
        assert (trial.shared / stored.reply.file).read_bytes() == stored.reply.content
        assert number == 4 or stored.state.unlock().expects
        assert trial.site("B").ledger.spent() == ((2, 1e-6) if number > 1 else (0, 0))
        assert_reconciled(trial, name)

    def finish():
        trial.hub()
        for asked in askees[number:] or ["A"]:
            for site in asked:
                trial.answer(site)
            trial.hub()
        assert Result.load(trial.out).run.attestation.signers() == ["A", "B"]
        assert trial.lines("A") == ["approval", "summary", "receipt"]
        assert trial.lines("B") == ["approval", "key", "briefing", "ciphertext", "share", "receipt"]
        assert trial.site("B").ledger.spent() == (2, 1e-6)
        (own,) = (trial.root / name / "results").glob("[!.]*")
        assert (own / "report.html").exists()
        assert list(Result.load(own).diagnostics) == [name]
        assert not keys()
        assert_reconciled(trial, name)

    check(trial, lambda: step(trial, name), recover, finish)


def test_an_interrupted_refusal_leaves_once(trial):
    trial.rounds(1, "AB")
    trial.set_policy("B", epsilon_budget=1)

    def recover():
        assert step(trial, "B") in (0, 1)
        assert trial.lines("B") == ["approval", "key", "briefing", "privacy_budget"]
        assert "privacy_budget" in trial.hub(status=1)
        assert len(keys()) == 1  # the target's
        assert_reconciled(trial, "B")

    check(trial, lambda: step(trial, "B") - 1, recover)


def test_an_interrupted_notice_leaves_once(trial):
    trial.rounds(1, "A")
    FRAME[FRAME.site == "A"].iloc[1:].to_csv(trial.root / "A.csv")
    assert trial.approve("A") == 0

    def recover():
        trial.answer("A")
        assert trial.lines("A") == ["approval", "summary", "approval", "reapproved"]
        assert_reconciled(trial, "A")

    check(trial, lambda: step(trial, "A"), recover)


def approvals(trial):
    return [
        (found.entry.study, found.entry.roster, found.entry.file)
        for found in trial.site("B").approvals.current()
    ]


@pytest.mark.parametrize(("names", "changes"), [("AB", {"seed": 1}), ("ABC", {})])
def test_an_interrupted_amendment_keeps_the_studys_own_data_file(trial, names, changes):
    own = shutil.copy(trial.root / "B.csv", trial.root / "own.csv")
    assert trial.approve("B", "hub", "--data", own) == 0
    trial.rounds(1, "AB")
    before, lines = approvals(trial), trial.lines("B")
    assert trial.invite(names, **PRIVATE, **changes) == 0
    after = [(trial.agreement().study_digest, trial.agreement().roster_digest, str(own))]

    def recover():
        assert approvals(trial) in (before, after)
        assert trial.approve("B") == 0
        assert approvals(trial) == after
        assert trial.lines("B") == [*lines, *["withdrawal"] * len(changes), "approval"]
        assert [path.stem for path in (trial.root / "B/approved").iterdir()] == [after[0][0]]
        assert (len(trial.site("B").approvals.ended()), len(keys())) == (len(changes), 1)

    check(trial, lambda: trial.approve("B"), recover)


def test_an_interrupted_withdrawal_is_finished_by_repeating_it(trial):
    trial.rounds(1, "AB")

    def withdraw():
        return cli("site", "withdraw", trial.root / "B")

    def recover():
        assert withdraw() == 0
        assert trial.lines("B") == ["approval", "key", "withdrawal"]
        assert (len(keys()), len(list((trial.root / "B/withdrawn").iterdir()))) == (1, 1)
        assert not list((trial.root / "B/exchange").glob("*.json"))

    check(trial, withdraw, recover)
