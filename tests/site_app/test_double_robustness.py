"""Simulations in which the truth is known and some working models are wrong on purpose."""

import numpy as np
import pandas as pd
import pytest

from experiments import competing
from tests.helpers import rows_of
from veilsurv import fit

ROWS = 40_000
KEYS = {"target": "A", "site": "site", "time": "t", "event": "d", "treatment": "a", "horizon": 1}
KEYS |= {"times": [1], "grid_step": 0.01}


def draw(event_rate, propensity, censoring_rate, shift=0.0):
    """The rows, and the true survival of the treated at time 1 in site A."""
    rng = np.random.default_rng(0)
    site = np.repeat(["A", "B"], ROWS)
    x = rng.normal(size=2 * ROWS).clip(-2.5, 2.5) + shift * (site == "B")
    arm = rng.random(2 * ROWS) < propensity(x)
    event = rng.exponential(1 / (event_rate(x) * np.where(arm, 0.7, 1)))
    censoring = rng.exponential(1 / censoring_rate(x))
    time = np.minimum(event, censoring)
    frame = pd.DataFrame({"site": site, "t": time, "d": event <= censoring, "a": arm, "x": x})
    return frame, np.exp(-0.7 * event_rate(x[:ROWS])).mean()


def error_in_se(frame, truth, method="target", **keys):
    row = rows_of(fit(frame, **KEYS, **keys), method, "survival_treated").iloc[0]
    return abs(row.estimate - truth) / row.se


@pytest.mark.slow
def test_a_wrong_event_model_is_mended_by_propensity_and_censoring():
    frame, truth = draw(
        lambda x: 0.15 + 2.0 * (x > 0.3),  # no Cox model on x has this form
        lambda x: 1 / (1 + np.exp(-x)),
        lambda x: 0.5 * np.exp(0.5 * x),
        shift=0.3,
    )
    assert error_in_se(frame, truth, covariates=["x"]) < 3
    assert error_in_se(frame, truth, "fed", covariates=["x"]) < 3
    assert error_in_se(frame, truth) > 10


@pytest.mark.slow
def test_wrong_propensity_and_censoring_models_are_mended_by_the_event_model():
    frame, truth = draw(
        lambda x: 0.6 * np.exp(0.8 * x),
        lambda x: np.where(x > 0, 0.8, 0.25),
        lambda x: 0.1 + 1.2 * (np.abs(x - 0.5) > 1),
        shift=0.3,
    )
    assert error_in_se(frame, truth, covariates=["x"], propensity=0.5) < 3
    assert error_in_se(frame, truth, "fed", covariates=["x"], propensity=0.5) < 3
    assert error_in_se(frame, truth, covariates=["x"], propensity=0.5, learners=["km"]) > 10


def test_a_shifted_source_is_reweighted_when_the_shared_model_is_wrong():
    frame, truth = draw(
        lambda x: 0.15 + 2.0 * (np.abs(x) > 0.8), lambda x: 0.5, lambda x: 0.3 + 0 * x, shift=0.5
    )
    keys = {"covariates": ["x"], "tolerance": 1e9, "max_borrow": 1, "basis": "quadratic"}
    result = fit(frame, **KEYS, **keys)
    assert rows_of(result, "fed", "survival_treated").borrowed[0] > 0.3
    assert rows_of(result, "fed", "survival_treated").estimate[0] == pytest.approx(truth, abs=0.008)
    assert "x squared" in result.diagnostics["B"].target_balance["weighted"]


@pytest.mark.parametrize("wrong", list(competing.WRONG)[1:])
def test_cumulative_incidence_survives_each_wrong_model_but_not_all(wrong):
    frame = competing.draw(wrong, "A", 30_000, np.random.default_rng(1))
    table = fit(frame, competing.STUDY, **competing.WRONG[wrong]).estimates
    own = table[table.method == "target"]
    error = (np.abs(own.estimate - competing.truth(wrong)) / own.se).max()
    assert error > 10 if wrong == "all" else error < 3
