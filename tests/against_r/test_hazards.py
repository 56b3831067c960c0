"""The adjusted hazard ratio and the tests beside the estimates, against R's values in tests.csv."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from experiments import shapes
from tests.against_r.test_values import CASES, HERE, TRIAL, R
from veilsurv import Study

TESTS = pd.read_csv(HERE / "tests.csv")


@cache
def fitted(case):
    study = Study(
        **{"target": "North", "site": "site", "treatment": "arm", "control": "placebo"},
        **{"event": "status", "event_values": [1], "covariates": ["marker", "stage"]},
        **{"estimands": "adjusted_hazard_ratio", "methods": "overall", "learners": "km"},
        **{"horizon": R[R.case == case].query("method != 'described'").time.max(), "repeats": 1},
        **CASES[case],
    )
    return shapes.result(shapes.pipeline(TRIAL, study))


def beside_r(case, ours, test):
    theirs = TESTS[(TESTS.case == case) & (TESTS.test == test)]
    both = theirs.merge(
        ours, on=[*ours.columns.intersection(["method", "arm"])], suffixes=("_r", "")
    )
    assert len(both) == len(theirs) == len(ours) > 0
    return both


@pytest.mark.parametrize(("case", "test"), dict.fromkeys(zip(TESTS.case, TESTS.test, strict=True)))
def test_each_statistic_is_rs(case, test):
    """For the target these are `cox.zph` and `cuminc`. Over all regions, the check of proportional
    hazards is `coxph`'s score test for one slope, where each region has a ratio of its own."""
    tests = fitted(case).tests
    both = beside_r(case, tests[tests.test == test], test)
    assert_allclose(both.chi_square, both.chi_square_r, rtol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_the_adjusted_hazard_ratio_is_that_of_rs_residuals_and_regressions(case):
    """The overall one is interpolated from summed scores."""
    estimates = fitted(case).estimates
    both = beside_r(
        case, estimates.query("estimand == 'adjusted_hazard_ratio'"), "adjusted_log_rank"
    )
    tolerance = np.where(both.method == "target", 1e-7, 2e-3) * both.se_r
    assert (abs(np.log(both.estimate) - both.log_ratio) < tolerance).all()
    assert (abs(both.se / both.estimate - both.se_r) < tolerance).all()


def test_a_region_with_few_events_is_left_out_of_the_check_and_counts_unadjusted():
    tests = fitted("whole days").tests.query("method == 'overall'")
    assert list(tests.regions) == [3, 3]
