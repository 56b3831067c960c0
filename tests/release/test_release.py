"""What release 0.1.0 (commit 54699dd) offered and computed. It wrote the folder 0.1.0."""

import subprocess
import sys

import pandas as pd
import pytest

from tests.release import cases


def test_a_program_written_against_the_release_still_runs(tmp_path):
    words = [sys.executable, cases.HERE / "program.py", tmp_path]
    done = subprocess.run(words, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr


def pinned(folder, name):
    return pd.read_csv(cases.HERE / folder / f"{name}.csv")


@pytest.fixture(scope="module")
def tables():
    return cases.tables()


def test_a_version_1_study_stays_within_its_corrections_of_the_release(tables):
    """Steadier cross-fitting and score limits move its numbers, but not its method."""
    keys = ["case", "method", "estimand", "time"]
    both = pinned("0.1.0", "estimates").merge(tables["estimates"], on=keys, suffixes=("", "_now"))
    assert len(both) == len(pinned("0.1.0", "estimates"))
    moved = (both.estimate - both.estimate_now).abs() / both.se
    assert moved.max() < 0.35
    assert moved.median() < 0.05


def test_todays_numbers_hold(tables):
    """A change that means to move them writes the folder anew, with cases.py."""
    for name, table in tables.items():
        expected = pinned("today", name)
        pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=0, atol=1e-10)
