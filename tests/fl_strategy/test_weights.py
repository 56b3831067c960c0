"""The weights and the guaranteed interval, from made-up summaries."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from fl_strategy.program import solve_weights
from study_protocol.inference.borrowing import source_terms, source_weights
from study_protocol.inference.curves import CurveEstimate
from study_protocol.inference.fusion import fuse
from study_protocol.inference.intervals import QuantityEstimate
from study_protocol.inference.lean import Lean, guaranteed
from study_protocol.inference.summaries import OwnEstimate, TargetSummary
from study_protocol.inference.terms import CANDIDATE_TOLERANCES, Discrepancy
from study_protocol.plan.quantities import Quantities
from tests.helpers import study

ONE = {"estimands": ["survival_difference"], "times": [60], "borrowing": "pointwise"}
sources = st.lists(st.tuples(st.floats(-4, 4), st.floats(0.02, 20)), min_size=1, max_size=8)


def covariance(of_difference):
    """Independent arms, alike in both columns; by split if there are several values."""
    return np.multiply.outer(np.array(of_difference) / 2, np.eye(2)[:, :, None] * np.ones(2))


def curves(difference, variance):
    return CurveEstimate(
        value=0.5 + np.array([[-0.5] * 2, [0.5] * 2]) * difference,
        covariance=covariance(variance),
        sizes=[1e6, 1e6],
        followed=np.ones((2, 2)),
        extinct=np.zeros((2, 2)),
    )


def summary(b, g, miss=0.0):
    b, g, miss = map(np.ravel, np.broadcast_arrays(b, g, miss))
    own = OwnEstimate(curves=curves(0.05, max(b[0], g[0] ** 2 / b[0])), rows=[9, 9], events=[1, 1])
    return TargetSummary(
        own=own,
        reference_covariance=covariance(b),
        cross_covariance=covariance(g),
        miss=np.multiply.outer(miss, [[0, 0], [1, 1]]),
        sizes=[1e6, 1e6],
        band_critical=[2],
    )


def source(distance, precision):
    """One that is this far off, by split, and the same in every channel."""
    distance, precision = (np.reshape(values, (-1, 1)) for values in (distance, precision))
    return Discrepancy(
        distance=np.full((2, 2), distance[0, 0]),
        precision=np.full((2, 2), precision[0, 0]),
        covariance=covariance(2 / precision[0, 0]),
        quantity_distance=distance,
        quantity_precision=precision,
    )


@pytest.mark.slow
@settings(max_examples=120)
@given(sources, st.floats(1e-8, 1e-2), st.floats(-0.5, 3), st.floats(0.25, 40))
def test_the_closed_form_solves_the_weight_program(pairs, b, slope, tolerance):
    settings_ = study(**ONE, tolerance=tolerance, max_borrow=1)
    each = [source(d, 1 / v) for d, v in pairs]
    fusion = fuse(settings_, summary(b, slope * b), sum(source_terms(settings_, d) for d in each))
    closed = np.concatenate([source_weights(settings_, d, fusion) for d in each])
    chi, v = np.array(pairs).T * [[np.sqrt(b)], [b]]
    penalty = 2 * fusion.multiplier[0] / tolerance
    np.testing.assert_allclose(closed, solve_weights(slope * b, b, chi, v, penalty), atol=2e-5)
    assert fusion.fed.borrowed[0] == pytest.approx(closed.sum(), abs=1e-12)


def test_cross_validation_picks_the_tolerance_that_a_loop_picks():
    rng, settings_, picked = np.random.default_rng(0), study(**ONE, tolerance="cv"), set()
    for _ in range(30):
        b, g = rng.uniform(0.5e-3, 1e-3, (2, 6))
        estimate, held_out = rng.normal(0, 0.02, (2, 6))
        distance, precision = rng.normal(0, 1.5, (3, 6, 1)), rng.uniform(1, 3, (3, 6, 1))
        losses = []
        for c in CANDIDATE_TOLERANCES:
            loss = 0
            for f in range(1, 6):
                chi, v = distance[:, f, 0] * np.sqrt(b[f]), b[f] / precision[:, f, 0]
                w = np.maximum(0, 1 - chi**2 / (c * b[f])) / v
                m = 0.7 * min(g[f] / (1 + b[f] * w.sum()), 1 / w.sum()) if w.any() else 0
                loss += (estimate[f] + m * w @ chi - held_out[f]) ** 2
            losses.append(loss)
        terms = (source_terms(settings_, source(*p)) for p in zip(distance, precision, strict=True))
        fusion = fuse(settings_, summary(b, g, estimate - held_out), sum(terms))
        assert fusion.inverse_tolerance[0] == 1 / CANDIDATE_TOLERANCES[np.argmin(losses)]
        picked.add(fusion.inverse_tolerance[0])
    assert len(picked) > 3


@pytest.mark.parametrize("noise", [0.35, 3])
@pytest.mark.parametrize("bias", [0, 0.5, 1, 2, 4, -3, 50])
def test_the_guaranteed_interval_keeps_its_level_at_any_bias(bias, noise):
    """The estimates are at the midpoints of 1,000 equally likely stretches of their distribution,
    and so are the sources' in another order, so the shares are good to a few tenths of a point."""
    se, quantities = 0.001, Quantities.of(study(**ONE | {"times": np.linspace(1, 60, 1000)}))
    grid = norm.ppf((np.arange(1000) + 0.5) / 1000)
    value = 0.5 + np.outer([-0.5, 0.5], np.append(grid, 0)) * se
    variance = np.eye(2)[:, :, None] * np.full(1001, se**2 / 2)
    ones = np.ones((2, 1001))
    own = CurveEstimate(
        value=value, covariance=variance, sizes=[1e6] * 2, followed=ones, extinct=0 * ones
    )
    target = replace(QuantityEstimate.of(quantities, own), value=grid * se)
    fused, found = target.inference(), []
    for seed in range(6):
        point = np.random.default_rng(seed).permutation(bias + noise * grid) * se
        shift = np.outer([-0.5, 0.5], point - target.value)
        v0 = quantities.between_terms(variance)
        lean = Lean(target, shift, np.array([v0, v0, v0 * (1 + noise**2)]))
        found.append(guaranteed(fused, lean))
    lower, upper, p_value = np.hstack([[f.lower, f.upper, f.p_value] for f in found])
    covered = (lower <= 0) & (upper >= 0)
    assert 0.948 <= covered.mean() <= 0.956
    np.testing.assert_array_equal(covered, p_value >= 0.05)
    if (bias, noise) == (0, 0.35):
        assert np.mean(upper - lower) < 0.9 * 2 * norm.ppf(0.975) * se
    if bias == 50:  # the guarantee is two-sided: towards the sources the error is 4.5%
        assert (lower > 0).mean() == pytest.approx(0.045, abs=0.001)


def test_the_guaranteed_interval_is_the_targets_where_g_is_not_positive():
    settings_ = study(**ONE)
    fusion = fuse(settings_, summary(1e-3, -1e-4), source_terms(settings_, source(1, 2)))
    for field in ("estimate", "lower", "upper", "p_value"):
        assert getattr(fusion.fed, field) == pytest.approx(getattr(fusion.target, field))
