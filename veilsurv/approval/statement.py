"""A decision's record as a Word document, for an ethics board or a data protection officer."""

import io
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Mm, Pt, RGBColor

from study_protocol.exchange.deadline import readable
from veilsurv import __version__
from veilsurv.approval.blocks import Block, Line, Listing, Section, Table, printable, section
from veilsurv.approval.decision import CONSENTS, FINGERPRINT, OBSTACLES, Decision

_TEXT_WIDTH = Mm(166)
_ABOUT = (
    "The site's own software wrote this from the invitation, the site's policy and its data, with "
    "the checks that its steward sees before approving. It is no approval, and it holds only for "
    'the fingerprint above and for the data and policy of that day. "You" is the steward.',
    "It holds no value from any row, no category found in the data, no count of events, no file's "
    "name, and the number of participants only in round figures. It does say whether some risks "
    "apply here, such as a group with few events. So it is for those who oversee this site, and "
    "not for the coordinator or the other sites.",
)
_TERMS = {
    "Site": "A hospital or region that keeps its own rows, one for each participant.",
    "Steward": "Whoever approves studies at a site, and answers for its rows.",
    "Coordinator": "Whoever runs the study and passes its messages on.",
    "Target and sources": "The site whose treatment effect is wanted, and the others.",
    "Run": "One pass of the study. The coordinator may leave sources out of it.",
    "Event": "The outcome whose timing is studied, such as a death or a recovery.",
    "Policy": "The site's own rules. Its software refuses whatever breaks one.",
    "Fingerprint": "A code that changes with any change to the study or to its list of sites.",
}


def statement(decision: Decision) -> bytes:
    """Return the document. It has only what `Decision.for_outside` lets leave the site."""
    decision, now, file = decision.for_outside(), datetime.now(UTC), docx.Document()
    title = printable(f"What would leave the site {decision.site}")
    properties = file.core_properties
    properties.title, properties.author, properties.comments = title[:255], "veilsurv", ""
    properties.last_modified_by, properties.created, properties.modified = "", now, now
    _set_up(file, f"{decision.site} · study {decision.label} · {now:%Y-%m-%d}")
    file.add_paragraph(title, "Title")
    facts = {
        "Study": f"{decision.title} ({decision.label})",
        FINGERPRINT: decision.fingerprint,
        "Written": f"{readable(now)}, by veilsurv {__version__}",
    }
    _write_blocks(file, (Line(text, label) for label, text in facts.items()))
    first = (
        section(OBSTACLES, decision.obstacles),
        *decision.summary,
        section(CONSENTS, (own.line for own in decision.consents)),
        section("What this document holds", _ABOUT),
        section("Words", (Line(text, term) for term, text in _TERMS.items())),
    )
    _write_sections(file, first, level=1)
    annex = file.add_heading("Annex: the details, for a statistician or an IT department", 1)
    annex.paragraph_format.page_break_before = True
    _write_sections(file, decision.details, level=2)
    file.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _write_sections(file: Any, sections: Iterable[Section], level: int) -> None:
    for own in (own for own in sections if own.blocks):
        file.add_heading(printable(own.title), level)
        _write_blocks(file, own.blocks)


def _write_blocks(file: Any, blocks: Iterable[Block]) -> None:
    for block in blocks:
        if isinstance(block, Listing):
            for line in block.lines:
                file.add_paragraph(printable(line), "Listing")
        elif isinstance(block, Table):
            _write_table(file, block)
        else:
            paragraph = file.add_paragraph(style="Normal" if block.label else "List Bullet")
            if lead := block.label or "Important" * block.grave:
                paragraph.add_run(printable(f"{lead}: ")).bold = True
            paragraph.add_run(printable(block.text))


def _write_table(file: Any, table: Table) -> None:
    letters = [min(max(map(len, column)), 40) + 4 for column in zip(*table.rows, strict=True)]
    grid = file.add_table(0, len(letters), "Table Grid")
    grid.autofit = False
    for column, count in zip(grid.columns, letters, strict=True):
        column.width = _TEXT_WIDTH * count // sum(letters)
    for at, texts in enumerate(table.rows):
        row, is_header = grid.add_row(), table.has_header and not at
        if is_header:
            row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
        for cell, text in zip(row.cells, texts, strict=True):
            (paragraph,) = cell.paragraphs
            paragraph.add_run(printable(text)).bold = is_header
            paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(2)
            paragraph.paragraph_format.keep_with_next = is_header
    file.add_paragraph(style="Listing")


def _set_up(file: Any, stamp: str) -> None:
    """Set an A4 page and the styles, and put the `stamp` and the page's number at its foot."""
    page, styles = file.sections[0], file.styles
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = (page.page_width - _TEXT_WIDTH) // 2
    page.top_margin = page.bottom_margin = Mm(20)
    normal = styles["Normal"]
    normal.font.name, normal.font.size, normal.paragraph_format.space_after = "Arial", Pt(10), Pt(4)
    normal.paragraph_format.line_spacing = 1.08
    for spacing in styles["List Bullet"].element.xpath(".//w:contextualSpacing"):
        spacing.getparent().remove(spacing)  # which would run the items together
    for name, size in {"Title": 20, "Heading 1": 13, "Heading 2": 11}.items():
        own = styles[name]
        own.element.get_or_add_rPr()._remove_rFonts()  # so that it has the text's font
        own.font.color.rgb, own.font.size = RGBColor(0, 0, 0), Pt(size)
        own.paragraph_format.space_before, own.paragraph_format.space_after = Pt(12), Pt(5)
    listing = styles.add_style("Listing", WD_STYLE_TYPE.PARAGRAPH)
    listing.base_style, listing.font.name, listing.font.size = normal, "Courier New", Pt(8.5)
    look = listing.paragraph_format
    look.space_after, look.left_indent, look.first_line_indent = Pt(0), Mm(6), Mm(-6)
    styles["Footer"].font.size = Pt(8)
    (footer,) = page.footer.paragraphs
    footer.add_run(printable(f"{stamp} · page "))
    footer._p.append(number := OxmlElement("w:fldSimple", {qn("w:instr"): "PAGE"}))
    number.append(footer.add_run("1")._r)
