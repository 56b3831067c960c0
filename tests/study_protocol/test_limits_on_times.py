"""The limits on reporting times that docs/data.md states, each tried from both sides."""

import pytest

from study_protocol.base.errors import StudyError
from study_protocol.exchange.roster import Agreement
from tests.helpers import study
from tests.lone_site import card

SIX_ARMS = {"arms": [1, 2, 3, 4, 5], "control": 0}
COMPETING = {"event_values": [1], "competing_values": [2]}


def with_times(count, **keys):
    return study(horizon=count, times=list(range(1, count + 1)), **keys)


@pytest.mark.parametrize(
    ("keys", "most", "said"),
    [
        (SIX_ARMS, 700, "With 6 arms the limit is 700 `times`, and the study has 701"),
        (
            SIX_ARMS | COMPETING,
            350,
            "With 6 arms and competing events the limit is 350 `times`, and the study has 351",
        ),
    ],
)
def test_six_arms_limit_the_times_and_the_error_says_why(keys, most, said):
    assert len(with_times(most, **keys).times) == most
    with pytest.raises(StudyError, match=said):
        with_times(most + 1, **keys)


@pytest.mark.parametrize(
    ("sources", "most", "said"),
    [
        (3, 580, "With 3 sources the encrypted sum can hold 1,048,576 numbers"),
        (50, 71, "With 50 sources the encrypted sum can hold 131,072 numbers"),
    ],
)
def test_cross_validation_fills_the_sum_sooner_and_the_error_says_so(sources, most, said):
    roster = tuple(map(card, ["A", *map(str, range(sources))]))
    Agreement(with_times(most, tolerance="cv", **SIX_ARMS), roster)
    with pytest.raises(StudyError, match=f'{said}.* a `tolerance` other than "cv"'):
        Agreement(with_times(most + 1, tolerance="cv", **SIX_ARMS), roster)
