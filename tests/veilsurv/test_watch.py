"""Watching a folder of letters. A script stands for the time between two looks at it."""

import shutil
import signal
import subprocess
import sys
from collections import Counter

import pytest

from study_protocol.base.errors import InputError, RunError
from study_protocol.base.files import exclusively
from tests.helpers import KEYS, assert_same
from tests.site_folders import FRAME, cli
from tests.veilsurv.test_study_life import trial, wait_days  # noqa: F401
from veilsurv import Result, fit
from veilsurv.mailbox import watch

# ruff: noqa: F811


class Meanwhile:
    """Go on with a script in each pause, and stop the watch some looks after its end."""

    def __init__(self, script):
        self.script, self.spare = script, 20

    def wait(self, seconds):
        if next(self.script, "ended") == "ended":
            self.spare -= 1
        return self.spare < 0


def looks(count=4):
    yield from [None] * count


def others(trial, names, *, hub=True):
    """Have the other parties take their steps, again and again."""
    for _ in range(6):
        if hub:
            trial.hub()
        for name in names:
            trial.answer(name)
        yield from looks()


def watched(trial, script, name="B"):
    said, stop = [], Meanwhile(script)
    (status,) = watch.watch_site(trial.site(name), trial.shared, said.append, stop)
    assert stop.spare >= 0, said  # it ended by itself
    assert [text for text, count in Counter(said).items() if count > 1] == []
    return status, "\n".join(said)


@pytest.mark.slow
def test_a_site_watches_through_a_half_copied_file_a_lost_share_and_its_own_troubles(trial):
    trial.agree()
    trial.shared.mkdir()
    away, data = trial.root / "away", trial.root / "B.csv"

    def script():
        trial.hub()
        whole = (request := trial.file("prepare-to-B")).read_bytes()
        request.write_bytes(whole[:-9])
        yield from looks()
        trial.shared.rename(away)
        yield from looks(40)
        assert not trial.shared.exists()
        away.rename(trial.shared)
        request.write_bytes(whole)
        with exclusively(trial.root / "B/exchange"):  # a step by hand
            yield from looks()
        data.rename(away)
        yield from looks(40)
        assert trial.lines("B") == ["approval"]
        away.rename(data)
        yield from others(trial, "AC")

    status, said = watched(trial, script())
    assert status.stage == "finished"
    for text in ("half-copied", "cannot be reached", "is back", "the run waits", "report.html"):
        assert said.count(text) == 1
    assert "other sites" not in said.replace("on to the other sites", "")
    trial.until("Finished")


def test_a_quiet_folder_costs_a_few_steps_an_hour(trial, monkeypatch):
    trial.agree()
    trial.shared.mkdir()
    steps, real = [], watch.answer_letters
    monkeypatch.setattr(watch, "answer_letters", lambda *given: steps.append(1) or real(*given))
    hour = Meanwhile(looks(int(3600 / watch.LOOK_SECONDS)))
    watch.watch_site(trial.site("B"), trial.shared, print, hour)
    assert len(steps) <= 10  # two at the start, and then after 30 s, 60 s, and so on


@pytest.mark.slow
def test_a_file_that_could_not_be_written_is_tried_again(trial, monkeypatch):
    trial.agree()
    trial.hub()

    def script():
        monkeypatch.setenv("VEILSURV_STEP_KEYS", str(trial.root / "step-keys"))
        yield from looks(40)
        assert trial.file("prepare-from-B")
        yield from others(trial, "AC")

    monkeypatch.setenv("VEILSURV_STEP_KEYS", str(trial.root / "B.csv" / "keys"))
    status, said = watched(trial, script())
    assert (status.stage, "will be tried again" in said) == ("finished", True)


@pytest.mark.parametrize(
    ("ending", "stage", "words"),
    [
        ("it refuses", "ended", "min_rows is 900"),
        ("another refuses", "ended", "gave this run up"),
        ("it is left out", "ended", "goes on without this site"),
        ("the deadline", "overdue", "--deadline DATE"),
    ],
)
def test_a_sites_watch_ends_when_the_run_does(trial, wait_days, ending, stage, words):
    trial.agree(options=("--deadline", "3d"))
    trial.shared.mkdir()

    def script():
        if ending == "it refuses":
            trial.set_policy("B", min_rows=900)
        trial.hub()
        yield from looks()
        if ending == "another refuses":
            trial.set_policy("C", min_rows=900)
            trial.answer("C", status=1)
            trial.hub(status=1)
        elif ending == "it is left out":
            trial.hub("--without", "B")
        else:
            wait_days(4)

    status, said = watched(trial, script())
    assert (status.stage, words in said) == (stage, True)


def test_a_sites_watch_follows_a_restart_and_ends_with_its_approval(trial):
    trial.agree()
    trial.hub()

    def script():
        trial.hub("--restart")
        yield from looks()
        assert trial.lines("B") == ["approval", "key", "key"]
        assert cli("site", "withdraw", trial.root / "B") == 0

    with pytest.raises(InputError, match="approved no study"):
        watched(trial, script())


def coordinated(trial, script, **options):
    said, results, stop = [], [], Meanwhile(script)
    trial.shared.mkdir(exist_ok=True)
    folders = trial.root / "hub", trial.shared, trial.out
    last = watch.watch_coordinator(*folders, said.append, results.append, stop=stop, **options)
    assert stop.spare >= 0, said
    assert [text for text, count in Counter(said).items() if count > 1] == []
    return last, results, "\n".join(said)


@pytest.mark.slow
def test_the_coordinator_restarts_once_and_watches_until_all_have_signed(trial):
    trial.agree()
    trial.hub()

    def script():
        shutil.move(trial.shared, trial.root / "away")
        yield from looks(40)
        shutil.move(trial.root / "away", trial.shared)
        yield from others(trial, "AB", hub=False)
        yield from others(trial, "CBA", hub=False)

    last, (first,), said = coordinated(trial, script(), restart=True)
    assert (first.unsigned, last.unsigned, said.count("Starting")) == (tuple("ABC"), (), 1)
    assert_same(Result.load(trial.out), fit(FRAME, **KEYS))
    assert "Signed by: A, B, C" in trial.verify()


@pytest.mark.slow
@pytest.mark.parametrize("has_result", [True, False])
def test_the_coordinators_watch_ends_at_the_deadline(trial, wait_days, has_result):
    trial.agree(options=("--deadline", "3d"))

    def script():
        yield from looks()
        wait_days(4)

    if has_result:
        trial.until("Open")
        assert coordinated(trial, script())[0].unsigned == tuple("ABC")
    else:
        with pytest.raises(RunError, match="has passed"):
            coordinated(trial, script())


@pytest.mark.slow
def test_one_command_takes_a_site_to_the_end_and_ctrl_c_costs_nothing(trial):
    assert trial.invite() == trial.approve("A") == trial.approve("C") == 0
    trial.hub()
    quick = "from veilsurv.mailbox import watch; watch.LOOK_SECONDS = 0.05"
    quick += "; from veilsurv import Result; Result.files = Result.data_files"
    program = f"import sys; {quick}; from veilsurv.cli import main; sys.exit(main(sys.argv[1:]))"
    approve = ["approve", trial.root / "B", trial.root / "hub/invitation.toml"]
    approve += ["--fingerprint", trial.agreement().fingerprint]
    for words, status in ((approve, 130), (["step", trial.root / "B"], 0)):
        command = [
            sys.executable,
            "-c",
            program,
            "site",
            *words,
            "--folder",
            trial.shared,
            "--watch",
        ]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as site:
            for line in site.stdout:
                assert b"Traceback" not in line
                if status and b"waiting for" in line:
                    site.send_signal(signal.SIGINT)
                elif not status and (b"Watching" in line or b"Wrote" in line):
                    for name in "AC":
                        trial.answer(name)
                    trial.hub()
        assert site.returncode == status
    assert "Finished" in trial.hub("--watch")
