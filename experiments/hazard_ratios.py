"""The adjusted hazard ratio's coverage, and the levels of the tests that stand beside it.

They need no curves, so they are quick to measure on their own. The trials include
hard ones, at the limits of events, covariates and ties beyond which they are left empty.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from experiments import shapes
from experiments.coverage import markdown
from experiments.runner import parse_options, run
from experiments.shapes import SHAPES, Shape
from experiments.truths import truth
from experiments.verdicts import null_holds
from site_app.estimation.comparing import own_hazards, own_tests, with_hazard_terms
from site_app.estimation.site_models import SiteModels
from study_protocol.base.records import Array
from study_protocol.inference.hazard import stratified, summed_tests
from study_protocol.inference.terms import OwnSums
from study_protocol.plan.study import Study

REPLICATES = 500
ALPHA = 0.05
_TESTS = {
    ("adjusted_log_rank", "target"): "Rejected: log-rank",
    ("adjusted_log_rank", "overall"): "Rejected: log-rank, overall",
    ("proportional_hazards", "target"): "Rejected: proportional",
    ("proportional_hazards", "overall"): "Rejected: proportional, overall",
    ("gray", "target"): "Rejected: Gray",
}
MEASURES = ("Coverage", "Coverage, overall", "Width", *_TESTS.values())


@dataclass(frozen=True)
class Setting:
    """A shape of trial, with `noise` useless covariates and only a share of its controls `kept`."""

    shape: Shape
    noise: int = 0
    kept: float = 1.0


def _like(name: str, noise: int = 0, kept: float = 1.0, **changes: object) -> Setting:
    return Setting(replace(SHAPES[name], **changes), noise, kept)  # type: ignore[arg-type]


_WITH_AGE = {
    "continuous, age": _like("continuous, years, age"),
    "visits, months, strata, age": _like("visits, months, strata", covariates=True),
    "competing events, strata, age": _like("competing events", covariates=True),
    "rare events, competing, age": _like("rare events", covariates=True, competing=0.2),
    "50 rows, 4 columns, competing": _like("small target", 3, competing=0.4),
    "2 to 1, 7 columns, windows": _like("windows, age", 6, 0.5),
    "160 rows, 15 columns": _like("ties at the horizon", 14),
}
SETTINGS = {
    **_WITH_AGE,
    **{
        f"{name}; no effect": replace(own, shape=replace(own.shape, hazard_ratios=(1, 1)))
        for name, own in _WITH_AGE.items()
    },
    **{name: _like(name) for name in ("continuous", "visits, months, strata", "regions differ")},
    "curve reaches 0": _like("curve reaches 0"),
    "2,000 rows, reaches 0 in 4 visits": _like("large target", gap=91, all_by=300),
}


@cache
def study(setting: Setting) -> Study:
    """Return the study of a setting, which asks only for the adjusted hazard ratio."""
    names = ["age"] * setting.shape.covariates + [f"noise {n}" for n in range(setting.noise)]
    keys = {"estimands": "adjusted_hazard_ratio", "methods": "overall", "covariates": names}
    return shapes.study(setting.shape, **keys)


def replicate(setting: Setting, rng: np.random.Generator) -> Array:
    """Return one trial's value of each of `MEASURES`, or NaN where a number is left empty."""
    shape, settings = setting.shape, study(setting)
    frame = shapes.draw(shape, rng)
    frame = frame[(frame.arm != shape.arms[0]) | (rng.random(len(frame)) < setting.kept)]
    noise = {f"noise {n}": rng.exponential(size=len(frame)) for n in range(setting.noise)}
    cohorts = shapes.cohorts(frame.assign(**noise), shape, settings.covariates)
    sites = [SiteModels(cohort, settings) for cohort in cohorts]
    nothing = OwnSums.read(settings, np.zeros(OwnSums.length(settings)))
    terms = [with_hazard_terms(nothing, site).flat(settings) for site in sites]
    sums = OwnSums.read(settings, np.sum(terms, axis=0))
    (own,), (overall,), values = own_hazards(sites[0]), stratified(sums), []
    for whole, hazard in ((False, own), (True, overall)):
        true = np.log(truth(shape, "adjusted_hazard_ratio", 1, shape.horizon, overall=whole))
        values.append(np.heaviside(-ndtri(ALPHA / 2) * hazard[5] ** 0.5 - abs(hazard[4] - true), 1))
    tests = {
        (t.kind, t.method): t
        for t in (*own_tests(sites[0]), *summed_tests(settings, sums, nothing))
    }
    statistics = np.array(
        [tests[k].chi_square if k in tests else None for k in _TESTS], dtype=float
    )
    rejected = np.heaviside(statistics - chdtri(1, ALPHA), 0)
    return np.array([*values, np.sqrt(own[5] / own[1]), *rejected])


def tabulate(name: str, results: Array) -> pd.DataFrame:
    """Average each measure that has a truth in this setting, over the trials that print it."""
    shape, table = SETTINGS[name].shape, pd.DataFrame(results, columns=MEASURES)
    judged = [*MEASURES[:3]] if shape.covariates else []
    judged += [
        measure
        for (test, _), measure in _TESTS.items()
        if null_holds(shape, test) and (shape.competing or test != "gray")
    ]
    table = table[judged]
    found = {"value": table.mean(), "mcse": table.sem(), "withheld": table.isna().mean()}
    return pd.DataFrame({"setting": name, **found}).reset_index(names="measure")


def _cell(row: pd.Series) -> str:
    text = f"{row.value:.2f}" if row.measure == "Width" else f"{100 * row.value:.1f}"
    withheld = row.withheld >= 0.05 and row.measure != "Width"
    return text.replace("nan", "-") + (f" ({100 * row.withheld:.0f})" if withheld else "")


def main() -> None:
    """Simulate every setting, and save what is measured in each."""
    options = parse_options("hazard_ratios", __doc__, REPLICATES)
    results = run(options, replicate, SETTINGS)
    table = pd.concat([tabulate(name, found) for name, found in results.items()], ignore_index=True)
    options.save("hazard_ratios", table)
    cells = table.assign(cell=table.apply(_cell, axis=1))
    wide = cells.pivot(index="setting", columns="measure", values="cell")
    wide = wide.reindex(index=list(SETTINGS), columns=MEASURES).fillna("")
    print(f"\n{markdown(wide.reset_index(names='Setting'))}")


if __name__ == "__main__":
    main()
