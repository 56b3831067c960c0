"""Simulated trials against formulas, and against `fit` on the same rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import veilsurv
from study_protocol.base.errors import InputError
from study_protocol.plan.catalogue import CATALOGUE, DEFAULT_ESTIMANDS
from veilsurv.planning import words
from veilsurv.planning.characteristics import OperatingCharacteristics
from veilsurv.planning.design import Design
from veilsurv.planning.scenarios import scenarios
from veilsurv.planning.trials import Trials, analyse, simulate
from veilsurv.report.conclusion import basis

REGIONS = {
    "B": {"size": 900, "control_risk": 0.7, "hazard_ratio": 0.75},
    "A": {"size": 450, "control_risk": 0.8, "hazard_ratio": 0.7, "dropout": 0.3},
}
CONTRASTS = [n for n, e in CATALOGUE.items() if e.is_contrast and e.curve == "survival"]


def design(study=(), **keys):
    study = {"target": "A", "horizon": 10, "times": [5, 10], "grid_step": 0.25, **dict(study)}
    return Design.of({"study": study, "regions": REGIONS, "factors": [1], **keys})


def planned(study=(), **keys):
    return next(s for s in scenarios(design(study, **keys)) if s.name == "as planned")


def greenwood(risk, ratio, rows, dropout):
    """Kaplan-Meier's large-sample variance at the horizon, under exponential times."""
    hazard, leaving = -np.log1p(-risk) * ratio, -np.log1p(-dropout)
    return np.exp(-2 * hazard) * hazard * np.expm1(hazard + leaving) / (hazard + leaving) / rows


@pytest.mark.slow
def test_target_only_results_and_consistency_follow_the_normal_formulas():
    world = planned({"level": 0.9}, allocation=[1, 2], replicates=400, retention=0.7)
    plan = OperatingCharacteristics.of([world], simulate([world]))
    effects = np.array([0.2**0.7 - 0.2, 0.3**0.75 - 0.3])
    variances = np.array(
        [
            greenwood(0.8, 1, 150, 0.3) + greenwood(0.8, 0.7, 300, 0.3),
            greenwood(0.7, 1, 300, 0) + greenwood(0.7, 0.75, 600, 0),
        ]
    )

    def above(weights, z=0):
        return stats.norm.cdf(weights @ effects / np.sqrt(np.square(weights) @ variances) - z)

    z, shares, own = stats.norm.ppf(0.95), np.array([1, 2]) / 3, np.array([1, 0])
    expected = {
        "power": above(own, z),
        "one_sided_error": 0.05,
        "coverage": 0.9,
        "bias": 0,
        "rmse": np.sqrt(variances[0]),
        "overall_power": above(shares, z),
        "method_1": above(own - 0.7 * shares),
        "method_2": above(own) * above(1 - own),
    }
    found = {**plan.characteristics.iloc[0], **plan.consistency.iloc[0]}
    assert found["method"] == "target"
    assert 0.6 < expected["power"] < 0.9  # where a mistake would show
    for name, value in expected.items():
        assert found[name] == pytest.approx(value, abs=3 * found[f"{name}_mcse"]), name
    assert found["power_mcse"] == pytest.approx(stats.bernoulli.std(found["power"]) / 20, rel=0.02)
    assert found["rmse_mcse"] == pytest.approx(found["rmse"] / np.sqrt(800), rel=0.2)


@pytest.mark.parametrize("estimand", CONTRASTS)
def test_the_truth_is_the_weibull_distributions(estimand):
    world = planned({"primary_estimand": estimand}, shape=1.7, vary="sources")
    arms = [stats.weibull_min(1.7, scale=10 / (-np.log(0.2) * r) ** (1 / 1.7)) for r in (1, 0.7)]
    s, area, median = np.transpose(
        [(arm.sf(10), integrate.quad(arm.sf, 0, 10)[0], arm.median()) for arm in arms]
    )
    each = {"survival": s, "rmst": area, "risk": 1 - s, "median": median, "hazard": [1, 0.7]}
    name, contrast = estimand.removeprefix("adjusted_").rsplit("_", 1)
    control, treated = (each | {"average_hazard": (1 - s) / area})[name]
    assert world.truth == pytest.approx(
        [treated / control if contrast == "ratio" else treated - control]
    )


def test_rows_are_drawn_as_the_design_says():
    regions = REGIONS | {"A": REGIONS["A"] | {"size": 30_000}}
    target, source = planned(regions=regions, shape=1.7, follow_up=[6, 14], allocation=[1, 2]).draw(
        0
    )
    assert (target.name, np.bincount(target.arm).tolist(), len(source)) == (
        "A",
        [10000, 20000],
        900,
    )
    for arm, ratio in enumerate((1, 0.7)):
        time, event = target.time[target.arm == arm], target.event[target.arm == arm]
        survival, staying = (
            stats.ecdf(stats.CensoredData.right_censored(time, censored)).sf.evaluate([5, 10])
            for censored in (~event, event)
        )
        assert survival == pytest.approx(0.2 ** (ratio * np.array([0.5**1.7, 1])), abs=0.015)
        assert staying == pytest.approx([0.7**0.5, 0.7 / 2], abs=0.02)


@pytest.mark.parametrize(
    "keys",
    [
        {"primary_estimand": "risk_ratio", "primary_time": 5, "bias_bound": 0.01, "level": 0.8},
        {"primary_estimand": "median_difference", "arms": ["x", "y"], "multiplicity": "bonferroni"},
        {"primary_estimand": "hazard_ratio"},
        {"tolerance": "cv", "interval": "adjusted"},
    ],
)
def test_a_trial_gets_what_fit_gives_for_its_rows(keys):
    world = planned(keys, vary="sources")
    study = world.design.analysis
    rows = {
        c.name: pd.DataFrame(
            {"time": c.time, "event": c.event, "arm": np.take(study.arm_names, c.arm)}
        )
        for c in world.draw(3)
    }
    result = veilsurv.fit(rows, study, repeats=None)
    primary = f"estimand == '{study.primary.name}' and time == {keys.get('primary_time', 10)}"
    table = result.estimates.query(primary)
    order = [m for m in ("target", "fed", "bounded", "overall") if m in set(table.method)]
    if result.context.bound_contradicted:
        order[2] = "target"
    expected = table.set_index("method").loc[order, ["estimate", "lower", "upper", "borrowed"]]
    found = analyse(world, 3)
    np.testing.assert_allclose(np.reshape(found[:4], (4, -1)), expected.T, atol=1e-9)
    together = result.consistency.query(primary)[["retained", "same_direction"]]
    np.testing.assert_allclose(found[4:6], together.T, atol=1e-9)


@pytest.mark.parametrize(
    ("estimand", "margin", "truth"),
    [("survival_difference", 0.05, -0.05), ("rmst_ratio", 0.9, 0.9), ("hazard_ratio", 1.3, 1.3)],
)
def test_the_null_scenario_sits_on_the_margin(estimand, margin, truth):
    null = scenarios(design({"primary_estimand": estimand, "margin": margin}))[-1]
    assert (null.name, *null.truth, *null.source_hazard_ratio) == pytest.approx(
        ("null", truth, 0.75)
    )


@pytest.mark.slow
def test_the_bounded_method_concludes_what_the_report_concludes():
    """The sources' effect is off by about as much as the data can notice."""
    world = scenarios(design({"bias_bound": 0.0}, vary="sources", factors=[0.6]))[0]
    study, fell_back = world.design.analysis.replace(estimands=DEFAULT_ESTIMANDS), []
    for replicate in range(12):
        rows = {
            c.name: pd.DataFrame(
                {"time": c.time, "event": c.event, "arm": np.take(study.arm_names, c.arm)}
            )
            for c in world.draw(replicate)
        }
        result, found = veilsurv.fit(rows, study), analyse(world, replicate)
        row = basis(result, *result.rows.primary())
        assert (row.lower, row.upper) == pytest.approx((found[1][2, 0], found[2][2, 0]))
        assert found[6][0] == (row.method == "target")
        fell_back.append(found[6][0])
    assert 0 < np.mean(fell_back) < 1


def test_factors_move_the_target_or_the_sources():
    for vary, moved in (("target", [0.35, 0.75]), ("sources", [0.7, 0.375])):
        first, second, *_ = scenarios(design(vary=vary, factors=[0.5]))
        assert first.hazard_ratios.ravel() == pytest.approx(moved)
        assert second.source_bias == pytest.approx([0.2**0.7 - 0.2 - (0.3**0.75 - 0.3)])
    # A ratio depends on the level too, which is farther off here.
    level = (0.3**0.75 + 0.3 - 0.2**0.7 - 0.2) / 2
    assert planned({"primary_estimand": "risk_ratio"}).source_bias == pytest.approx([level])


def test_scenarios_that_cannot_be_built_are_refused():
    with pytest.raises(InputError, match="as bad as the `margin`"):
        scenarios(design({"margin": 0.3}))
    with pytest.raises(InputError, match=r"'× 0\.5' a true median of the target is 12\.3"):
        scenarios(design({"primary_estimand": "median_difference"}, factors=[0.5]))


def test_a_ratios_trials_are_counted_on_its_side_and_against_its_margin():
    world = planned({"primary_estimand": "hazard_ratio", "margin": 1.2})  # the truth is 0.7
    limits = np.array([[0.5, 0.4, 0.6], [0.7, 0.5, 1.1], [1.4, 0.8, 2], [np.nan] * 3])
    estimate, lower, upper = np.tile(limits.T[:, :, None, None, None], (1, 1, 1, 2, 1))
    retained, same = np.array([[0.6, 0.4, 1, np.nan], [2, 2, 2, np.nan]])[..., None, None]
    plan = OperatingCharacteristics.of(
        [world], Trials(estimate, lower, upper, estimate * 0, retained, same, np.zeros_like(same))
    )
    found = {**plan.characteristics.iloc[0], **plan.consistency.iloc[0]}
    expected = {"estimable": 3 / 4, "power": 2 / 4, "one_sided_error": 1 / 3, "coverage": 1 / 3}
    expected |= {"method_1": 1 / 4, "method_2": 2 / 4, "method_1_given_overall": 1 / 2}
    expected |= {"rmse": np.sqrt((np.log(5 / 7) ** 2 + np.log(2) ** 2) / 3)}
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_trials_that_nobody_finishes_give_no_estimate():
    regions = REGIONS | {
        "A": {"size": 20, "control_risk": 0.01, "hazard_ratio": 1, "dropout": 0.9999}
    }
    world = planned(regions=regions, replicates=3)
    plan = OperatingCharacteristics.of([world], simulate([world]))
    assert plan.characteristics[["estimable", "power"]].eq(0).all(axis=None)
    assert "100.0% of a scenario's trials gave no estimate" in words.summary(plan)


@pytest.mark.parametrize(
    ("estimand", "margin", "truth"),
    [("hazard_ratio", 0.8, 0.8), ("survival_difference", 0.05, 0.05), ("rmst_ratio", 1.1, 1.1)],
)
def test_the_null_of_a_wanted_event_is_slower_recovery(estimand, margin, truth):
    keys = {"event_is": "good", "primary_estimand": estimand, "margin": margin}
    null = next(s for s in scenarios(design(keys)) if s.name == "null")
    assert null.hazard_ratios[0, 0] < 1
    assert null.truth[0] == pytest.approx(truth)


def test_power_and_consistency_follow_event_is():
    faster = {name: region | {"hazard_ratio": 2.0} for name, region in REGIONS.items()}
    for event_is, chance in (("good", 1), ("bad", 0)):
        world = planned({"event_is": event_is}, regions=faster, replicates=4)
        plan = OperatingCharacteristics.of([world], simulate([world]))
        assert (plan.characteristics.power == chance).all()
        assert (plan.consistency[["overall_power", "method_1", "method_2"]] == chance).all().all()
        assert ("on the side of harm" in words.summary(plan)) == (event_is == "bad")
