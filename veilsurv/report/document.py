"""The main tables as a Word document."""

import io
import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

import docx
from docx.enum.section import WD_ORIENT
from docx.enum.style import WD_STYLE_TYPE
from docx.oxml import OxmlElement, parse_xml
from docx.oxml.ns import nsdecls, qn
from docx.shared import Mm, Pt, RGBColor

from veilsurv.report.estimate_tables import ReportTable

_TEXT_WIDTH = 257  # mm, on A4 turned sideways
_WHOLE_ROWS = 16  # a table this short stays on one page
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _clean(text: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", text)


def document(
    title: str,
    stamp: str,
    question: Mapping[str, str],
    paragraphs: Iterable[str],
    tables: Iterable[ReportTable],
    lists: Mapping[str, list[str]],
) -> bytes:
    """Write the main tables as a Word document.

    `stamp` goes at the foot of every page, and `lists` by their headings at the end.
    """
    file = docx.Document()
    properties, now = file.core_properties, datetime.now(UTC)
    properties.title, properties.author, properties.comments = _clean(title)[:255], "veilsurv", ""
    properties.created = properties.modified = now
    _set_up(file, stamp)
    file.add_heading(_clean(title), 1)
    _write(file.add_paragraph(), "The estimand, as in ICH E9(R1)", "Heading2")
    for name, text in question.items():
        line = file.add_paragraph()
        line.add_run(f"{name}: ").bold = True
        line.add_run(_clean(text))
    _write(file.add_paragraph(), "Primary result", "Heading2")
    for text in filter(None, paragraphs):
        file.add_paragraph(_clean(text))
    for number, table in enumerate((table for table in tables if table.rows), 1):
        _write(file.add_paragraph(), f"Table {number}. {table.title}", "Heading2")
        _add_table(file, table.rows)
        _write(file.add_paragraph(), table.note, "TableNote")
    for heading, items in lists.items():
        if items:
            _write(file.add_paragraph(), heading, "Heading2")
        for text in items:
            _write(file.add_paragraph(), text, "ListBullet")
    file.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _set_up(file: Any, stamp: str) -> None:
    section, styles = file.sections[0], file.styles
    section.orientation = WD_ORIENT.LANDSCAPE
    section.page_width, section.page_height = Mm(297), Mm(210)
    section.left_margin = section.right_margin = section.top_margin = Mm(20)
    styles["Normal"].font.name, styles["Normal"].font.size = "Calibri", Pt(10.5)
    styles["Normal"].paragraph_format.space_after = Pt(5)
    for name in ("Heading 1", "Heading 2"):
        styles[name].font.color.rgb = RGBColor(0, 0, 0)
    for name in ("Table Text", "Table Text Kept", "Table Head", "Table Note"):
        own = styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        own.base_style, own.font.size, own.font.bold = styles["Normal"], Pt(9), "Head" in name
        own.paragraph_format.space_before = own.paragraph_format.space_after = Pt(1.5)
        own.paragraph_format.keep_with_next = name in ("Table Text Kept", "Table Head")
    footer = section.footer.paragraphs[0]
    for text, field in ((f"{_clean(stamp)} · Page ", "PAGE"), (" of ", "NUMPAGES")):
        footer.add_run(text)
        number = f'<w:fldSimple {nsdecls("w")} w:instr="{field}"><w:r><w:t>1</w:t></w:r>'
        footer._p.append(parse_xml(f"{number}</w:fldSimple>"))


def _write(paragraph: Any, text: str, style_id: str) -> None:
    paragraph._p.style = style_id  # by its name, python-docx searches all styles for each cell
    paragraph.add_run(_clean(text))


def _add_table(file: Any, rows: list[list[str]]) -> None:
    table = file.add_table(len(rows), len(rows[0]))
    table._tbl.tblPr.style, table.autofit = "TableGrid", False
    letters = [min(max(map(len, column)), 40) + 4 for column in zip(*rows, strict=True)]
    widths = [Mm(_TEXT_WIDTH * own / sum(letters)) for own in letters]
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width
    # A page may end only between groups, and not after the first row or before the last.
    joined = [above[0] == below[0] for above, below in pairwise(rows)]
    for index, (row, texts) in enumerate(zip(table.rows, rows, strict=True)):
        flags = ["w:cantSplit"] if index else ["w:cantSplit", "w:tblHeader"]
        row._tr.get_or_add_trPr().extend(OxmlElement(flag, {qn("w:val"): "true"}) for flag in flags)
        kept = len(rows) <= _WHOLE_ROWS or index == 1 or index >= len(rows) - 2 or joined[index]
        style_id = "TableHead" if index == 0 else "TableTextKept" if kept else "TableText"
        for cell, text, width in zip(row.cells, texts, widths, strict=True):
            cell.width = width
            _write(cell.paragraphs[0], text, style_id)
