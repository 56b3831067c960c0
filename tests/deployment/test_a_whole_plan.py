"""A whole analysis plan among real SuperNodes, in which every site is a target and a source."""

import pytest

from tests.helpers import KEYS, assert_same
from tests.site_folders import FRAME, cli
from veilsurv import Result, fit

pytestmark = pytest.mark.deployment
PLAN = {
    "targets": "all",
    "subgroups": {"sex": []},
    "analyses": [{"name": "Unadjusted", "covariates": []}],
}


def test_every_analysis_across_machines_equals_fit(trial):
    trial.agree(**PLAN)
    sites = [trial.serve(name) for name in "ABC"]
    trial.coordinate().ends(0, "Round 3 of 3")
    for site in sites:
        site.ends(0)
    result, expected = Result.load(trial.out), fit(FRAME, **KEYS, **PLAN)
    assert list(result.analyses) == ["sex = F", "sex = M", "Unadjusted", "B", "C"]
    for name, own in expected.analyses.items():
        assert_same(result.analyses[name], own)
    assert cli("verify", trial.out) == 0
