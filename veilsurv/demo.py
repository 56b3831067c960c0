"""The demonstrations' data and studies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from study_protocol.plan.study import Study

LAST_DAY = 601
# Table 1 of Liu et al.: rows and diagnoses (treated, control), then the treated arm's mean and
# SD of age, weight and risk score.
_REGIONS = {
    "South Africa": ((679, 340), (27, 16), (27.0, 5.19), (68.8, 14.24), (-0.01, 1.00)),
    "Other Africa": ((608, 297), (20, 13), (25.4, 4.59), (65.2, 12.63), (0.02, 1.00)),
    "Brazil and Peru": ((846, 428), (46, 29), (25.1, 3.70), (70.9, 12.42), (0.76, 0.67)),
    "US and Switzerland": ((943, 470), (14, 9), (26.2, 4.68), (82.3, 16.43), (-0.68, 0.71)),
}


@dataclass(frozen=True)
class Demo:
    caption: str
    frame: pd.DataFrame
    study: Study


def synthetic_amp(seed: int = 0) -> pd.DataFrame:
    """Invented people in four regions, with the AMP trials' published sizes and event counts."""
    rng, parts = np.random.default_rng(seed), []
    for region, (sizes, diagnoses, age, weight, score) in _REGIONS.items():
        for antibody, rows, events in zip((1, 0), sizes, diagnoses, strict=True):
            risk_score = rng.normal(score[0], score[1], rows)
            kilograms = rng.gamma((weight[0] / weight[1]) ** 2, weight[1] ** 2 / weight[0], rows)
            adult_years = rng.gamma(
                ((age[0] - 18) / age[1]) ** 2, age[1] ** 2 / (age[0] - 18), rows
            )
            followed = np.minimum(np.ceil(rng.exponential(5000, rows)), LAST_DAY)
            risk = np.exp(0.4 * risk_score - 0.02 * kilograms) * followed
            hiv = np.isin(np.arange(rows), rng.choice(rows, events, False, risk / risk.sum()))
            part = {
                "region": region,
                "antibody": antibody,
                "days": np.where(hiv, np.ceil(rng.random(rows) * followed), followed).astype(int),
                "hiv": hiv.astype(int),
                "age": np.round(18 + adult_years).astype(int),
                "weight": kilograms.round(1),
                "risk_score": risk_score.round(2),
            }
            parts.append(pd.DataFrame(part))
    return pd.concat(parts, ignore_index=True)


def flchain() -> pd.DataFrame:
    """The Mayo Clinic's free light chain cohort, split into three sites by its FLC group."""
    from sksurv.datasets import load_flchain

    covariates, outcome = load_flchain()
    groups = {"A": (1, 2, 5), "B": (3, 4, 6, 9), "C": (7, 8, 10)}
    site_of = {group: site for site, members in groups.items() for group in members}
    return pd.DataFrame(
        {
            "site": covariates["flc.grp"].astype(int).map(site_of),
            "male": (covariates["sex"] == "M").astype(int),
            "days": outcome["futime"],
            "death": outcome["death"].astype(int),
            "age": covariates["age"],
            "mgus": (covariates["mgus"] == "yes").astype(int),
            "sample_year": covariates["sample.yr"].astype(int),
        }
    )


def load(name: str) -> Demo:
    """The demo "amp" or "flchain"."""
    if name == "amp":
        caption = (
            "SYNTHETIC data: invented people, shaped like the published summary of the AMP HIV "
            "prevention trials. The results say nothing about those trials."
        )
        study = Study(
            target="South Africa",
            site="region",
            time="days",
            time_unit="days",
            event="hiv",
            treatment="antibody",
            covariates=["age", "weight", "risk_score"],
            horizon=600,
        )
        return Demo(caption, synthetic_amp(), study)
    caption = (
        "Real data: the flchain cohort (Dispenzieri et al. 2012, as shipped by scikit-survival). "
        "It is no trial: 'treated' means male, and the sites are groups by free light chain level."
    )
    study = Study(
        target="A",
        site="site",
        time="days",
        time_unit="days",
        event="death",
        treatment="male",
        covariates=["age", "mgus", "sample_year"],
        horizon=3675,
    )
    return Demo(caption, flchain(), study)
