"""A signed result with further analyses, a survey, and a policy at version 3. Never edit them."""

from pathlib import Path

import pytest

from site_app.custody.policy import Policy
from study_protocol.base.files import read_settings
from tests.site_folders import cli
from veilsurv import Result

V3 = Path(__file__).parent / "v3"


def test_a_result_with_further_analyses_opens_whole():
    result = Result.load(V3 / "whole-plan")
    assert (list(result.analyses), list(result.skipped)) == (["race = x"], ["race = z"])
    assert set(result.subgroups.level) == {"x", "z"}
    for table in (result.participants, result.dropout, result.tests, result.consistency):
        assert len(table) > 0
    assert "December" in result.files_from(None)["report.html"].decode()


def test_a_survey_opens_with_its_score():
    assert "age" in Result.load(V3 / "survey").score


@pytest.mark.parametrize("name", ["whole-plan", "survey"])
def test_both_still_verify(name):
    assert cli("verify", V3 / name) == 0


def test_a_policy_of_version_3_opens_with_the_rules_that_it_states():
    policy = read_settings(V3 / "policy.toml", Policy)
    assert (policy.format_version, policy.min_difference, policy.allow_survey) == (3, 5, False)
