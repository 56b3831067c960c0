"""How often the test of interaction rejects when every subgroup has the same true effect.

A variable's subgroups are disjoint people, each analysed on its own. So a replicate is one
subgroup's analysis, and a test joins several replicates. They are joined at random within batches,
and the spread between the batches gives the Monte Carlo error.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from experiments import shapes
from experiments.runner import parse_options, run
from experiments.shapes import SHAPES, Shape
from study_protocol.base.errors import DataError
from study_protocol.base.records import Array
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study
from veilsurv.report.interaction import p_interaction, working

# Each with the target's rows in a small and in a large subgroup. Two treated arms are pooled.
TRIALS = {
    "continuous, age": (Shape(covariates=True), 30, 150),
    "visits, strata": (SHAPES["visits, months, strata"], 30, 150),
    "rare events, 2:1": (Shape(gap=28, hazard=0.12, hazard_ratios=(1, 0.4, 0.4)), 120, 600),
    "few survive": (Shape(gap=14, hazard=3, hazard_ratios=(1, 0.5)), 30, 150),
    "competing events": (SHAPES["competing events"], 30, 150),
}
DESIGNS = {
    "two small": ("small",) * 2,
    "six small": ("small",) * 6,
    "small and large": ("small", "large"),
    "three large": ("large",) * 3,
}
METHODS = ("target", "overall", "ivw", "pool", "ccod", "clcox")
_BATCHES, _TESTS = 10, 2_000  # in each batch


def study_of(shape: Shape) -> Study:
    """Return the study of one subgroup, with every contrast that has a standard error."""
    horizon = shape.horizon / shapes.DAYS_IN[shape.unit]
    study = shapes.study(shape, times=[horizon / 4, horizon], arms=None, treated=shape.arms[1:])
    kept = [e.name for e in study.entries if e.is_contrast and not e.reads("median")]
    methods = [name for name in study.methods if name in METHODS]
    return study.replace(estimands=kept, methods=methods if shape.regions[1:] else ["target"])


def replicate(setting: tuple[Shape, Study], rng: np.random.Generator) -> Array:
    """Analyse one subgroup, and return its estimates, standard errors, rows and regions.

    They are (4, methods, quantities), and NaN for whatever the report leaves out of its test.
    """
    shape, study = setting
    quantities = Quantities.of(study)
    found = np.full((4, len(METHODS), len(quantities)), np.nan)
    try:
        analysis = shapes.pipeline(shapes.draw(shape, rng), study)
    except DataError:
        return found
    fuser = analysis.fuser()
    methods = {"target": fuser.target, **fuser.others(), **analysis.comparators()[0]}
    for at, name in ((at, name) for at, name in enumerate(METHODS) if name in methods):
        counts = fuser.summary.own if name == "target" else fuser.own_sums
        regions = 1 if name == "target" else round(fuser.own_sums.regions[0])
        found[:2, at] = methods[name].estimate, methods[name].se
        found[2:, at] = [counts.rows.sum()], [regions]
        if name == "overall" and regions < len(shape.regions):
            found[0, at, quantities.is_fused] = np.nan
    return found


def settings() -> dict[str, tuple[Shape, Study]]:
    """Return each trial's small subgroup, with two sources of its size, and its large one alone."""
    sized = {}
    for name, (shape, small, large) in TRIALS.items():
        sized[f"{name}: small"] = shapes.resized(shape, small, small, small)
        sized[f"{name}: large"] = shapes.resized(shape, large)
    return {label: (shape, study_of(shape)) for label, shape in sized.items()}


def rejections(
    pools: Mapping[str, Array], sizes: Sequence[str], is_ratio: Array, rng: np.random.Generator
) -> Array:
    """Join different replicates of these `sizes` into tests, batch by batch.

    The result is the share of tests that are given and the share that reject, (2, batches, ...).
    """
    count, shares = len(pools["small"]), []
    for batch in np.array_split(np.arange(count), min(count // len(sizes), _BATCHES)):
        chosen = rng.permuted(np.tile(batch, (_TESTS, 1)), axis=1).T
        groups = np.array([pools[size][own] for size, own in zip(sizes, chosen, strict=False)])
        estimate, se, rows, regions = np.moveaxis(groups, 2, 0)
        p_value = p_interaction(*working(estimate, se, is_ratio), rows, regions)
        shares.append([np.isfinite(p_value).mean(axis=0), (p_value < 0.05).mean(axis=0)])
    return np.swapaxes(shares, 0, 1)


def _figures(trial: str, study: Study, pools: Mapping[str, Array]) -> Iterator[dict[str, Any]]:
    quantities, rng = Quantities.of(study), np.random.default_rng(0)
    for design, sizes in DESIGNS.items():
        if len(pools["small"]) < len(sizes):
            continue
        given, rejected = rejections(pools, sizes, quantities.is_ratio, rng)
        for method, at in np.argwhere(given.sum(axis=0) > 0):
            tests, wrong = given[:, method, at], rejected[:, method, at]
            if method and "large" in sizes:  # which has no sources
                continue
            rate, batches = wrong.sum() / tests.sum(), len(tests)
            spread = ((wrong - rate * tests) ** 2).sum() / max(batches - 1, 1)
            yield {
                **{"trial": trial, "design": design, "method": METHODS[method]},
                **{"estimand": quantities.estimand[at], "time": quantities.time[at]},
                **{"given": tests.mean(), "rejected": rate},
                "rejected_mcse": np.sqrt(spread / batches) / tests.mean(),
            }


def main() -> None:
    """Run the experiment, and save each figure and their ranges."""
    options, every = parse_options("interaction", __doc__), settings()
    results, figures = run(options, replicate, every), list[dict[str, Any]]()
    for trial in TRIALS:
        pools = {size: results[f"{trial}: {size}"] for size in ("small", "large")}
        figures += _figures(trial, every[f"{trial}: small"][1], pools)
    table = pd.DataFrame(figures)
    options.save("interaction_by_claim", table)
    kinds = table.method.where(table.method.isin(METHODS[:2]), "comparators")
    ranges = table.groupby(["trial", kinds, "design"], sort=False).rejected.agg(["median", "max"])
    options.save("interaction", ranges.reset_index())


if __name__ == "__main__":
    main()
