import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from fl_strategy.program import solve_weights
from study_protocol.inference.fusion import fuse
from study_protocol.inference.intervals import guaranteed
from study_protocol.inference.summaries import TargetSummary
from study_protocol.inference.terms import CANDIDATE_TOLERANCES, Discrepancy, source_terms
from tests.helpers import study

ONE = {"estimands": ["survival_difference"], "times": [60]}
sources = st.lists(st.tuples(st.floats(-4, 4), st.floats(0.02, 20)), min_size=1, max_size=8)


def summary(b, g, estimate=0.0, held_out=0.0):
    b, g, estimate, held_out = (
        np.reshape(x, (-1, 1)) for x in np.broadcast_arrays(b, g, estimate, held_out)
    )
    return TargetSummary(
        estimable=[1],
        estimate=estimate,
        variance=np.maximum(b[0], g[0] ** 2 / b[0]),
        anchor_variance=b,
        covariance=g,
        held_out=held_out,
        band_critical=[2, 2, 2],
    )


@settings(max_examples=120)
@given(sources, st.floats(1e-8, 1e-2), st.floats(-0.5, 3), st.floats(0.25, 40))
def test_the_closed_form_solves_the_weight_program(pairs, b, slope, tolerance):
    settings_ = study(**ONE, tolerance=tolerance, max_borrow=1)
    each = [Discrepancy(distance=[[d]], precision=[[1 / v]]) for d, v in pairs]
    fusion = fuse(settings_, summary(b, slope * b), sum(source_terms(settings_, d) for d in each))
    closed = np.concatenate([d.weights(settings_, fusion) for d in each])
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
        terms = (
            source_terms(settings_, Discrepancy(distance=d, precision=p))
            for d, p in zip(distance, precision, strict=True)
        )
        fusion = fuse(settings_, summary(b, g, estimate, held_out), sum(terms))
        assert fusion.inverse_tolerance[0] == 1 / CANDIDATE_TOLERANCES[np.argmin(losses)]
        picked.add(fusion.inverse_tolerance[0])
    assert len(picked) > 3


@pytest.mark.parametrize("bias", [0, 0.5, 1, 2, 4, -3, 50])
def test_the_guaranteed_interval_keeps_its_level_at_any_bias(bias):
    rng = np.random.default_rng(0)
    estimate, pooled_sources = rng.normal(size=200_000), rng.normal(bias, 0.35, 200_000)
    inference = guaranteed(estimate, np.ones(1), pooled_sources - estimate, 0.95)
    covered = (inference.lower <= 0) & (inference.upper >= 0)
    assert covered.mean() >= 0.948
    np.testing.assert_array_equal(covered, inference.p_value >= 0.05)
    if bias == 0:
        assert np.mean(inference.upper - inference.lower) < 0.9 * 2 * norm.ppf(0.975)


def test_the_guaranteed_interval_is_the_targets_where_g_is_not_positive():
    settings_ = study(**ONE, interval="guaranteed")
    terms = source_terms(settings_, Discrepancy(distance=[[1]], precision=[[2]]))
    fusion = fuse(settings_, summary(1e-3, -1e-4, 0.05), terms)
    for field in ("estimate", "lower", "upper", "p_value"):
        assert getattr(fusion.fed, field) == pytest.approx(getattr(fusion.target, field))
