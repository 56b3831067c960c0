"""Sites, events, arms, dates and covariates as sites code them."""

import numpy as np
import pandas as pd
import pytest

from site_app.reading import SiteMapping, read_federation, read_site
from study_protocol.base.errors import DataError
from tests.helpers import study, trial

FRAME = trial((40, 40))
START = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(80) * 3, "D")
END = START + pd.to_timedelta(FRAME.time.to_numpy(), "D")
DATES = {"time": None, "start": "first", "end": "last"}


def read(frame, **changes):
    return read_federation(frame, study(**changes))


def same_rows(frame, **changes):
    return [c.digest() for c in read(frame, **changes)] == [c.digest() for c in read(FRAME)]


def recoded(column, zero, one):
    return FRAME.assign(**{column: np.where(FRAME[column] == 1, one, zero)})


def with_cell(column, value, rows=(3,)):
    frame = FRAME.astype({column: object})
    frame.loc[list(rows), column] = value
    return frame


@pytest.mark.parametrize("name", ["NA", "None", "null"])
def test_a_site_or_category_may_be_called_na(tmp_path, name):
    FRAME.replace({"A": name, "M": name}).to_csv(path := tmp_path / "data.csv", index=False)
    target, _ = read(path, target=name)
    assert (target.name, len(target)) == (name, 40)
    assert target.covariates[1].labels == ("f", name.lower())


@pytest.mark.parametrize("in_file", ["01", "1.0", "1", 1, 1.0])
@pytest.mark.parametrize("target", [1, "01"])
def test_site_codes_match_as_numbers(in_file, target):
    frame = FRAME.assign(site=[in_file] * 40 + ["02"] * 40)
    assert same_rows(frame, target=target)


def test_sites_that_would_merge_are_an_error():
    with pytest.raises(DataError, match=r"01 \(40\), 1 \(40\), which would merge"):
        read(FRAME.replace({"A": "01", "B": "1"}), target=1)
    with pytest.raises(DataError, match="would merge"):
        read({"01": FRAME, "1.0": FRAME}, target=1)


def test_a_misspelt_site_suggests_the_nearest():
    with pytest.raises(DataError, match="Did you mean 'Americas'"):
        read(FRAME.replace({"A": "Americas"}), target="America")
    with pytest.raises(DataError, match="Did you mean 'Americas'"):
        read({"Americas": FRAME}, target="America")


def test_too_many_sites_or_categories_are_refused():
    with pytest.raises(DataError, match="limit is 50 sources"):
        read(FRAME.assign(site=range(80)), target=0)
    with pytest.raises(DataError, match="101 categories and the limit is 100"):
        read(trial((404,)).assign(sex=[f"c{i % 101}" for i in range(404)]))


@pytest.mark.parametrize("codes", [(False, True), ("FALSE", "true"), ("No", "YES"), ("0.0", "1.0")])
def test_yes_or_no_events_and_arms_are_understood(codes):
    assert same_rows(recoded("event", *codes))
    assert same_rows(recoded("arm", *codes))


@pytest.mark.parametrize("codes", [(1, 2), ("Alive", "Dead")])
def test_other_event_codes_are_never_guessed(codes):
    with pytest.raises(DataError, match=rf"'event' holds .*{codes[1]} \(\d+\).*`event_values`"):
        read(recoded("event", *codes))
    assert same_rows(recoded("event", *codes), event_values=codes[1])


def test_a_third_event_code_counts_as_censoring_and_says_so():
    frame = with_cell("event", 2, FRAME.index[FRAME.event == 0][:5])
    with pytest.raises(DataError, match="counts as censoring"):
        read(frame)
    assert same_rows(frame, event_values=[1])
    assert "2 (5) all count as censoring" in read(frame, event_values=[1])[0].notes[0]
    with pytest.raises(DataError, match=r"5 rows .* in neither"):
        read(frame, event_values=[1], censored_values=[0])


def test_cdisc_censoring_flags():
    adam = FRAME.assign(CNSR=(1 - FRAME.event) * (1 + FRAME.index % 3)).drop(columns="event")
    assert same_rows(adam, event=None, censor_column="CNSR")
    with pytest.raises(DataError, match="neither 0"):
        read(adam.assign(CNSR=-adam.CNSR), event=None, censor_column="CNSR")


def test_several_parameters_or_a_subject_twice():
    one = FRAME.assign(USUBJID=FRAME.index % 40, PARAMCD="OS")
    both = pd.concat([one, one.assign(PARAMCD="PFS", time="broken")])
    with pytest.raises(DataError, match=r"several parameters: OS \(80\), PFS \(80\).*`parameter`"):
        read(both)
    assert same_rows(both, parameter="os")
    with pytest.raises(DataError, match=r"'USUBJID' has 2 rows .* repeating a subject"):
        read(pd.concat([one, one.head(2)]))


def test_three_arms():
    frame = FRAME.assign(arm=np.resize(["High", "Low", "Placebo", "Placebo"], 80))
    with pytest.raises(DataError, match=r"more than two arms.*`control`"):
        read(frame, treated="High")
    assert [c.arm.sum() for c in read(frame, treated=["High", "Low"])] == [20, 20]
    target, _ = read(frame, treated="High", control="Placebo")
    assert len(target) == 30
    assert target.notes == ("Left out 10 rows in neither arm of column 'arm'.",)


@pytest.mark.parametrize(
    "keys", [{"treated": 7}, {"treated": [1, 7]}, {"treated": 1, "control": 7}, {"event_values": 7}]
)
def test_a_declared_code_must_match_a_row(keys):
    with pytest.raises(DataError, match="'7', which matches 0 rows"):
        read(FRAME, **keys)


def test_a_source_may_lack_a_code_only_if_its_own_are_declared():
    placebo_only = FRAME.assign(arm="Placebo")
    with pytest.raises(DataError, match="declare `control` too"):
        read_site(placebo_only, study(treated="Drug"), "B")
    assert not read_site(placebo_only, study(treated="Drug", control="Placebo"), "B").arm.any()
    with pytest.raises(DataError, match="matches 0 rows"):
        read_site(placebo_only, study(treated="Drug", control="Placebo"), "A")


@pytest.mark.parametrize("cell", ["<5", "unknown", "1_000", "12 kg"])
def test_stray_text_among_numbers_names_the_cell(cell):
    with pytest.raises(
        DataError, match=rf"'age' has 1 row \(such as '{cell}' in row 4\) with text"
    ):
        read(with_cell("age", cell))
    assert len(read(with_cell("age", cell), missing_values=[cell], missing="drop")[0]) == 39


def test_declared_levels_make_numbers_categories():
    frame = FRAME.assign(sex=np.resize([1, 2, "3a"], 80))
    assert read(frame, levels={"sex": [1, 2, "3A"]})[0].covariates[1].labels == ("1", "2", "3a")
    with pytest.raises(DataError, match="not among the study's `levels`"):
        read(frame, levels={"sex": [1, 2]})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.arange(80) + 1001, "identifier"),
        ([f"P-{i}" for i in range(80)], "identifier"),
        (START, "holds dates"),
        (START.strftime("%d/%m/%Y"), "holds dates"),
        (START.strftime("%Y%m%d").astype(int), "holds dates"),
    ],
)
def test_an_identifier_or_date_is_no_covariate(values, message):
    with pytest.raises(DataError, match=message):
        read(FRAME.assign(age=values))


@pytest.mark.parametrize(
    "form", [None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y 08:00", "%d%b%Y", "%Y%m%d"]
)
def test_follow_up_from_dates(form):
    first, last = (dates.strftime(form) if form else dates for dates in (START, END))
    target, _ = read(FRAME.assign(first=first, last=last), **DATES)
    np.testing.assert_allclose(target.time, read(FRAME)[0].time, atol=1e-9)


def test_an_ambiguous_day_and_month_is_an_error():
    frame = FRAME.assign(first="01/02/2020", last="01/03/2020")
    with pytest.raises(DataError, match=r"80 rows .* day first or month first"):
        read(frame, **DATES)
    assert read(frame, **DATES, date_order="dmy")[0].time[0] == 29
    assert read(frame, **DATES, date_order="mdy")[0].time[0] == 1


@pytest.mark.parametrize(
    ("first", "last", "message"),
    [
        ("13/01/2020", "02/13/2020", "same order"),
        ("01/01/20", "13/01/20", "cannot be read as a date"),
        ("2020-02", "2020-03-01", "cannot be read as a date"),
        ("2020-03-02", "2020-03-01", "ending before 'first'"),
    ],
)
def test_bad_dates(first, last, message):
    with pytest.raises(DataError, match=message):
        read(FRAME.assign(first=first, last=last), **DATES)


@pytest.mark.parametrize(
    ("time", "message"), [(-1, "negative"), (np.inf, "infinite"), ("Inf", "infinite")]
)
def test_impossible_times(time, message):
    with pytest.raises(DataError, match=f"'time' has 1 row .*{message}"):
        read(with_cell("time", time))


@pytest.mark.parametrize("gap", [None, np.nan, "", "NA", "."])
def test_missing_values_are_an_error_or_are_counted(gap):
    frame = with_cell("age", gap, (1, 2))
    with pytest.raises(DataError, match=r"'age' is missing in 2 rows .*\"drop\" or \"impute\""):
        read(frame)
    assert read(frame, missing="drop")[0].notes == (
        "Dropped 2 rows with missing values (2 in 'age').",
    )
    frame.loc[5, "time"] = np.nan
    target, _ = read(frame, missing="impute")
    assert (len(target), target.file_rows) == (39, 40)
    assert "Imputed missing covariate values (2 in 'age')." in target.notes


def test_every_problem_is_reported_at_once():
    frame = with_cell("age", "old").assign(time=-FRAME.time, event=FRAME.event + 1)
    with pytest.raises(DataError) as error:
        read(frame.drop(columns="sex"))
    assert len(error.value.problems) == 4


def test_a_site_maps_its_own_names_and_codes():
    own = recoded("event", "lebt", "tot").rename(columns={"age": "Alter"}).replace({"F": "w"})
    mapping = SiteMapping(
        columns={"age": "Alter"}, codes={"event": {"tot": 1, "lebt": 0}, "sex": {"W": "F"}}
    )
    assert read_site(own, study(), "B", mapping).digest() == read(FRAME)[1].digest()
    with pytest.raises(DataError, match="Did you mean 'age'"):
        read_site(FRAME, study(), "B", SiteMapping(columns={"agee": "Alter"}))
