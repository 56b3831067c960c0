"""A coordinator's step on a finished, interrupted or outdated run."""

import errno
import json
import os
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest

from tests.faults import inject_faults
from tests.helpers import KEYS, assert_same
from tests.site_folders import FRAME, cli
from tests.veilsurv.test_file_exchange import Exchange, contents
from veilsurv import Result, fit
from veilsurv.mailbox.letters import Letter

DOCUMENT = "report-tables.docx"


@pytest.fixture
def trial(tmp_path, capsys, monkeypatch):
    """An approved study, whose quick report holds the warnings as the real one does."""
    monkeypatch.setenv("VEILSURV_STEP_KEYS", str(tmp_path / "step-keys"))
    trial = Exchange(tmp_path, capsys)
    trial.drawn = 0

    def files(result):
        trial.drawn += result.run.mode == "coordinator"
        text = repr(result.run.warnings).encode()
        report = {"figures/curves.svg": b"<svg/>", DOCUMENT: text, "report.html": text}
        return report | result.data_files()

    monkeypatch.setattr(Result, "files", files)
    monkeypatch.setattr(Result, "summary", lambda result: "\n".join(result.run.warnings))
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    trial.agree()
    return trial


def signers(folder):
    return Result.load(folder).run.attestation.signers()


def step(trial, *options):
    where = ("--folder", trial.shared, "--out", trial.out)
    return cli("coordinator", "step", trial.root / "hub", *where, *options)


class NextYear(datetime):
    @classmethod
    def now(cls, tz=None):
        return datetime(2099, 1, 1, tzinfo=UTC)


@pytest.mark.slow
def test_a_finished_run_keeps_its_date_and_is_not_drawn_again(trial, monkeypatch):
    shown = trial.rounds(3)
    assert "did not reply" not in shown + (trial.out / "report.html").read_text()
    assert "Not signed by A, B, C" in trial.hub()
    assert trial.drawn == 1
    trial.rounds(1)
    finished = Result.load(trial.out).run.finished
    stamps = {path: path.stat().st_mtime_ns for path in trial.out.rglob("*")}
    for module in ("output.run_record", "mailbox.coordinator_step"):
        monkeypatch.setattr(f"veilsurv.{module}.datetime", NextYear, raising=False)
    assert "every site has checked" in trial.hub()
    assert (trial.drawn, stamps) == (2, {p: p.stat().st_mtime_ns for p in trial.out.rglob("*")})
    trial.out = trial.root / "cut2"
    shown = trial.hub()
    assert Result.load(trial.out).run.finished == finished
    assert f"run that finished on {finished[:10]}" in shown
    assert "--data-cut NAME" in shown


def new_data_cut(trial, names="ABC"):
    rows = FRAME.groupby("site").head(-20)
    for name in names:
        own = rows[rows.site == name].drop(columns="site")
        own.to_csv(trial.root / f"{name}.csv", index=False)
        assert trial.approve(name) == 0
    return rows


@pytest.mark.slow
def test_a_second_data_cut_never_gets_the_first_cuts_result(trial):
    trial.rounds(3)
    first, trial.out = trial.out, trial.root / "cut2"
    trial.answer("A")
    trial.answer("C")
    rows = new_data_cut(trial)
    trial.answer("A")
    shown = trial.hub(status=1)
    assert "A approved other rows" in shown
    assert "Finished" not in shown
    assert not trial.out.exists()
    (kept,) = (trial.root / "hub/results").iterdir()
    assert str(kept) in shown
    second, trial.out = trial.out, first
    shutil.rmtree(trial.shared)
    trial.hub(status=1)
    assert signers(first) == signers(kept) == ["A", "C"]
    trial.out = second
    trial.hub("--restart")
    trial.rounds(5)
    assert_same(Result.load(second), fit(rows, **KEYS))
    assert_same(Result.load(kept), fit(FRAME, **KEYS))


@pytest.mark.slow
def test_no_run_starts_by_itself_once_a_site_has_told_of_a_new_cut(trial):
    trial.rounds(2)
    new_data_cut(trial, "A")
    trial.answer("A")
    assert "A approved other rows" in trial.hub(status=1)
    shutil.rmtree(trial.root / "step-keys")
    trial.answer("B", status=1)
    for _ in range(2):
        assert "A approved other rows" in trial.hub(status=1)
    assert len(list(trial.shared.glob("*prepare-to-A*"))) == 1


@pytest.mark.slow
def test_a_site_that_approves_other_rows_in_a_run_does_not_restart_it_on_mixed_cuts(trial):
    trial.rounds(2)
    new_data_cut(trial, "B")
    trial.answer("B", status=1)
    assert "approved other rows during the run" in trial.hub(status=1)
    assert len(list(trial.shared.glob("*prepare-to-A*"))) == 1


@pytest.mark.slow
def test_a_result_says_that_its_run_started_again_by_itself(trial):
    trial.rounds(2)
    shutil.rmtree(trial.root / "step-keys")
    trial.answer("B", status=1)
    trial.rounds(5)
    (note,) = Result.load(trial.out).run.warnings
    assert "started again by itself" in note


@pytest.mark.slow
@pytest.mark.parametrize("state", ["edited", "open"])
def test_a_document_in_use_is_left_alone_and_signatures_still_arrive(trial, monkeypatch, state):
    trial.rounds(3)
    document = trial.out / DOCUMENT

    def unless_open(change):
        def changing(*paths, **options):
            if document in map(Path, paths):
                raise PermissionError(errno.EACCES, "The file is in use", str(document))
            return change(*paths, **options)

        return changing

    with monkeypatch.context() as word:
        if state == "edited":
            document.write_bytes(b"my own words")
        else:
            word.setattr(os, "replace", unless_open(os.replace))
            word.setattr(os, "unlink", unless_open(os.unlink))
        before = document.read_bytes()
        for name in "ABC":
            trial.answer(name)
            assert f"{document} is not up to date" in trial.hub()
        assert "Signed by: A, B, C" in trial.verify()
        assert (document.read_bytes(), (trial.out / "report.html").read_bytes()) == (before, b"()")
    if state == "edited":
        drawn = trial.drawn
        trial.hub()
        assert trial.drawn == drawn
        document.rename(trial.out / "mine.docx")
    assert "not up to date" not in trial.hub()
    assert document.read_bytes() == b"()"


@pytest.mark.slow
def test_an_earlier_result_that_was_edited_holds_up_no_round(trial):
    trial.rounds(5)
    (trial.out / DOCUMENT).write_bytes(b"my own words")
    before = contents(trial.out)
    assert "edited since" in trial.hub("--restart")
    assert not list(trial.shared.glob("*abort*"))  # a finished run is not given up
    assert "gave this run up" not in trial.answer("B")
    trial.rounds(2)
    for _ in range(2):
        for name in "ABC":
            trial.answer(name)
        assert "edited since" in trial.hub(status=2)
    assert contents(trial.out) == before
    assert [signers(kept) for kept in (trial.root / "hub/results").iterdir()] == [list("ABC")] * 2


@pytest.mark.slow
def test_stopping_a_step_does_not_give_the_run_up(trial, monkeypatch):
    trial.rounds(2)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr("fl_strategy.coordinator.Coordinator.absorb", interrupt)
        trial.hub(status=130)
    trial.rounds(2)
    assert_same(Result.load(trial.out), fit(FRAME, **KEYS))


@pytest.mark.slow
def test_a_lost_key_share_restarts_the_run_by_itself_up_to_three_times(trial):
    for status in (0, 0, 0, 1):
        trial.rounds(1, "A")
        trial.rounds(1, "BC")
        shutil.rmtree(trial.root / "step-keys")
        trial.answer("B", status=1)
        assert ("Starting again with new keys" in trial.hub(status=status)) == (status == 0)
    trial.hub("--restart")
    trial.rounds(4)
    assert_same(Result.load(trial.out), fit(FRAME, **KEYS))


def before_step(trial, stage):
    """Bring the study to where the coordinator's next step has this work, and give its options."""
    if stage == "replace":  # the output folder holds an earlier run's result
        trial.rounds(5)
        trial.hub("--restart")
    rounds = {"start": 0, "add": 2, "result": 3, "replace": 3, "sign": 4}.get(stage, 1)
    for _ in range(rounds):
        trial.hub()
        for name in "ABC":
            trial.answer(name)
    if stage == "lost key":
        trial.hub()
        shutil.rmtree(trial.root / "step-keys")
        trial.answer("B", status=1)
    return ("--restart",) if stage == "restart" else ()


@pytest.mark.slow
@pytest.mark.parametrize(
    "stage", ["start", "add", "result", "replace", "sign", "restart", "lost key"]
)
def test_whichever_write_fails_repeating_the_step_loses_nothing(trial, stage):
    """Each recovery must reach the files of an undisturbed step, from which the run finishes."""
    options, hub, outcomes = before_step(trial, stage), trial.root / "hub", []

    def present_run():
        stored = (json.loads(path.read_bytes()) for path in hub.glob("exchange/*/current.json"))
        return next((current["attempt"]["run"] for current in stored), None)

    first = present_run()

    def state():
        """The result and the letters. A repeated --restart gives up one more run, left out here."""
        run = present_run()
        labels = [Letter.at(path).label for path in trial.shared.glob("*.veilsurv")]
        letters = {
            (label.attempt.run == run, label.step, label.kind, label.site)
            for label in labels
            if label.attempt.run in (first, run)
        }
        if not (trial.out / "run.json").exists():
            return letters
        result, files = Result.load(trial.out), contents(trial.out)
        assert not [path for path in hub.glob("results/**/.*")] + list(trial.root.glob(".*"))
        kept = {
            Result.load(path).run.attestation.run: signers(path) for path in hub.glob("results/*")
        }
        assert kept[run] == signers(trial.out)
        varying = {trial.out / "run.json", trial.out / "manifest.json"}
        assert "pending" not in json.loads(files[trial.out / "manifest.json"])
        return letters, result.run.attestation, {p: files[p] for p in files.keys() - varying}

    def recover():
        trial.hub(*options)
        outcomes.append(state())

    tally = inject_faults(trial.root, lambda: step(trial, *options), recover)
    assert not tally.failures, tally
    trial.hub(*options)
    assert outcomes == [state()] * tally.recovered
    trial.rounds(5)
    assert_same(Result.load(trial.out), fit(FRAME, **KEYS))
    assert "Signed by: A, B, C" in trial.verify()
    print(stage, tally)
