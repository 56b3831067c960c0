"""The batch of simulated trials against the pipeline of `fit`, on the same trials."""

from dataclasses import astuple

import numpy as np
import pytest

from veilsurv.planning.design import Design
from veilsurv.planning.scenarios import scenarios
from veilsurv.planning.trials import Trials, analyse, analyse_all, pool, simulate


def regions(*sizes, **keys):
    usual = {"control_risk": 0.6, "hazard_ratio": 0.7, "dropout": 0.2}
    return {name: {"size": size, **usual, **keys} for name, size in zip("ABC", sizes, strict=False)}


def worlds(study, **keys):
    study = {"target": "A", "horizon": 10, "times": [2.2, 5, 10], **study}
    keys = {"regions": regions(90, 150, 60), "factors": [1], "replicates": 2, **keys}
    return scenarios(Design.of({"study": study, **keys}))


BOUND = {"bias_bound": 0.02}
CASES = {
    "thinned grids": worlds(BOUND, regions=regions(500, 700), follow_up=[6, 14], shape=1.6),
    "three arms": worlds(
        BOUND
        | {"arms": ["x", "y"], "multiplicity": "bonferroni", "primary_estimand": "rmst_ratio"},
        allocation=[2, 1, 1],
    ),
    "four terms": worlds(BOUND | {"primary_estimand": "average_hazard_ratio"}),
    "pointwise": worlds({"borrowing": "pointwise", "interval": "adjusted", "min_cell": 1}),
    "sources vary": worlds({"bias_bound": 0}, vary="sources", factors=[0.1]),
    "arms without events": worlds(
        BOUND | {"primary_estimand": "risk_ratio", "primary_time": 5},
        regions=regions(60, 60, 40, control_risk=0.1),
        replicates=4,
    ),
    "curves that reach 0": worlds(
        BOUND | {"primary_estimand": "survival_ratio"},
        regions=regions(40, 40, control_risk=0.95),
        replicates=4,
    ),
    "hardly anybody followed": worlds(
        BOUND, regions=regions(400, 300, 200, control_risk=0.3, dropout=0.985), replicates=4
    ),
    "a tiny arm": worlds(BOUND, regions=regions(600, 600), allocation=[1, 49]),
    "medians": worlds(
        BOUND | {"primary_estimand": "median_difference"}, regions=regions(90, 90, control_risk=0.9)
    ),
    "hazard ratio": worlds({"primary_estimand": "hazard_ratio"}),
    "other estimands too": worlds({"estimands": ["risk_ratio", "median_control", "hazard_ratio"]}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_batch_gives_what_the_pipeline_gives_for_each_trial(name):
    found = simulate(CASES[name])
    for replicate, at in np.ndindex(found.estimate.shape[:2]):
        for ours, theirs in zip(astuple(found), analyse(CASES[name][at], replicate), strict=True):
            np.testing.assert_allclose(ours[replicate, at], theirs, rtol=1e-8, atol=1e-10)
    if name in ("arms without events", "curves that reach 0", "hardly anybody followed"):
        assert 0 < np.isnan(found.estimate[:, :, 0]).mean() < 1


def test_working_out_less_of_a_trial_changes_nothing_in_the_rest():
    world, every = CASES["four terms"], range(2)
    target, own, whole = (
        Trials.joined(list(analyse_all(world, every, scope, pool(1, 1))))
        for scope in ("target", "regions", "borrowing")
    )
    np.testing.assert_array_equal(target.lower[:, :, 0], whole.lower[:, :, 0])
    np.testing.assert_allclose(own.lower[:, :, [0, -1]], whole.lower[:, :, [0, -1]], rtol=1e-12)
    np.testing.assert_allclose(own.retained, whole.retained, rtol=1e-12)
