"""Further formats, rows that are no participants, and the limits on size."""

import bz2
import csv
import gzip
import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pyreadstat
import pytest

from site_app.reading import SiteMapping, read_federation, table
from study_protocol.base.errors import DataError, StudyError
from tests.helpers import ROOT, study, trial, write_study
from veilsurv.cli import main

FRAME = trial((30, 30))
CLEAN = FRAME.to_csv(index=False)
ROWS = json.loads(FRAME.to_json(orient="values"))
COLUMNS = [{"name": name} for name in FRAME]


def digests(data, mapping=None, **changes):
    mappings = mapping and {"*": SiteMapping(**mapping)}
    return [cohort.digest() for cohort in read_federation(data, study(**changes), mappings)]


def saved(tmp_path, content, name="data"):
    (path := tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def write_table(delimiter):
    """As R's write.table does it: no header over the row names, and quotes escaped."""
    text = FRAME.assign(note="5|").to_csv(sep=delimiter, quoting=csv.QUOTE_NONNUMERIC)
    return text.removeprefix(f'""{delimiter}').replace("|", '\\"')


JSON_LINES = "\n".join(map(json.dumps, [{"records": 60, "columns": COLUMNS}, *ROWS]))
GROUP = {"records": 60, "items": COLUMNS, "itemData": ROWS}
READ = {
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode("utf-16")),
    "zip": zipped(**{"export/data.csv": CLEAN, "__MACOSX/._data.csv": "x"}),
    "zipped Parquet": zipped(data=FRAME.to_parquet()),
    "write.table": write_table(" "),
    "write.table with tabs": write_table("\t"),
    "wrapped header": CLEAN.replace("time", '"ti\nme"').replace("site", '"site\r\n"'),
    "Dataset-JSON": json.dumps({"records": 60, "columns": COLUMNS, "rows": ROWS}, indent=1),
    "Dataset-JSON 1.0": json.dumps({"clinicalData": {"itemGroupData": {"IG.ADTTE": GROUP}}}),
    "NDJSON": JSON_LINES,
    "NDJSON in UTF-16": JSON_LINES.encode("utf-16"),
    "packed NDJSON": gzip.compress(JSON_LINES.encode()),
}


@pytest.mark.parametrize("form", READ)
def test_a_file_is_read_by_its_content(tmp_path, form):
    assert digests(saved(tmp_path, READ[form])) == digests(FRAME)


def test_an_old_excel_workbook():
    """The sample is FRAME as xlwt 1.3.0 wrote it, below a title."""
    assert digests(Path(__file__).with_name("old_workbook.xls")) == digests(FRAME)


def test_an_open_document_sheet(tmp_path):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = "".join(
        f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>"
        for row in [list(FRAME), *ROWS]
    )
    parts = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": f'<table:table table:name="Data">{rows}</table:table>',
    }
    assert digests(saved(tmp_path, zipped(**parts))) == digests(FRAME)


def test_a_strict_workbook(tmp_path):
    FRAME.to_excel(plain := io.BytesIO(), index=False)
    spaces = {
        b"schemas.openxmlformats.org/spreadsheetml/2006": b"purl.oclc.org/ooxml/spreadsheetml",
        b"schemas.openxmlformats.org/officeDocument/2006": b"purl.oclc.org/ooxml/officeDocument",
    }
    with zipfile.ZipFile(plain) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for usual, strict in spaces.items():
        parts = {name: part.replace(usual, strict) for name, part in parts.items()}
    assert digests(saved(tmp_path, zipped(**parts))) == digests(FRAME)


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [("E5", "#REF!", "'#REF!' in row 5"), ("XFD1048576", "x", "Delete stray cells")],
)
def test_a_workbooks_error_cell_or_far_cell_stops(tmp_path, cell, value, message):
    FRAME.to_excel(path := tmp_path / "data.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active[cell] = value
    book.save(path)
    with pytest.raises(DataError, match=message):
        digests(path, missing="drop")


def transport(tmp_path, frame, name="ADTTE", **options):
    path = tmp_path / "one.xpt"
    pyreadstat.write_xport(frame, path, table_name=name, file_format_version=5, **options)
    return path.read_bytes()


def test_a_transport_file_with_two_data_sets(tmp_path):
    first, other = transport(tmp_path, FRAME), transport(tmp_path, FRAME[["age"]], "ADSL")
    for both in (first + other[240:], other + first[240:]):
        assert digests(saved(tmp_path, both)) == digests(FRAME)
    path = saved(tmp_path, transport(tmp_path, FRAME[::2], "OLD") + first[240:])
    with pytest.raises(DataError, match="2 data sets"):
        digests(path)
    assert digests(path, {"sheet": "adtte"}) == digests(FRAME)


def test_a_transport_file_in_a_windows_code_page(tmp_path):
    content = transport(tmp_path, FRAME.replace("F", "f~minin"), column_labels={"age": "~ge"})
    content = content.replace(b"f~m", b"f\xe9m").replace(b"~ge", b"\xc2ge")
    assert digests(saved(tmp_path, content)) == digests(FRAME.replace("F", "féminin"))


def test_names_match_across_separators_but_the_closest_wins():
    assert digests(FRAME.rename(columns={"time": "Follow Up"}), time="follow_up") == digests(FRAME)
    assert digests(FRAME.assign(**{"t-ime": 1})) == digests(FRAME)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"**COMPRESSED** " * 9, "CPORT"),
        (zipped(one=CLEAN, two=CLEAN), "zip archive of 2 files"),
        (gzip.compress(b"RDX3\nX\n"), "R data file"),
        (FRAME.to_json(orient="records"), "not one CDISC Dataset-JSON"),
        (JSON_LINES.rpartition("\n")[0], "59 rows but says that it has 60"),
        (CLEAN.replace(",", "~"), "No comma, semicolon"),
        (CLEAN + FRAME.iloc[:, ::-1].to_csv(index=False), "header is repeated"),
        (CLEAN + "Sum:,2000,31,29,3600,\n", "is a row of totals"),
        (CLEAN + "Total,2000,31,,,\n", r"Row 62 \('Total'\) is a row of totals"),
        (
            CLEAN.replace("\n", "\n,days,1=dead,,years,\n", 1),
            "Row 2, below the header, holds units",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "file",
)
def test_the_real_cause_is_named_once(tmp_path, content, message):
    with pytest.raises(DataError, match=message) as error:
        digests(saved(tmp_path, content))
    assert len(error.value.problems) == 1


def test_an_spss_portable_file_is_named(tmp_path):
    pyreadstat.write_por(FRAME.rename(columns=str.upper), path := tmp_path / "data.por")
    with pytest.raises(DataError, match="SPSS portable"):
        digests(path)


def test_a_longitudinal_redcap_export_is_named():
    baseline, outcome = FRAME.drop(columns=["time", "event"]), FRAME[["site", "time", "event"]]
    with pytest.raises(DataError, match="REDCap") as error:
        digests(pd.concat([baseline, outcome]).reset_index(names="record_id"))
    assert "drop" not in str(error.value)


def test_too_many_covariates_are_said_plainly():
    with pytest.raises(StudyError, match="101 covariates; give at most 100"):
        study(covariates=[f"x{number}" for number in range(101)])


def test_check_takes_a_mapping_for_a_file_of_all_sites(tmp_path, capsys):
    data = saved(tmp_path, CLEAN.replace("site", "Land"))
    mapping = saved(tmp_path, '[columns]\nsite = "Land"', "mapping.toml")
    settings = write_study(tmp_path / "study.toml", horizon=20, times=[20])
    assert main(["check", str(settings), str(data), "--mapping", str(mapping)]) == 0
    assert "B (source): 30 rows" in capsys.readouterr().out


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped(data=content)])
def test_the_size_limit_holds_unpacked(tmp_path, monkeypatch, pack):
    path = saved(tmp_path, pack(CLEAN.encode()))
    monkeypatch.setattr(table, "MAX_FILE_BYTES", path.stat().st_size)
    with pytest.raises(DataError, match="the limit, packed or not"):
        digests(path)


def test_one_row_too_many_is_refused_before_any_is_split(tmp_path, monkeypatch):
    path = saved(tmp_path, CLEAN)
    monkeypatch.setattr(table, "MAX_ROWS", 60)
    assert digests(path) == digests(FRAME)
    monkeypatch.setattr(table, "MAX_ROWS", 59)
    monkeypatch.delattr("site_app.reading.files.delimited._split")
    with pytest.raises(DataError, match="over 59 rows"):
        digests(path)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_a_small_file_needs_little_memory(tmp_path):
    code = f"""
import pandas, psutil, resource  # pandas would otherwise load on demand, and count
from site_app.reading import read_federation
from study_protocol.plan.study import Study
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**27,) * 2)
cohorts = read_federation({str(saved(tmp_path, CLEAN))!r}, Study(**{study().settings()!r}))
print(sum(map(len, cohorts)))"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "60\n", done.stderr
