"""Solving for the target's size, against closed formulas."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import veilsurv
from tests.planning.test_command import run
from tests.planning.test_simulation import greenwood
from veilsurv.planning import size_words
from veilsurv.planning.design import Design
from veilsurv.planning.example import EXAMPLE
from veilsurv.planning.resizing import size_range, with_target_size
from veilsurv.planning.scenarios import scenarios
from veilsurv.planning.search import Search
from veilsurv.planning.sizing import Sizing

REGION = {"control_risk": 0.5, "hazard_ratio": 0.65, "dropout": 0.2}
EFFECT = 0.5**0.65 - 0.5
VARIANCE = greenwood(0.5, 1, 0.5, 0.2) + greenwood(0.5, 0.65, 0.5, 0.2)  # times the participants


def design(goal, target=(), study=(), **keys):
    regions = {"A": REGION | {"size": 100, **dict(target)}, "B": REGION | {"size": 300}}
    study = {"target": "A", "horizon": 10, "times": [10], **dict(study)}
    return {"study": study, "regions": regions, "factors": [1], "goal": goal, **keys}


def sizing(*arguments, **keys):
    worlds = scenarios(Design.of(design(*arguments, **keys)))
    return Sizing.of(next(world for world in worlds if world.name == "as planned"))


@pytest.mark.slow
def test_the_size_for_a_power_is_that_of_the_normal_formula():
    (row,) = sizing({"power": 0.8}, replicates=100).size.to_dict("records")
    expected = VARIANCE * (norm.ppf(0.975) + norm.ppf(0.8)) ** 2 / EFFECT**2
    assert row["size"] == pytest.approx(expected, abs=3 * row["size_mcse"])
    assert row["size_mcse"] < 0.08 * expected


@pytest.mark.slow
def test_the_share_for_method_1_is_that_of_the_normal_formula():
    """With a share f of N, the target less half of the whole has the variance (1/f - 3/4) V / N."""
    (row,) = sizing({"method_1": 0.85, "keep": "total"}, replicates=120).size.to_dict("records")
    share = 1 / (0.75 + 400 * (EFFECT / 2 / norm.ppf(0.85)) ** 2 / VARIANCE)
    assert row["size"] == pytest.approx(400 * share, abs=3 * row["size_mcse"])
    assert row["size_mcse"] < 0.2 * 400 * share


def search(chance, rng, goal=0.8):
    return Search(lambda size, count: rng.random(count) < chance(size), goal, 20, 5000, 500)


@pytest.mark.parametrize(
    "chance",
    [
        lambda size: norm.cdf(0.1 * np.sqrt(size) - 1.96),
        lambda size: norm.cdf(0.06 * np.sqrt(size / (1 - 0.75 * size / (size + 500)))),
    ],
)
def test_the_monte_carlo_error_is_the_spread_of_repeated_searches(chance):
    rng, truth = np.random.default_rng(0), brentq(lambda size: chance(size) - 0.8, 20, 5000)
    found = [search(chance, rng).solve() for _ in range(300)]
    size, error = np.transpose([(solution.size, solution.error) for solution in found])
    assert abs(size.mean() - truth) < 0.25 * size.std()
    assert error.mean() == pytest.approx(size.std(), rel=0.15)


@pytest.mark.parametrize(
    ("chance", "outcomes"),
    [
        (lambda size: 0.7 * size / (size + 50), {"not reached"}),
        (lambda size: 0.95, {"smallest"}),
        (lambda size: 0.5 if size < 30 else 0.79, {"not reached", "unclear"}),
    ],
)
def test_a_goal_that_is_never_or_always_reached_gets_no_size_of_its_own(chance, outcomes):
    rng = np.random.default_rng(0)
    found = [search(chance, rng).solve().outcome for _ in range(40)]
    assert np.isin(found, list(outcomes)).mean() >= 0.9


@pytest.mark.parametrize(
    ("goal", "target", "outcome", "said"),
    [
        ({"power": 0.99, "keep": "total"}, {}, "not reached", "No size of A from 20 to 380 gives"),
        ({"power": 0.9, "largest": 90}, {}, "not reached", "`goal.largest` widens the search"),
        ({"power": 0.8}, {"hazard_ratio": 1}, "no benefit", "the truth in A is no benefit"),
        ({"method_1": 0.5}, {"hazard_ratio": 0.1}, "smallest", "does not size A"),
    ],
)
def test_it_is_said_clearly_when_no_size_is_the_answer(goal, target, outcome, said):
    found = sizing(goal, target, replicates=20)
    assert found.size.outcome.tolist() == [outcome]
    assert said in " ".join(size_words.sentences(found))
    assert found.resized.regions["A"].size == (20 if outcome == "smallest" else 100)


def test_keeping_the_total_leaves_every_region_large_enough():
    keys = design({"keep": "total"}, allocation=[1, 2])
    keys["regions"]["C"] = REGION | {"size": 77}
    given = Design.of(keys)
    smallest, largest = size_range(given)
    for size in range(smallest, largest + 1):
        resized = with_target_size(given, size)
        assert sum(region.size for region in resized.regions.values()) == 477
        assert min(resized.arm_sizes(name).min() for name in "ABC") >= 10
    assert (smallest, resized.regions["C"].size) == (30, pytest.approx(30, abs=1))


@pytest.mark.slow
def test_python_gets_data_frames_and_a_plan_at_the_size_that_every_arm_needs():
    target, study = {"hazard_ratio": [0.2, 0.4]}, {"arms": ["high", "low"]}
    found = veilsurv.plan(design({"power": 0.8}, target, study), solve_size=True, replicates=30)
    high, low = found.size["size"]
    assert found.size.arm.tolist() == ["high", "low"]
    assert high < low == found.design.regions["A"].size
    assert set(found.size_search.arm) == set(found.characteristics.arm) == {"high", "low"}
    assert "low against control: For a chance of 80% of showing benefit" in found.summary()
    assert veilsurv.plan(design(None), replicates=2).size.empty


@pytest.mark.slow
def test_the_command_writes_the_size_beside_the_plan(tmp_path, capsys):
    text = "goal.power = 0.7\n" + EXAMPLE.replace("[0.75, 1.0, 1.2, 1.7]", "[1]")
    (tmp_path / "design.toml").write_text(text.replace("ratio = 0.7", "ratio = 0.4"))
    out = tmp_path / "plan"
    run(tmp_path / "design.toml", "--solve-size", "--out", out, "--replicates", 40, "--jobs", 1)
    size = int(pd.read_csv(out / "size.csv")["size"].item())
    assert f"Japan needs {size} participants" in capsys.readouterr().out
    assert f"Japan needs {size} participants" in (out / "report.html").read_text("utf-8")
    assert (
        json.loads((out / "plan.json").read_bytes())["design"]["regions"]["Japan"]["size"] == size
    )
    assert (out / "figures/size.png").exists()


@pytest.mark.parametrize(
    ("goal", "study", "said"),
    [
        ({"power": 80}, {}, "such as 0.8 for 80%"),
        ({"powr": 0.8}, {}, "Did you mean 'goal.power'"),
        ({"method": "bounded"}, {}, "needs a `bias_bound`"),
        ({"method": "fed"}, {"primary_estimand": "hazard_ratio"}, "is not fused"),
        ({"method": "fed", "method_1": 0.8}, {}, "give goal.power too"),
        ({"largest": 15}, {}, "goal.largest leaves the target no sizes"),
        ({"replicates": 9}, {}, "move it above the first [table]"),
    ],
)
def test_a_mistake_in_the_goal_is_named_once(goal, study, said):
    with pytest.raises(veilsurv.InputError) as caught:
        veilsurv.plan(design(goal, (), study), solve_size=True)
    (problem,) = caught.value.problems
    assert said in problem
