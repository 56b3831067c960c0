"""Opening a file of any supported format, or a frame, as a `Table`."""

import os
import warnings
import zipfile
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import pandas as pd

from site_app.reading.delimited import read_delimited
from site_app.reading.mapping import SiteMapping
from site_app.reading.table import (
    HEADER_SEARCH,
    Table,
    check_rows,
    collect,
    header_score,
    is_blank,
    locate,
)
from study_protocol.base.errors import DataError, suggest
from study_protocol.base.labels import spelling
from study_protocol.base.limits import MAX_FILE_BYTES, MAX_ROWS

Data = pd.DataFrame | str | os.PathLike[str]

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"PAR1": "Parquet",
    b"HEADER RECORD*******LIB": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
}
_SUFFIXES = {".dta": "Stata", ".sas7bdat": "SAS", ".parquet": "Parquet", ".xlsx": "xlsx"}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as plain xlsx",
    b"\x1f\x8b": "compressed, or an R data file. Unpack it, or export it as CSV",
}
# ReadStat rather than pandas, whose transport reader turns 0 into 5.4e-79.
_READSTAT = {"SAS transport": "xport", "SAS": "sas7bdat", "Stata": "dta", "SPSS": "sav"}


def open_table(
    data: Data, wanted: Sequence[str], words: Sequence[str], mapping: SiteMapping
) -> Table:
    """The `wanted` columns of `data`. `words` from the study help to tell a text encoding."""
    if isinstance(data, pd.DataFrame):
        check_rows(len(data))
        return _from_frame(data, list(data.columns), locate(list(data.columns), wanted))
    if not isinstance(data, str | os.PathLike):
        raise DataError(f"Expected a pandas DataFrame or a path, got {type(data).__name__}.")
    path = Path(data)
    try:
        with path.open("rb") as file:
            start = file.read(32)
            _check_size(path.stat().st_size)
            kinds = (kind for mark, kind in _SIGNATURES.items() if start.startswith(mark))
            kind = next(kinds, _SUFFIXES.get(path.suffix.lower()))
            for mark, advice in _UNSUPPORTED.items():
                if start.startswith(mark):
                    raise DataError(f"The file is {advice}.")
            if kind is None:
                text = start + file.read(MAX_FILE_BYTES)
                return read_delimited(text, wanted, words, mapping.encoding)
    except OSError as error:
        raise DataError(f"Cannot read the file: {error.strerror}. Check the path.") from None
    try:
        if kind == "xlsx":
            return _read_workbook(path, wanted, mapping.sheet)
        if kind == "Parquet":
            return _read_parquet(path, wanted)
        return _read_statistical(path, _READSTAT[kind], wanted, mapping.encoding)
    except DataError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(
            f"The file cannot be read as {kind} ({error!s:.200}). Export it again."
        ) from None


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise DataError("The file holds over 2 GiB, the limit. Export only the study's columns.")


def _from_frame(frame: pd.DataFrame, header: Sequence[object], found: dict[str, int]) -> Table:
    chosen = frame.iloc[:, list(found.values())].set_axis(list(found), axis=1)
    chosen = chosen.set_axis(range(1, len(frame) + 1))
    return Table(chosen[frame.notna().any(axis=1).to_numpy()], [spelling(n) for n in header])


def _from_selection(frame: pd.DataFrame, header: Sequence[str], found: dict[str, int]) -> Table:
    """From a frame that was read with the found columns only."""
    columns = list(frame.columns)
    return _from_frame(frame, header, {n: columns.index(header[at]) for n, at in found.items()})


def _read_parquet(path: Path, wanted: Sequence[str]) -> Table:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        check_rows(file.metadata.num_rows)
        header = file.schema_arrow.names
        found = locate(header, wanted)
        columns = file.read([header[at] for at in set(found.values())])
    return _from_selection(columns.to_pandas(ignore_metadata=True), header, found)


def _read_statistical(path: Path, kind: str, wanted: Sequence[str], encoding: str | None) -> Table:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    # A transport file does not record its length, but it is made of whole 80-byte records.
    if kind == "xport" and path.stat().st_size % 80:
        raise DataError("The SAS transport file is cut short. Export or copy it again.")
    _, meta = read(path, metadataonly=True, encoding=encoding)
    check_rows(meta.number_rows or 0)
    header = meta.column_names
    found = locate(header, wanted)
    columns = [header[at] for at in set(found.values())] or header[:1]
    frame, meta = read(path, usecols=columns, row_limit=MAX_ROWS + 1, encoding=encoding)
    check_rows(len(frame))
    table = _from_selection(frame, header, found)
    labels = meta.variable_value_labels
    table.value_labels = {n: labels[header[at]] for n, at in found.items() if header[at] in labels}
    return table


def _read_workbook(path: Path, wanted: Sequence[str], sheet_name: str | None) -> Table:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles, which we do not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if sheet_name and sheet_name not in book.sheetnames:
            raise DataError(
                f"No sheet is called {sheet_name!r}.{suggest(sheet_name, book.sheetnames)}"
            )
        headers = {}
        for sheet in [book[sheet_name]] if sheet_name else book.worksheets:
            sheet.reset_dimensions()  # some exporters record a wrong size
            top = list(islice(sheet.values, HEADER_SEARCH)) or [()]
            scores = [header_score(row, wanted) for row in top]
            above = scores.index(max(scores))
            headers[sheet.title] = scores[above][0], above, top[above]
        most = max(matches for matches, _, _ in headers.values())
        title, *rivals = [title for title, (matches, _, _) in headers.items() if matches == most]
        if rivals and most:
            raise DataError(
                f"{len(rivals) + 1} sheets have the study's columns ({title!r}, {rivals[0]!r}). "
                "Keep one, or name it as `sheet` in the site's mapping."
            )
        _, above, header = headers[title]
        padding = (None,) * len(header)
        rows = islice(enumerate(book[title].values, 1), above + 1, None)
        return collect(header, ((n, (*r, *padding)) for n, r in rows if not is_blank(r)), wanted)
