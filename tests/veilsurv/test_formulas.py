"""The fast code against the loop-by-loop formulas."""

import math
from functools import partial
from statistics import fmean

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from site_app.estimation.source import align
from site_app.estimation.target import summarise_target
from tests import slow_reference as slow
from tests.helpers import ESTIMANDS, KEYS, models, rows_of, trial
from veilsurv import fit

FRAME = trial((120, 90, 150), seed=3)
FRAME.loc[FRAME.site == "C", "age"] += 4
FRAME["time"] -= np.random.default_rng(0).random(len(FRAME)).round(2)
FRAME.loc[[0, 200], "time"] = 0
SETTINGS = {"estimands": [*ESTIMANDS, "rmst_ratio"], "times": [21, 60]}
EFFECT = slow.CHANNELS["effect"]


class Slow:
    def __init__(self):
        target, *sources = models(FRAME, **SETTINGS)
        (summary, briefing), points = summarise_target(target), slow.every_time(target, *sources)
        own = slow.row_curves(
            target, align(target, briefing).basis, briefing, points, is_target=True
        )
        others = [
            (slow.row_curves(site, a.basis, briefing, points, is_target=False), a.ratio.weights)
            for site in sources
            for a in [align(site, briefing)]
        ]
        self.readouts = {time: slow.Readout(own, others, time, points) for time in (21, 60, None)}
        self.followed = dict(zip(self.readouts, summary.own.curves.followed.T, strict=True))
        self.r = slow.relative_variances(own, others, [points.index(21), points.index(60)])

    def rows(self, result, method):
        """Each row, with its readout's key and the way to its reported scale."""
        for row in result.estimates[result.estimates.method == method].itertuples():
            area = row.estimand.startswith("rmst")
            back = math.exp if "ratio" in row.estimand else (lambda x: 60 * x) if area else float
            yield row, None if area else row.time, back

    def statistic(self, row, time):
        return slow.score_statistic(self.readouts[time], row.estimand, self.followed[time])

    def pooled(self, time, slope):
        """χ̄ and v̄."""
        (chi, v), inverse = self.readouts[time].discrepancies(slope), 1 / np.array(self.r)
        return inverse @ chi / inverse.sum(), inverse**2 @ v / inverse.sum() ** 2


@pytest.fixture(scope="module")
def loop():
    return Slow()


def run(**keys):
    return fit(FRAME, **KEYS | SETTINGS | keys)


def working(value, back):
    return math.log(value) if back is math.exp else value / back(1)


def weights_of(result, row):
    return result.weights.query(f"estimand == '{row.estimand}' and time == {row.time}").weight


def test_target_only_rows_have_score_limits_and_p_values_that_invert_them(loop):
    for row, time, back in loop.rows(run(), "target"):
        theta, se = slow.pointwise(loop.readouts[time], row.estimand)["target"]
        assert row.estimate == pytest.approx(back(theta), abs=1e-10)
        assert row.se == pytest.approx(se * (row.estimate if back is math.exp else back(1)))
        statistic = loop.statistic(row, time)
        found = [statistic(working(limit, back)) for limit in (row.lower, row.upper)]
        assert found == pytest.approx(norm.ppf([0.975, 0.025]), abs=1e-8)
        if not np.isnan(row.p_value):
            assert row.p_value == pytest.approx(2 * norm.sf(abs(statistic(0))), abs=1e-9)


@pytest.mark.parametrize("interval", ["adjusted", "oracle"])
def test_pointwise_borrowing(loop, interval):
    result = run(borrowing="pointwise", interval=interval)
    assert result.estimates.borrowed.max() > 0.3
    for row, time, back in loop.rows(result, "fed"):
        expected = slow.pointwise(loop.readouts[time], row.estimand)
        assert row.estimate == pytest.approx(back(expected["estimate"]), abs=1e-10)
        unit = row.estimate if back is math.exp else back(1)
        assert row.se == pytest.approx(expected[interval] * unit, abs=1e-10)
        assert weights_of(result, row).tolist() == pytest.approx(expected["weights"], abs=1e-10)


@pytest.mark.slow
def test_curve_borrowing_and_the_guaranteed_interval(loop):
    result, readouts = run(), list(loop.readouts.values())
    eta = {name: slow.curve_weights(readouts, loop.r, s) for name, s in slow.CHANNELS.items()}
    assert min(map(sum, eta.values())) > 0.2
    for row, time, back in loop.rows(result, "fed"):
        readout = loop.readouts[time]
        level, effect = (
            fmean(readout.phi(slope)) + np.dot(eta[name], readout.discrepancies(slope)[0])
            for name, slope in slow.CHANNELS.items()
        )
        fused = slow.linearise(row.estimand, level - effect / 2, level + effect / 2)[0]
        assert row.estimate == pytest.approx(back(fused), abs=1e-10)
        own = eta["level" if np.isnan(row.p_value) else "effect"]
        assert weights_of(result, row).tolist() == pytest.approx(own, abs=1e-10)

        statistic = loop.statistic(row, time)
        p_value = partial(slow.leaning_p_value, readout, row.estimand, statistic, loop.r)
        found = [p_value(working(limit, back)) for limit in (row.lower, row.upper)]
        assert found == pytest.approx([0.05, 0.05], abs=1e-9)
        if not np.isnan(row.p_value):
            assert row.p_value == pytest.approx(p_value(0), abs=1e-9)
        v0, b, g = readout.moments(EFFECT)
        if row.estimand.endswith("difference"):
            s, chi = sum(own), np.array(readout.discrepancies(EFFECT)[0])
            sources = np.square(own) @ loop.r * b + np.dot(own, chi**2)
            assert row.se == pytest.approx(back(np.sqrt(v0 - 2 * s * g + s**2 * b + sources)))


@pytest.mark.parametrize("bound", [0, 0.03, 0.1])
def test_a_bounded_difference_has_the_shortest_interval(loop, bound):
    result = run(bias_bound=bound)
    for row in rows_of(result, "bounded", "survival_difference").itertuples():
        readout = loop.readouts[row.time]
        (v0, b, g), (chi, v) = readout.moments(EFFECT), loop.pooled(row.time, EFFECT)

        def se(s, v0=v0, b=b, g=g, v=v):
            return math.sqrt(v0 - 2 * s * g + s**2 * (b + v))

        best = minimize_scalar(
            lambda s: norm.ppf(0.975) * se(s) + s * bound, bounds=(0, 1), options={"xatol": 1e-10}
        )
        assert row.borrowed == pytest.approx(best.x, abs=1e-6)
        assert row.estimate == pytest.approx(fmean(readout.phi(EFFECT)) + best.x * chi, abs=1e-6)
        assert row.se == pytest.approx(se(best.x), abs=1e-6)
        # With 60 rows in an arm, score limits are a few percent shorter than Wald's.
        assert 0.95 < (row.upper - row.lower) / 2 / best.fun < 1
