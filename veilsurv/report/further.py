"""The report's sections on subgroups, other targets and sensitivity analyses."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from study_protocol.base.errors import counted
from veilsurv.report import (
    forests,
    further_notes,
    regional_tables,
    sensitivity,
    style,
    subgroups,
    words,
)
from veilsurv.report.chart import Chart
from veilsurv.report.estimate_tables import ReportTable, interval_cells, interval_header, table_of
from veilsurv.report.rows import arms_of
from veilsurv.report.view import RegionsView, ResultView

_BY_REGION = (
    "Each region as the target in turn. The fused estimates borrow from each other, so they are "
    "not independent and cannot be used to test for a difference between regions."
)
_BY_SUBGROUP = (
    "Exploratory. The dotted line is the estimate that is printed for all participants. An arrow, "
    "if any, marks an open end."
)


@dataclass(frozen=True)
class Figure:
    """A chart with the words that go around it."""

    chart: Chart
    title: str
    caption: str


@dataclass(frozen=True)
class Section:
    """One part of the report. Its `figures` are by name, and its `lists` by heading."""

    heading: str
    paragraphs: list[str] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)
    tables: list[ReportTable] = field(default_factory=list)
    lists: dict[str, list[str]] = field(default_factory=dict)


def sections(result: ResultView, *, brief: bool = False) -> list[Section]:
    """Return the sections that the result's further analyses call for, in order.

    `brief` ones suit a terminal: they have no figures, and no borrowing by subgroup or region.
    """
    if not result.study.has_further:
        return []
    carried = further_notes.carried(result)
    lists = {
        "Skipped analyses": further_notes.skipped(result),
        "Notes on the further analyses": carried.notes,
    }
    found = [
        _subgroups(result, carried.marks, brief),
        _regions(result, carried.marks, brief),
        Section("Sensitivity analyses", tables=[sensitivity.table(result, carried.marks)]),
        Section("About the further analyses", lists=lists),
    ]
    found = [replace(own, tables=[*map(_with_key, own.tables)]) for own in found]
    return [own for own in found if any(t.rows for t in own.tables) or any(own.lists.values())]


def _with_key(table: ReportTable) -> ReportTable:
    """Explain the numbers that refer to notes, if the table has any."""
    if not any(re.search(r" \[[\d, ]+\]$", cell) for row in table.rows for cell in row[:2]):
        return table
    return replace(table, note=f"{table.note} [1] and so on are the notes on the further analyses.")


def charts(result: ResultView) -> dict[str, Chart]:
    """Return the charts of `sections`, by name."""
    figures = _subgroup_figures(result) | _region_figures(result)
    return {name: figure.chart for name, figure in figures.items()}


def _figures(parts: Mapping[str, Chart], title: str, caption: str) -> dict[str, Figure]:
    return {
        name: Figure(chart, f"{title} ({at} of {len(parts)})" if len(parts) > 1 else title, caption)
        for at, (name, chart) in enumerate(parts.items(), 1)
    }


def _of_arm(result: ResultView, arm: int) -> str:
    return f", {words.arm_word(result.study, arm)}" if len(result.study.arm_names) > 2 else ""


def _views(result: ResultView) -> dict[tuple[str, int], str]:
    """Return the title of each method and arm that is shown by subgroup."""
    study, places = result.study, {"target": result.run.sites[0]}
    if "overall" in result.rows.methods:
        places["overall"] = "all regions"
    phrase = words.phrase(study, study.primary)
    return {
        (method, arm): f"Subgroups in {place}: {phrase}{_of_arm(result, arm)}"
        for method, place in places.items()
        for arm in arms_of(study, study.primary)
        if study.subgroups
    }


def _subgroup_figures(result: ResultView) -> dict[str, Figure]:
    found = dict[str, Figure]()
    for (method, arm), title in _views(result).items():
        found |= _figures(forests.of_subgroups(result, method, arm), title, _BY_SUBGROUP)
    return found


def _subgroups(result: ResultView, marks: Mapping[str, str], brief: bool) -> Section:
    tables = [
        _subgroup_table(result, method, arm, title, marks, brief)
        for (method, arm), title in _views(result).items()
    ]
    figures = {} if brief else _subgroup_figures(result)
    paragraphs = [" ".join(_exploratory(result)), " ".join(_in_no_subgroup(result))]
    return Section("Subgroups", [*filter(None, paragraphs)], figures, tables)


def _exploratory(result: ResultView) -> Iterator[str]:
    variables, study = subgroups.variables(result), result.study
    levels = [level for variable in variables for level in variable.levels]
    skipped = sum(level.result is None for level in levels)
    yield (
        f"Subgroups are exploratory. The study looked at {counted(len(levels), 'subgroup')} of "
        f"{counted(len(variables), 'variable')}{f' and skipped {skipped}' if skipped else ''}, and "
        "no interval or p-value allows for that."
    )
    if not study.primary.is_contrast:
        return
    tests = [
        subgroups.interaction(result, variable, method, arm)
        for method, arm in _views(result)
        for variable in variables
    ]
    if given := [test.p_value for test in tests if test.tested]:
        small = sum(p_value < 0.05 for p_value in given)
        yield (
            "Judge a difference between subgroups by its test of interaction, not by whose "
            f"interval excludes no effect. Of {counted(len(given), 'such test')}, "
            f"{small or 'none'} {'have' if small > 1 else 'has'} p < 0.05; chance alone gives one "
            "in 20. The test has little power, so a large p does not show that the subgroups agree."
        )


def _in_no_subgroup(result: ResultView) -> Iterator[str]:
    total = sum(result.counts["target"].rows)
    for variable in subgroups.variables(result):
        ran = [level.result for level in variable.levels if level.result]
        if rest := total - sum(sum(own.counts["target"].rows) for own in ran):
            skipped = "" if len(ran) == len(variable.levels) else ", or in one that was skipped"
            yield (
                f"Of the {total:,} participants in {result.run.sites[0]}, {rest:,} "
                f"{'is' if rest == 1 else 'are'} in no subgroup of “{variable.title}”{skipped}."
            )


def _subgroup_table(
    result: ResultView, method: str, arm: int, title: str, marks: Mapping[str, str], brief: bool
) -> ReportTable:
    entry, reasons = result.study.primary, defaultdict[str, list[str]](list)

    def borrowing(own: ResultView | None) -> list[str]:
        if brief or own is None or method != "target":
            return ["", ""]
        return [interval_cells(own, own.rows.get(m, entry, arm))[0] for m in ("fed", "bounded")]

    rows = [[subgroups.EVERYONE, "", *subgroups.cells(result, method, arm), "", *borrowing(result)]]
    for variable in subgroups.variables(result):
        test = subgroups.interaction(result, variable, method, arm)
        for at, level in enumerate(variable.levels):
            name, own = style.abridged(level.name) if brief else level.name, level.result
            cells = *subgroups.cells(own, method, arm), "" if at else test.text, *borrowing(own)
            rows.append([variable.title, name + marks.get(level.analysis, ""), *cells])
        for name, reason in test.left_out.items():
            reasons[reason].append(f"{variable.title}: {name}")
    estimate = interval_header(
        result, words.method_name(result, method), contrast=entry.is_contrast
    )
    header = ["", "Subgroup", "Events/participants", estimate, "Interaction p"]
    notes = ["Events are by the horizon, treated v control.", *_about_the_test(result, method)]
    notes += [f"Left out of the test, {why}: {'; '.join(own)}." for why, own in reasons.items()]
    return table_of(title, [*header, "Fused (CI)", "Bias-bounded (CI)"], rows, " ".join(notes))


def _about_the_test(result: ResultView, method: str) -> Iterator[str]:
    entry = result.study.primary
    if why := subgroups.why_untested(entry):
        yield f"There is no test of interaction, because {why}."
        return
    scale = ", on the log scale" if entry.scale.logarithmic else ""
    yield f"The test is Cochran's, with Welch's correction for small groups{scale}."
    if method == "target" and entry.is_fused:
        yield (
            "It uses the target's own estimates. One on estimates that borrow would pick up the "
            "other regions' interaction."
        )


def _as_regions(result: ResultView, marks: Mapping[str, str]) -> RegionsView | None:
    """Return the main target and each further one that ran, with `marks` after their names."""
    names = (found.name for found in result.context.analyses if found.kind == "target")
    others = {n + marks.get(n, ""): result.analyses[n] for n in names if n in result.analyses}
    return RegionsView({result.run.sites[0]: result, **others}, {}) if others else None


def _region_figures(result: ResultView) -> dict[str, Figure]:
    study, found = result.study, dict[str, Figure]()
    if regions := _as_regions(result, {}):
        for arm in arms_of(study, study.primary):
            title = f"The result in each region{_of_arm(result, arm)}"
            found |= _figures(forests.of_targets(regions, arm), title, _BY_REGION)
    return found


def _regions(result: ResultView, marks: Mapping[str, str], brief: bool) -> Section:
    if not (regions := _as_regions(result, marks)):
        return Section("Each region")
    title = f"Each region: {words.phrase(result.study, result.study.primary)}"
    table = replace(regional_tables.regional(regions, with_fused=not brief), title=title)
    return Section("Each region", figures={} if brief else _region_figures(result), tables=[table])
