"""The lists that match an export to a study, and the settings files that the page edits."""

import json
import tomllib

import pandas as pd
import pytest

from site_app.custody.approval import Export
from site_app.custody.editing import change_settings
from site_app.custody.policy import Policy, policy_text
from site_app.reading import SiteMapping
from tests.site_folders import FRAME
from veilsurv.pages import mapping_form
from veilsurv.pages.app import site_page

ROWS = FRAME[FRAME.site == "B"].drop(columns="site").reset_index(drop=True)
SAVE, UPDATE = "Save, and read the invitation", "Update the counts"


def field(*path):
    return json.dumps(path)


@pytest.fixture
def match(trial, client):
    def screen(**keys):
        assert trial.invite(**keys) == 0
        return client(site_page(trial.root / "B")).invite(trial.root / "hub/invitation.toml")

    return screen


def assert_reads_as_the_original(trial):
    cohort = trial.site("B").read_data(trial.agreement(), Export())
    found = sorted(zip(cohort.time, cohort.event, cohort.arm, strict=True))
    assert found == sorted(zip(ROWS.time, ROWS.event, ROWS.arm, strict=True))


def test_saving_keeps_every_key_that_was_not_touched(trial, match):
    mapping = {
        "subject": False,
        "delimiter": ",",
        "columns": {"OTHER": "Andere"},
        "codes": {"SEX": {"F": "female", "divers": "other"}},
        "missing_values": {"age": ["", "a;b", "999"]},
        "scale": {"age": 1.000000000001},
        "formats": {"age": {"kind": "numbers"}},
    }
    trial.set_policy("B", mapping=mapping)
    assert "not saved yet" not in (screen := match()).text
    assert "Your decision" in screen.press(SAVE).text
    assert trial.site("B").policy.mapping == SiteMapping(**mapping)


def test_codes_do_not_follow_to_another_column(trial, match):
    ROWS.assign(planned=1 - ROWS.arm).to_csv(trial.root / "B.csv", index=False)
    swapped = {"columns": {"arm": "planned"}, "codes": {"arm": {"0": "1", "1": "0"}}}
    trial.set_policy("B", mapping=swapped)
    match().press(SAVE, {field("columns", "arm"): ""})
    assert trial.site("B").policy.mapping == SiteMapping()


def test_two_dates_in_a_second_file_with_value_labels(trial, match):
    start = pd.Timestamp("2030-01-01")
    ended = (start + pd.to_timedelta(ROWS.time, "D")).dt.strftime("%Y-%m-%d")
    times = {"USUBJID": ROWS.index + 1, "first": "2030-01-01", "last": ended, "event": ROWS.event}
    pd.DataFrame(times).to_csv(trial.root / "B.csv", index=False)
    people = ROWS[["age", "sex"]].assign(USUBJID=ROWS.index + 1, arm=(7 - ROWS.arm).astype("int8"))
    labels = {"arm": {6: "Verum", 7: "Sham"}}
    people.to_stata(path := trial.root / "people.dta", write_index=False, value_labels=labels)
    asking = match(time_unit="days").press("Join a subject-level file…")
    screen = asking.press("Use this path", {"path": str(path)})
    assert f"6 (Verum){ROWS.arm.sum()}" in screen.text
    screen = screen.press(SAVE, {field("start"): "first"})
    assert "both `start` and `end`" in screen.text
    codes = {field("codes", "arm", "arm", own): code for own, code in (("Verum", 1), ("Sham", 0))}
    assert "Your decision" in screen.press(SAVE, codes | {field("end"): "last"}).text
    assert_reads_as_the_original(trial)


def test_a_guessed_unit_of_time_is_saved_only_when_asked(trial, match):
    weeks = ROWS.assign(time=ROWS.time / 7).rename(columns={"time": "time_weeks"})
    weeks.to_csv(trial.root / "B.csv", index=False)
    screen = match(time_unit="days").press(UPDATE)
    assert "not saved yet" in screen.text
    assert trial.site("B").policy.mapping == SiteMapping()
    screen.press(SAVE)
    assert trial.site("B").policy.mapping.time_unit == "weeks"


def test_an_identifier_finds_somebody_who_is_there_twice(trial, match):
    ROWS.assign(Fall=[1, *range(1, len(ROWS))]).to_csv(trial.root / "B.csv", index=False)
    assert "go unnoticed. Choose it under Columns." in (screen := match()).text
    assert "The study can read" in screen.text
    assert "The study can read" not in screen.press(UPDATE, {field("subject"): "Fall"}).text


def test_a_stale_form_and_faulty_text_save_nothing(trial, match):
    screen = match()
    for text, said in (("columns = [", "Not valid TOML"), ("colums.a = 'b'", "Did you mean")):
        assert said in screen.press("Save this text", {"text": text}).text
    screen.press("Save this text", {"text": "decimal = '.'"})
    assert "Nothing was saved" in screen.press(SAVE, {field("decimal"): ","}).text
    assert trial.site("B").policy.mapping == SiteMapping(decimal=".")


def test_an_export_that_cannot_be_opened_says_why(trial, match):
    (trial.root / "B.csv").write_text("%PDF-1.7")
    assert "The file is a PDF document" in (screen := match()).text
    assert "nothing to approve" in screen.press(SAVE).text


@pytest.mark.parametrize(
    ("unit", "own", "value", "expected"),
    [
        ("mmhg", "kPa", 101.325, 760),
        ("kpa", "mmHg", 760, 101.325),
        ("kg", "pounds", 220.462, 100),
        ("cm", "inches", 72, 182.88),
        ("°c", "°F", 98.6, 37),
        ("g/l", "g/dL", 14, 140),
        ("mg/dl", "mg/L", 50, 5),
        ("years", "days", 1461, 4),
    ],
)
def test_the_listed_units(unit, own, value, expected):
    scale, offset = mapping_form._CONVERSIONS[unit][own]
    assert value * scale + offset == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["", 'mapping.columns.a = "b"\n', "[mapping.scale]\na = 2\n"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_an_edit_changes_its_keys_alone_and_keeps_comments(tmp_path, encoding, ending, newline):
    text = f"# Agreed with the board.\n{policy_text('x.csv')}{ending}"
    (path := tmp_path / "policy.toml").write_text(text, encoding, newline=newline)
    changes = {"max_epsilon": 2, "mapping": {"codes": {'a"]\u00e9': {"x = 1 # y": "\\"}}}}
    change_settings(path, Policy, changes)
    assert tomllib.loads(path.read_text("utf-8")) == tomllib.loads(text) | changes
    assert encoding == "utf-16" or "Agreed with the board" in path.read_text("utf-8")


def test_the_policys_form_has_every_rule_and_can_unset_one(trial, client):
    steward, given = client(site_page(trial.root / "B")), {"max_epsilon": "0.5", "allow_cv": "yes"}
    _, fields = (screen := steward.get("/policy")).form("Save the policy")
    assert Policy.model_fields.keys() - fields.keys() == {"format_version", "data", "mapping"}
    assert "give a number" in screen.press("Save the policy", {"max_delta": "nan"}).text
    screen = screen.press("Save the policy", given | {"allowed_columns": "a, b\r\nc\r\n"})
    found = trial.site("B").policy
    assert (found.max_epsilon, found.allow_cv, found.allowed_columns) == (0.5, True, ("a, b", "c"))
    screen.press("Save the policy", {"max_epsilon": "", "allow_cv": "no", "allowed_columns": ""})
    assert trial.site("B").policy == Policy(data=found.data, min_sources=2)
