"""A trial and a whole analysis plan that several tests share."""

import numpy as np

from tests.helpers import trial


def plan_trial(rows=(260, 260, 260, 260), seed=0):
    """The usual trial, with a per-protocol flag, a weight, and a race that is rare as "z"."""
    frame, rng = trial(rows, seed), np.random.default_rng(seed + 1)
    frame["pp"] = rng.choice(["Y", "N"], len(frame), p=[0.8, 0.2])
    frame["weight"] = rng.normal(70, 10, len(frame)).round(1)
    frame["race"] = np.where(rng.random(len(frame)) < 0.5, "x", "y")
    frame.loc[frame.groupby("site").head(6).index, "race"] = "z"
    return frame


PLAN = {
    "targets": "all",
    "subgroups": {"sex": [], "age": [60]},
    "analyses": [
        {"name": "Per protocol", "where": {"pp": "Y"}},
        {"name": "By weight", "covariates": ["weight"], "estimands": ["hazard_ratio"]},
    ],
}
# Each further analysis as the keys of a study of its own, and the rows to give it.
SEPARATELY = {
    "sex = F": ({}, "sex == 'F'"),
    "sex = M": ({}, "sex == 'M'"),
    "age below 60": ({}, "age < 60"),
    "age 60 and over": ({}, "age >= 60"),
    "Per protocol": ({}, "pp == 'Y'"),
    "By weight": ({"covariates": ["weight"], "estimands": ["hazard_ratio"]}, "age > 0"),
    **{name: ({"target": name}, "age > 0") for name in "BCD"},
}
