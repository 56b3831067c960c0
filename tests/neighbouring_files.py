"""Pairs of a private source's files that differ in one row, which may have become anything.

Each export is built so that one row could tip a choice about the whole file: its encoding, its
order of day and month, a decimal mark, a column's kind, its value labels, its control code.
"""

import json
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
from hypothesis import strategies as st

from site_app.reading import SiteMapping, read_site, settle_mapping
from study_protocol.plan.study import Study
from tests.helpers import study, trial

SOURCE, ROWS = "B", 30
PRIVATE = {"epsilon": 1, "delta": 1e-5}
BASE = trial((ROWS,), names=SOURCE).assign(id=range(ROWS), PARAMCD="OS", ITTFL="Y")
TEXTS = [
    *("", " ", ".", "NA", "None", "word", "F", "M", "é", "жен", "\x00", "a\x00", "\x1b[2J"),
    *("0", "1", "2", "3", "7", "-1", "-99", "9999", "1e999", "1.376", "1,376", "1,5", "2.5"),
    *("13/01/2020", "01/13/2020", "2020-03-04", "2999-01-01", "2020-03-04 14:30+01", "43831"),
    *("A", "B", "b", "PFS", "Y", "N", "Drug", "Placebo", "Total", "time", "age", "days", "x" * 300),
    *('"', '"open', 'a"b', ",", ";", "\t", "mustard " * 40),
]
NUMBERS = st.sampled_from([np.nan, -0.0, 0, 1, 2, 3, -99, 0.5, 21_000, 1e12, 1e70, -1e70])
WORDS = st.sampled_from([text for text in TEXTS if text.isprintable() and len(text) < 30])
TYPED = st.one_of(
    WORDS,
    NUMBERS,
    st.sampled_from([None, True, False, date(2020, 1, 2), datetime(2020, 5, 6, 7), timedelta(3)]),
)


def _text(cell):
    return cell if isinstance(cell, str) else f"{cell:g}"


def _lines(delimiter, encoding, decimal="."):
    def write(frame, path, raw=None):
        rows = [
            delimiter.join(c if isinstance(c, str) else _text(c).replace(".", decimal) for c in row)
            for row in [frame.columns, *frame.itertuples(index=False)]
        ]
        lines = [row.encode(encoding, "replace") for row in rows]
        if raw:
            lines[raw[0] + 1] = raw[1]
        path.write_bytes(b"\n".join(lines) + b"\n")

    return write


def _workbook(frame, path):
    book = openpyxl.Workbook()
    for row in [frame.columns, *frame.itertuples(index=False)]:
        book.active.append([None if cell != cell else cell for cell in row])
    book.save(path)


def _json_lines(frame, path):
    head = {"columns": [{"name": name} for name in frame], "records": len(frame)}
    lines = [head, *map(list, frame.itertuples(index=False))]
    path.write_text("\n".join(json.dumps(line, default=str) for line in lines))


def _spss(frame, path):
    labels = {"sex": {1: "F", 2: "M"}, "arm": {1: "Placebo", 2: "Drug"}}
    pyreadstat.write_sav(frame.infer_objects(), path, variable_value_labels=labels)


def _dated():
    """One start alone shows that the day comes first."""
    start = pd.Series(pd.to_datetime(["2020-01-13", *["2020-02-01"] * (ROWS - 1)]))
    end = pd.Series([datetime(2020, 3 + at % 2, 1 + at % 12) for at in range(ROWS)])
    return BASE.assign(first=start.dt.strftime("%d/%m/%Y"), last=end.dt.strftime("%d/%m/%Y"))


@dataclass(frozen=True)
class Export:
    """`cells` is what any cell may become; None keeps to each column's type, as its format does."""

    frame: pd.DataFrame
    suffix: str
    write: Callable[..., None]
    cells: Any = st.sampled_from(TEXTS) | st.text(st.characters(exclude_categories=["Cs", "Cc"]))
    keys: dict = field(default_factory=dict)


CSV = _lines(",", "utf-8")
NAMED = BASE.assign(arm=BASE.arm.map({0: "Placebo", 1: "Drug"}))
EXPORTS = {
    "plain": Export(BASE, "csv", CSV, keys={"where": {"ITTFL": "Y"}, "parameter": "OS"}),
    "all None": Export(BASE.assign(sex="None"), "csv", CSV, keys={"missing": "drop"}),
    "all NA": Export(BASE.assign(age="NA"), "csv", CSV, keys={"missing": "impute"}),
    "one arm": Export(BASE.assign(arm=0), "csv", CSV, keys={"strata": "ITTFL"}),
    "implied codes": Export(
        BASE.assign(arm=BASE.arm + 1), "csv", CSV, keys={"treated": 1, "event_values": 1}
    ),
    "accents": Export(BASE.replace({"sex": {"F": "é"}}), "csv", _lines("\t", "utf-8")),
    "code page": Export(
        NAMED.replace({"sex": {"F": "féminin"}}),
        "csv",
        _lines(";", "cp1252", ","),
        keys={"treated": "Drug", "missing_values": [-99], "missing": "drop"},
    ),
    "thousands": Export(
        BASE.assign(age=["2,5", *["1.376"] * (ROWS - 1)]), "csv", _lines(";", "utf-8")
    ),
    "dates": Export(_dated(), "csv", CSV, keys={"time": None, "start": "first", "end": "last"}),
    "workbook": Export(BASE, "xlsx", _workbook, TYPED),
    "json": Export(BASE, "ndjson", _json_lines, TYPED),
    "parquet": Export(BASE, "parquet", lambda f, path: f.infer_objects().to_parquet(path), None),
    "labels": Export(
        BASE.assign(sex=(BASE.sex == "M") + 1, arm=BASE.arm + 1),
        "sav",
        _spss,
        None,
        {"treated": "Drug"},
    ),
    "transport": Export(
        BASE.replace({"sex": {"F": "é"}}),
        "xpt",
        lambda frame, path: pyreadstat.write_xport(frame.infer_objects(), path),
        None,
    ),
}


@dataclass(frozen=True)
class Neighbours:
    """The approved file, the mapping that was settled on it, and a file with one row replaced."""

    study: Study
    mapping: SiteMapping
    approved: Path
    replaced: Path

    def cohorts(self):
        paths = (self.approved, self.replaced)
        return [read_site(path, self.study, SOURCE, self.mapping) for path in paths]


@cache
def _approved(name, folder):
    export = EXPORTS[name]
    export.write(export.frame, path := folder / f"{name}.{export.suffix}")
    private = study(**PRIVATE | export.keys)
    return private, settle_mapping(path, private, SOURCE), path


@st.composite
def neighbouring_files(draw, folder, names=tuple(EXPORTS)):
    """Draws `Neighbours`. The replaced file is overwritten by the next draw."""
    name = draw(st.sampled_from(names))
    export, row = EXPORTS[name], draw(st.sampled_from([0, 1, ROWS // 2, ROWS - 1]))
    frame, path = export.frame.astype(object), folder / f"replaced.{export.suffix}"
    columns = st.sampled_from([column for column in frame if column != "id"])
    for column in draw(st.lists(columns, min_size=1, max_size=4) | st.just(list(frame)[:-3])):
        own_type = NUMBERS if export.frame[column].dtype.kind in "if" else WORDS
        frame.at[row, column] = draw(own_type if export.cells is None else export.cells)
    if export.suffix == "csv" and draw(st.integers(0, 4)) == 4:
        line = b"x" + draw(st.binary(max_size=40)).translate(None, b"\r\n")
        export.write(frame, path, (row, line))
    else:
        export.write(frame, path)
    return Neighbours(*_approved(name, folder), path)


def rows_of(cohort):
    """The cohort's rows as what they mean, whatever numbers its categories have."""
    columns = [cohort.time.tolist(), cohort.event.tolist(), cohort.arm.tolist()]
    for covariate in cohort.covariates:
        values = [None if np.isnan(value) else value for value in covariate.values.tolist()]
        labels = covariate.labels
        columns.append([v if v is None or labels is None else labels[int(v)] for v in values])
    if cohort.stratum is not None:
        columns.append([cohort.stratum_labels[at] for at in cohort.stratum])
    return Counter(zip(*columns, strict=True))
