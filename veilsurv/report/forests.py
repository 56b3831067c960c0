"""Forest plots: of one result's methods, of every region, or of the subgroups."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from study_protocol.plan.catalogue import Estimand
from study_protocol.plan.study import Study
from veilsurv.report import style, subgroups, words
from veilsurv.report.chart import Chart, Mark, Panel, mark
from veilsurv.report.confounding import objection
from veilsurv.report.estimate_figures import RULE
from veilsurv.report.rows import Row, arms_of, edges
from veilsurv.report.style import short
from veilsurv.report.view import RegionsView, ResultView

_COUNTS = "Events/participants,\ntreated v control"
_SIDE_LETTERS = 13
_MOST_LINES = 16  # in one figure, so that it fits a page


def _entries(study: Study) -> list[Estimand]:
    """Return the estimands to plot: the primary one first, then a hazard ratio.

    A median's limits are often not reached.
    """
    others = [e for e in study.entries if e.is_contrast and not e.reads("median")]
    others.sort(key=lambda entry: not entry.reads("hazard"))
    return list(dict.fromkeys([study.primary, *others]))


def _points(
    placed: Sequence[tuple[Row | None, float]], among: Iterable[Row | None]
) -> Iterator[Mark]:
    """Draw each row at its height. An arrow marks an open end, beyond the rows it is `among`."""
    ends = edges(among)
    for row, y in placed:
        if row is None:
            continue
        look, limits = style.METHOD_STYLES[row.method], row.limits_within(ends)
        line = {"color": look["color"], "linestyle": look["linestyle"], "solid_capstyle": "butt"}
        yield mark("plot", limits, [y, y], **line)
        yield mark("plot", [row.estimate], [y], **look, markersize=5.5)
        for drawn, limit, arrow in zip(limits, (row.lower, row.upper), "<>", strict=True):
            if math.isnan(limit) and not row.is_empty:
                yield mark("plot", [drawn], [y], color=look["color"], marker=arrow, markersize=5)


def _panel(study: Study, entry: Estimand, arm: int | None, marks: list[Mark], rows: int) -> Panel:
    """Make one estimand's panel. `arm` is None where the rows name the arms."""
    sides = []
    if entry.is_contrast:
        marks = [mark("axvline", entry.scale.null, **RULE), *marks]
    if benefit := study.benefit(entry):
        names = [words.arm_word(study, 0), "treated" if arm is None else words.arm_word(study, arm)]
        if max(map(len, names)) > _SIDE_LETTERS:
            names = ["control", "treated"]
        left, right = names[::benefit]
        sides = [f"← favours\n{left}", f"favours →\n{right}"]
    xlabel = words.when(study, entry, study.time_of(entry))
    if entry is study.primary and study.margin is not None:
        marks.append(mark("axvline", study.threshold, color=style.VERMILION, linestyle="--"))
        xlabel += "; dashed: the margin"
    title = words.estimand_name(study, entry)
    if arm is not None:
        title = words.quantity_name(study, entry, arm)
    return Panel(
        title=short(title, 70),
        marks=marks,
        xlabel=short(xlabel, 44),
        ylim=(0.4 - rows, 0.6),
        log="x" if entry.scale.logarithmic else "",
        sides=sides,
    )


def _sided(panel: Panel, rows: Iterable[tuple[ResultView, Row | None]]) -> Panel:
    """Take "favours" off a panel that has a hazard ratio from which no conclusion is drawn."""
    if any(row and objection(result, row) for result, row in rows):
        return replace(panel, sides=("← lower hazard\nif treated", "higher hazard →\nif treated"))
    return panel


def forest(result: ResultView) -> Chart:
    """Chart each analysis of the main estimands as a forest plot."""
    study = result.study
    arms = arms_of(study, study.primary)
    methods = [method for method in words.MAIN_METHODS if method in result.rows.methods]
    lines = [(arm, method) for arm in arms for method in methods]
    names = [words.method_name(result, method) for _, method in lines]
    if len(arms) > 1:
        names = [
            f"{short(words.arm_name(study, arm), 22)}: {name}" if method == "target" else name
            for (arm, method), name in zip(lines, names, strict=True)
        ]
    panels = []
    for entry in _entries(study)[:2]:
        marks = [
            mark("axhline", 0.5 - at, color="#bbbbbb", linewidth=0.6)
            for at in range(len(methods), len(lines), len(methods))
        ]
        placed = [(result.rows.get(m, entry, arm), -at) for at, (arm, m) in enumerate(lines)]
        marks += _points(placed, (row for row, _ in placed))
        panel = _panel(study, entry, arms[0] if len(arms) == 1 else None, marks, len(lines))
        if all(row is None or row.is_empty for row, _ in placed):
            panel = replace(panel, title=f"{panel.title}: {words.NOT_ESTIMABLE}")
        panels.append(_sided(panel, ((result, result.rows.get("target", entry, a)) for a in arms)))
    counts = [words.counts_text(result, method, arm) for arm, method in lines]
    columns = [[_COUNTS, *counts]] if any(counts) else []
    return Chart(panels, across=2, height=0.15 + 0.26 * len(lines), rows=names, columns=columns)


@dataclass(frozen=True)
class Line:
    """One row of a forest plot of several results, with `cells` of text on its right.

    It draws the `methods` of its `result`. A `heading` is bold, and starts a group of rows.
    """

    label: str
    cells: Sequence[str]
    result: ResultView | None = None
    methods: Sequence[str] = ()
    heading: bool = False

    def placed(self, entry: Estimand, arm: int, y: float) -> list[tuple[Row | None, float]]:
        """Return its estimates, spread around the height `y`."""
        found = (self.result.rows.get(m, entry, arm) for m in self.methods if self.result)
        rows = [row for row in found if row]
        return [
            (row, y + 0.6 * ((len(rows) - 1) / 2 - at) / len(rows)) for at, row in enumerate(rows)
        ]


def _stacked(
    main: ResultView,
    arm: int,
    entries: Sequence[Estimand],
    headings: Sequence[str],
    parts: Sequence[Sequence[Line]],
) -> list[Chart]:
    """Chart each part's lines with a panel for each estimand. All parts have the same axes."""
    every = [line for part in parts for line in part]
    drawn = {e: [row for line in every for row, _ in line.placed(e, arm, 0)] for e in entries}
    methods = dict.fromkeys(row.method for rows in drawn.values() for row in rows if row)
    keys = {words.method_name(main, method): style.METHOD_STYLES[method] for method in methods}
    charts = []
    for lines in parts:
        panels = []
        for entry, rows in drawn.items():
            placed = [
                pair for at, line in enumerate(lines) for pair in line.placed(entry, arm, -at)
            ]
            panel = _panel(main.study, entry, arm, [*_points(placed, rows)], len(lines))
            results = (line.result for line in every if line.result)
            panel = _sided(panel, ((own, own.rows.get("target", entry, arm)) for own in results))
            panels.append(replace(panel, xlim=_span(main.study, rows)) if parts[1:] else panel)
        columns = zip(headings, *(line.cells for line in lines), strict=True)
        chart = Chart(
            panels,
            keys,
            across=2,
            height=0.15 + 0.3 * len(lines),
            rows=[style.two_lines(line.label) for line in lines],
            columns=[column for column in columns if any(column[1:])],
            bold=[at for at, line in enumerate(lines) if line.heading],
        )
        charts.append(chart)
    return charts


def _span(study: Study, rows: Sequence[Row | None]) -> tuple[float | None, float | None]:
    """Return an axis's range that holds all these rows, no effect and any margin."""
    if not (shown := [row for row in rows if row and not row.is_empty]):
        return None, None
    entry, ends = shown[0].entry, edges(rows)
    values = [value for row in shown for value in row.limits_within(ends)]
    values += [entry.scale.null, *([study.threshold] if entry is study.primary else [])]
    low, high = min(values), max(values)
    if entry.scale.logarithmic:
        return low / (high / low) ** 0.05, high * (high / low) ** 0.05
    return low - 0.05 * (high - low), high + 0.05 * (high - low)


def _parts(groups: Iterable[Sequence[Line]]) -> list[list[Line]]:
    """Share the groups of lines out between figures that fit a page. Only a long group is cut."""
    parts: list[list[Line]] = [[]]
    for group in groups:
        room = _MOST_LINES - len(parts[-1])
        if len(group) > room and (len(group) <= _MOST_LINES or room < 3):
            parts.append([])
        for line in group:
            if len(parts[-1]) == _MOST_LINES:
                parts.append([group[0]] if group[0].heading else [])
            parts[-1].append(line)
    return parts


def _named(stem: str, arm: int, parts: Sequence[Chart]) -> dict[str, Chart]:
    """Name the charts of an arm, as in "forest", "forest_2" and "forest_2_part3"."""
    stem += f"_{arm}" if arm > 1 else ""
    return {f"{stem}_part{at}" if at > 1 else stem: chart for at, chart in enumerate(parts, 1)}


def _region_lines(regions: RegionsView, arm: int) -> list[Line]:
    first = regions.first
    lines = [
        Line(name, [words.counts_text(own, "target", arm)], own, ("target", "fed"))
        for name, own in regions.results.items()
    ]
    if "overall" in first.rows.methods:
        name, counts = words.method_name(first, "overall"), words.counts_text(first, "overall", arm)
        lines.append(Line(name, [counts], first, ("overall",), heading=True))
    return lines


def regional_forests(regions: RegionsView) -> dict[str, Chart]:
    """Chart all regions in one forest plot for each treated arm: "forest", "forest_2" and so on."""
    first, found = regions.first, dict[str, Chart]()
    for arm in arms_of(first.study, first.study.primary):
        parts = [_region_lines(regions, arm)]
        charts = _stacked(first, arm, _entries(first.study)[:4], [_COUNTS], parts)
        found |= _named("forest", arm, charts)
    return found


def of_targets(regions: RegionsView, arm: int) -> dict[str, Chart]:
    """Chart a study's `targets` for its own report, in as many parts as they need."""
    first, parts = regions.first, _parts([_region_lines(regions, arm)])
    return _named("regions", arm, _stacked(first, arm, _entries(first.study)[:2], [_COUNTS], parts))


def of_subgroups(result: ResultView, method: str, arm: int) -> dict[str, Chart]:
    """Chart the primary result in each subgroup, by "target" (with what borrows) or "overall"."""
    study, entry = result.study, result.study.primary
    methods = ("target", "fed", "bounded") if method == "target" else (method,)

    def line(label: str, own: ResultView | None) -> Line:
        return Line(label, [*subgroups.cells(own, method, arm), ""], own, methods)

    groups = [[replace(line(subgroups.EVERYONE, result), heading=True)]]
    for variable in subgroups.variables(result):
        test = subgroups.interaction(result, variable, method, arm)
        heading = Line(variable.title, ["", "", test.text], heading=True)
        groups.append([heading, *(line(level.name, level.result) for level in variable.levels)])
    estimate = f"{words.method_name(result, method)}\n({words.level_text(study)} CI)"
    charts = _stacked(result, arm, [entry], [_COUNTS, estimate, "Interaction\np"], _parts(groups))
    if (whole := result.rows.get(method, entry, arm)) and not math.isnan(whole.estimate):
        rule = mark("axvline", whole.estimate, color=style.GREY, linestyle=":", linewidth=0.9)
        charts = [
            replace(own, panels=[replace(own.panels[0], marks=[*own.panels[0].marks, rule])])
            for own in charts
        ]
    return _named("subgroups" if method == "target" else f"subgroups_{method}", arm, charts)
