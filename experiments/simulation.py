"""The paper's simulation study, plus rare events and half of the sources biased."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from experiments import charts, designs
from experiments.bias import biased
from experiments.runner import parse_options, run
from experiments.scoring import PAPER, estimate_all, score
from study_protocol.base.records import Array
from study_protocol.plan.study import COMPARATORS, ESTIMANDS, Study

VARIANTS: dict[str, dict[str, Any]] = {
    "fed": {},
    "fed oracle": {"interval": "oracle"},
    "fed guaranteed": {"interval": "guaranteed"},
    "fed paper": PAPER,
}
METHODS = ("target", *VARIANTS, *COMPARATORS)
AMP_ROWS = (1019, 905, 1274, 1413)
RARE = -2.6  # about 4% of a site's rows have an event by day 90
Setting = tuple[tuple[designs.Site, ...], Study]


def settings(quick: bool) -> dict[tuple[str, str], Setting]:
    """Each (scenario, sources' size) with its federation and study."""
    study = designs.study(methods=COMPARATORS)
    chosen: dict[tuple[str, str], Setting] = {}
    for rows in (600,) if quick else (600, 300, 1000):
        for scenario in designs.SHIFTS:
            chosen[scenario, str(rows)] = designs.federation(scenario, rows), study
    for scenario in list(designs.SHIFTS)[: 1 if quick else None]:
        target, *sources = designs.federation(scenario, 300)
        sites = (replace(target, poor_overlap=True), *sources)
        chosen[f"poor overlap, {scenario}", "300"] = sites, study
    target, *sources = designs.federation("homogeneous")
    for size in (2,) if quick else (2, 4):
        off = biased(target, 600, size)
        chosen[f"half biased by {size} SE", "600"] = (target, *sources[:2], off, off), study
    # The second set of rates follows the AMP regions' shares with an HIV-1 diagnosis.
    for scenario, rates in {"alike": (1, 1, 1, 1), "unlike": (1, 0.86, 1.4, 0.39)}.items():
        rare = tuple(
            designs.Site(rows, log_rate=RARE + float(np.log(rate)))
            for rows, rate in zip(AMP_ROWS, rates, strict=True)
        )
        chosen[f"rare events, {scenario}", "AMP"] = rare, study.replace(estimands=ESTIMANDS)
    return chosen


def replicate(setting: Setting, rng: np.random.Generator) -> Array:
    return estimate_all(*setting, list(VARIANTS.values()), rng)


def main() -> None:
    options = parse_options("simulation", __doc__)
    chosen = settings(options.quick)
    tables = {}
    for label, results in run(options, replicate, chosen).items():
        sites, study = chosen[label]
        tables[label] = score(results, designs.truth(sites[0], study), study, METHODS)
    table = pd.concat(tables, names=["scenario", "sources"]).reset_index(level=[0, 1])
    single = table[table.estimand != "average"]
    worst = single.groupby(["scenario", "sources", "method"], as_index=False).agg(
        worst_rmse=("relative_rmse", "max"), worst_coverage=("coverage", "min")
    )
    average = table[table.estimand == "average"]
    summary = average.drop(columns=["estimand", "time", "truth", "bias", "bias_mcse"]).merge(worst)
    options.save("simulation_by_estimand", single)
    options.save("simulation", summary)
    options.save_figure("simulation", charts.simulation(summary))


if __name__ == "__main__":
    main()
