"""What a coordinator is told that the default policy would refuse, and at which sites."""

import pytest

from site_app.custody.defaults import default_refusals
from study_protocol.exchange.roster import Agreement
from tests.helpers import study
from tests.lone_site import card

ROSTER = tuple(map(card, "ABCDEF"))


@pytest.mark.parametrize(
    ("keys", "who", "rule"),
    [
        ({"min_cell": 4}, "the target", "min_cell is 5; the study's is 4"),
        ({"publish_weights": True}, "every site", "allow_publish_weights is false"),
        (
            {"analyses": [{"name": "x", "target": "B", "sources": [*"CDEF"], "methods": "ivw"}]},
            "each source",
            "in the analysis 'x', allow_overall is false",
        ),
        (
            {"targets": ["B", "C", "F"]},
            "D, E",
            "min_sources is 3; the targets' own values are public, so the sums would hide this "
            "site among only 2 sources",
        ),
    ],
)
def test_a_rule_is_named_once_with_the_sites_that_would_refuse(keys, who, rule):
    said = default_refusals(Agreement(study(**keys), ROSTER))
    assert [line for line in said if rule in line] == [
        f"With the default policy {who} would refuse: {rule}."
    ]


def test_nothing_is_said_of_a_study_that_every_site_would_take():
    assert default_refusals(Agreement(study(), ROSTER)) == []
