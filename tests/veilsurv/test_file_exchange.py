"""A study exchanged as files, and the signatures of its result."""

import json
import shutil
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from site_app.custody import vault
from site_app.custody.heads import head_file
from site_app.custody.state import StoredRun
from site_app.participant import RunState
from study_protocol.base.files import read_record
from study_protocol.exchange.wire import Envelope
from study_protocol.inference.analysis_plan import AnalysisPlan
from tests.helpers import KEYS, assert_same
from tests.site_folders import FRAME, Folders, cli
from veilsurv import Result, fit
from veilsurv.deploy.coordinator_key import coordinator_identity
from veilsurv.mailbox.letters import Letter, write_letter
from veilsurv.output import storage

# The command line where there is no Flower, no socket, and no module that Windows lacks.
CONFINED = """
import sys
from veilsurv.cli import main
def refuse(event, arguments):
    if event in ("socket.connect", "socket.bind", "os.fork"):
        raise SystemExit(event)
sys.addaudithook(refuse)
sys.modules.update(dict.fromkeys(["flwr", "pwd", "grp", "resource", "termios"]))
sys.exit(main(sys.argv[1:]))
"""


class Exchange(Folders):
    def __init__(self, root, capsys):
        super().__init__(root, address="")
        self.shared, self.out, self._capsys = root / "shared", root / "out", capsys

    def _shown(self, status, *words):
        self._capsys.readouterr()
        found = cli(*words)
        shown = "".join(self._capsys.readouterr())
        assert found == status, shown
        return shown

    def hub(self, *options, status=0):
        where = ("--folder", self.shared, "--out", self.out)
        return self._shown(status, "coordinator", "step", self.root / "hub", *where, *options)

    def answer(self, name, *options, status=0):
        where = ("--folder", self.shared)
        return self._shown(status, "site", "step", self.root / name, *where, *options)

    def rounds(self, count, names="ABC"):
        """The coordinator and then the sites, `count` times. The next requests are then out."""
        for _ in range(count):
            self.hub()
            for name in names:
                self.answer(name)
        return self.hub()

    def file(self, pattern):
        (path,) = self.shared.glob(f"*{pattern}.veilsurv")
        return path

    def verify(self, *options, status=0):
        return self._shown(status, "verify", self.out, *options)


@pytest.fixture
def trial(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("VEILSURV_STEP_KEYS", str(tmp_path / "step-keys"))
    monkeypatch.setattr(Result, "files", Result.data_files)  # drawing takes seconds
    return Exchange(tmp_path, capsys)


@pytest.mark.slow
def test_a_study_in_real_processes_and_by_mail(trial):
    """B has a folder of its own, and gets only the files that are addressed to it."""
    post = trial.root / "post"
    post.mkdir()
    trial.agree()

    def process(*words):
        done = subprocess.run([sys.executable, "-c", CONFINED, *words], capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.decode()

    trial.rounds(1, "A")
    for name in ("prepare", "contribute", "decrypt", "publish"):
        shutil.move(trial.file(f"{name}-to-B"), post)
        shown = process("site", "step", trial.root / "B", "--folder", post)
        assert shown.index("What will leave") < shown.index("Wrote")
        for path in list(post.iterdir()):
            shutil.move(path, trial.shared / f"attachment {path.name}")
        trial.answer("C")
        trial.answer("A")
        if name != "publish":
            trial.hub()
    where = ("--folder", trial.shared, "--out", trial.out)
    assert "every site has checked" in process("coordinator", "step", trial.root / "hub", *where)
    expected = fit(FRAME, **KEYS)
    assert_same(Result.load(trial.out), expected)
    (own,) = (trial.root / "B/results").iterdir()
    assert (own / "report.html").exists()
    assert (trial.out / "report.html").exists()
    (found,), notes = Result.load(own).diagnostics.values(), {"findings"}  # they describe a file
    assert found.model_dump(exclude=notes) == expected.diagnostics["B"].model_dump(exclude=notes)
    weights = expected.weights[expected.weights.site == "B"].weight
    np.testing.assert_allclose(Result.load(own).weights.weight, weights, atol=1e-8)
    assert not list(vault.key_folder().iterdir())
    assert "Signed by: A, B, C" in trial.verify("--fingerprint", trial.agreement().fingerprint)


def contents(*folders):
    paths = (path for folder in folders for path in folder.rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in paths}


@pytest.mark.slow
def test_repeated_steps_and_dry_runs_change_nothing_and_lost_files_come_back(trial):
    trial.agree()
    assert "waiting for B, C" in trial.rounds(1, "A")
    trial.answer("B")
    assert "waiting for C" in trial.hub()
    watched = trial.shared, vault.key_folder(), trial.root / "B", trial.root / "C/ledger.jsonl"
    before = contents(*watched)
    assert "a one-time public key" in trial.answer("C", "--dry-run")
    assert "waiting for the coordinator" in trial.answer("B")
    trial.hub()
    assert (contents(*watched), trial.lines("C")) == (before, ["approval"])
    for pattern in ("prepare-from-B", "prepare-to-C"):
        trial.file(pattern).write_bytes(b"")
    trial.answer("B")
    trial.hub()
    assert trial.file("prepare-from-B").read_bytes() == before[trial.file("prepare-from-B")]
    (trial.root / "C.csv").rename(trial.root / "away.csv")
    assert "nothing was sent" in trial.answer("C", status=2)
    (trial.root / "away.csv").rename(trial.root / "C.csv")
    assert "Wrote" in trial.answer("C")


@pytest.mark.slow
def test_bad_files_are_named_and_harmless(trial):
    trial.agree()
    trial.rounds(1, "A")
    stale = trial.file("prepare-to-B").rename(trial.root / "stale")
    trial.hub("--restart")
    assert trial.invite(folder="other", seed=1) == 0
    where = ("--folder", trial.shared, "--out", trial.out)
    assert cli("coordinator", "step", trial.root / "other", *where) == 0
    assert "has not approved" in trial.answer("A")
    trial.rounds(1, "BC")
    request = trial.file("contribute-to-B")
    whole, letter = request.read_bytes(), Letter.at(request)
    message = letter.open(coordinator_identity(trial.root / "hub").public, trial.site("B").identity)
    assert Envelope.from_bytes(message).body[1000:1040] not in whole
    abort, outsider = letter.label.model_copy(update={"step": "abort"}), trial.site("C").identity
    for name, content in {
        "half": whole[: len(whole) // 2],
        "torn": whole[:40],
        "flipped": whole[:-999] + bytes([whole[-999] ^ 1]) + whole[-998:],
        "forged": write_letter(abort, message, outsider, trial.site("B").card.public),
        "notes.txt": b"Dear colleagues",
        "stale": stale.read_bytes(),
        "twice": whole,
    }.items():
        (trial.shared / name).write_bytes(content)
    notes = trial.answer("B").splitlines()
    for name, why in [
        ("half", "half-copied"),
        ("torn", "half-copied"),
        ("flipped", "not signed"),
        ("forged", "not signed"),
        ("notes.txt", "not a veilsurv"),
        ("stale", "earlier run"),
        ("twice", "a copy"),
    ]:
        assert [line for line in notes if why in line and name in line.partition("): ")[2]]
    reply = trial.file("contribute-from-B")
    reply.write_bytes(reply.read_bytes()[:-1])
    shown = trial.hub()
    assert all(text in shown for text in ("waiting for B, C", reply.name, "another study"))
    trial.rounds(2)
    assert_same(Result.load(trial.out), fit(FRAME, **KEYS))


def restore(backup, folder):
    shutil.rmtree(folder)
    shutil.copytree(backup, folder)
    head_file(folder / "ledger.jsonl").unlink(missing_ok=True)  # which would stop the site first


@pytest.mark.slow
def test_a_restored_backup_gives_no_second_partial_decryption(trial):
    trial.agree()
    trial.rounds(2)
    site, keys, hub = trial.root / "B", vault.key_folder(), coordinator_identity(trial.root / "hub")
    (path,) = (site / "exchange").glob("*.json")
    state = read_record(path, StoredRun).state.unlock()
    assert isinstance(state, RunState)
    assert state.secrets[-2000:-1960] not in read_record(path, StoredRun).state.encrypted
    assert {p.stat().st_mode & 0o777 for p in (path, *keys.iterdir())} == {0o600}
    for folder in (site, keys):
        shutil.copytree(folder, folder.with_suffix(".backup"))

    def share():
        trial.answer("B")
        message = Letter.at(trial.file("decrypt-from-B")).open(trial.site("B").card.public, hub)
        return Envelope.from_bytes(message)

    first = share()
    trial.file("decrypt-from-B").unlink()
    restore(site.with_suffix(".backup"), site)
    assert "restored from a backup" in trial.answer("B", status=1)
    assert not list(trial.shared.glob("*decrypt-from-B*"))
    for folder in (site, keys):  # the whole machine is rolled back
        restore(folder.with_suffix(".backup"), folder)
    assert (first.kind, share()) == ("share", first)
    trial.answer("C")
    trial.hub()  # the reply outranks the refusal
    assert_same(Result.load(trial.out), fit(FRAME, **KEYS))


@pytest.mark.slow
def test_a_key_share_expires_and_the_run_can_start_again(trial, monkeypatch):
    trial.agree()
    trial.set_policy("B", max_key_days=2)
    start = vault.now()
    trial.rounds(1)
    monkeypatch.setattr(vault, "now", lambda: start + timedelta(days=1.5))
    trial.rounds(1)
    monkeypatch.setattr(vault, "now", lambda: start + timedelta(days=2.5))
    assert len(list(vault.key_folder().iterdir())) == 3
    trial.answer("A")
    assert len(list(vault.key_folder().iterdir())) == 2
    assert "expired" in trial.answer("B", status=1)
    for _ in range(2):
        assert "'B' refused: its key share expired" in trial.hub(status=1)
    assert "gave this run up" in trial.answer("C")
    assert cli("site", "withdraw", trial.root / "A") == 0
    assert not list(vault.key_folder().iterdir())
    assert trial.approve("A") == 0
    trial.hub("--restart")
    trial.rounds(4)
    assert_same(Result.load(trial.out), fit(FRAME, **KEYS))


@pytest.mark.slow
def test_going_on_without_a_site_that_never_answers(trial):
    trial.add_site("D", FRAME[FRAME.site == "C"].head(120))
    trial.agree("ABCD")
    assert "waiting for D" in trial.rounds(1)
    assert "not a source" in trial.hub("--without", "E", status=2)
    trial.hub("--without", "D")
    assert "gave this run up" in trial.answer("D")
    trial.rounds(2)
    assert "B already contributed" in trial.hub("--without", "D", "--without", "C", status=2)
    assert "waiting for B, C" in trial.hub("--without", "d")
    assert "Not signed by A, B, C" in trial.rounds(1)
    assert "Not signed by C" in trial.rounds(1, "AB")  # C is lost in the last round
    assert_same(result := Result.load(trial.out), fit(FRAME, **KEYS))
    assert "left out D" in result.run.warnings[0]
    assert "signature of C is missing" in trial.verify(status=1)
    assert "Left out: D" in trial.verify("--signed-by", "A", "--signed-by", "b")
    assert trial.lines("D") == ["approval"]


@pytest.mark.slow
def test_changed_rows_stop_one_study_here_and_end_no_run(trial):
    trial.agree()
    trial.rounds(1, "A")
    other = shutil.copy(trial.root / "B.csv", trial.root / "other.csv")
    assert trial.invite(folder="other", seed=1) == 0
    assert (trial.approve("A", "other"), trial.approve("B", "other", "--data", other)) == (0, 0)
    where = ("--folder", trial.shared, "--out", trial.root / "other-out")
    for _ in range(2):
        assert cli("coordinator", "step", trial.root / "other", *where) == 0
        trial.answer("A")
    export = trial.root / "B.csv"
    whole = export.read_text()
    export.write_text("\n".join(whole.splitlines()[:100]))
    for options in (["--dry-run"], []):
        assert "its data changed" in trial.answer("B", *options, status=2)
    assert trial.lines("B") == ["approval", "approval", "key"]  # the other study's
    export.write_text(whole)
    trial.rounds(4)
    assert_same(Result.load(trial.out), fit(FRAME, **KEYS))


@pytest.mark.slow
def test_a_fault_in_the_report_costs_no_result_and_no_signature(trial, monkeypatch):
    trial.agree()
    trial.rounds(2)
    trial.answer("B")
    trial.answer("C")
    monkeypatch.setattr(Result, "files", lambda self: 1 / 0)
    assert "its tables are in" in trial.hub(status=1)
    for name in "ABC":
        assert "ZeroDivisionError" in trial.answer(name, status=1)
        (own,) = (trial.root / name / "results").iterdir()
        assert list(Result.load(own).diagnostics) == [name]
    trial.hub(status=1)
    assert_same(Result.load(trial.out), fit(FRAME, **KEYS))
    assert "Signed by: A, B, C" in trial.verify()


@pytest.mark.slow
def test_signatures_outlast_a_change_in_the_coordinators_rounding(trial, monkeypatch):
    trial.agree()
    trial.rounds(5)
    fuse = AnalysisPlan.fuse
    monkeypatch.setattr(  # as after a library's upgrade
        AnalysisPlan,
        "fuse",
        lambda plan, summaries, total: fuse(plan, summaries, total * (1 + 1e-12)),
    )
    assert "every site has checked" in trial.hub()
    assert "Signed by: A, B, C" in trial.verify()


@pytest.mark.slow
def test_a_step_says_what_this_site_sends_and_holds(trial):
    for name in "ABC":
        trial.set_policy(name, allow_publish_weights=True)
    trial.agree(publish_weights=True)
    trial.hub()
    assert "holds no key share" in trial.answer("A")
    trial.hub()
    assert "key share lasts until" in trial.answer("B")
    trial.file("prepare-from-B").unlink()
    assert "The same bytes will leave" in trial.answer("B", "--dry-run")
    assert not list(trial.shared.glob("*prepare-from-B*"))
    trial.rounds(2)
    assert "holds no key share" in trial.answer("B")
    trial.rounds(1, "C")
    assert "and this site's weights" in trial.answer("B", "--dry-run")
    assert "will leave: a signature of the result." in trial.answer("A", "--dry-run")
    trial.rounds(1)
    assert set(Result.load(trial.out).weights.site) == {"B", "C"}
    assert "Verified: estimates.csv, weights.csv" in trial.verify()


@pytest.mark.slow
def test_after_a_refusal_the_advice_fits_what_has_left(trial):
    trial.add_site("D", FRAME[FRAME.site == "C"].head(120))
    trial.agree("ABCD")
    trial.rounds(1, "ABCD")
    trial.answer("B")
    trial.set_policy("D", max_times=1)
    assert "only the name of the rule leaves" in trial.answer("D", status=1)
    for _ in range(2):
        shown = trial.hub(status=1)
        assert "will join no other set" in shown
        assert "--without" not in shown
        assert "--remove D" in shown
    trial.hub("--restart", "--without", "D")
    trial.rounds(1, "A")
    assert "another set of sources (B, C, D)" in trial.answer("B", status=1)


@pytest.mark.slow
def test_verify_notices_what_was_changed_after_signing(trial):
    for name in "ABC":
        trial.set_policy(name, allow_overall=True)
    asked = {"methods": ["overall", "ivw", "others", "shrunk"], "retention": 0.5}
    trial.agree(**asked)
    trial.rounds(5)
    plain = fit(FRAME, **KEYS, **asked)
    assert_same(Result.load(trial.out), plain)
    pd.testing.assert_frame_equal(Result.load(trial.out).consistency, plain.consistency, atol=1e-8)
    assert all(name in trial.verify() for name in ("tipping.csv", "consistency.csv"))
    assert "Verified: estimates.csv, weights.csv" in trial.verify()
    assert cli("verify", *(trial.root / "B/results").iterdir(), "--signed-by", "B") == 0
    assert "not the one confirmed" in trial.verify("--fingerprint", "0000", status=1)
    result, files = Result.load(trial.out), Result.load(trial.out).data_files()
    assert result.run.attestation.weights is None  # they are not published
    run, signed = json.loads(files["run.json"]), json.loads(files["run.json"])["attestation"]
    table = result.estimates.assign(upper=result.estimates.upper + 1e-6)
    judged = result.consistency.assign(method_1="met")
    for name, content, status, message in [
        ("consistency.csv", storage.to_csv(judged), 1, "consistency.csv is not what follows"),
        ("estimates.csv", storage.to_csv(table), 1, "estimates.csv is not what follows"),
        ("bands.csv", storage.to_csv(result.bands[1:]), 1, "bands.csv is not what follows"),
        ("run.json", {"study": run["study"] | {"level": 0.9}}, 1, "not those that were signed"),
        ("run.json", {"attestation": signed | {"run": "0" * 32}}, 1, "'A' does not verify"),
        ("run.json", {"attestation": signed | {"without": ["C"]}}, 1, "'A' does not verify"),
        ("run.json", {"attestation": signed | {"result": "AAAA"}}, 1, "'A' does not verify"),
        ("run.json", {"attestation": signed | {"signatures": {}}}, 1, "A, B, C is missing"),
        ("run.json", {"attestation": None}, 2, "holds no signatures"),
    ]:
        changed = storage.to_json(run | content) if name == "run.json" else content
        storage.write_folder(trial.out, files | {name: changed})  # with a manifest that fits
        assert message in trial.verify(status=status)
    counts = json.loads(files["context.json"])
    counts["counts"]["overall"]["rows"][0] += 1
    for name, content, message in [
        ("context.json", storage.to_json(counts), "context.json is not what follows"),
        ("estimates.csv", files["estimates.csv"].replace(b"0.", b"x.", 1), "Not verified"),
        ("run.json", b"[", "Not verified"),
    ]:
        storage.write_folder(trial.out, files | {name: content})
        assert message in trial.verify(status=1)
    table = files.pop("consistency.csv")
    storage.write_folder(trial.out, files)
    (trial.out / "consistency.csv").write_bytes(table.replace(b"0.", b"9."))  # and not listed
    assert "consistency.csv is not what follows" in trial.verify(status=1)
    (trial.out / "bands.csv").write_bytes(b"edited")
    assert "changed after it was saved" in trial.verify(status=1)
