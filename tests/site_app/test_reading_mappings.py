"""Mappings for other units, times and columns, and advice that a steward can follow."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

from site_app.custody.policy import Policy
from site_app.reading import SiteMapping, describe_mapping, read_site, settle_privately
from study_protocol.base.errors import DataError, InputError
from study_protocol.base.files import read_settings
from tests.helpers import study, trial

ROWS = trial(rows=(150,)).drop(columns="site")
START = pd.Timestamp("2021-03-01") + pd.to_timedelta(np.arange(len(ROWS)), "D")
DATED = ROWS.assign(a=START, b=START + pd.to_timedelta(ROWS.time.to_numpy(), "D"))
DATES = {"time": None, "start": "a", "end": "b"}
DAYS = {"time_unit": "days"}


def read(frame, mapping="", name="A", **keys):
    return read_site(frame, study(**keys), name, SiteMapping(**tomllib.loads(mapping)))


def assert_same_rows(cohort, expected):
    for one, other in zip(
        *([c.time, c.event, c.arm, *(x.values for x in c.covariates)] for c in (cohort, expected)),
        strict=True,
    ):
        np.testing.assert_allclose(one, other, rtol=1e-11)


def test_scale_and_offset_give_the_studys_unit_and_leave_missing_codes_alone():
    own = (ROWS.age * 1.8 + 32).mask(ROWS.index < 3, -99)
    mapping = f"scale.age = {5 / 9}\noffset.age = {-160 / 9}\nmissing_values.age = [-99]"
    expected = read(ROWS.assign(age=ROWS.age.mask(ROWS.index < 3)), missing="impute")
    assert read(ROWS.assign(age=own), mapping, missing="impute").digest() == expected.digest()


def test_ranges_select_on_the_converted_values_with_their_ends_exact():
    metres = ROWS.assign(height=np.resize([0.57, 1.1, 1.15, 1.5], len(ROWS)))
    cohort = read(metres, "scale.height = 100", where={"height": {"from": 57, "below": 115}})
    assert len(cohort) == (metres.height < 1.15).sum()
    cut = read(metres, "scale.height = 100", subgroups={"height": [115]})
    assert set(cut.selectors[0].values) == {57, 110, 115, 150}


@pytest.mark.parametrize(
    ("frame", "mapping", "keys"),
    [
        (ROWS.assign(time=ROWS.time / 7), 'time_unit = "weeks"', DAYS),
        (ROWS.assign(time=ROWS.time / 21), "scale.time = 21", {}),
        (ROWS.assign(time=ROWS.time + 1), "offset.time = -1", {}),
        (DATED.drop(columns="time"), 'start = "a"\nend = "b"', DAYS),
        (DATED.assign(time=1), 'follow_up.time = { start = "a", end = "b" }', {}),
        (ROWS, 'time = "time"', DATES),
        (ROWS.assign(time=ROWS.time / 7), 'time = "time"\ntime_unit = "weeks"', DATES),
    ],
)
def test_follow_up_is_read_in_the_form_that_the_site_has(frame, mapping, keys):
    assert_same_rows(read(frame, mapping, **keys), read(ROWS))


def test_dates_are_converted_to_the_studys_unit():
    cohort = read(DATED, 'start = "a"\nend = "b"', time_unit="weeks")
    np.testing.assert_allclose(cohort.time, read(ROWS).time / 7)
    assert "Follow-up is read from 'a' to 'b'" in cohort.notes[0]


def test_one_endpoints_dates_are_never_taken_for_anothers():
    frame = DATED.assign(relapse=ROWS.time / 2).drop(columns="time")
    keys = {"analyses": [{"name": "Relapse", "time": "relapse"}]}
    with pytest.raises(DataError, match=r"several endpoints.*\[follow_up.time\]"):
        read(frame, 'start = "a"\nend = "b"', **keys)
    cohort = read(frame, '[follow_up.time]\nstart = "a"\nend = "b"', **keys)
    assert cohort.time.sum() == 2 * cohort.others["Relapse"].time.sum() == ROWS.time.sum()


def test_a_private_source_converts_each_row_on_its_own():
    private = study(**DAYS, epsilon=3, delta=1e-5)
    given = SiteMapping(start="a", end="b", scale={"age": 1 / 12})
    frame = DATED.assign(age=ROWS.age * 12).drop(columns="time")
    mapping = settle_privately(frame, private, "B", given)
    assert_same_rows(read_site(frame, private, "B", mapping), read(ROWS))
    spoilt = frame.astype({"age": object, "b": object})
    spoilt.loc[0, "age"], spoilt.loc[1, "b"] = "old", "never"
    assert_same_rows(read_site(spoilt, private, "B", mapping), read(ROWS[2:]))
    assert "'age' is 'age' times 0.0833333." in describe_mapping(mapping)


def test_a_mapping_may_describe_other_studies_columns():
    mapping = 'columns.DBP = "Dia"\nscale.DBP = 7.5\ncodes.age2.x = 1\nmissing_values.BMI = [0]'
    cohort = read(ROWS.assign(age2="x"), mapping)
    assert cohort.digest() == read(ROWS).digest()
    assert "'DBP', 'age2', 'BMI', which this study does not use" in cohort.notes[0]


@pytest.mark.parametrize(
    ("mapping", "words"),
    [
        ("scale.aeg = 12", "no 'aeg' either. Did you mean 'age'"),
        ('columns.age = "Alter"\nscale.Alter = 12', "study's name, which is 'age'"),
        ('columns.Alter = "site"', "the study's name comes first"),
        ("[codes]\nscale.age = 12", "move it above the first"),
        ("scale.sex = 2", "'sex', which is read as codes"),
        ("offset.event = 1", "'event', which is read as codes"),
        ("scale.age = 0", "not 0"),
        ('scale.age = "12"', "without quotes"),
        ("scale.age = 1\nscale.AGE = 2", "twice"),
        ('start = "a"', "both `start` and `end`"),
        ('start = "a"\nend = "c"', "No column is called 'c'.*Correct the name in the mapping"),
        ('start = "a"\nend = "b"\ncolumns.time = "Alter"', "follow-up twice"),
        ('start = "a"\nend = "b"\ncolumns.b = "Alter"', "take this site's own names"),
        ('scale.time = 7\ntime_unit = "weeks"', "Keep one"),
    ],
)
def test_a_mapping_that_would_mislead_is_refused(mapping, words):
    with pytest.raises(InputError, match=words):
        read(DATED.assign(Alter=ROWS.age), mapping)


def words_for(column, *words):
    return ROWS.assign(**{column: np.array(words)[ROWS[column]]})


THREE_CODES = ROWS.assign(arm=np.where(ROWS.arm, "T", np.resize(["P", "Plac"], len(ROWS))))
FLAGGED = {"event": None, "censor_column": "event"}
DECLARED = {"event_values": "D", "censored_values": "A"}
# An export, the study's keys, the advice, and the mapping that follows the advice.
MISFITS = [
    (ROWS.rename(columns={"age": "x"}), {}, "columns.age", 'columns.age = "x"'),
    (DATED.drop(columns="time"), {}, "`start` and `end`", 'start = "a"\nend = "b"'),
    (DATED.assign(time=DATED.b), {}, "`end` in the mapping", 'start = "a"\nend = "time"'),
    (ROWS, DATES, "durations as `time`", 'time = "time"'),
    (DATED, DATES | {"time_unit": "weeks"}, 'time_unit = "days"', 'time_unit = "days"'),
    (
        ROWS.assign(AVAL=ROWS.time, AVALU="WEEKS"),
        DAYS | {"time": "AVAL"},
        'time_unit = "weeks"',
        'time_unit = "weeks"',
    ),
    (words_for("arm", "P", "V"), {}, '"1" for treated and "0"', "codes.arm = {P = 0, V = 1}"),
    (words_for("arm", "P", "V"), {"treated": "T"}, '"T" for treated', 'codes.arm.V = "T"'),
    (THREE_CODES, {"treated": "T"}, "[codes.arm]", 'codes.arm.Plac = "P"'),
    (words_for("event", "a", "b"), {}, '"1" for an event', "codes.event = {a = 0, b = 1}"),
    (words_for("event", "a", "b"), FLAGGED, '"0" for an event', "codes.event = {a = 1, b = 0}"),
    (words_for("event", "A", "b"), DECLARED, '"D" for an event', 'codes.event.b = "D"'),
    (words_for("event", "", "1"), {}, '"" = "0" under [codes.event]', 'codes.event."" = "0"'),
    (ROWS.replace("F", "W"), {"levels": {"sex": ["F", "M"]}}, '"F" or "M"', 'codes.sex.W = "F"'),
    (ROWS.assign(age=[">89", *ROWS.age[1:]]), {}, "[codes.age]", 'codes.age.">89" = 90'),
    (ROWS.assign(age=START, x=ROWS.age), {}, "columns.age", 'columns.age = "x"'),
    (ROWS.assign(itt="ja"), {"where": {"itt": "Y"}}, "[codes.itt]", 'codes.itt.ja = "Y"'),
    (ROWS.assign(h=1.7), {"where": {"h": {"from": 100}}}, "scale.h", "scale.h = 100"),
    (ROWS.assign(site="07"), {}, '"A" for this site', 'codes.site.7 = "A"'),
    (ROWS.assign(PARAMCD="D"), {"parameter": "OS"}, "[codes.PARAMCD]", 'codes.PARAMCD.D = "OS"'),
    (
        ROWS.assign(id=ROWS.index // 2, ward=ROWS.index % 2),
        {},
        "`subject` in the mapping",
        'subject = ["ward", "id"]',
    ),
]


@pytest.mark.parametrize(("frame", "keys", "advice", "mapping"), MISFITS)
def test_an_error_at_a_site_advises_a_mapping_that_mends_it(frame, keys, advice, mapping):
    with pytest.raises(DataError) as raised:
        read(frame, **keys)
    assert advice in str(raised.value)
    assert not re.search("in the study|from the study|from `covariates`", str(raised.value))
    assert len(read(frame, mapping, **keys)) == len(ROWS)


def test_what_no_mapping_can_mend_is_left_to_the_coordinator():
    with pytest.raises(DataError, match='Fill that in, or ask the coordinator for missing = "'):
        read(ROWS.assign(age=[None, *ROWS.age[1:]]))


def test_a_column_or_a_code_may_be_called_as_a_key_of_the_mapping_is(tmp_path):
    tables = '[{0}columns]\ntime = "t"\nsubject = "nr"\n[{0}codes.arm]\nend = "0"\n'
    (path := tmp_path / "settings.toml").write_text(tables.format(""))
    mapping = read_settings(path, SiteMapping)
    assert (mapping.columns, mapping.time) == ({"time": "t", "subject": "nr"}, None)
    path.write_text(tables.format("mapping."))
    assert read_settings(path, Policy).mapping == mapping
