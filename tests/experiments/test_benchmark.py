import subprocess
import sys

import pandas as pd
import pytest

from experiments import benchmark
from experiments.timing import beside_ate, meter, versions

# Parent and child each fill 200 MB, and hold it for twenty of the meter's samples.
HOLDING = "import time; held = b'x' * 200_000_000; time.sleep(1)"
TWO_PROCESSES = f"""
import subprocess, sys
held = b'x' * 200_000_000
subprocess.run([sys.executable, "-c", {HOLDING!r}])
"""


def test_memory_is_added_over_a_commands_processes(tmp_path):
    _, figures = meter.run([sys.executable, "-c", TWO_PROCESSES], tmp_path, {}, memory=True)
    assert 400 < figures["peak_mb"] < 480


def test_a_failed_command_is_never_timed(tmp_path):
    with pytest.raises(SystemExit, match="failed:\nno such study"):
        meter.run([sys.executable, "-c", "exit('no such study')"], tmp_path, {})


@pytest.mark.slow
def test_a_repeated_part_replaces_its_own_ratios_and_keeps_the_others(tmp_path, monkeypatch):
    history = ["git", "cat-file", "-e", versions.RELEASE]
    if subprocess.run(history, cwd=versions.ROOT, capture_output=True).returncode:
        pytest.skip("the checkout's history lacks the release")
    path = tmp_path / "benchmark_release.csv"
    path.write_text("what,unit,ratio\nplan,seconds,7\nmillion,cpu_s,7\n")
    words = ["benchmark", "--quick", "--parts", "million", "--out", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", words)
    benchmark.main()
    table = pd.read_csv(path).set_index("what")
    assert table.ratio["plan"] == 7
    fresh = table.loc["million"]
    assert list(fresh.unit) == ["cpu_s", "cpu_s_with_imports", "peak_mb"]
    assert list(fresh.ratio) == pytest.approx(list(fresh.now / fresh.release), rel=0.01)


def test_without_r_ate_is_skipped_with_a_message(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert not list(beside_ate.measure(tmp_path, quick=True))
    assert "needs R with riskRegression" in capsys.readouterr().err
