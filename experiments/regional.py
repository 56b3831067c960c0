"""The parts of the coverage and simulation studies that are about `others` and `shrunk`.

The trials are the first of those studies' own, but are analysed without the slower comparators,
and only for the contrasts other than of medians.
"""

from functools import cache

import numpy as np
import pandas as pd

from experiments import coverage, designs, shapes, simulation
from experiments.runner import Options, parse_options, run
from experiments.scoring import estimate_all, score
from experiments.shapes import SHAPES, Shape
from experiments.verdicts import WITHHELD, verdicts
from study_protocol.base.errors import DataError
from study_protocol.base.records import Array
from study_protocol.plan.study import BESIDE_OVERALL, Study

REPLICATES = 150
CHOSEN = (
    *("continuous", "visits, months, strata", "rare events", "curve reaches 0"),
    *("competing events", "small target", "regions differ", "no effect"),
)
SCENARIOS = ("homogeneous", "covariate shift", "outcome shift")


@cache
def _study(shape: Shape) -> Study:
    """Return the shape's study with the two methods, and the contrasts that `shrunk` can take."""
    every = shapes.study(shape)
    contrasts = [e.name for e in every.entries if e.is_contrast and not e.reads("median")]
    return shapes.study(shape, methods=BESIDE_OVERALL, estimands=contrasts)


def judge(shape: Shape, rng: np.random.Generator) -> Array:
    """Return one trial's verdict on each of the coverage study's claims that it makes too."""
    try:
        analysis = shapes.pipeline(shapes.draw(shape, rng), _study(shape))
        found = verdicts(shape, shapes.result(analysis))
    except DataError:
        found = {}
    return np.array([found.get(c, WITHHELD) for c in coverage.claims(shape)], dtype=np.int8)


def covered(options: Options) -> pd.DataFrame:
    """Compute the coverage of each shape's claims by the two methods, with the lowest of any."""
    tables, chosen = {}, CHOSEN[:2] if options.quick else CHOSEN
    for name, results in run(options, judge, {name: SHAPES[name] for name in chosen}).items():
        claims = coverage.by_claim(SHAPES[name], results)
        asked = claims.estimand.isin(_study(SHAPES[name]).estimands)
        claims = claims[claims.method.isin(BESIDE_OVERALL) & asked]
        lowest = claims[claims.withheld < 0.5].groupby("column").coverage.min().rename("lowest")
        tables[name] = coverage.by_column(claims, results).join(lowest, on="column")
    return pd.concat(tables, names=["shape"]).reset_index(level=0)


def estimate(setting: simulation.Setting, rng: np.random.Generator) -> Array:
    """Draw one federation, and return its target-only, fused and shrunk estimates."""
    return estimate_all(*setting, [{}], rng)


def compared(options: Options) -> pd.DataFrame:
    """Score `shrunk` beside the target-only and the fused estimate."""
    study, tables = designs.study(methods=["shrunk"]), {}
    chosen = {(name, "600"): (designs.federation(name), study) for name in SCENARIOS}
    for label, results in run(options, estimate, chosen).items():
        truth = designs.truth(chosen[label][0][0], study)
        tables[label] = score(results, truth, study, ("target", "fed", *study.methods[2:]))
    table = pd.concat(tables, names=["scenario", "sources"]).reset_index(level=[0, 1])
    return simulation.beside_shrunk(table)


def main() -> None:
    """Run both parts, and save their tables."""
    options = parse_options("regional", __doc__, REPLICATES)
    options.save("coverage_regional", covered(options))
    options.save("simulation_shrunk", compared(options))


if __name__ == "__main__":
    main()
