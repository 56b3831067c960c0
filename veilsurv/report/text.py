"""Results for a terminal."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise

from study_protocol.base.errors import counted
from veilsurv.report import (
    conclusion,
    estimate_tables,
    further,
    notes,
    regional_tables,
    survey,
    words,
)
from veilsurv.report.estimate_tables import ReportTable
from veilsurv.report.explanations import fused_caveat
from veilsurv.report.overall import overall_paragraphs
from veilsurv.report.participant_tables import count_text
from veilsurv.report.view import RegionsView, ResultView

WIDTH = 100
_TIMES = 4
_NOTES = 6
_EVERY_BOUND = 5


def columns(rows: Sequence[Sequence[str]], indent: int = 0) -> str:
    """Lay rows of cells out as aligned columns of text."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return textwrap.indent("\n".join(lines), " " * indent)


def bullets(sentences: Iterable[str]) -> list[str]:
    """Wrap each sentence as an item of a list."""
    return [
        textwrap.fill(sentence, WIDTH, initial_indent="  - ", subsequent_indent="    ")
        for sentence in sentences
    ]


def _paragraphs(paragraphs: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(text, WIDTH, break_on_hyphens=False) for text in paragraphs)


def _heading(result: ResultView) -> Iterable[str]:
    cut = result.study.data_cut and f"Data cut: {result.study.data_cut}"
    return filter(None, [result.study.title, cut, result.run.caption])


def _headed(parts: Mapping[str, list[str]]) -> list[str]:
    return [_paragraphs([f"{name}. {own[0]}", *own[1:]]) for name, own in parts.items() if own]


def _table(table: ReportTable) -> str:
    """Lay a table out as text.

    A first column that repeats is written once; as headings, if the table is too wide.
    """
    if not table.rows:
        return ""
    body = [[row[0] if row[0] != above[0] else "", *row[1:]] for above, row in pairwise(table.rows)]
    lines = columns([table.rows[0], *body], 2).split("\n")
    if max(map(len, lines)) > WIDTH and table.rows[0][0] in ("", "Arm", "Comparator"):
        header, *rest = columns([row[1:] for row in table.rows], 4).split("\n")
        lines = [header]
        for row, line in zip(body, rest, strict=True):
            lines += [f"  {row[0]}", line] if row[0] else [line]
    return "\n".join([table.title, *lines])


def _wrapped(table: ReportTable) -> str:
    """Lay out a table that is too wide for columns: each row is a run of labelled cells."""
    lines, (_, *header) = [table.title], table.rows[0]
    for group in table.groups:
        lines.append(textwrap.fill(group[0][0], WIDTH, initial_indent="  ", subsequent_indent="  "))
        for _, *cells in group:
            text = ". ".join(f"{h}: {cell}" for h, cell in zip(header, cells, strict=True) if cell)
            lines.append(
                textwrap.fill(text, WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 6)
            )
    return "\n".join(lines)


def _first(items: list[str]) -> list[str]:
    """Return the first few notes, and how many more there are."""
    if len(items) <= _NOTES + 1:
        return items
    return [*items[:_NOTES], f"And {len(items) - _NOTES} more in the report."]


def _further(result: ResultView) -> Iterator[str]:
    for section in further.sections(result, brief=True):
        yield _paragraphs(section.paragraphs)
        for table in section.tables:
            text = _table(table)
            fits = max(map(len, text.split("\n")[1:])) <= WIDTH
            yield f"{text if fits else _wrapped(table)}\n{_paragraphs([table.note])}"
        for heading, items in section.lists.items():
            yield "\n".join([f"{heading}:", *bullets(_first(items))]) if items else ""


def summary(result: ResultView) -> str:
    """Return a result's conclusion, main tables and notes as text."""
    if result.study.survey:
        return _survey_summary(result)
    study, ranked = result.study, notes.ranked(result)
    if len(study.arm_names) == 2:
        tables = [
            estimate_tables.comparison(result, _TIMES, contrasts=True),
            estimate_tables.comparison(result, _TIMES, contrasts=False),
            estimate_tables.bounded(result, 1),
            estimate_tables.consistency(result, 1),
        ]
    else:  # the sentences have the bounded and the overall primary results
        tables = [estimate_tables.comparison(result, 1, contrasts=c) for c in (True, False)]
    tables += [
        estimate_tables.tipping(result, _EVERY_BOUND),
        estimate_tables.dropout(result),
        estimate_tables.comparators(result, 1),
    ]
    shown = _first(ranked.main)
    rest = f"The report's diagnostics have {counted(len(ranked.further), 'further note')}."
    parts = [
        _paragraphs(_heading(result)),
        _paragraphs(conclusion.conclusion(result)),
        *_headed(conclusion.support(result)),
        *map(_table, tables),
        _paragraphs([estimate_tables.GAIN]),
        "\n".join(["Notes:", *bullets(shown)]) if shown else "",
        rest if ranked.further else "",
        *_further(result),
    ]
    return "\n\n".join(filter(None, parts))


def _survey_summary(result: ResultView) -> str:
    found, said = survey.feasibility(result), survey.notes(result)
    size, sites = found.everybody.size(), counted(len(result.run.sites), "site")
    parts = [
        _paragraphs(_heading(result)),
        _paragraphs([f"A survey of {count_text(size)} participants at {sites}. {survey.BLIND}"]),
        *_headed(survey.findings(result)),
        *map(
            _table, (found.horizons(narrow=True), found.covariates(), found.subgroups(narrow=True))
        ),
        "\n".join(["Notes:", *bullets(said)]) if said else "",
    ]
    return "\n\n".join(filter(None, parts))


def regions_summary(regions: RegionsView) -> str:
    """Return the overview of all regions as text."""
    first = regions.first
    overall = {words.method_name(first, "overall"): overall_paragraphs(first, with_target=False)}
    parts = [
        _paragraphs(_heading(first)),
        *_headed(overall),
        _table(regional_tables.regional(regions, with_fused=False)),
        _table(regional_tables.each_against_others(regions, narrow=True)),
        _table(regional_tables.regional_contrasts(regions)),
        _table(regional_tables.regional_checks(regions)),
        _paragraphs([f"{fused_caveat(first.study)} {estimate_tables.GAIN}"]),
        "\n".join(bullets(notes.of_regions(regions))),
    ]
    return "\n\n".join(filter(None, parts))
