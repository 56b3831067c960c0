"""Results for a terminal."""

import textwrap
from collections.abc import Iterable, Sequence
from itertools import pairwise

from veilsurv.report import words
from veilsurv.report.view import RegionsView, ResultView
from veilsurv.report.words import SHOWN

WIDTH = 100
_TIMES = 4
_FINDINGS = 8


def columns(rows: Sequence[Sequence[str]], indent: int = 0) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return textwrap.indent("\n".join(lines), " " * indent)


def bullets(sentences: Iterable[str]) -> list[str]:
    return [
        textwrap.fill(sentence, WIDTH, initial_indent="  - ", subsequent_indent="    ")
        for sentence in sentences
    ]


def summary(result: ResultView) -> str:
    header, *contrasts = words.comparison_rows(result, _TIMES, contrasts=True)
    _, *arms = words.comparison_rows(result, _TIMES, contrasts=False)
    rows = [header, *arms, *contrasts]
    rows[1:] = [["" if row[0] == above[0] else row[0], *row[1:]] for above, row in pairwise(rows)]
    parts = [
        textwrap.fill(text, WIDTH) for text in (result.run.caption, " ".join(words.answer(result)))
    ]
    parts.append(columns(rows))
    if comparators := comparator_rows(result, 1):
        parts.append(columns(comparators))
    if findings := result.findings:
        more = [f"And {len(findings) - _FINDINGS} more in the report."] * (
            len(findings) > _FINDINGS
        )
        parts.append("\n".join(["Notes:", *bullets([*findings[:_FINDINGS], *more])]))
    return "\n\n".join(filter(None, parts))


def comparator_rows(result: ResultView, most_times: int) -> list[list[str]]:
    """A header, then each comparator's contrasts and RMST."""
    times, rows = words.shown_times(result.study, most_times), []
    for method in result.study.comparators:
        for row, own in words.pairs(result, method):
            if not SHOWN[row.estimand].over_time or (
                row.estimand in result.study.estimands
                and SHOWN[row.estimand].is_contrast
                and row.time in times
            ):
                names = words.METHOD_NAMES[method], SHOWN[row.estimand].label
                cells = words.interval_text(row, own), words.p_text(row.p_value)
                relative = f"{row.se / own.se:.2f}" if row.se > 0 and own.se > 0 else ""
                rows.append([*names, f"{row.time:g}", *cells, relative])
    header = ["Comparator", "", "Time", "Estimate (CI)", "p", "SE / target's"]
    return [header, *rows] if rows else []


def region_rows(regions: RegionsView) -> list[list[str]]:
    """A header, then each target's contrasts at the last time."""
    rows: list[list[str]] = []
    for name, result in regions.results.items():
        has_contrasts = any(SHOWN[name].is_contrast for name in result.study.estimands)
        header, *own = words.comparison_rows(result, 1, contrasts=has_contrasts)
        rows += [["Target", *header]] * (not rows) + [[name, *row] for row in own]
    return rows


def regions_summary(regions: RegionsView) -> str:
    caption = textwrap.fill(next(iter(regions.results.values())).run.caption, WIDTH)
    skipped = bullets(f"{name} was not a target: {why}" for name, why in regions.skipped.items())
    return "\n\n".join(filter(None, [caption, columns(region_rows(regions)), "\n".join(skipped)]))
