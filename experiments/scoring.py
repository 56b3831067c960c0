"""Running the estimators on one simulated federation, and scoring them over replicates."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from experiments import designs
from study_protocol.base.records import Array
from study_protocol.plan.catalogue import CATALOGUE
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study
from veilsurv.local.pipeline import Pipeline
from veilsurv.planning.monte_carlo import mean_and_error, ratio_influence

PAPER: dict[str, Any] = {"tolerance": "cv", "max_borrow": 1, "interval": "oracle"}
POINTWISE: dict[str, Any] = {"borrowing": "pointwise", "interval": "adjusted"}


@cache
def _variant(study: Study, **keys: Any) -> Study:
    """Return the study with these keys, validated once for all replicates."""
    return study.replace(**keys)


def estimate_all(
    sites: tuple[designs.Site, ...],
    study: Study,
    variants: Sequence[Mapping[str, Any]],
    rng: np.random.Generator,
) -> Array:
    """Draw one federation, and return (methods, estimate/lower/upper/borrowed, quantities).

    The methods are target-only, each of `variants` (`fed`, or `bounded` if it has a `bias_bound`),
    then the study's other methods. The variants share one fit.
    """
    studies = [_variant(study, **keys) for keys in variants]
    widest = max(studies, key=lambda s: (s.cross_validated, s.borrowing == "pointwise"))
    pipeline = Pipeline(widest, designs.draw(sites, rng))
    fusers = [pipeline.fuser(variant) for variant in studies]
    others = pipeline.comparators()[0] | fusers[0].others()
    results = [
        fusers[0].target,
        *(f.fed if f.study.bias_bound is None else f.bounded(f.study.bias_bound) for f in fusers),
        *(others[method] for method in study.methods[2:]),
    ]
    return np.array([[r.estimate, r.lower, r.upper, r.borrowed] for r in results])


def score(results: Array, truth: Array, study: Study, methods: Sequence[str]) -> pd.DataFrame:
    """Compute each method's figures for each quantity and on average, with Monte Carlo errors.

    RMSE and width are relative to target-only on the same replicates. A replicate in which
    a ratio is not estimable is left out for that ratio, and counted. `too_high` and `too_low` are
    the one-sided errors: the whole interval lies above, or below, the truth.
    """
    quantities, tables = Quantities.of(study), []
    for index, method in enumerate(methods):
        usable = np.isfinite(results[:, index, 0] + results[:, 0, 0])
        ours, own = (np.where(usable, results[:, i].swapaxes(0, 1), np.nan) for i in (index, 0))
        estimate, lower, upper, borrowed = ours
        figures = {
            "bias": estimate - truth,
            "relative_rmse": ratio_influence((estimate - truth) ** 2, (own[0] - truth) ** 2, 0.5),
            "coverage": np.where(usable, (lower <= truth) & (truth <= upper), np.nan),
            "too_high": np.where(usable, lower > truth, np.nan),
            "too_low": np.where(usable, upper < truth, np.nan),
            "relative_width": ratio_influence(upper - lower, own[2] - own[1], 1),
            "borrowed": borrowed,
            "estimable": usable.astype(float),
        }
        columns: dict[str, Any] = {
            "method": method,
            "estimand": [*quantities.estimand, "average"],
            "time": [*quantities.time, np.nan],
            "truth": [*truth, np.nan],
        }
        for name, values in figures.items():
            mean, error = mean_and_error(values)
            centred = np.nan_to_num(values - mean).mean(axis=1)
            overall = np.nan if name == "bias" else mean.mean()  # biases have different units
            columns[name] = [*mean, overall]
            if name not in ("too_high", "too_low", "borrowed", "estimable"):
                columns[f"{name}_mcse"] = [*error, mean_and_error(centred)[1] + 0 * overall]
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def summarise(scores: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Reduce stacked `score`s to each group's averages and its worst quantity's figures.

    The one-sided error is the worst of any contrast in either direction.
    """
    single = scores[scores.estimand != "average"]
    is_contrast = single.estimand.map(lambda name: CATALOGUE[name].is_contrast)
    single = single.assign(one_sided=single[["too_high", "too_low"]].max(axis=1).where(is_contrast))
    worst = single.groupby(by, as_index=False).agg(
        worst_rmse=("relative_rmse", "max"),
        worst_coverage=("coverage", "min"),
        worst_one_sided=("one_sided", "max"),
    )
    unused = ["estimand", "time", "truth", "bias", "bias_mcse", "too_high", "too_low"]
    return scores[scores.estimand == "average"].drop(columns=unused).merge(worst)
