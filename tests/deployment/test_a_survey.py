"""A survey among real SuperNodes, in which no site is a target."""

import pandas as pd
import pytest

import veilsurv
from tests.site_folders import FRAME
from tests.veilsurv.test_survey import SURVEY

pytestmark = pytest.mark.deployment


def test_a_survey_across_machines_gives_what_the_plain_sum_does(trial):
    for name in "ABC":
        trial.set_policy(name, allow_survey=True)
    trial.agree(**SURVEY, target=None, survey=True)
    sites = [trial.serve(name) for name in "ABC"]
    trial.coordinate().ends(0, "A survey of 600 participants at 3 sites")
    for site in sites:
        site.ends(0)
    expected = veilsurv.survey(FRAME, **SURVEY).participants
    pd.testing.assert_frame_equal(veilsurv.Result.load(trial.out).participants, expected)
