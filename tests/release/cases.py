"""Fixed inputs whose results are pinned. `python cases.py FOLDER` writes the installed code's."""

import sys
from pathlib import Path

import pandas as pd

import veilsurv

HERE = Path(__file__).parent
EVERY = ["survival_control", "survival_treated", "survival_difference", "survival_ratio"]
EVERY += ["rmst_control", "rmst_treated", "rmst_difference", "risk_ratio"]
KEYS = {"format_version": 1, "target": "A", "site": "site", "time": "time", "event": "event"}
KEYS |= {"treatment": "arm", "covariates": ["age", "sex"], "horizon": 60, "times": [20, 60]}
CASES = {
    "default": {},
    "comparators": {"estimands": EVERY, "methods": ["ccod", "pool", "ivw", "clcox"]},
    "paper": {"tolerance": "cv", "max_borrow": 1, "interval": "oracle", "propensity": "logistic"},
    "guaranteed": {"estimands": EVERY, "interval": "guaranteed", "level": 0.9, "seed": 7},
    "plain": {"covariates": [], "propensity": 0.5, "grid_step": 2.5, "sources": ["C"]},
    "quadratic": {"basis": "quadratic", "learners": ["cox"], "min_cell": 10, "tolerance": 9},
    "curve": {"format_version": 2, "estimands": EVERY, "bias_bound": 0.02, "methods": "overall"},
}
TABLES = ("estimates", "weights", "bands")


def tables():
    results = {name: veilsurv.fit(HERE / "data.csv", **KEYS | keys) for name, keys in CASES.items()}
    return {
        table: pd.concat(
            [getattr(result, table).assign(case=name) for name, result in results.items()],
            ignore_index=True,
        )
        for table in TABLES
    }


if __name__ == "__main__":
    for name, table in tables().items():
        table.to_csv(Path(sys.argv[1]) / f"{name}.csv", index=False, float_format="%.17g")
