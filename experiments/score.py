"""Does a survey's prognostic score keep each tail's level, and how much does it narrow intervals?

The simulation has no treatment effect, so each tail should exclude it in 2.5% of trials. With
`--stroke FILE` the gain is measured instead, on the International Stroke Trial (examples/ist.toml).
"""

import argparse
import sys
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import veilsurv
from experiments.runner import HERE, Options, parse_options, run
from site_app.cohort import Cohort, Covariate
from site_app.estimation.own import own_estimate, own_moments
from site_app.estimation.site_models import SiteModels
from site_app.reading import read_site
from study_protocol.base.records import Array
from study_protocol.inference.fusion import own_estimates
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study
from veilsurv.local.survey import survey_of

ESTIMANDS = ("survival_difference", "rmst_difference", "adjusted_hazard_ratio")
UNADJUSTED = (*ESTIMANDS[:2], "hazard_ratio")
SIZES = (120, 300)
COLUMNS = tuple(f"X{number}" for number in range(1, 7))
TARGET_RISKS = (0.7, 0.5, 0.3, 0, 0, 0)  # log hazard ratios of the columns
SIMULATED = Study(target="target", time="t", event="d", treatment="arm", horizon=1, times=[1])

_YES_OR_NO = ("RSLEEP", "RCT", "RVISINF", "RATRIAL", "RASP3")
STROKE_LEVELS = {
    "SEX": ["F", "M"],
    "RCONSC": ["F", "D", "U"],
    "STYPE": ["TACS", "PACS", "LACS", "POCS", "OTH"],
    **{name: ["N", "Y"] for name in _YES_OR_NO},
    **{f"RDEF{number}": ["N", "Y", "C"] for number in range(1, 9)},
}


@dataclass(frozen=True)
class Region:
    """How a region's rows arise: its columns' log hazard ratios, their mean, and its log rate."""

    risks: tuple[float, ...] = TARGET_RISKS
    shift: float = 0
    log_rate: float = -0.9

    def draw(self, rng: np.random.Generator, rows: int, name: str) -> Cohort:
        """Draw a randomised cohort in which treatment does nothing. A fifth drop out."""
        x = rng.normal(self.shift, 1, (len(COLUMNS), rows))
        event = rng.exponential(np.exp(-self.log_rate - np.dot(self.risks, x)))
        censoring, arm = np.minimum(rng.exponential(4, rows), 1.5), rng.integers(0, 2, rows)
        columns = tuple(map(Covariate, COLUMNS, x))
        return Cohort(name, np.minimum(event, censoring), event <= censoring, arm, columns)


OTHER_REGIONS = {
    "alike": (Region(),) * 3,
    "useless score": (Region(TARGET_RISKS[::-1]),) * 3,
    "regions differ": (
        Region((-0.7, 0.5, 0.3, 0.5, 0, 0), shift=1, log_rate=-2),
        Region((0, 1, -0.3, 0, 0.5, 0), shift=-1, log_rate=0),
        Region((0.3, 0, 0, 0, 0, -0.7), shift=0.5),
    ),
}


def target_only(cohort: Cohort, study: Study) -> Array:
    """Return each contrast's estimate and limits, (3, `ESTIMANDS`), with ratios as logarithms."""
    site, quantities = SiteModels(cohort, study), Quantities.of(study)
    found = own_estimates(study, own_estimate(site, own_moments(site)))
    names = ESTIMANDS if study.score else UNADJUSTED
    at = [quantities.estimand.tolist().index(name) for name in names]
    values = np.array([found.estimate, found.lower, found.upper])[:, at]
    values[:, -1] = np.log(values[:, -1])
    return values


def both_ways(cohort: Cohort, study: Study, score: dict[str, float]) -> Array:
    """Analyse a cohort whose columns are all `unadjusted` with the score, and then without."""
    studies = (
        study.replace(score=score, estimands=ESTIMANDS if score else UNADJUSTED),
        study.replace(score=None, levels={}, estimands=UNADJUSTED),
    )
    return np.array([target_only(cohort, own) for own in studies])


def simulate(regions: tuple[Region, ...], rng: np.random.Generator) -> Array:
    """Survey three regions of 300 rows, and use their score in a target of each of `SIZES`."""
    others = [region.draw(rng, 300, f"region {at}") for at, region in enumerate(regions)]
    score = survey_of(SIMULATED.replace(survey=True, covariates=COLUMNS), others).score
    targets = (Region().draw(rng, rows, "target") for rows in SIZES)
    unadjusted = (replace(own, covariates=(), unadjusted=own.covariates) for own in targets)
    return np.array([both_ways(own, SIMULATED, score) for own in unadjusted])


@cache
def _stroke(file: Path, region: str) -> tuple[Cohort, Study, dict[str, float]]:
    """Return a region's rows, its study, and the score from a survey of the other regions."""
    study = Study.load(HERE.parent / "examples/ist.toml", target=region, times=[180])
    study = study.replace(missing="impute", covariates=[])
    columns = ["AGE", "RSBP", "RDELAY", *STROKE_LEVELS]
    score = veilsurv.survey(file, study, covariates=columns, levels=STROKE_LEVELS).score
    return read_site(file, study.replace(score=score), region), study, score


def resample(setting: tuple[Path, str], rng: np.random.Generator) -> Array:
    """Draw a target of each of `SIZES` from one region, deal its arms anew, and analyse it."""
    rows, study, score = _stroke(*setting)
    found = []
    for size in SIZES:
        drawn = rows.take(rng.integers(0, len(rows), size))
        found.append(both_ways(replace(drawn, arm=rng.integers(0, 2, size)), study, score))
    return np.array(found)


def summarised(results: dict[str, Array]) -> pd.DataFrame:
    """Tabulate each tail's error with the score and without, and the score's width and spread."""
    rows = []
    for setting, found in results.items():
        for (size, own), (at, name) in (
            (pair, estimand)
            for pair in zip(SIZES, found.swapaxes(0, 1), strict=True)
            for estimand in enumerate(ESTIMANDS)
        ):
            usable = own[np.isfinite(own[..., at]).all(axis=(1, 2))][..., at]
            estimate, lower, upper = usable.transpose(2, 1, 0)
            width, above, below = upper - lower, (lower > 0).mean(axis=1), (upper < 0).mean(axis=1)
            ratio = width[0].mean() / width[1].mean()
            rows.append(
                {"setting": setting, "rows": size, "estimand": name, "replicates": len(usable)}
                | {"above": above[0], "below": below[0]}
                | {"above_unadjusted": above[1], "below_unadjusted": below[1]}
                | {"width": ratio, "sd": estimate[0].std() / estimate[1].std()}
                | {
                    "width_mcse": (width[0] - ratio * width[1]).std()
                    / width[1].sum()
                    * len(usable) ** 0.5
                }
            )
    return pd.DataFrame(rows)


def stroke_trial(options: Options, file: Path) -> pd.DataFrame:
    """Take each region as the target in turn, and then all the replicates together."""
    regions = sorted(pd.read_csv(file, usecols=["REGION"]).REGION.unique())
    settings = {region: (file, region) for region in regions[: 1 if options.quick else None]}
    results = run(options, resample, settings)
    return summarised(results | {"every region": np.concatenate([*results.values()])})


def main() -> None:
    """Run the simulation or the stroke trial, and save its table."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--stroke", type=Path)
    own, sys.argv[1:] = parser.parse_known_args()
    options = parse_options("score", __doc__, replicates=100 if own.stroke else 1000)
    if own.stroke:
        options.save("score_stroke", stroke_trial(options, own.stroke.resolve()))
    else:
        options.save("score", summarised(run(options, simulate, OTHER_REGIONS)))


if __name__ == "__main__":
    main()
