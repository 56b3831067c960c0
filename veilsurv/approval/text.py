"""Lay a decision's record out for a terminal."""

import textwrap
from collections.abc import Iterable

from veilsurv.approval.blocks import Block, Line, Listing, Section, printable
from veilsurv.approval.decision import CONSENTS, FINGERPRINT, OBSTACLES, Decision
from veilsurv.report.text import WIDTH, columns


def first_screen(decision: Decision) -> str:
    """Return all that a steward must read. A grave line is marked with "!"."""
    consents = (
        Line(f'{own.line.text} To accept, type "{own.answer}".', grave=True)
        for own in decision.consents
    )
    sections = (
        *decision.summary,
        Section(OBSTACLES, decision.obstacles),
        Section(CONSENTS, tuple(consents)),
    )
    heading = _wrapped(f"{decision.title} ({decision.label})", "", "")
    last = f"{FINGERPRINT}: {decision.fingerprint}"
    return "\n\n".join([heading, "\n".join(map(section_text, _filled(sections))), last])


def details_text(decision: Decision) -> str:
    """Return the details, section by section."""
    return "\n\n".join(map(section_text, decision.details))


def section_text(section: Section) -> str:
    """Return a section under its title."""
    return f"{printable(section.title)}:\n{blocks_text(section.blocks)}"


def blocks_text(blocks: Iterable[Block]) -> str:
    """Return indented lines, tables and listings."""
    return "\n".join(map(_block, blocks))


def _filled(sections: Iterable[Section]) -> list[Section]:
    return [own for own in sections if own.blocks]


def _block(block: Block) -> str:
    if isinstance(block, Listing):
        return "\n".join(f"  {printable(line)}".rstrip() for line in block.lines)
    if not isinstance(block, Line):
        return columns([[*map(printable, row)] for row in block.rows], indent=2)
    if block.label:
        return _wrapped(f"{block.label}: {block.text}", "  ", "    ")
    return _wrapped(block.text, "  ! " if block.grave else "  - ", "    ")


def _wrapped(text: str, first: str, later: str) -> str:
    """Wrap a text without breaking a path or a code, which a reader may want to copy."""
    return textwrap.fill(
        printable(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_on_hyphens=False,
        break_long_words=False,
    )
