"""The study's `data_cut`, and the deadline that an invitation states."""

from datetime import UTC, date, datetime

import pytest

from study_protocol.exchange import deadline
from tests.helpers import KEYS, study, trial
from veilsurv import InputError, fit
from veilsurv.report.explanations import question


def test_a_data_cut_is_a_date_or_a_few_words_and_is_part_of_the_study():
    named = study(data_cut=date(2026, 6, 30))
    assert named.digest() == study(data_cut=" 2026-06-30").digest() != study().digest()
    assert "data_cut" not in study().settings()
    for wrong in (2, "", "x" * 61, "a\x1b[2J", ["2026"]):
        with pytest.raises(InputError, match="data_cut"):
            study(data_cut=wrong)


def test_the_report_names_the_data_cut():
    result = fit(trial(), **KEYS, data_cut="second interim")
    assert result.summary().startswith("Data cut: second interim")
    assert question(result.study)["Data cut"] == "second interim"
    assert "Data cut" not in question(study())


@pytest.fixture
def first_of_may(monkeypatch):
    monkeypatch.setattr(deadline, "now", lambda: datetime(2031, 5, 1, 12, 30, 45, tzinfo=UTC))


@pytest.mark.usefixtures("first_of_may")
@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("2031-05-01", "2031-05-01 23:59 UTC"),
        ("2031-05-31T17:00+02:00", "2031-05-31 15:00 UTC"),
        ("2031-05-31 17:00 UTC", "2031-05-31 17:00 UTC"),
        ("21d", "2031-05-22 12:30 UTC"),
        ("0.5 days", "2031-05-02 00:30 UTC"),
    ],
)
def test_a_deadline_is_a_day_a_time_or_a_span(text, meant):
    assert deadline.readable(deadline.read_deadline(text)) == meant


@pytest.mark.usefixtures("first_of_may")
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *(
            (text, "not a deadline")
            for text in ("", "21", "05/06/2031", "2031-02-30", "9" * 20 + "d")
        ),
        ("2031-04-30", "has passed"),
        ("0d", "has passed"),
        ("2131-05-01", "nearer"),
    ],
)
def test_a_deadline_that_cannot_be_meant_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        deadline.read_deadline(text)
