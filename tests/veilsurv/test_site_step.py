"""A site's step when its rows, approvals, ledger or folders change under it."""

import hashlib
import shutil

import pytest

from study_protocol.exchange import messages
from study_protocol.exchange.wire import Envelope
from tests.helpers import KEYS, assert_same
from tests.site_folders import FRAME, cli
from tests.veilsurv.test_file_exchange import Exchange
from veilsurv import Result, fit
from veilsurv.deploy.coordinator_key import coordinator_identity
from veilsurv.mailbox.letters import Letter, write_letter

B_ROWS = FRAME[FRAME.site == "B"]


@pytest.fixture
def trial(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("VEILSURV_STEP_KEYS", str(tmp_path / "step-keys"))
    monkeypatch.setattr(Result, "files", Result.data_files)  # drawing takes seconds
    trial = Exchange(tmp_path, capsys)
    trial.agree()
    return trial


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("label", [{"step": "publish"}, {}], ids=["another step", "another study"])
def test_a_letter_whose_label_differs_from_its_request_is_refused(trial, label):
    assert trial.invite(folder="other", seed=1) == trial.approve("A", "other") == 0
    trial.hub()
    letter = Letter.at(trial.file("prepare-to-A"))
    binding = letter.label.attempt.binding if label else trial.agreement("other").binding(bytes(16))
    request = Envelope.around(messages.Prepare(), binding, "A").to_bytes()
    keys = coordinator_identity(trial.root / "hub"), trial.site("A").card.public
    letter.path.write_bytes(write_letter(letter.label.model_copy(update=label), request, *keys))
    assert "What will leave: a refusal" in trial.answer("A", "--dry-run")
    assert "label differs" in trial.answer("A", status=1)
    assert trial.lines("A") == ["approval", "approval", "verification"]
    assert not list(trial.shared.glob("*from-A*"))


def test_a_coordinator_cannot_ask_in_the_name_of_another_coordinators_study(trial):
    assert trial.invite(folder="other", seed=1) == trial.approve("A", "other") == 0
    where = ("--folder", trial.shared, "--out", trial.out)
    assert cli("coordinator", "step", trial.root / "other", *where) == 0
    letter = Letter.at(trial.file("prepare-to-A"))
    request = Envelope.around(messages.Prepare(), letter.label.attempt.binding, "A").to_bytes()
    keys = coordinator_identity(trial.root / "hub"), trial.site("A").card.public
    letter.path.write_bytes(write_letter(letter.label, request, *keys))
    assert "not signed by its sender" in trial.answer("A")
    assert trial.lines("A") == ["approval", "approval"]
    assert not list(trial.shared.glob("*from*"))


@pytest.mark.slow
@pytest.mark.parametrize(("done", "held"), [(1, "contribute"), (2, "decrypt")])
def test_a_row_that_is_deleted_during_a_run_does_not_leave(trial, done, held):
    trial.rounds(done)
    lines = trial.lines("B")
    B_ROWS.iloc[1:].to_csv(trial.root / "B.csv")
    assert "from 200 rows to 199" in trial.answer("B", status=2)
    assert trial.lines("B") == lines
    assert trial.approve("B") == 0
    assert "other rows were approved" in trial.answer("B", status=1)
    assert not list(trial.shared.glob(f"*{held}-from-B*"))


@pytest.mark.slow
def test_a_lost_ciphertext_is_not_written_again_once_a_row_is_deleted(trial):
    trial.rounds(1)
    trial.answer("B")
    trial.file("contribute-from-B").unlink()
    B_ROWS.iloc[1:].to_csv(trial.root / "B.csv")
    assert "nothing was sent" in trial.answer("B", status=2)


@pytest.mark.slow
def test_approving_the_same_invitation_again_lets_the_run_go_on(trial):
    for _ in range(5):
        trial.rounds(1)
        assert [trial.approve(name) for name in "ABC"] == [0, 0, 0]
    assert_same(Result.load(trial.out), fit(FRAME, **KEYS))
    trial.answer("B")
    assert not list(trial.shared.glob("*approval*"))


@pytest.mark.slow
def test_a_key_folder_that_cannot_be_written_only_delays_the_run(trial, monkeypatch):
    trial.rounds(1, "A")
    with monkeypatch.context() as patch:
        patch.setenv("VEILSURV_STEP_KEYS", str(trial.root / "B.csv" / "keys"))
        assert "B.csv" in trial.answer("B", status=2)
    trial.rounds(4)
    assert "Signed by: A, B, C" in trial.verify()


@pytest.mark.slow
def test_the_ledger_has_the_name_size_and_hash_of_each_mailed_file(trial, capsys):
    trial.rounds(5)
    mailed = [(path.name, path.read_bytes()) for path in sorted(trial.shared.glob("*from-B*"))]
    assert [(e.file, e.bytes, e.sha256) for e in trial.site("B").ledger.entries() if e.to] == [
        (name, len(content), hashlib.sha256(content).hexdigest()) for name, content in mailed
    ]
    assert cli("site", "ledger", trial.root / "B") == 0
    assert mailed[-1][0] in capsys.readouterr().out


@pytest.mark.slow
def test_each_studys_files_stay_in_its_own_folder(trial):
    trial.rounds(1, "A")
    first, second = trial.shared, trial.root / "second"
    assert trial.invite(folder="other", seed=1) == trial.approve("A", "other") == 0
    where = ("--folder", second, "--out", trial.out)
    assert cli("coordinator", "step", trial.root / "other", *where) == 0
    before, trial.shared = names(first), second
    trial.answer("A")
    FRAME[FRAME.site == "A"].iloc[1:].to_csv(other := trial.root / "later.csv")
    assert trial.approve("A", "hub", "--data", other) == 0  # so the first study has a notice too
    trial.answer("A")
    assert len(names(second)) == 4  # three requests, and A's reply
    shutil.rmtree(first)
    (trial.root / "shared").mkdir()
    trial.shared = first
    trial.answer("A")
    assert names(first) == [f"{before[0][:8]}-approval-from-A.veilsurv"]


@pytest.mark.slow
@pytest.mark.parametrize("withdrawn", [False, True])
def test_a_site_makes_a_second_data_cut_known(trial, withdrawn):
    trial.rounds(5)
    B_ROWS.iloc[1:].to_csv(trial.root / "B.csv")
    assert not withdrawn or cli("site", "withdraw", trial.root / "B") == 0
    assert trial.approve("B") == 0
    approved = trial.site("B").ledger.entries()[-1].time
    assert "What will leave: a notice" in trial.answer("B", "--dry-run")
    assert not list(trial.shared.glob("*approval*"))
    for _ in range(2):
        assert "a new run is needed" in trial.answer("B")
    assert trial.lines("B")[-2:] == ["approval", "reapproved"]
    keys = trial.site("B").card.public, coordinator_identity(trial.root / "hub")
    notice = Envelope.from_bytes(Letter.at(trial.file("approval-from-B")).open(*keys))
    assert notice.open(messages.NewApproval).approved == approved
    trial.hub("--restart")
    trial.rounds(5)
    assert_same(Result.load(trial.out), fit(FRAME.drop(B_ROWS.index[0]), **KEYS))


@pytest.mark.slow
def test_a_run_that_the_site_has_signed_is_not_called_given_up(trial):
    trial.rounds(3)
    trial.answer("B")
    letter = Letter.at(trial.file("publish-to-B"))
    keys = coordinator_identity(trial.root / "hub"), trial.site("B").card.public
    abort = letter.label.model_copy(update={"step": "abort"})
    (trial.shared / "abort").write_bytes(write_letter(abort, b"", *keys))
    assert "finished" in trial.answer("B")


@pytest.mark.slow
@pytest.mark.parametrize("command", [("serve",), ("step", "--folder", ".")])
def test_an_interrupted_report_is_written_even_after_a_withdrawal(trial, command):
    trial.run()  # in memory, and ended before any report
    assert cli("site", "withdraw", trial.root / "B") == 0
    assert cli("site", command[0], trial.root / "B", *command[1:]) == 2  # nothing is approved
    (own,) = (trial.root / "B/results").iterdir()
    assert_same(Result.load(own), fit(FRAME, **KEYS))
    assert not list((trial.root / "B/pending").iterdir())


@pytest.mark.slow
def test_a_dry_run_in_an_older_copy_of_the_folder_spares_the_key_share(trial):
    trial.rounds(1, "A")
    shutil.copytree(trial.root / "B", trial.root / "copy")
    trial.rounds(1, "BC")
    trial.answer("copy", "--dry-run")
    assert "Wrote" in trial.answer("B")
