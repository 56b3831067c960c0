"""Lay a decision's record out for a terminal."""

import textwrap
from collections.abc import Iterable

from study_protocol.base.labels import has_control_characters
from veilsurv.approval.blocks import Block, Line, Listing, Section
from veilsurv.approval.decision import Decision
from veilsurv.report.text import WIDTH, columns


def first_screen(decision: Decision) -> str:
    """Return all that a steward must read. A grave line is marked with "!"."""
    consents = (
        Line(f"{own.line.text} To accept: {own.answer}", grave=True) for own in decision.consents
    )
    sections = (
        *decision.summary,
        Section("Why it cannot be approved", decision.obstacles),
        Section("What needs your express consent", tuple(consents)),
    )
    heading = _wrapped(f"{decision.title} ({decision.label})", "", "")
    last = f"Fingerprint of the study and roster: {decision.fingerprint}"
    return "\n\n".join([heading, "\n".join(map(section_text, _filled(sections))), last])


def details_text(decision: Decision) -> str:
    """Return the details, section by section."""
    return "\n\n".join(map(section_text, decision.details))


def section_text(section: Section) -> str:
    """Return a section under its title."""
    return f"{_printable(section.title)}:\n{blocks_text(section.blocks)}"


def blocks_text(blocks: Iterable[Block]) -> str:
    """Return indented lines, tables and listings."""
    return "\n".join(map(_block, blocks))


def _filled(sections: Iterable[Section]) -> list[Section]:
    return [own for own in sections if own.blocks]


def _block(block: Block) -> str:
    if isinstance(block, Listing):
        return "\n".join(f"  {_printable(line)}".rstrip() for line in block.lines)
    if not isinstance(block, Line):
        return columns([[*map(_printable, row)] for row in block.rows], indent=2)
    if block.label:
        return _wrapped(f"{block.label}: {block.text}", "  ", "    ")
    return _wrapped(block.text, "  ! " if block.grave else "  - ", "    ")


def _wrapped(text: str, first: str, later: str) -> str:
    """Wrap a text without breaking a path or a code, which a reader may want to copy."""
    return textwrap.fill(
        _printable(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_on_hyphens=False,
        break_long_words=False,
    )


def _printable(text: str) -> str:
    """Replace whatever could move the cursor, so that no file can hide or forge a line."""
    return "".join(" " if has_control_characters(char) else char for char in text)
