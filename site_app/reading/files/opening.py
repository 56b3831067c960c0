"""Telling a file's format by its first bytes, and unpacking it."""

import bz2
import gzip
import io
import json
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import IO, Any, Union

from site_app.on_demand import pd
from site_app.reading.files.dataset_json import read_dataset_json
from site_app.reading.files.delimited import read_delimited
from site_app.reading.files.frames import read_frame, read_parquet
from site_app.reading.files.statistical import read_sas, read_spss, read_stata, read_transport
from site_app.reading.files.workbooks import read_workbook
from site_app.reading.table import Request, Table, check_size
from study_protocol.base.errors import DataError, is_out_of_memory
from study_protocol.base.libraries import missing_library

Data = Union["pd.DataFrame", str, os.PathLike[str]]

_BLOCK = 2**20
_JSON = re.compile(r'\s*[{\[]\s*["{\[]')
_READERS: dict[str, Callable[[IO[bytes], Request], Table]] = {
    "text": read_delimited,
    "Dataset-JSON": read_dataset_json,
    "a workbook": read_workbook,
    "Parquet": read_parquet,
    "SAS transport": read_transport,
    "SAS": read_sas,
    "Stata": read_stata,
    "SPSS": read_spss,
}
_SIGNATURES = {
    b"PK\x03\x04": "a workbook",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"PAR1": "Parquet",
    b"HEADER RECORD*******LIB": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
}
_SUFFIXES = {".dta": "Stata", ".sas7bdat": "SAS", ".parquet": "Parquet", ".xlsx": "a workbook"}
_PACKED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_UNSUPPORTED = {
    (b"**COMPRESSED**", b"LIB CONTROL"): (
        "a SAS CPORT file, which only SAS can open. Export it with the XPORT engine, or as "
        "sas7bdat or CSV"
    ),
    (b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"): "an R data file. Export the table with write.csv",
    (b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd"): "packed in a way that is not read. Unpack it",
    (b"ARROW1", b"FEA1"): "a Feather file. Export it as Parquet",
    (b"%PDF-",): "a PDF document. Export the table as CSV",
    (b"<?xml", b"<html", b"<!DOCTYPE", b"<table"): "XML or a web page. Export the table as CSV",
}


def open_table(data: Data, request: Request) -> Table:
    """Read the requested columns of a frame, or of a file in any supported format."""
    if not isinstance(data, pd.DataFrame | str | os.PathLike):
        raise DataError(f"Expected a pandas DataFrame or a path, got {type(data).__name__}.")
    if isinstance(data, pd.DataFrame):
        return read_frame(data, request)
    path = Path(data)
    try:
        with path.open("rb") as file:
            check_size(path.stat().st_size)
            return _read(file if file.seekable() else _in_memory(file), path, request)
    except OSError as error:
        raise DataError(f"Cannot read the file: {error.strerror}. Check the path.") from None


def _read(file: IO[bytes], name: PurePath, request: Request) -> Table:
    kind = "an archive"
    try:
        unpacked, name = _unpack(file, name)
        kind = _kind(unpacked, name)
        if unpacked is not file and kind not in ("text", "Dataset-JSON"):
            unpacked = _in_memory(unpacked)  # these formats are not read from start to end
        return _READERS[kind](unpacked, request)
    except (DataError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except ModuleNotFoundError as error:
        raise DataError(missing_library(error.name, "Reading this file")) from None
    except BaseException as error:  # each library has its own errors, and Rust's are no Exception
        if is_out_of_memory(error):
            raise MemoryError from None
        raise DataError(
            f"The file cannot be read as {kind} ({error!s:.200}). Export it again."
        ) from None


def _start(file: IO[bytes]) -> bytes:
    start = file.read(512)
    file.seek(0)
    return start


def _kind(file: IO[bytes], name: PurePath) -> str:
    start = _start(file)
    text = start.removeprefix(b"\xef\xbb\xbf").lstrip()
    for marks, advice in _UNSUPPORTED.items():
        if text.startswith(marks):
            raise DataError(f"The file is {advice}.")
    line = next(iter(start.splitlines()), b"")  # never a row, so that no cell can pass for a mark
    if start.startswith(tuple(_PACKED)) or line[257:263] in (b"ustar\0", b"ustar "):
        raise DataError("The file is packed twice, or is a tar archive. Unpack it.")
    if b"SPSS PORT FILE" in line[:80]:
        raise DataError("The file is an SPSS portable file. Save it as sav, or export it as CSV.")
    for mark, kind in _SIGNATURES.items():
        if start.startswith(mark):
            return kind
    if _JSON.match(start.decode(json.detect_encoding(start), "ignore")):
        return "Dataset-JSON"
    return _SUFFIXES.get(name.suffix.lower(), "text")


def _unpack(file: IO[bytes], name: PurePath) -> tuple[IO[bytes], PurePath]:
    """Return the one table in an archive with its name, or any other file as it is."""
    start = _start(file)
    for mark, opener in _PACKED.items():
        if start.startswith(mark):
            unpacked = opener(file)
            while unpacked.read(_BLOCK):  # nothing is kept before the size is known
                check_size(unpacked.tell())
            unpacked.seek(0)
            return unpacked, PurePath(name.stem)
    if _is_zlib(start, name):
        size = 0
        for block in _inflated(file):
            check_size(size := size + len(block))
        copy = io.BytesIO()
        copy.writelines(_inflated(file))
        copy.seek(0)
        return copy, PurePath(name.stem)
    if not start.startswith(b"PK\x03\x04"):
        return file, name
    archive = zipfile.ZipFile(file)
    check_size(sum(member.file_size for member in archive.infolist()))
    if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
        file.seek(0)
        return file, name
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not PurePath(member.filename).name.startswith(".")
    ]
    if len(members) != 1:
        raise DataError(
            f"The file is a zip archive of {len(members)} files. Unpack it, and give the table."
        )
    if members[0].flag_bits & 1:
        raise DataError("The file is a zip archive with a password. Unpack it.")
    return archive.open(members[0]), PurePath(members[0].filename)


def _is_zlib(start: bytes, name: PurePath) -> bool:
    """Return whether a file starts as a zlib stream.

    Compressed Dataset-JSON is a bare zlib stream. Text can start with some of zlib's two-byte
    headers, such as `x^`, so those count only under that format's suffix.
    """
    if name.suffix.lower() == ".dsjc" and len(start) > 1:
        return start[0] & 0x8F == 8 and int.from_bytes(start[:2]) % 31 == 0
    return start.startswith((b"x\x01", b"x\x9c", b"x\xda"))


def _inflated(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    stream = zlib.decompressobj()
    while not stream.eof:
        packed = stream.unconsumed_tail or file.read(_BLOCK)
        if not (block := stream.decompress(packed, _BLOCK)) and not packed and not stream.eof:
            raise DataError("The compressed file is cut short. Export or copy it again.")
        yield block
    if (stream.unused_data + file.read(_BLOCK)).strip(b"\0\r\n "):
        raise DataError("The compressed file has more after its end. Export or copy it again.")


def _in_memory(file: IO[bytes]) -> IO[bytes]:
    copy = io.BytesIO()
    while block := file.read(_BLOCK):
        copy.write(block)
        check_size(copy.tell())
    copy.seek(0)
    return copy
