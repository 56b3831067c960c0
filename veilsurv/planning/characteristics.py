"""A design's power, errors and coverage over simulated trials, with Monte Carlo errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from study_protocol.base.records import Array
from study_protocol.inference.decision import finding
from study_protocol.plan.study import Study
from veilsurv.planning.design import Design
from veilsurv.planning.monte_carlo import mean_and_error
from veilsurv.planning.scenarios import Scenario
from veilsurv.planning.trials import Trials, methods

_OF_CONSISTENCY = (
    *("overall_power", "method_1", "method_1_given_overall"),
    *("method_2", "method_2_given_overall"),
)


@dataclass(frozen=True, eq=False)
class OperatingCharacteristics:
    """A design's results. docs/planning.md explains the columns of both tables."""

    design: Design
    characteristics: pd.DataFrame
    consistency: pd.DataFrame

    @classmethod
    def of(cls, scenarios: Sequence[Scenario], trials: Trials) -> Self:
        """Score the simulated trials of each scenario, for each treated arm and method."""
        design, by_method, by_scenario = scenarios[0].design, [], []
        study = design.analysis
        for (arm, name), (at, scenario) in product(
            enumerate(study.arm_names[1:]), enumerate(scenarios)
        ):
            world, named = _world(scenario, arm), {"arm": name} if study.arms else {}
            estimate, lower, upper, borrowed = (
                values[:, at, :, arm].T
                for values in (trials.estimate, trials.lower, trials.upper, trials.borrowed)
            )
            met = successes(design, trials, at, arm)
            for index, method in enumerate(methods(study)):
                limits = estimate[index], lower[index], upper[index]
                found = _performance(study, world["truth"], met[f"{method}_power"], *limits)
                found |= _mean("borrowed", borrowed[index][~np.isnan(estimate[index])])
                fell_back = (trials.fell_back[:, at, arm] == 1) & (method == "bounded")
                found |= _mean("fell_back", fell_back) if "bounded" in methods(study) else {}
                by_method.append({**world, "method": method, **found, **named})
            found = {}
            for column in _OF_CONSISTENCY:
                found |= _mean(column, met[column])
            by_scenario.append({**world, **found, **named})
        return cls(design, pd.DataFrame(by_method), pd.DataFrame(by_scenario))


def successes(design: Design, trials: Trials, at: int, arm: int) -> dict[str, Array]:
    """Say which trials of the scenario `at` succeeded for one treated arm, by each criterion.

    They are each method's power, such as "fed_power", and the columns of the consistency table.
    Those that are given overall success hold only the trials that had it.
    """
    study, found = design.analysis, {}
    estimate, lower, upper = (
        v[:, at, :, arm].T for v in (trials.estimate, trials.lower, trials.upper)
    )
    for index, method in enumerate(methods(study)):
        shown = _shown(study, lower[index], upper[index])
        found[f"{method}_power"] = shown & ~np.isnan(estimate[index])
    found["overall_power"] = overall = _shown(study, lower[-1], upper[-1])
    favours = study.benefit(study.primary) * (estimate[-1] - study.primary.scale.null) > 0
    for name, met in (
        ("method_1", trials.retained[:, at, arm] >= design.retention),
        ("method_2", trials.same_direction[:, at, arm] == len(design.regions)),
    ):
        found[name], found[f"{name}_given_overall"] = favours & met, (favours & met)[overall]
    return found


def _world(scenario: Scenario, arm: int) -> dict[str, Any]:
    target, sources = scenario.hazard_ratios[0, arm], scenario.source_hazard_ratio[arm]
    return {
        "scenario": scenario.name,
        "target_hazard_ratio": target,
        "source_hazard_ratio": sources,
        "regional_difference": target / sources,
        "truth": scenario.truth[arm],
        "source_bias": scenario.source_bias[arm],
    }


def _shown(study: Study, lower: Array, upper: Array) -> Array:
    """Return whether a report would conclude benefit, or non-inferiority, from each interval."""
    return np.array(
        [finding(study, a, b, study.primary) > 0 for a, b in zip(lower, upper, strict=True)]
    )


def _beyond(study: Study, lower: Array, upper: Array, value: float) -> Array:
    """Return whether each interval lies wholly on the side of benefit from `value`."""
    return lower > value if study.benefit(study.primary) > 0 else upper < value


def _performance(
    study: Study, truth: float, shown: Array, estimate: Array, lower: Array, upper: Array
) -> dict[str, float]:
    """Score one method's intervals and estimates against the truth.

    A trial without an estimate shows nothing, so it counts against power; the rest are over the
    trials with one. A median's missing limit is an open end. Ratios' errors are in logarithms.
    """
    found = ~np.isnan(estimate)
    estimate, lower, upper = estimate[found], lower[found], upper[found]
    working = np.log if study.primary.scale.logarithmic else np.asarray
    error, width = working(estimate) - working(truth), working(upper) - working(lower)
    square, square_mcse = _mean("square", error**2).values()
    rmse = np.sqrt(square)
    return {
        "estimable": found.mean(),
        **_mean("power", shown),
        **_mean("one_sided_error", _beyond(study, lower, upper, truth)),
        **_mean("coverage", ~((lower > truth) | (upper < truth))),
        **_mean("bias", error),
        "rmse": rmse,
        "rmse_mcse": square_mcse / (2 * rmse) if rmse else 0.0,
        **_mean("width", width),
    }


def _mean(name: str, values: Array) -> dict[str, float]:
    """Return the columns for a mean and its error, which are NaN unless every trial has a value.

    A share's error is taken with one more trial of each kind, so that it is never 0.
    """
    if len(values) < 2:
        return {name: np.nan, f"{name}_mcse": np.nan}
    error = float(mean_and_error(values)[1]) if np.isfinite(values).all() else np.nan
    if values.dtype == bool:
        share = (values.sum() + 1) / (len(values) + 2)
        error = np.sqrt(share * (1 - share) / len(values))
    return {name: values.mean(), f"{name}_mcse": error}
