"""Target-only curves against the doubly robust `ate` of R's riskRegression, on real patients.

They are the node-positive ones of the Rotterdam tumour bank, and the curves are of death with and
without hormonal treatment. riskregression/rows.R takes them from R's survival package and credits
them, and make.R there writes `ate`'s values. Gaps are in `ate`'s standard errors.
"""

import io
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import veilsurv
from site_app.models.folds import Folds

HERE = Path(__file__).parent / "riskregression"
R = pd.read_csv(HERE / "values.csv")
STUDY = {
    **{"target": "Rotterdam", "site": "site", "event": "death", "treatment": "hormon"},
    "covariates": ["age", "meno", "size", "grade", "nodes", "pgr", "er"],
}
ATES_MODELS = {"learners": "cox", "propensity": "logistic"}


@pytest.fixture(scope="module")
def rows():
    command = ["Rscript", "--vanilla", "-e", "source('rows.R'); write.csv(rows)"]
    done = shutil.which("Rscript") and subprocess.run(command, cwd=HERE, capture_output=True)
    if not done or done.returncode:
        give_up = pytest.fail if os.environ.get("VEILSURV_REQUIRE_ALL") else pytest.skip
        give_up("R with survival is not installed")
    return pd.read_csv(io.BytesIO(done.stdout)).assign(site="Rotterdam")


@pytest.fixture
def no_cross_fitting(monkeypatch):
    """Let every fit see every row, as `ate`'s do. No study key does this."""
    training = Folds.training
    monkeypatch.setattr(Folds, "training", lambda *arguments: np.ones_like(training(*arguments)))


def compared(rows, column, years, **models):
    """Both arms and their difference at each year, with R's columns ending in _r."""
    times = 365 * np.arange(1, years + 1)
    ours = veilsurv.fit(rows, **STUDY, time=column, horizon=times[-1], times=times, **models)
    both = R[(R.column == column) & (R.years == years)].merge(
        ours.estimates.query("method == 'target'"), on=["estimand", "time"], suffixes=("_r", "")
    )
    assert len(both) == 3 * years
    return both.assign(
        gap=abs(both.estimate - both.estimate_r) / both.se_r,
        # Ours allow for one more event in each arm. That adds a half at the first year, by which
        # nine treated patients have died, and 2% at the fifth.
        se_expected=np.sqrt(both.se_r**2 + both.one_more_event),
    )


@pytest.mark.usefixtures("no_cross_fitting")
@pytest.mark.parametrize("years", [5, 10])
def test_the_same_working_models_give_ates_curves_and_standard_errors(rows, years):
    both = compared(rows, "dtime", years, **ATES_MODELS)
    assert both.gap.max() < 0.03
    assert_allclose(both.se, both.se_expected, rtol=0.025)


@pytest.mark.usefixtures("no_cross_fitting")
def test_what_is_left_is_our_ridge_our_thinned_grid_and_tied_censorings(rows, monkeypatch):
    """`ate` repeats a step of its integral for each censoring that is tied there."""
    monkeypatch.setattr("site_app.models.cox.RIDGE", 1e-6)
    monkeypatch.setattr("site_app.models.propensity.RIDGE", 1e-6)
    monkeypatch.setattr("site_app.models.own_grid.MOST_EVENT_TIMES", len(rows))
    both = compared(rows, "untied", 10, **ATES_MODELS)
    assert both.gap.max() < 0.01
    assert_allclose(both.se, both.se_expected, rtol=0.002)


@pytest.mark.parametrize(
    ("years", "models", "gap"),
    [(5, {}, 0.13), (10, {}, 0.27), (5, ATES_MODELS, 0.17), (10, ATES_MODELS, 0.76)],
)
def test_cross_fitting_moves_the_curves_by_part_of_a_standard_error(rows, years, models, gap):
    """Each bound is the largest gap under the seeds 0 to 9. Few treated patients are followed for
    ten years, so their censoring model, and with it their weights, then depends on the folds."""
    assert compared(rows, "dtime", years, **models).gap.max() < gap
