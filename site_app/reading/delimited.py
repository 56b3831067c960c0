"""CSV and TSV, however they were saved.

The standard library's reader is used because it is strict: pandas pads a short row with missing
values, and both it and Arrow let an unclosed quote swallow the rows below.
"""

import codecs
import csv
import io
from collections.abc import Iterator, Sequence
from itertools import islice

from site_app.reading.table import (
    HEADER_SEARCH,
    Table,
    check_rows,
    collect,
    header_score,
    is_blank,
)
from study_protocol.base.errors import DataError, counted

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950)]
_SAMPLE = 2**20


def _encoding(data: bytes, words: Sequence[str]) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. The study's own `words` are the best evidence."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name, False
    head = data[:2000]
    if head.count(0) > len(head) / 4:
        return ("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"), False
    try:
        data.decode()
    except UnicodeDecodeError as error:
        text = data.decode(errors="replace")
        if len(text) - len(text.encode("ascii", "ignore")) > 5 * text.count("\ufffd"):
            line = data.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"The file is UTF-8 but for a stray byte in line {line}. Correct that line."
            ) from None
    else:
        return "utf-8", False
    foreign = [word.casefold() for word in words if not word.isascii()]
    texts = {page: data[:_SAMPLE].decode(page, "replace").casefold() for page in _CODE_PAGES}
    hits = {page: sum(word in text for word in foreign) for page, text in texts.items()}
    if max(hits.values()):
        return max(hits, key=hits.__getitem__), True
    from charset_normalizer import from_bytes

    plausible = [
        match.could_be_from_charset for match in from_bytes(data, cp_isolation=_CODE_PAGES)
    ]
    western = not plausible or any("cp1252" in pages for pages in plausible)
    return ("cp1252" if western else plausible[0][0]), True


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    for line in io.TextIOWrapper(io.BytesIO(data), encoding, newline=""):
        if "\0" in line:
            raise DataError("This is not a text file. Export it as CSV, xlsx or Parquet.")
        yield line.lstrip("\ufeff").rstrip("\x1a")


def _layout(lines: list[str], wanted: Sequence[str]) -> tuple[str, int]:
    """The delimiter, and the number of lines above the header."""
    scores = {
        (delimiter, index): header_score(_split(line, delimiter), wanted)
        for index, line in enumerate(lines)
        for delimiter in ",;\t|"
    }
    return max(scores, key=scores.__getitem__)


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def read_delimited(
    data: bytes, wanted: Sequence[str], words: Sequence[str], encoding: str | None
) -> Table:
    check_rows(max(data.count(b"\n"), data.count(b"\r")) - HEADER_SEARCH)
    encoding, guessed = (encoding, False) if encoding else _encoding(data, words)
    try:
        head = list(islice(_lines(data, encoding), HEADER_SEARCH))
        if is_blank(head):
            raise DataError("The file is empty. Export it again.")
        delimiter, above = _layout(head, wanted)
        rows = _rows(islice(_lines(data, encoding), above, None), delimiter, above)
        table = collect(next(rows, (0, []))[1], rows, wanted)
    except (UnicodeError, LookupError):
        raise DataError(
            f"The file is not valid {encoding} text. Save it as UTF-8, or give its `encoding` in "
            "the site's mapping."
        ) from None
    except csv.Error as error:
        raise DataError(f"This is not a CSV file ({error}). Export it as CSV.") from None
    table.semicolons = delimiter == ";"
    cells = (cell for name in table.frame for cell in table.frame[name].unique())
    if guessed and (example := next((cell for cell in cells if not cell.isascii()), None)):
        table.notes.append(
            f"The file is not UTF-8 and was read as {encoding}, which gives {example[:40]!r}. If "
            "that is garbled, save the file as UTF-8 or give its `encoding` in the site's mapping."
        )
    return table


def _rows(lines: Iterator[str], delimiter: str, above: int) -> Iterator[tuple[int, list[str]]]:
    """The header, then each row with its line number. Rows that do not fit are an error."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    width = named = end = 0
    misfits = []
    try:
        for row in reader:
            number, end = above + end + 1, reader.line_num
            if is_blank(row):
                continue
            if not width:
                width = len(row)
                named = 1 + max(index for index, name in enumerate(row) if name.strip())
            if len(row) == width or (len(row) >= named and is_blank(row[named:])):
                yield number, row
            else:
                misfits.append((number, len(row)))
    except csv.Error as error:
        raise DataError(
            f"Line {above + end + 1} has a quote that is not closed properly ({error}). "
            "Correct it, or export the file again."
        ) from None
    if misfits:
        raise DataError(
            f"The header has {width} cells, unlike {counted(len(misfits))}; line {misfits[0][0]} "
            f"has {misfits[0][1]}. Quote cells that hold {delimiter!r}, remove footers, and check "
            "that the file is complete."
        )
