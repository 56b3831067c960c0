"""Small trials and commands that many tests share."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

from site_app.estimation.site_models import SiteModels
from site_app.reading import read_federation
from study_protocol.plan.catalogue import CATALOGUE
from study_protocol.plan.study import Study

ROOT = Path(__file__).parent.parent
PACKAGES = ["veilsurv", "site_app", "fl_strategy", "study_protocol", "secure_agg"]
KEYS = {
    "target": "A",
    "site": "site",
    "time": "time",
    "event": "event",
    "treatment": "arm",
    "covariates": ["age", "sex"],
    "horizon": 60,
    "times": [20, 40, 60],
}
SMOOTH = [
    name for name, entry in CATALOGUE.items() if entry.is_smooth and entry.curve == "survival"
]
ESTIMANDS = SMOOTH[:8]  # those that are linear in one cell of each arm, or in its logarithm
NUMBERS = ["time", "estimate", "se", "lower", "upper", "p_value", "borrowed"]
VEILSURV = [sys.executable, "-m", "veilsurv"]
PATIENCE = 900  # seconds; it ends a test that hangs, and no busy machine should reach it
NOT_DISTRIBUTED = "is not distributed with veilsurv"


def trial(rows=(150, 200, 250), seed=0, names="ABCDEFGH"):
    """Sites with the same hazards, in whole days, with covariate-dependent censoring."""
    rng, total = np.random.default_rng(seed), sum(rows)
    age = rng.normal(60, 10, total).round(1)
    sex, arm = rng.choice(["F", "M"], total), rng.integers(0, 2, total)
    event = rng.exponential(90 / np.exp((age - 60) / 15 + 0.3 * (sex == "M") - 0.4 * arm))
    censoring = np.minimum(rng.exponential(250 / np.exp((age - 60) / 30)), 90)
    return pd.DataFrame(
        {
            "site": np.repeat(list(names[: len(rows)]), rows),
            "time": np.ceil(np.minimum(event, censoring)),
            "event": (event <= censoring).astype(int),
            "arm": arm,
            "age": age,
            "sex": sex,
        }
    )


def study(**changes):
    return Study(**KEYS | changes)


def models(frame, **changes):
    """The target's and the sources' models."""
    settings = study(**changes)
    return [SiteModels(cohort, settings) for cohort in read_federation(frame, settings)]


def write_study(path, **changes):
    keys = {key: value for key, value in (KEYS | changes).items() if value is not None}
    path.write_text(tomli_w.dumps(keys), "utf-8")
    return path


def rows_of(result, method, estimand):
    table = result.estimates
    return table[(table.method == method) & (table.estimand == estimand)].reset_index(drop=True)


def assert_same(one, other, tolerance=1e-8):
    one, other = (getattr(result, "estimates", result) for result in (one, other))
    assert (
        one[["method", "estimand"]].values.tolist() == other[["method", "estimand"]].values.tolist()
    )
    np.testing.assert_allclose(one[NUMBERS], other[NUMBERS], rtol=0, atol=tolerance)


def command(*arguments, **options):
    """Run the real command line in its own process."""
    words = [*VEILSURV, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE, **options)


def outside_data(name):
    """A file of public data or R output that is kept beside the checkout, not in it."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"{name} {NOT_DISTRIBUTED}")
    return path


def without_withheld(table):
    """The estimates, less the arms' own values that `ivw` withholds where events are few."""
    own = (table.method == "ivw") & table.estimand.str.contains("_control|_treated")
    return table[~(own & table[["estimate", "se", "lower", "upper"]].isna().all(axis=1))]
