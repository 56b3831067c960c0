"""However a file was saved, it gives the same rows as the clean one, or a clear error."""

import ctypes
import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from site_app.reading import SiteMapping, read_federation, read_site, table
from study_protocol.base.errors import DataError
from tests.helpers import outside_data, study, trial

FRAME = trial((30, 30)).replace({"sex": {"F": "féminin"}})
CLEAN = FRAME.to_csv(index=False)


def digests(data, **changes):
    return [(c.name.upper(), c.digest()) for c in read_federation(data, study(**changes))]


def saved(tmp_path, content, name="data.csv"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


SAVED_TEXT = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "excel unicode text": FRAME.to_csv(index=False, sep="\t", lineterminator="\r\n").encode(
        "utf-16"
    ),
    "windows code page": CLEAN.encode("cp1252"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "pipes": FRAME.to_csv(index=False, sep="|"),
    "separator hint": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "title": 'Trial "X", export; site and time\n\n,,,\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n  \n", 5),
    "spaces": CLEAN.replace(",", " , "),
    "letter case": CLEAN.upper(),
    "mixed case labels": CLEAN.replace(",M\n", ",m \n", 7).replace("\nB,", "\nb,", 3),
    "full-width digits": CLEAN.replace("7", "７"),
    "row names": FRAME.to_csv(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "line break in another column": FRAME.assign(note='a,\n"b"').to_csv(index=False),
}


@pytest.mark.parametrize("variant", SAVED_TEXT)
def test_text_files(tmp_path, variant):
    assert digests(saved(tmp_path, SAVED_TEXT[variant])) == digests(FRAME)


def test_a_guessed_code_page_is_shown_with_an_example(tmp_path):
    path = saved(tmp_path, CLEAN.encode("cp1252"))
    (note,) = read_site(path, study(site=None, subject=False), "A").notes
    assert "cp1252, which gives 'féminin'" in note


def test_the_studys_own_words_settle_the_code_page(tmp_path):
    frame = FRAME.replace({"sex": {"féminin": "жен"}}).rename(columns={"age": "возраст"})
    path = saved(tmp_path, frame.to_csv(index=False).encode("cp1251"))
    assert digests(path, covariates=["возраст", "sex"]) == digests(
        frame, covariates=["возраст", "sex"]
    )


def write_sas7bdat(frame, path):
    """Through the ReadStat library inside pyreadstat, which does not offer this writer itself."""
    library = ctypes.CDLL(pyreadstat._readstat_writer.__file__)
    if not hasattr(library, "readstat_begin_writing_sas7bdat"):
        pytest.skip("this pyreadstat build cannot write sas7bdat")
    pointer, chunks = ctypes.c_void_p, []
    library.readstat_writer_init.restype = library.readstat_add_variable.restype = pointer
    sink = ctypes.CFUNCTYPE(ctypes.c_ssize_t, pointer, ctypes.c_size_t, pointer)(
        lambda data, size, _: chunks.append(ctypes.string_at(data, size)) or size
    )
    writer = pointer(library.readstat_writer_init())
    library.readstat_set_data_writer(writer, sink)
    variables = [
        pointer(library.readstat_add_variable(writer, name.encode(), kind, ctypes.c_size_t(width)))
        for name in frame
        for kind, width in [(5, 8) if frame[name].dtype.kind in "if" else (0, 16)]
    ]
    library.readstat_begin_writing_sas7bdat(writer, None, ctypes.c_long(len(frame)))
    for row in frame.itertuples(index=False):
        library.readstat_begin_row(writer)
        for variable, cell in zip(variables, row, strict=True):
            if isinstance(cell, str):
                library.readstat_insert_string_value(writer, variable, cell.encode())
            else:
                library.readstat_insert_double_value(writer, variable, ctypes.c_double(cell))
        library.readstat_end_row(writer)
    library.readstat_end_writing(writer)
    path.write_bytes(b"".join(chunks))


def write_workbook(frame, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["an export"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1)
        book.sheets["Data"]["A1"] = "A title"


WRITERS = {
    "xlsx": write_workbook,
    "parquet": lambda frame, path: (
        frame.astype({"sex": "category"}).set_index("site").to_parquet(path)
    ),
    "dta": lambda frame, path: frame.to_stata(path, version=118),
    "old.dta": lambda frame, path: frame.to_stata(path, version=114),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "sas7bdat": write_sas7bdat,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats(tmp_path, suffix):
    WRITERS[suffix](FRAME, path := tmp_path / f"data.{suffix}")
    assert digests(path) == digests(FRAME)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_cut_short_is_an_error(tmp_path, suffix):
    WRITERS[suffix](FRAME, path := tmp_path / f"data.{suffix}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4 + 1])
    with pytest.raises(DataError, match="again"):
        digests(path)


@pytest.mark.parametrize("treated", ["Drug", 2])
def test_value_labels_read_like_the_csv(tmp_path, treated):
    coded = FRAME.assign(sex=(FRAME.sex == "M") + 1, arm=FRAME.arm + 1, event=2 - FRAME.event)
    labels = {"sex": {1: "féminin", 2: "M"}, "arm": {1: "Placebo", 2: "Drug"}}
    labels["event"] = {1: "Yes", 2: "No"}
    pyreadstat.write_sav(coded, path := tmp_path / "data.sav", variable_value_labels=labels)
    assert digests(path, treated=treated) == digests(FRAME)


def test_the_cdisc_pilot_file_has_254_subjects_and_152_events():
    adam = study(
        site=None,
        time="AVAL",
        event=None,
        censor_column="CNSR",
        treatment="TRTA",
        treated=["Xanomeline High Dose", "Xanomeline Low Dose"],
        covariates=["AGE", "SEX"],
    )
    cohort = read_site(outside_data("data/cdisc_adtte.xpt"), adam, "A")
    assert (len(cohort), cohort.event.sum()) == (254, 152)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (CLEAN.split("\n")[0], "0 rows below the header"),
        (CLEAN[:-8], "unlike 1 row; line 61"),
        (CLEAN + "Total: 60\n", "remove footers"),
        (CLEAN.replace(",M\n", ",M,x\n", 2), "unlike 2 rows"),
        (CLEAN.replace(",M\n", ',"M\n', 1), "quote that is not closed"),
        (CLEAN + CLEAN, "header is repeated in 1 row .such as row 62"),
        (CLEAN.replace("sex", "age"), "2 columns are called 'age'"),
        (CLEAN.replace("age", "agee"), "No column is called 'age'. Did you mean 'agee'"),
        (CLEAN.replace(".0,", ",").replace(",", ";").replace(";90;", ";1.090;"), "thousands"),
        (CLEAN.encode() + b"\xe9", "stray byte in line 62"),
        (gzip.compress(CLEAN.encode())[:-30], "cannot be read as an archive"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "cannot be read as a workbook"),
        (b"\x01\x02\x00abcdefgh" * 20, "not a text file"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "file",
)
def test_a_damaged_text_file_is_an_error(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        digests(saved(tmp_path, content))


def test_two_sheets_with_the_columns_need_a_choice(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "data.xlsx") as book:
        FRAME.head(9).to_excel(book, sheet_name="Old")
        FRAME.to_excel(book, sheet_name="New")
    with pytest.raises(DataError, match="2 sheets"):
        digests(path)
    assert len(read_site(path, study(), "A", SiteMapping(sheet="New"))) == 30


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "sav", "xpt"])
def test_too_many_rows_are_refused(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(table, "MAX_ROWS", 5)
    (WRITERS | {"csv": pd.DataFrame.to_csv})[suffix](FRAME, path := tmp_path / f"data.{suffix}")
    with pytest.raises(DataError, match="over 5 rows, the limit"):
        digests(path)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "data.csv").open("wb") as file:
        file.truncate(2**31 + 1)
    with pytest.raises(DataError, match="over 2 GiB"):
        digests(path)


@pytest.mark.slow
@settings(max_examples=150)
@example(edits=[])
@given(edits=st.lists(st.tuples(st.integers(0, len(CLEAN)), st.binary(max_size=3)), max_size=4))
def test_a_mangled_file_gives_valid_rows_or_our_error(tmp_path_factory, edits):
    content = CLEAN.encode()
    for at, replacement in edits:
        content = content[:at] + replacement + content[at + 1 :]
    try:
        cohorts = read_federation(saved(tmp_path_factory.getbasetemp(), content), study())
    except DataError as error:
        problems = error.problems
        assert content != CLEAN.encode()
    else:
        problems = [cohort.name for cohort in cohorts if not np.isfinite(cohort.time).all()]
        assert not problems
        assert sum(map(len, cohorts)) >= len(FRAME) - len(edits)
    assert all(len(problem) < 1000 for problem in problems)
