"""The score's experiment, in its quick mode."""

import pandas as pd
import pytest

from tests.experiments.test_experiments import quick
from tests.helpers import outside_data


@pytest.mark.slow
def test_only_a_score_from_like_regions_narrows_the_intervals(tmp_path):
    quick("score", tmp_path)
    width = pd.read_csv(tmp_path / "score.csv").groupby("setting").width.mean()
    assert width["alike"] < 0.94 < 0.97 < width["useless score"] < 1.03


@pytest.mark.slow
def test_the_score_narrows_the_stroke_trials_intervals(tmp_path):
    quick("score", tmp_path, "--stroke", outside_data("data/ist.csv"), "--replicates", "6")
    assert pd.read_csv(tmp_path / "score_stroke.csv").width.mean() < 0.96
