"""The report as a Word document, made from the page so that the two always agree.

It takes the page's headings, paragraphs, lists, tables and figures in order, and leaves out
whatever has the class "page-only". Tables and figures get numbers.
"""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime
from html import escape
from html.parser import HTMLParser
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder

import docx
import numpy as np
from docx.enum.section import WD_ORIENT
from docx.enum.style import WD_STYLE_TYPE
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from docx.shared import Mm, Pt, RGBColor

from veilsurv.report.renderer import Images

_TEXT_WIDTH, _FIGURE_HEIGHT = Mm(257), Mm(158)  # on A4 turned sideways, with room for a caption
_WHOLE_ROWS = 14  # a table or a group of rows this short stays on one page
_LETTER, _PADDING = 92, 240  # twips: a letter in a table, and a cell's margins
_NUMBER_LETTERS = 28  # a cell this short stays on one line if there is room
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MINUS = re.compile(r"(?<![^\s(])-(?=\d)")  # a line must not end after it
_WITHOUT_END = ("meta", "img", "br", "hr")
_STYLES = {"h2": "Heading1", "h3": "Heading2", "li": "ListBullet", "p": "Normal"}
_W = nsdecls("w")


def document(
    page: str, title: str, stamp: str, painted: Callable[[], Mapping[str, Images]]
) -> bytes:
    """Turn the HTML `page` into a Word document, with `stamp` at the foot of every page.

    `painted` waits for the figures, and so is called only once the text is written.
    """
    file = docx.Document()
    properties, now = file.core_properties, datetime.now(UTC)
    properties.title, properties.author, properties.comments = _clean(title)[:255], "veilsurv", ""
    properties.created = properties.modified = now
    _set_up(file, stamp)
    writer = _Writer(file)
    writer.add(_paragraph("Title", _run(title)))
    writer.write(_Parser.parsed(page[page.index("<body>") :]))
    images = painted()
    for name, (paragraph, description) in writer.places.items():
        picture = paragraph.add_run().add_picture(io.BytesIO(images[name]["png"]))
        scale = min(1, _TEXT_WIDTH / picture.width, _FIGURE_HEIGHT / picture.height)
        picture.width, picture.height = round(scale * picture.width), round(scale * picture.height)
        picture._inline.docPr.set("descr", _clean(description))
    file.save(buffer := io.BytesIO())
    return buffer.getvalue()


class _Parser(HTMLParser):
    """Reads our own pages, in which every element is closed, into a tree."""

    def __init__(self) -> None:
        super().__init__()
        self._tree = TreeBuilder()

    @classmethod
    def parsed(cls, html: str) -> Element:
        parser = cls()
        parser.feed(html)
        return parser._tree.close()

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self._tree.start(tag, {name: value or "" for name, value in attrs})
        if tag in _WITHOUT_END:
            self._tree.end(tag)

    def handle_endtag(self, tag: str) -> None:
        if tag != "html":
            self._tree.end(tag)

    def handle_data(self, data: str) -> None:
        self._tree.data(data)


class _Writer:
    """Adds the page's elements to a document. `places` has each figure's paragraph and title."""

    def __init__(self, file: Any) -> None:
        self._file, self._numbers = file, Counter[str]()
        self.places: dict[str, tuple[Any, str]] = {}

    def add(self, xml: str) -> None:
        self._file.element.body[-1].addprevious(parse_xml(xml))  # the last is the page's set-up

    def write(self, element: Element) -> None:
        tag, classes = element.tag, element.get("class", "").split()
        if _is_left_out(element):
            return
        if "table-title" in classes:
            self.add(self._caption("Table", _text(element)))
        elif tag in _STYLES:
            style = "TableNote" if "small" in classes else _STYLES[tag]
            self.add(_paragraph(style, *_runs(element)))
        elif tag == "dl":
            for name, text in zip(element[::2], element[1::2], strict=True):
                self.add(
                    _paragraph("Normal", _run(f"{_text(name)}: ", bold=True), _run(_text(text)))
                )
        elif tag == "table":
            self.add(_table(element))
        elif tag == "figure":
            self._figure(element)
        else:
            for child in element:
                self.write(child)

    def _caption(self, kind: str, title: str) -> str:
        self._numbers[kind] += 1
        number = _field(rf"SEQ {kind} \* ARABIC", self._numbers[kind])
        return _paragraph("Caption", _run(f"{kind} "), number, _run(f". {title}"))

    def _figure(self, figure: Element) -> None:
        image, caption = figure
        title = image.attrib["alt"]
        self.add(self._caption("Figure", title))
        paragraph = self._file.add_paragraph()
        paragraph._p.style = "TableTextKept"
        self.places[figure.attrib["data-name"]] = paragraph, title
        self.add(_paragraph("TableNote", *_runs(caption)))


def _is_left_out(element: Element) -> bool:
    return "page-only" in element.get("class", "").split()


def _set_up(file: Any, stamp: str) -> None:
    section, styles = file.sections[0], file.styles
    section.orientation = WD_ORIENT.LANDSCAPE
    section.page_width, section.page_height = Mm(297), Mm(210)
    section.left_margin = section.right_margin = Mm(20)
    section.top_margin = section.bottom_margin = Mm(15)
    section.footer_distance = Mm(7)
    styles["Normal"].font.name, styles["Normal"].font.size = "Arial", Pt(10)
    styles["Normal"].paragraph_format.space_after = Pt(5)
    for name, size in {"Title": 18, "Heading 1": 14, "Heading 2": 11.5, "Caption": 10}.items():
        own = styles[name]
        own.element.get_or_add_rPr()._remove_rFonts()  # so that it has the text's font
        own.font.color.rgb, own.font.size = RGBColor(0, 0, 0), Pt(size)
        own.paragraph_format.space_before, own.paragraph_format.space_after = Pt(10), Pt(4)
        own.paragraph_format.keep_with_next = True
    for name in ("Table Text", "Table Text Kept", "Table Head", "Table Note"):
        own = styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        own.base_style, own.font.size, own.font.bold = styles["Normal"], Pt(9), "Head" in name
        own.paragraph_format.space_before = Pt(1.5)
        own.paragraph_format.space_after = Pt(8 if "Note" in name else 1.5)
        own.paragraph_format.line_spacing, own.paragraph_format.keep_together = 1, True
        own.paragraph_format.keep_with_next = name in ("Table Text Kept", "Table Head")
    parts = _run(f"{stamp} · Page "), _field("PAGE", 1), _run(" of "), _field("NUMPAGES", 1)
    footer = section.footer.paragraphs[0]._p
    footer.getparent().replace(footer, parse_xml(_paragraph("TableText", *parts)))


# What follows writes Word's XML itself, since python-docx takes a millisecond for each cell.


def _clean(text: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", text)


def _spaced(text: str) -> str:
    """Collapse white space as a browser does."""
    return re.sub("[ \t\r\n]+", " ", text)


def _text(element: Element) -> str:
    return _spaced("".join(element.itertext())).strip(" ")


def _run(text: str, *, bold: bool = False) -> str:
    look = "<w:rPr><w:b/></w:rPr>" * bold
    parts = (f'<w:t xml:space="preserve">{escape(p)}</w:t>' for p in _MINUS.split(_clean(text)))
    return f"<w:r>{look}{'<w:noBreakHyphen/>'.join(parts)}</w:r>"


def _runs(element: Element) -> Iterator[str]:
    yield _run(_spaced(element.text or "").lstrip(" "))
    for child in element:
        tail = _spaced(child.tail or "")
        if _is_left_out(child):
            yield _run(tail.lstrip(" "))
        else:
            yield _run(_text(child), bold=child.tag == "strong") + _run(tail)


def _field(instruction: str, value: int) -> str:
    return f'<w:fldSimple w:instr="{instruction}">{_run(str(value))}</w:fldSimple>'


def _paragraph(style: str, *runs: str) -> str:
    return f'<w:p {_W}><w:pPr><w:pStyle w:val="{style}"/></w:pPr>{"".join(runs)}</w:p>'


def _table(table: Element) -> str:
    """Write a table whose header repeats on each page. A group's rows share their first cell."""
    groups = [[[*map(_text, row)] for row in part] for part in table]
    count, across = sum(map(len, groups)), len(groups[0][0])
    widths = _widths([[""] * (across - len(row)) + row for group in groups for row in group])
    rows: list[str] = []
    for group in groups:
        for at, texts in enumerate(group, 1):
            # A page may end only between groups, and not after the first row or before the last.
            kept = count <= _WHOLE_ROWS or len(rows) == 1 or len(rows) >= count - 2
            kept |= at < len(group) <= _WHOLE_ROWS
            style = "TableHead" if not rows else "TableTextKept" if kept else "TableText"
            merged = '<w:vMerge w:val="restart"/>' if len(group) > 1 else ""
            if len(texts) < across:
                texts, merged = ["", *texts], "<w:vMerge/>"
            cells = "".join(
                f'<w:tc><w:tcPr><w:tcW w:w="{width}" w:type="dxa"/>{"" if column else merged}'
                f"</w:tcPr>{_paragraph(style, _run(text))}</w:tc>"
                for column, (text, width) in enumerate(zip(texts, widths, strict=True))
            )
            flags = "<w:cantSplit/>" if rows else "<w:cantSplit/><w:tblHeader/>"
            rows.append(f"<w:tr><w:trPr>{flags}</w:trPr>{cells}</w:tr>")
    grid = "".join(f'<w:gridCol w:w="{width}"/>' for width in widths)
    look = f'<w:tblStyle w:val="TableGrid"/><w:tblW w:w="{sum(widths)}" w:type="dxa"/>'
    return (
        f'<w:tbl {_W}><w:tblPr>{look}<w:tblLayout w:type="fixed"/></w:tblPr>'
        f"<w:tblGrid>{grid}</w:tblGrid>{''.join(rows)}</w:tbl>"
    )


def _widths(rows: list[list[str]]) -> list[int]:
    """Share out the page's width, in twips, as a browser would.

    No word is broken, and long texts get a few words to the line. What is left goes first to
    keeping numbers on one line, and then to the long texts.
    """
    columns, room = list(zip(*rows, strict=True)), _TEXT_WIDTH.twips
    words = [max(len(word) for text in column for word in text.split(" ")) for column in columns]
    texts = [max(map(len, column[1:])) for column in columns]
    short = [length if length <= _NUMBER_LETTERS else 0 for length in texts]
    long = [_NUMBER_LETTERS * 3 // 4 * (length > _NUMBER_LETTERS) for length in texts]
    widths = np.zeros(len(columns))
    for letters in (np.minimum(words, _NUMBER_LETTERS) + 1, long, short, np.minimum(texts, 60)):
        lacking = np.maximum(_LETTER * np.array(letters) + _PADDING - widths, 0)
        widths += lacking * min(1, (room - widths.sum()) / max(lacking.sum(), 1))
    return [int(width) for width in widths + (room - widths.sum()) / len(columns)]
