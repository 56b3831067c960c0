"""`shrunk` and `others` against R's metafor and survival. metafor/make.R makes the values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from secure_agg.ring import FRACTION_BITS
from study_protocol.inference.shrinkage import RandomEffects, random_effects_terms, restricted_fit
from study_protocol.plan.quantities import Quantities
from tests.helpers import KEYS, rows_of, study
from veilsurv import fit

FOLDER = Path(__file__).parent / "metafor"
SETS = pd.read_csv(FOLDER / "sets.csv")


def errors(row):
    """The errors of τ², the estimate, its standard error and its limits, each on its own scale."""
    value, variance = (np.array(text.split(), dtype=float) for text in (row.yi, row.vi))
    sent = np.rint(random_effects_terms(value, variance) * 2.0**FRACTION_BITS) / 2.0**FRACTION_BITS
    model = RandomEffects(*np.array(restricted_fit(sent.sum(axis=-1)))[:, None])
    quantities = Quantities.of(study(estimands="hazard_ratio"))
    found = model.shrunk(quantities, value[:1], variance[:1])
    ours = np.r_[model.between, found.value, np.sqrt(found.variance), found.lower, found.upper]
    theirs = [row.tau2, row.estimate, row.se, row.lower, row.upper]
    return np.abs(ours - theirs) / [row.tau2 + variance[0], *[row.se] * 4]


def test_the_grid_gives_metafors_fit_and_prediction_at_every_scale():
    assert 0.3 < (SETS.tau2 > 0).mean() < 0.8
    found = np.array([errors(row) for row in SETS.itertuples()])
    assert found.max() < 2e-3
    assert np.median(found[SETS.tau2 > 0]) < 5e-5


def test_a_trials_hazard_ratios_are_those_of_coxph_and_metafor():
    keys = {"covariates": [], "strata": "stage", "horizon": 52, "times": [52]}
    keys |= {"estimands": "hazard_ratio", "methods": ["others", "shrunk"]}
    result = fit(FOLDER / "trial.csv", **KEYS | keys)
    expected, ours = pd.read_csv(FOLDER / "hazard_ratio.csv").iloc[0], result.consistency.iloc[0]
    row = rows_of(result, "shrunk", "hazard_ratio").iloc[0]
    assert expected.tau2 > 0.05
    found = [ours.tau**2, np.log(row.estimate), row.se / row.estimate]
    found += [np.log(row.lower), np.log(row.upper)]
    assert found == pytest.approx(list(expected[:5]), abs=2e-5)
    assert list(ours[expected.index[5:]]) == pytest.approx(list(expected[5:]), rel=2e-3)
