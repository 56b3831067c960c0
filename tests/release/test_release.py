"""What release 0.1.0 (commit 54699dd) offered and computed. That release wrote the CSV files."""

import subprocess
import sys

import pandas as pd

from tests.release import cases


def test_a_program_written_against_the_release_still_runs(tmp_path):
    words = [sys.executable, cases.HERE / "program.py", tmp_path]
    done = subprocess.run(words, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr


def test_the_releases_numbers_hold():
    for name, table in cases.tables().items():
        pinned = pd.read_csv(cases.HERE / f"{name}.csv")
        pd.testing.assert_frame_equal(table, pinned, check_dtype=False, rtol=0, atol=1e-12)
