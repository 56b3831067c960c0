"""A subject-level table beside the time-to-event one reads as the two merged would."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from site_app.reading import SiteMapping, read_federation, read_site, settle_mapping
from study_protocol.base.errors import DataError
from study_protocol.base.files import read_settings
from study_protocol.exchange.refusals import Refused
from tests.helpers import KEYS, ROOT, assert_same, study, trial, write_study
from tests.site_folders import Folders, cli
from veilsurv import Result, fit

MERGED = trial().assign(USUBJID=[f"S-{number:03}" for number in range(600)])
EVENTS = MERGED[["USUBJID", "time", "event"]]
SUBJECTS = MERGED.drop(columns=["time", "event"]).sample(frac=1, random_state=0)
PRIVATE = {"epsilon": 3, "delta": 1e-5}


def digests(data, mapping=None, **keys):
    cohorts = read_federation(data, study(**keys), {"*": mapping or SiteMapping()})
    return [cohort.digest() for cohort in cohorts]


def joined(events=EVENTS, subjects=SUBJECTS, **keys):
    return digests(events, SiteMapping(subjects={"file": subjects}), **keys)


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name, index=False)
    return path


def test_the_subject_level_sheet_is_found_among_others(tmp_path):
    adverse = pd.concat([SUBJECTS, SUBJECTS])
    path = workbook(tmp_path / "adam.xlsx", ADAE=adverse, ADSL=SUBJECTS, ADTTE=EVENTS)
    assert digests(path) == digests(MERGED)
    path = workbook(tmp_path / "two.xlsx", old=SUBJECTS.assign(age=1), new=SUBJECTS, tte=EVENTS)
    with pytest.raises(DataError, match=r"name it as `subjects\.sheet`"):
        digests(path)
    assert digests(path, SiteMapping(subjects={"sheet": "new"})) == digests(MERGED)


def test_two_data_sets_of_one_transport_file(tmp_path):
    parts = []
    for name, frame in (("ADSL", SUBJECTS), ("ADTTE", EVENTS)):
        pyreadstat.write_xport(frame, tmp_path / name, table_name=name, file_format_version=5)
        parts.append((tmp_path / name).read_bytes())
    (path := tmp_path / "adam.xpt").write_bytes(parts[0] + parts[1][240:])
    assert_same(fit(path, study()), fit(MERGED, study()))


def test_several_parameters_and_screen_failures():
    events = pd.concat([EVENTS.assign(PARAMCD="OS"), EVENTS.assign(PARAMCD="PFS", time=1)])
    everyone = pd.concat([SUBJECTS, SUBJECTS[:3].assign(USUBJID=["x", "y", "z"], arm="Failed")])
    assert joined(events, everyone, parameter="OS") == digests(MERGED)
    result = fit(events, study(parameter="OS"), subjects=everyone)
    assert "left out 3 rows of the subject-level table" in " ".join(result.findings)


def test_identifiers_match_across_types_and_in_several_columns():
    numbers = MERGED.assign(USUBJID=np.arange(600.0))
    padded = EVENTS.assign(USUBJID=[f"{number:04}" for number in range(600)])
    assert joined(padded, numbers.drop(columns=["time", "event"])) == digests(MERGED)
    restarting = MERGED.assign(USUBJID=MERGED.groupby("site").cumcount())
    tables = restarting.drop(columns=["age", "sex"]), restarting.drop(columns=["time", "event"])
    with pytest.raises(DataError, match="If numbering restarts"):
        joined(*tables)
    assert joined(*tables, subject=["site", "USUBJID"]) == digests(MERGED)


@pytest.mark.parametrize(
    ("events", "subjects", "message"),
    [
        (EVENTS, pd.concat([SUBJECTS, MERGED[7:8]]), r"'S-007' in row 601\) repeating a subject"),
        (EVENTS, SUBJECTS.drop(index=[7, 9]), r"2 rows \(such as 'S-007' in row 8\) with no subj"),
        (EVENTS, SUBJECTS[:0], "600 rows .* with no subject"),
        (EVENTS, SUBJECTS.drop(columns="USUBJID"), "no identifier by which to join"),
        (EVENTS.assign(arm=MERGED.arm.mask(MERGED.index == 4, 7)), SUBJECTS, "'arm' differs.*'7'"),
        (pd.concat([EVENTS, EVENTS[:1]]), SUBJECTS, "repeating a subject. Export one row"),
        (EVENTS, SUBJECTS.assign(age=["<5", *SUBJECTS.age[1:]]), "row 1 of the subject-level"),
    ],
)
def test_a_join_that_is_in_doubt_stops(events, subjects, message):
    with pytest.raises(DataError, match=message):
        joined(events, subjects)


def test_a_column_in_both_tables_may_be_written_in_two_ways():
    events = EVENTS.assign(age=MERGED.age.astype(str).str.replace(".", ","), sex=MERGED.sex)
    subjects = SUBJECTS.assign(age=SUBJECTS.age.astype("float32"), sex=SUBJECTS.sex.str.lower())
    assert joined(events, subjects) == digests(MERGED)


@pytest.mark.slow
def test_run_and_check_take_a_second_file(tmp_path, capsys):
    EVENTS.to_csv(events := tmp_path / "adtte.csv", index=False)
    SUBJECTS.to_csv(subjects := tmp_path / "adsl.csv", index=False, sep=";", decimal=",")
    keys = write_study(tmp_path / "study.toml")
    assert cli("run", keys, events, "--out", tmp_path / "out") == 2
    assert "If it is in 'adsl.csv', give that file as --subjects" in capsys.readouterr().err
    options = "--subjects", subjects, "--out", tmp_path / "out", "--no-figures"
    assert cli("run", keys, events, *options) == 0
    assert_same(Result.load(tmp_path / "out"), fit(MERGED, **KEYS))
    assert cli("check", keys, f"B={events}", "--subjects", f"B={subjects}") == 0
    assert "B (source): 200 rows" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, PRIVATE])
@pytest.mark.parametrize("changed", ["B.csv", "adsl.csv"])
def test_a_site_notices_a_change_to_either_file(tmp_path, keys, changed):
    folders, ours = Folders(tmp_path), MERGED[MERGED.site == "B"]
    folders.agree(**keys)
    merged = folders.site("B").approved_rows(folders.agreement()).digest()
    tables = {"B.csv": ["USUBJID", "time", "event"], "adsl.csv": ["USUBJID", "arm", "age", "sex"]}
    for name, columns in tables.items():
        ours[columns].to_csv(tmp_path / name, index=False)
    assert folders.approve("B", "hub", "--subjects", tmp_path / "adsl.csv") == 0
    assert folders.approve("B") == 0  # a renewal keeps the file
    assert folders.site("B").approved_rows(folders.agreement()).digest() == merged
    folders.run()
    assert folders.lines("B")[-1] == "receipt"
    ours.loc[ours.index[0], ["time", "age"]] += 1
    ours[tables[changed]].to_csv(tmp_path / changed, index=False)
    with pytest.raises(Refused, match=r"data changed.*B\.csv and .*adsl\.csv"):
        folders.site("B").approved_rows(folders.agreement())


def test_a_private_source_joins_as_settled_and_drops_what_it_cannot_match(tmp_path):
    private = study(**PRIVATE)
    path = workbook(tmp_path / "adam.xlsx", ADSL=SUBJECTS, ADTTE=EVENTS)
    mapping = settle_mapping(path, private, "B")
    assert (mapping.sheet, mapping.subjects.sheet) == ("ADTTE", "ADSL")
    workbook(path, ADSL=SUBJECTS.replace({"S-200": "nobody"}), ADTTE=EVENTS)
    cohort = read_site(path, private, "B", mapping)
    assert (len(cohort), cohort.file_rows) == (199, 600)


def test_the_stored_sample_of_version_3_still_reads_its_export(tmp_path):
    mapping = read_settings(ROOT / "tests/formats/v3/mapping.toml", SiteMapping)
    (tmp_path / "rows.csv").write_text("id,time,event\n1,2,1\n2,3,0\n")
    people = "Export\nid;arm;age;sex\n2;0;50;é\n1;1;61,5;é\n"
    (tmp_path / "people.csv").write_text(people, "cp1252")
    keys = {"time_unit": "days", "convert_time": True, "competing_values": 2}
    cohort = read_site(tmp_path / "rows.csv", study(**keys), "B", mapping)
    assert (cohort.time.tolist(), cohort.covariates[0].values.tolist()) == ([21, 14], [50, 61.5])
    assert cohort.no_competing_events


def test_two_people_never_share_one_subjects_row():
    numbered = MERGED.assign(USUBJID=MERGED.groupby("site").cumcount().astype(str))
    first = numbered[numbered.site == "C"]
    subjects = first[["USUBJID", "arm", "age", "sex"]]
    padded = pd.concat([first, first.assign(USUBJID="0" + first.USUBJID)])
    for events in (numbered, padded):
        with pytest.raises(DataError, match="shares its subject"):
            joined(events[["USUBJID", "site", "time", "event"]], subjects)


def test_a_list_of_sites_on_another_sheet_does_not_stop_a_sites_own_workbook(tmp_path):
    rows = MERGED[MERGED.site == "B"].drop(columns="site")
    path = workbook(tmp_path / "own.xlsx", data=rows, centres=pd.DataFrame({"site": ["B"]}))
    assert len(read_site(path, study(), "B")) == 200
    with pytest.raises(DataError, match="no identifier by which to join the sheet 'centres'"):
        digests(path)
