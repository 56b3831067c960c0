"""The serious notes of a result's further analyses, and the reasons for skipping any.

Analyses that share a note get it once. Notes have numbers, which the tables put after the names.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from veilsurv.report import dropout, importance, notes, words
from veilsurv.report.confounding import objection
from veilsurv.report.not_estimable import cause
from veilsurv.report.outline import Listing
from veilsurv.report.score_tests import found_test, rejects_proportionality
from veilsurv.report.view import ResultView

_MOST_NAMED = 4


@dataclass(frozen=True)
class Carried:
    """The numbered `notes`, and the `marks` that refer to them by analysis, as in " [1, 3]"."""

    notes: list[str]
    marks: dict[str, str]


def title(result: ResultView, found: Listing) -> str:
    """Return what the report calls a further analysis."""
    if found.kind == "subgroup":
        return f"{result.study.column_title(found.variable)}: {found.level}"
    return f"{found.name} as the target" if found.kind == "target" else found.name


def _serious(result: ResultView) -> Iterator[tuple[str, str]]:
    """Yield each note that could change a decision, after the site that it is about, or ""."""
    yield from (("", text) for text in result.general_findings if importance.run_note_matters(text))
    for row in result.rows.primary():
        if why := objection(result, row):
            yield "", f"Draw no conclusion from its {row.entry.label.lower()}, because {why}."
        elif math.isnan(row.estimate) and row.entry.is_contrast:
            yield "", f"Its result is not estimable, because {cause(result, row)}."
        elif row.entry.reads("hazard") and rejects_proportionality(result, "target", row.arm):
            test = found_test(result, "proportional_hazards", "target", row.arm)
            arm = f" for {words.arm_word(result.study, row.arm)}" if result.study.arms else ""
            doubt = f"Its hazards do not seem proportional{arm} ({words.p_clause(test.p_value)})"
            yield "", f"{doubt}, so the ratio is only an average over time."
    yield from _of_sites(result)


def _of_sites(result: ResultView) -> Iterator[tuple[str, str]]:
    for site in result.diagnostics.values():
        matter = (t for t in site.findings if importance.site_note_matters(result, site, t))
        yield from ((site.site, text) for text in matter)


def carried(result: ResultView) -> Carried:
    """Gather what the further analyses lack, their own serious notes, and their dropouts."""
    told = {("", text) for text in result.general_findings}
    told |= set(_of_sites(result))
    ran = {found.name: found for found in result.context.analyses if not found.skipped}
    items = [("", (name, ""), found.remark) for name, found in ran.items() if found.remark]
    for name, own in result.analyses.items():
        for site, text in (pair for pair in _serious(own) if pair not in told):
            items.append((own.diagnostics[site].role if site else "", (name, site), text))
    texts, numbers = list[str](), defaultdict[str, list[str]](list)
    merged = [*notes.together(result.study, items)]
    for name, own in result.analyses.items():  # not merged, since each number must stay its own
        if tips := dropout.dropout_paragraph(own):
            merged.append(("", [(name, "")], f"{dropout.HEADING}: {tips}"))
    for number, (role, owners, text) in enumerate(merged, 1):
        names, sites = (dict.fromkeys(column) for column in zip(*owners, strict=True))
        who = "; ".join(title(result, ran[name]) for name in names)
        who = f"The {len(names)} analyses with this number" if len(names) > _MOST_NAMED else who
        where = f"their {role}s" if len(sites) > _MOST_NAMED else " or ".join(sites)
        texts.append(f"[{number}] {who}. {f'At {where}: ' if role else ''}{text}")
        for name in names:
            numbers[name].append(str(number))
    return Carried(texts, {name: f" [{', '.join(own)}]" for name, own in numbers.items()})


def skipped(result: ResultView) -> list[str]:
    """Give each reason for skipping once, after the analyses that it stopped."""
    by_reason = defaultdict[str, list[str]](list)
    for found in (found for found in result.context.analyses if found.skipped):
        by_reason[found.remark].append(title(result, found))
    return [f"{'; '.join(titles)}. {reason}" for reason, titles in by_reason.items()]
