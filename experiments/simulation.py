"""The paper's simulation study, plus rare events and sources that differ in other ways."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from experiments import charts, designs
from experiments.bias import biased
from experiments.runner import parse_options, run
from experiments.scoring import PAPER, POINTWISE, estimate_all, score, summarise
from study_protocol.base.records import Array
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import COMPARATORS, Study

VARIANTS: dict[str, dict[str, Any]] = {
    "fed": {},
    "fed adjusted": {"interval": "adjusted"},
    "fed pointwise": POINTWISE,
    "fed paper": PAPER,
    "bounded 0": {"bias_bound": 0},
}
DAYS = designs.study().times
AMP_ROWS = (1019, 905, 1274, 1413)
RARE = -2.6  # about 4% of a site's rows have an event by day 90
BASELINES = (-0.6, -0.3, 0.4, 0.7)  # added to the sources' log event rates
Setting = tuple[tuple[designs.Site, ...], Study]


def settings(quick: bool) -> dict[tuple[str, str], Setting]:
    """Return each (scenario, sources' size) with its federation and study."""
    study, compared = designs.study(), designs.study(methods=[*COMPARATORS, "shrunk"])
    chosen: dict[tuple[str, str], Setting] = {}
    for scenario in list(designs.SHIFTS)[: 2 if quick else None]:
        chosen[scenario, "600"] = designs.federation(scenario), compared
    target, *sources = designs.federation("homogeneous")
    often = study.replace(times=range(10, 91, 10))
    chosen["homogeneous, read every 10 days", "600"] = (target, *sources), often
    unlike = (replace(source, log_rate=b) for source, b in zip(sources, BASELINES, strict=True))
    chosen["baseline risks differ", "600"] = (target, *unlike), study
    for size in (2,) if quick else (1, 2, 3):
        off = biased(target, 600, size, early=True)
        chosen[f"off only early, by {size} SE", "600"] = (target, *[off] * len(sources)), study
    for size in (2,) if quick else (2, 4):
        off = biased(target, 600, size)
        chosen[f"half biased by {size} SE", "600"] = (target, *sources[:2], off, off), study
    # The second set of rates follows the AMP regions' shares with an HIV-1 diagnosis.
    for scenario, rates in {"alike": (1, 1, 1, 1), "unlike": (1, 0.86, 1.4, 0.39)}.items():
        rare = tuple(
            designs.Site(rows, log_rate=RARE + float(np.log(rate)))
            for rows, rate in zip(AMP_ROWS, rates, strict=True)
        )
        with_risks = study.replace(estimands=[*study.estimands, "risk_ratio"])
        chosen[f"rare events, {scenario}", "AMP"] = rare, with_risks
    for scenario in ("homogeneous", "all shifts")[: 1 if quick else None]:
        target, *sources = designs.federation(scenario, 300)
        sites = (replace(target, poor_overlap=True), *sources)
        chosen[f"poor overlap, {scenario}", "300"] = sites, study
        for rows in () if quick else (300, 1000):
            chosen[scenario, str(rows)] = designs.federation(scenario, rows), study
    return chosen


def replicate(setting: Setting, rng: np.random.Generator) -> Array:
    """Draw one federation, and estimate at the same three days however many the study reads."""
    scored = np.isin(Quantities.of(setting[1]).time, DAYS)
    return estimate_all(*setting, list(VARIANTS.values()), rng)[..., scored]


def beside_shrunk(scores: pd.DataFrame) -> pd.DataFrame:
    """Pick the target-only, fused and shrunk figures for the contrasts that `shrunk` estimates.

    Those are only the ones at the last day, so its average is not comparable with the others'.
    """
    keys = ["scenario", "sources", "estimand", "time"]
    estimated = scores[(scores.method == "shrunk") & (scores.estimable > 0)][keys]
    return scores[scores.method.isin(["target", "fed", "shrunk"])].merge(estimated.dropna())


def main() -> None:
    """Run the simulation study, and save its tables and figure."""
    options = parse_options("simulation", __doc__)
    chosen = settings(options.quick)
    tables = {}
    for label, results in run(options, replicate, chosen).items():
        sites, study = chosen[label][0], chosen[label][1].replace(times=DAYS)
        methods = ("target", *VARIANTS, *study.methods[2:])
        tables[label] = score(results, designs.truth(sites[0], study), study, methods)
    table = pd.concat(tables, names=["scenario", "sources"]).reset_index(level=[0, 1])
    options.save("simulation_shrunk", beside_shrunk(table))
    table = table[~table.method.isin(["shrunk", "overall"])]  # which only came with `shrunk`
    summary = summarise(table, ["scenario", "sources", "method"])
    options.save("simulation_by_estimand", table[table.estimand != "average"])
    options.save("simulation", summary)
    options.save_figure("simulation", charts.simulation(summary))


if __name__ == "__main__":
    main()
