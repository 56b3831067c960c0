"""Coverage of the target's result where the treated dropouts' later hazard is what it supposes.

`experiments.coverage` judges one primary estimand. This takes each that `dropout_hazards` covers.
"""

from functools import cache

import numpy as np
import pandas as pd

from experiments import shapes
from experiments.coverage import DROPOUT_HAZARDS, markdown
from experiments.runner import parse_options, run
from experiments.shapes import SHAPES, Shape
from experiments.truths import truth
from experiments.verdicts import RIGHT, WITHHELD, holds
from site_app.estimation.curves import own_curves
from site_app.estimation.dropout import varied_arms
from site_app.estimation.own import own_moments
from site_app.estimation.site_models import SiteModels
from study_protocol.base.records import Array
from study_protocol.plan.study import Study

REPLICATES = 200
# The other shapes differ from these only in their sources or their effect.
_OF_THE_SOURCES = ("regions differ", "no effect", "control-only source")
TARGETS = {
    name: shapes.resized(shape, shape.regions[0].rows)
    for name, shape in SHAPES.items()
    if name not in _OF_THE_SOURCES
}


@cache
def studies(shape: Shape) -> list[Study]:
    """Return the shape's study with each primary estimand in turn, at the horizon."""
    names = [e.name for e in shapes.study(shape).entries if e.is_contrast and e.is_smooth]
    keys = {"estimands": names, "methods": "target", "dropout_hazards": DROPOUT_HAZARDS}
    return [shapes.study(shape, primary_estimand=name, **keys) for name in names]


def replicate(shape: Shape, rng: np.random.Generator) -> Array:
    """Judge one trial's intervals for its last arm, as (estimands, factors)."""
    first, arm = studies(shape)[0], len(shape.arms) - 1
    (cohort,) = shapes.cohorts(shapes.draw(shape, rng), shape, first.covariates)
    site = SiteModels(cohort, first)
    curves = own_curves(site, own_moments(site))
    verdicts = np.full((len(studies(shape)), len(DROPOUT_HAZARDS)), WITHHELD, dtype=np.int8)
    for row, study in zip(verdicts, studies(shape) if site.supported().all() else (), strict=False):
        _, lower, upper = varied_arms(site.for_study(study), curves)[-1].table()
        for at, factor in enumerate(DROPOUT_HAZARDS):
            value = truth(shape, study.primary.name, arm, shape.horizon, factor=factor)
            row[at] = WITHHELD if np.isnan(value) else holds(lower[at], upper[at], value)
    return verdicts


def tabulate(name: str, verdicts: Array) -> pd.DataFrame:
    """Compute each estimand's coverage at each factor, among the trials that print it."""
    estimands = [study.primary.name for study in studies(TARGETS[name])]
    index = pd.MultiIndex.from_product(
        [[name], estimands, DROPOUT_HAZARDS], names=["shape", "estimand", "factor"]
    )
    printed, right = (
        (own).sum(axis=0).ravel() for own in (verdicts != WITHHELD, verdicts == RIGHT)
    )
    table = pd.DataFrame({"withheld": 1 - printed / len(verdicts)}, index)
    table["coverage"] = right / np.where(printed, printed, np.nan)
    table["coverage_mcse"] = np.sqrt(table.coverage * (1 - table.coverage) / printed.clip(1))
    return table.reset_index()


def main() -> None:
    """Simulate every shape of target, and save the coverage of each estimand."""
    options = parse_options("dropouts", __doc__, REPLICATES)
    results = run(options, replicate, TARGETS)
    table = pd.concat([tabulate(name, found) for name, found in results.items()], ignore_index=True)
    options.save("dropouts", table)
    spans = table.groupby(["shape", "factor"], sort=False).coverage.apply(
        lambda own: f"{100 * own.min():.0f} to {100 * own.max():.0f}"
    )
    wide = spans.unstack().reindex(list(TARGETS)).rename(columns="Factor {:g}".format)
    wide["Withheld"] = table.groupby("shape").withheld.min().map(lambda own: f"{100 * own:.0f}")
    print(f"\n{markdown(wide.reset_index(names='Shape'))}")


if __name__ == "__main__":
    main()
