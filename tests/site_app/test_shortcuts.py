"""Each shortcut in the arithmetic, against the obvious way."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from site_app.cohort import _lexsort
from site_app.estimation import curves, site_models
from site_app.models import newton
from site_app.models.cox import RIDGE
from site_app.models.exponentials import survival_table
from site_app.models.folds import Folds
from site_app.models.propensity import fit_logistic
from site_app.models.residuals import _running_sum
from site_app.reading.cells import Cells
from study_protocol.base.limits import FOLDS
from study_protocol.inference import tipping
from tests.helpers import KEYS, assert_same, rows_of, trial
from veilsurv import fit


@pytest.mark.parametrize("top", [0, 1e-12, 0.01, 0.5, 3, 1e4])
def test_the_table_of_curves_equals_the_exponential(top):
    rng = np.random.default_rng(0)
    risk = np.append(np.exp(rng.normal(size=400)), [0, 1e-22, 5e21, 4 / (top or 1)])
    hazard = np.append(0, np.sort(rng.uniform(0, top, 200)))
    table = survival_table(risk, hazard)
    np.testing.assert_allclose(table, np.exp(-np.outer(risk, hazard)), rtol=2e-14)
    assert (table[:, 0] == 1).all()
    weights = rng.uniform(size=(len(hazard), 3))
    read = survival_table(risk, hazard, lambda curves: curves @ weights)
    np.testing.assert_allclose(read, table @ weights, rtol=2e-14)


@pytest.mark.parametrize("rows", [3, 300])
@pytest.mark.parametrize("width", [1, 7, 10])
def test_a_running_sum_stays_level_after_its_last_step(rows, width):
    steps = np.random.default_rng(0).normal(size=(rows, width))
    expected = np.pad(steps, [(0, 0), (0, 10 - width)]).cumsum(axis=1)
    np.testing.assert_array_equal(_running_sum(steps, 10), expected)


@pytest.mark.parametrize("last", [[], [np.nan], [np.nan, np.nan], [7.0], [-0.0], [np.inf] * 2])
def test_a_tie_after_thousands_of_different_numbers_is_one_cell(last):
    values = np.append(np.arange(5000.0), last)
    fast = Cells.of_array(np.arange(len(values)), values)
    slow = Cells(np.arange(len(values)), values.tolist()).converted()
    assert (fast.codes.tolist(), list(fast.distinct)) == (slow.codes.tolist(), slow.distinct)


@pytest.mark.parametrize("primary", ["survival_difference", "risk_ratio", "rmst_difference"])
def test_each_row_of_a_tipping_table_is_the_result_at_that_bound_alone(monkeypatch, primary):
    frame = trial((600, 900, 900), seed=1)
    frame.loc[(frame.arm == 1) & (frame.index % 2 == 0), "arm"] = 2
    frame = frame[(frame.site != "C") | (frame.arm == 0)]
    keys = KEYS | {"arms": [1, 2], "control": 0, "single_arm_sources": True}
    keys |= {"estimands": [primary], "times": [40, 60], "level": 0.9999}
    together = fit(frame, **keys).tipping
    assert len(together) > 2 * 11  # so a tipping point was found
    row = together.iloc[2]
    alone = rows_of(fit(frame, **keys, bias_bound=row.bias_bound), "bounded", primary)
    alone = alone[(alone.arm == row.arm) & (alone.time == 60)].iloc[0]
    for name in ("estimate", "lower", "upper", "borrowed"):
        assert row[name] == pytest.approx(alone[name], rel=1e-9)
    monkeypatch.setattr(tipping, "_BATCH_CELLS", 0)
    pd.testing.assert_frame_equal(together, fit(frame, **keys).tipping, rtol=1e-9)


@pytest.mark.parametrize("competing", [False, True])
def test_skipping_the_points_where_nothing_happens_changes_no_result(monkeypatch, competing):
    frame = trial((60, 80, 100))
    keys = KEYS | {"grid_step": 0.25, "times": [0.5, 20.25, 60], "methods": ["ccod", "pool"]}
    keys["estimands"] = ["survival_difference", "rmst_difference", "median_treated"]
    if competing:
        frame.loc[::3, "event"] *= 2
        keys |= {"event_values": [1], "competing_values": [2], "estimands": ["incidence_ratio"]}
    skipping = fit(frame, **keys)
    monkeypatch.setattr(site_models, "STEPPED", frozenset())
    assert_same(skipping, fit(frame, **keys))


@pytest.mark.parametrize("kept", [True, False])
def test_weighted_squares_are_the_sum_over_rows(monkeypatch, kept):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(3, 20)), rng.uniform(size=(4, 10))
    monkeypatch.setattr(newton, "BATCH_CELLS", 180 if kept else 179)
    expected = np.einsum("fn,in,jn->fij", weights, x[:, 5:15], x[:, 5:15])
    np.testing.assert_allclose(newton.Squares(x)(weights, slice(5, 15)), expected, rtol=1e-12)


def test_the_logistic_fit_solves_its_equations_beside_a_row_whose_odds_overflow():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=20_000), 900)
    label = np.append(rng.uniform(size=20_000) < expit(3 * x[:-1]), False)
    design = np.array([np.ones_like(x), x])
    _, found = fit_logistic(design, label, np.array([x < 900, x <= 900]))  # without it, then with
    assert found @ design[:, -1] > 1000
    score = design @ (label - expit(found @ design))
    np.testing.assert_allclose(score, [0, RIDGE * found[1]], atol=1e-6)


@pytest.mark.parametrize("level", [0.8, 0.95, 0.9999])
def test_a_bands_quantile_is_that_of_double_precision(level):
    root = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(range(30), range(30))))
    draws = curves._draws(0, 30)
    expected = np.quantile(np.abs(root @ draws).max(axis=0), level)
    assert curves._quantile_of_largest(root, draws, level) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("rows", [0, 1, 2, 30, 3000])
def test_sorting_only_the_ties_gives_numpys_order(rows):
    rng = np.random.default_rng(rows)
    tying = [rng.choice([np.nan, -np.inf, -0.0, 0.0, 1.5, np.inf], rows) for _ in range(3)]
    keys = [*tying, rng.integers(3, size=rows), rng.random(rows) < 0.3]
    for chosen in (keys, keys[::-1], [rng.random(rows), *keys], [*keys, rng.random(rows)]):
        np.testing.assert_array_equal(_lexsort(chosen), np.lexsort(chosen))


def test_folds_are_dealt_in_turn_to_each_shuffled_group():
    groups = np.random.default_rng(1).integers(18, size=500, dtype=np.int8)
    rng = np.random.default_rng(7)
    for deal in Folds.deal(groups, seed=7, repeats=3).of_row:
        order = np.lexsort([rng.permutation(500), groups])
        np.testing.assert_array_equal(deal[order], np.arange(500) % FOLDS)
