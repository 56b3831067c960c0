"""A result's findings, ranked, with those that several sites or arms share told once."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from study_protocol.plan.study import Study
from veilsurv.report import importance
from veilsurv.report.confounding import objection
from veilsurv.report.not_estimable import hazard_ratio_gaps
from veilsurv.report.variables import with_titles
from veilsurv.report.view import RegionsView, ResultView

_NUMBER = r"(?<![\w.])\d+(?:,\d{3})*(?:\.\d+)?(?!\w)"
_QUOTED = r"(?<!\w)'[^']*'(?!\w)"
_NAMED_SITES = 4
Owner = TypeVar("Owner")


@dataclass(frozen=True)
class Notes:
    """The notes that could change a reader's decision, and those that go with the diagnostics."""

    main: list[str]
    further: list[str]


def ranked(result: ResultView) -> Notes:
    """Divide the notes. Each part has the run's, then the target's, and then the sources'."""

    def part(main: bool) -> list[str]:
        general = (t for t in result.general_findings if importance.run_note_matters(t) == main)
        return [*general, *_grouped(result, main)]

    return Notes([*part(True), *_lending_less(result)], part(False))


def _lending_less(result: ResultView) -> list[str]:
    """Sum up the sources without weight, if they are a large part of what could be borrowed."""
    sites = [site for site in result.diagnostics.values() if importance.lends_less(site)]
    share = importance.share_of_sources(result, sites)
    if share < importance.LARGE_SHARE or result.run.mode == "site":
        return []
    return [
        f"{_named([site.site for site in sites])}: Nothing is borrowed from here for some or all "
        f"results, which concerns {share:.0%} of the other regions' participants. The further "
        "notes, under the report's diagnostics, say why."
    ]


def _named(sites: Sequence[str]) -> str:
    names = ", ".join(sites)
    return f"{len(sites)} sites ({names})" if len(sites) > _NAMED_SITES else names


def _grouped(result: ResultView, main: bool) -> list[str]:
    """Merge the sites' `main` notes, or else their others."""
    items = (
        (found.role, site, text)
        for site, found in result.diagnostics.items()
        for text in found.findings
        if importance.site_note_matters(result, found, text) == main
    )
    merged = sorted(together(result.study, items), key=lambda note: note[0] != "target")
    return [f"{_named(sites)}: {text}" for _, sites, text in merged]


def together(
    study: Study, items: Iterable[tuple[str, Owner, str]]
) -> Iterator[tuple[str, list[Owner], str]]:
    """Merge the notes of one kind and wording, so that numbers that differ become ranges.

    Each item is a kind, whose note it is, and its text. A merged one lists all whose it is.
    """
    arms = "|".join(map(re.escape, study.arm_names))
    # Arms are merged only where no count goes with them, since a range would not say whose it is.
    arm = f"(?<=^The )(?:{arms})(?= arm (?!has {_NUMBER} event))"
    slots = re.compile(f"({arm}|{_QUOTED}(?:, {_QUOTED})*|{_NUMBER})")
    groups: dict[tuple[str, ...], list[tuple[Owner, list[str]]]] = {}
    for kind, owner, text in items:
        parts = slots.split(text)  # wording and what varies, in turn
        wording = (re.sub(r"s\b", "", part) for part in parts[::2])  # "1 row", "2 rows"
        groups.setdefault((kind, *wording), []).append((owner, parts))
    for (kind, *_), group in groups.items():
        owners = list(dict.fromkeys(owner for owner, _ in group))
        columns = zip(*(parts for _, parts in group), strict=True)
        merged = (_merged(own) if at % 2 else max(own, key=len) for at, own in enumerate(columns))
        yield kind, owners, with_titles(study, "".join(merged))


def of_regions(regions: RegionsView) -> list[str]:
    """List the notes of the overview of all regions. Each region's report has its own."""
    first = regions.first
    gaps = [
        text for own in regions.results.values() for text in hazard_ratio_gaps(own, ("target",))
    ]
    gaps += hazard_ratio_gaps(first, ("overall",), with_primary=False)  # which has its paragraph
    for name, own in regions.results.items():
        doubts = ((r, objection(own, r)) for r in own.rows.listed if r.method == "target")
        gaps += [
            f"Draw no conclusion from the {row.entry.label.lower()} in {name}, because {why}."
            for row, why in doubts
            if why
        ]
    skipped = (f"{name} was not a target: {why}" for name, why in regions.skipped.items())
    return [*first.study.wording_notes, *skipped, *gaps]


def _merged(values: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(values))
    if len(distinct) == 1:
        return distinct[0]
    if all(re.fullmatch(_NUMBER, value) for value in distinct):
        distinct.sort(key=lambda value: float(value.replace(",", "")))
        return f"{distinct[0]} {'or' if len(distinct) == 2 else 'to'} {distinct[-1]}"
    names = (name for value in distinct for name in re.findall(_QUOTED, value) or [value])
    return " or ".join(dict.fromkeys(names))
