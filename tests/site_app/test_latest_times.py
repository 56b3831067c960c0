"""A review dates what it recalls by the latest such line of the ledger."""

from datetime import datetime, timedelta
from itertools import count

import pytest

from site_app.custody import ledger
from tests.lone_site import PRIVATE, Site


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A site whose clock moves on by a day for each line."""
    days = count()

    class Clock(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime(2020, 1, 1, tzinfo=tz) + timedelta(days=next(days))

    monkeypatch.setattr(ledger, "datetime", Clock)
    return Site(tmp_path)


def test_warnings_give_the_day_of_the_last_answer(site):
    for _ in range(3):
        site.ledger.append({"what": "ciphertext", "to": ["A"], "data": "x", "epsilon": "unbounded"})
    warnings = site.review(**PRIVATE).warnings
    assert ["(last on 2020-01-03T" in warning for warning in warnings] == [True, True]


def test_a_consent_is_recalled_by_the_last_day_on_which_the_same_names_were_accepted(site):
    for names in "BBBC":
        site.ledger.append({"what": "approval", "study": "other", "exposes": [names]})
    stated = site.invitation().model_copy(update={"earlier_sums": (("C", "D"),)})
    assert site.review(stated).exposure.accepted_on.startswith("2020-01-03T")
