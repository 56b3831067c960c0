"""Charts of the curves, the contrasts, the efficacy and the two tipping points."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from site_app.review.diagnostics import SiteDiagnostics
from study_protocol.plan.catalogue import CATALOGUE, Curve, Estimand
from veilsurv.report import style, words
from veilsurv.report.chart import Chart, Look, Mark, Panel, mark
from veilsurv.report.dropout import dropout_rows, varied_arms
from veilsurv.report.rows import EFFICACY, Row, arms_of, edges, has_efficacy, of_arm
from veilsurv.report.style import short
from veilsurv.report.tipping import tipping_rows
from veilsurv.report.view import RegionsView, ResultView

RULE = {"color": "black", "linewidth": 0.8}
_BAND = {"color": style.GREY, "linestyle": ":", "linewidth": 0.9}
_MARGIN = {"color": style.VERMILION, "linestyle": "--", "linewidth": 1}
_TIPS = {"color": style.VERMILION, "linestyle": ":", "linewidth": 1.6}
_MOST_MARKERS = 30
_MOST_PANELS = 6
_MOST_SHADED_ARMS = 3
_WIDEST_LINEAR = 20  # the largest hazard factor over the smallest, on an axis with even steps
_RARE = 0.3  # the risk up to which curves rise from 0
Series = tuple[Estimand, int]  # with its arm


def over_time(result: ResultView, wanted: Callable[[Estimand], bool] = bool) -> list[Series]:
    """Return the `wanted` estimands that have a value at each reporting time, with their arms."""
    entries = (entry for entry in result.study.entries if entry.over_time and wanted(entry))
    return [(entry, arm) for entry in entries for arm in arms_of(result.study, entry)]


def line_of(x: Sequence[float], y: Sequence[float], look: Look) -> Mark:
    """Make a line, with markers unless there are too many points."""
    size = 3.5 if len(x) <= _MOST_MARKERS else 0
    return mark("plot", x, y, **{"marker": "o", "markersize": size, "linewidth": 1.6, **look})


def _with_interval(x: Sequence[float], rows: Sequence[Row], look: Look) -> Iterator[Mark]:
    ends = edges(rows)
    limits = list(zip(*(row.limits_within(ends) for row in rows), strict=True))
    if len(rows) == 1:
        yield mark("vlines", x, *limits, color=look["color"], alpha=0.35, linewidth=6)
    yield mark("fill_between", x, *limits, color=look["color"], alpha=0.15, linewidth=0)
    yield line_of(x, [row.estimate for row in rows], look)


def in_time(result: ResultView, title: str, marks: Sequence[Mark], **more: Any) -> Panel:
    """Make a panel whose x axis is time."""
    return Panel(title, marks, words.time_label(result.study), xlim=(0, None), **more)


def _arm_keys(result: ResultView, arms: Sequence[int]) -> dict[str, Look]:
    return {short(words.arm_name(result.study, arm)): style.arm_style(arm) for arm in arms}


def is_rare(result: ResultView) -> bool:
    """Return whether no arm's risk of an event passes 30% at the target.

    Survival would then fill only the top of its scale, and an axis cut to fit it would exaggerate
    the difference. So 1 - survival is drawn in its place, from 0.
    """
    series = over_time(result, lambda entry: entry.is_curve and entry.curve == "survival")
    survival = [row.estimate for own in series for row in result.rows.series("target", *own)]
    if not survival and (site := stepped(result)):
        survival = [value for arm in site.arms if arm.steps for value in arm.steps.survival]
    return min(survival, default=1) >= 1 - _RARE


def _rising(result: ResultView, panel: Panel) -> Panel:
    """Turn a panel of survival into one of cumulative incidence."""
    marks = [
        mark(own.kind, own.values[0], *(1 - np.array(y) for y in own.values[1:]), **own.look)
        for own in panel.marks
    ]
    ylabel = "Incidence of any event" if result.study.competing_values else "Cumulative incidence"
    return replace(panel, marks=marks, ylabel=ylabel, ylim=(0, None))


def _arm_curves(result: ResultView, method: str, curve: Curve, title: str, *, rare: bool) -> Panel:
    """Draw each arm's curve from its start, with intervals and bands unless there are many arms."""
    study, marks, outlines = result.study, list[Mark](), list[Mark]()
    series, start = (
        over_time(result, lambda e: e.is_curve and e.curve == curve),
        curve == "survival",
    )
    for entry, arm in series:
        rows, look = result.rows.series(method, entry, arm), style.arm_style(arm)
        rows.insert(0, replace(rows[0], time=0, estimate=start, lower=start, upper=start))
        *shades, line = _with_interval([row.time for row in rows], rows, look)
        marks.append(line)
        band = of_arm(study, result.bands, arm)
        band = band[(band.method == method) & (band.estimand == entry.name)]
        if len(series) <= _MOST_SHADED_ARMS:
            outlines += shades
        if len(series) <= 2 and len(band):
            dotted = _BAND | {"color": look["color"]}
            outlines += [mark("plot", band.time, y, **dotted) for y in (band.lower, band.upper)]
    ylabel = words.estimand_name(study, series[0][0])
    panel = in_time(result, title, [*marks, *outlines], ylabel=ylabel)
    if curve == "incidence":
        return replace(panel, ylim=(0, None))
    return _rising(result, panel) if rare else panel


def _curve_kinds(result: ResultView) -> list[Curve]:
    """Return the kinds of curve that the result has, the one of interest first."""
    return sorted({entry.curve for entry, _ in over_time(result, lambda entry: entry.is_curve)})


def curves(result: ResultView) -> Chart:
    """Chart each arm's curves under each method."""
    kinds, methods, rare = _curve_kinds(result), result.rows.with_curves, is_rare(result)
    panels = [
        _arm_curves(result, method, kind, words.method_name(result, method), rare=rare)
        for kind in kinds
        for method in methods
    ]
    keys = _arm_keys(result, sorted({arm for _, arm in over_time(result, lambda e: e.is_curve)}))
    if any(own.look.get("linestyle") == ":" for panel in panels for own in panel.marks):
        keys[f"{words.percent(result.study.level)} simultaneous band"] = _BAND
    across = len(methods) if len(kinds) > 1 or len(methods) < 5 else 3
    if len(kinds) > 1 and across > 4:  # too many for a row, so each keeps its own axis
        return Chart(panels, keys, height=2)
    return Chart(panels, keys, across, height=2.6, share_y=True)


def stepped(result: ResultView) -> SiteDiagnostics | None:
    """Return the site whose Kaplan-Meier curves are shown: the target, or else whose
    copy this is.
    """
    sites = sorted(result.diagnostics.values(), key=lambda site: site.role != "target")
    return next((site for site in sites if all(arm.steps for arm in site.arms)), None)


def kaplan_meier(result: ResultView) -> Chart:
    """Chart one site's Kaplan-Meier curves, with the numbers at risk."""
    study, site = result.study, stepped(result)
    assert site is not None
    ticks = [0.0]  # reporting times, since the numbers at risk are known on the grid
    for time in words.shown_times(study, 6):
        if time - ticks[-1] > study.horizon / 15:
            ticks.append(time)
    marks, at_risk = [], [["At risk"]]
    arms = {index: arm.steps for index, arm in enumerate(site.arms) if arm.rows and arm.steps}
    for arm, steps in arms.items():
        look = style.arm_style(arm) | {"drawstyle": "steps-post", "linewidth": 1.4}
        end = min(site.arms[arm].longest_follow_up, study.horizon)
        marks.append(mark("plot", np.minimum([0, *steps.time], end), [1, *steps.survival], **look))
        counts = (steps.at_risk[bisect_right(steps.time, tick * (1 + 1e-9)) - 1] for tick in ticks)
        at_risk.append([short(words.arm_name(study, arm)), *(f"{count:,}" for count in counts)])
    ylabel = words.estimand_name(study, CATALOGUE["survival_control"])
    if study.competing_values:
        ylabel = "Free of any event"
    title = f"Kaplan-Meier, {short(site.site)}"
    panel = in_time(result, title, marks, ylabel=ylabel, ticks=ticks, below=at_risk)
    panel = _rising(result, panel) if is_rare(result) else panel
    return Chart([panel], _arm_keys(result, list(arms)), height=2.6)


def _few(result: ResultView, series: list[Series]) -> list[Series]:
    """Return all series, or if they are too many just one estimand's, preferably the primary."""
    if len(series) <= _MOST_PANELS:
        return series
    entries = [entry for entry, _ in series]
    chosen = result.study.tipped if result.study.tipped in entries else entries[0]
    return [(entry, arm) for entry, arm in series if entry is chosen]


def title_of(result: ResultView, entry: Estimand, arm: int) -> str:
    """Return the title of a quantity's panel."""
    return short(words.quantity_name(result.study, entry, arm), 70)


def _for_the_target(result: ResultView) -> list[str]:
    return [method for method in ("target", "fed", "bounded") if method in result.rows.methods]


def contrasts(result: ResultView) -> Chart:
    """Chart each contrast over time, with each method's intervals."""
    panels, methods = [], _for_the_target(result)
    for entry, arm in _few(result, over_time(result, lambda entry: entry.is_contrast)):
        marks = [mark("axhline", entry.scale.null, **RULE)]
        for method in methods:
            rows = result.rows.series(method, entry, arm)
            marks += _with_interval([row.time for row in rows], rows, style.METHOD_STYLES[method])
        log = "y" if entry.scale.logarithmic else ""
        panels.append(in_time(result, title_of(result, entry, arm), marks, log=log))
    return Chart(panels, {words.METHOD_NAMES[m]: style.METHOD_STYLES[m] for m in methods})


def with_efficacy(result: ResultView) -> list[Series]:
    """Return the risk ratios of which one minus the value is an efficacy, with their arms."""
    return over_time(result, lambda entry: has_efficacy(result.study, entry))


def efficacy(result: ResultView) -> Chart:
    """Chart each treated arm's efficacy over time, in percent.

    While events are few the limits reach far below -100%, so the axis stops there unless the
    primary time's estimate is lower.
    """
    study, methods, panels = result.study, _for_the_target(result), []
    arms = [arm for _, arm in with_efficacy(result)]
    series = {(m, arm): result.rows.series(m, EFFICACY, arm) for m in methods for arm in arms}
    shown = [row for rows in series.values() for row in rows if not row.is_empty]
    lowest = min([0, *(-1 if math.isnan(row.lower) else max(row.lower, -1) for row in shown)])
    lowest = min([lowest, *(row.estimate for row in shown if row.time == study.time_of(EFFICACY))])
    ends = 1.05 * lowest - 0.05, 1.0
    for arm in arms:
        marks = [mark("axhline", 0, **RULE)]
        for method in methods:
            rows = [_in_percent(row, ends) for row in series[method, arm]]
            marks += _with_interval([row.time for row in rows], rows, style.METHOD_STYLES[method])
        title, ylim = title_of(result, EFFICACY, arm), (100 * ends[0], 103)
        panels.append(in_time(result, title, marks, ylabel="Efficacy (%)", ylim=ylim))
    keys = {words.METHOD_NAMES[method]: style.METHOD_STYLES[method] for method in methods}
    return Chart(panels, keys, share_y=True)


def _in_percent(row: Row, ends: tuple[float, float]) -> Row:
    lower, upper = row.limits_within(ends)
    return replace(row, estimate=100 * row.estimate, lower=100 * lower, upper=100 * upper)


def tipping(result: ResultView) -> Chart:
    """Chart the primary result against the bias bound, for each treated arm."""
    study, panels = result.study, []
    entry, look = study.tipped, style.METHOD_STYLES["fed"]
    rules = {
        "No effect": RULE,
        "Margin": _MARGIN,
        "Bias tipping point": _TIPS,
        "The study's bound": {"color": style.GREY, "linestyle": "-.", "linewidth": 1},
    }
    keys = {f"Estimate and {words.level_text(study)} interval": look}
    for arm in range(1, len(study.arm_names)):
        found = tipping_rows(result, arm)
        marks = list(_with_interval(list(found), list(found.values()), look))
        with_margin = study.margin is not None and entry is study.primary
        places = (entry.scale.null, study.threshold if with_margin else None)
        places_x = (result.tipping_point[study.arm_names[arm]], study.bias_bound)
        for at, (name, place) in enumerate(zip(rules, (*places, *places_x), strict=True)):
            if place is not None and place <= (math.inf if at < 2 else max(found)):
                marks.append(mark("axhline" if at < 2 else "axvline", place, **rules[name]))
                keys[name] = dict(rules[name])
        title = f"{title_of(result, entry, arm)} {words.when(study, entry, study.time_of(entry))}"
        xlabel = "Bound on the other regions' bias"
        if any(math.isnan(row.width) and not row.is_empty for row in found.values()):
            xlabel += "; a flat edge is an open limit"
        panels.append(Panel(title, marks, xlabel, log="y" if entry.scale.logarithmic else ""))
    return Chart(panels, keys, height=2.2, share_y=True)


def dropout(result: ResultView) -> Chart:
    """Chart the target's own primary result against the factor on the treated dropouts' hazard."""
    study, entry, look = result.study, result.study.primary, style.METHOD_STYLES["target"]
    keys: dict[str, Look] = {f"Target only, with {words.level_text(study)} interval": look}
    lines = {"No effect": (entry.scale.null, RULE)}
    lines |= {} if study.margin is None else {"Margin": (study.threshold, _MARGIN)}
    keys |= {name: rule for name, (_, rule) in lines.items()}
    panels = []
    for arm in varied_arms(result):
        found = dropout_rows(result, arm)
        marks = [*_with_interval(list(found), list(found.values()), look)]
        marks += [mark("axhline", place, **rule) for place, rule in lines.values()]
        point = result.dropout_tipping_point[study.arm_names[arm]]
        factors = [*found]
        if point is not None and 0 < point < math.inf:
            marks.append(mark("axvline", point, **_TIPS))
            keys["Dropout tipping point"] = _TIPS
            factors.append(point)
        title = f"{title_of(result, entry, arm)} {words.when(study, entry, study.time_of(entry))}"
        xlabel = "Factor on the treated dropouts' later hazard"
        panel = Panel(title, marks, xlabel, log="y" if entry.scale.logarithmic else "")
        if max(factors) > _WIDEST_LINEAR * min(factors):
            panel = replace(panel, log="xy" if panel.log else "x")
        panels.append(panel)
    return Chart(panels, keys, height=2.2, share_y=True)


def regional_curves(regions: RegionsView) -> Chart:
    """Chart each region's own curves on one scale."""
    first = regions.first
    kind, rare = _curve_kinds(first)[0], all(map(is_rare, regions.results.values()))
    panels = [
        _arm_curves(own, "target", kind, short(name), rare=rare)
        for name, own in regions.results.items()
    ]
    panels = [
        replace(panel, marks=[own for own in panel.marks if own.look.get("linestyle") != ":"])
        for panel in panels
    ]
    limits = [v for p in panels for own in p.marks for y in own.values[1:] for v in y if v == v]
    room = 0.03 * (max(limits) - min(limits)) + 1e-3
    lowest = 0 if rare or kind == "incidence" else min(limits) - room
    panels = [replace(panel, ylim=(lowest, max(limits) + room)) for panel in panels]
    arms = sorted({arm for _, arm in over_time(first, lambda entry: entry.is_curve)})
    return Chart(panels, _arm_keys(first, arms), height=1.8, share_y=True)
