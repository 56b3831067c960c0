"""Figures of the estimates and the weights."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter

from study_protocol.base.records import Array
from study_protocol.plan.catalogue import Estimand
from veilsurv.report import style
from veilsurv.report.view import RegionsView, ResultView
from veilsurv.report.words import METHOD_NAMES, SHOWN, percent, time_text

_MOST_MARKERS = 30


def select(table: pd.DataFrame, **values: str) -> pd.DataFrame:
    return table[np.all([table[name] == value for name, value in values.items()], axis=0)]


def over_time(result: ResultView, wanted: Callable[[Estimand], bool] = bool) -> list[str]:
    """The study's estimands that have a value at each reporting time."""
    return [e for e in result.study.estimands if SHOWN[e].over_time and wanted(SHOWN[e])]


def _line(axes: Axes, rows: pd.DataFrame, values: Any, **look: Any) -> Line2D:
    look = {"marker": "o", "markersize": 3.5 * (len(rows) <= _MOST_MARKERS), **look}
    return axes.plot(rows.time, values, linewidth=1.6, **look)[0]


def _with_interval(axes: Axes, rows: pd.DataFrame, **look: Any) -> Line2D:
    if len(rows) == 1:
        axes.vlines(rows.time, rows.lower, rows.upper, color=look["color"], alpha=0.35, linewidth=6)
    axes.fill_between(rows.time, rows.lower, rows.upper, color=look["color"], alpha=0.15, lw=0)
    return _line(axes, rows, rows.estimate, **look)


def _arm_curves(axes: Axes, result: ResultView, method: str) -> dict[str, Any]:
    entries = {}
    for arm, look in style.ARM_STYLES.items():
        rows = select(result.estimates, method=method, estimand=f"survival_{arm}")
        if len(rows):
            entries[arm.capitalize()] = _with_interval(axes, rows, **look)
    axes.set_xlim(left=0)
    return entries


def curves(result: ResultView) -> Figure:
    study = result.study
    figure, grid = style.panels(len(study.methods), sharex=True, sharey=True, height=3.4)
    for axes, method in zip(grid, study.methods, strict=True):
        entries = _arm_curves(axes, result, method)
        for arm, look in style.ARM_STYLES.items():
            band = select(result.bands, method=method, estimand=f"survival_{arm}")
            axes.plot(band.time, band[["lower", "upper"]], color=look["color"], ls=":", lw=0.9)
        style.title(axes, METHOD_NAMES[method])
        axes.set(xlabel=style.time_label(study), ylabel="Survival")
        axes.label_outer()
    band_key = Line2D([], [], color=style.GREY, ls=":", lw=0.9)
    style.legend(figure, entries | {f"{percent(study.level)} simultaneous band": band_key})
    return figure


def _log_scale(axis: Any) -> None:
    """Label a logarithmic axis with plain numbers, however short it is."""
    low, high = axis.get_view_interval()
    if high / low > 4:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 200 else (1,)))
    else:
        axis.set_major_locator(MaxNLocator(5))
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(NullFormatter())


def contrasts(result: ResultView) -> Figure:
    names = over_time(result, lambda entry: entry.is_contrast)
    figure, grid = style.panels(len(names))
    for axes, name in zip(grid, names, strict=True):
        entries = {
            METHOD_NAMES[method]: _with_interval(
                axes,
                select(result.estimates, method=method, estimand=name),
                **style.METHOD_STYLES[method],
            )
            for method in ("target", "fed")
        }
        axes.axhline(SHOWN[name].scale.null, color="black", linewidth=0.8)
        if name == "risk_ratio":
            axes.set_yscale("log")
            _log_scale(axes.yaxis)
        style.title(axes, SHOWN[name].label)
        axes.set(xlabel=style.time_label(result.study), xlim=(0, None))
    style.legend(figure, entries)
    return figure


def smooth(time: Array, values: Array) -> Array:
    """Local linear regression with tricube weights over the nearest half of the points.

    It only guides the eye, which does not justify statsmodels as a dependency.
    """
    gap = time[None, :] - time[:, None]
    reach = np.sort(np.abs(gap), axis=1)[:, min(len(time) - 1, max(4, len(time) // 2))]
    gap = gap / reach[:, None]
    weight = np.clip(1 - np.abs(gap / 1.001) ** 3, 0, 1) ** 3
    s0, s1, s2 = ((weight * gap**power).sum(axis=1) for power in range(3))
    fitted = (weight * (s2[:, None] - gap * s1[:, None])) @ values / (s0 * s2 - s1**2)
    return np.clip(fitted, 0, 1)


def weights(result: ResultView) -> Figure:
    names, sites = over_time(result)[:3], list(dict.fromkeys(result.weights.site))
    figure, grid = style.panels(len(names), sharey=True, height=3.2 + 0.07 * len(sites))
    for axes, name in zip(grid, names, strict=True):
        total = select(result.estimates, method="fed", estimand=name)
        series: dict[str, tuple[Any, dict[str, Any], float]] = {
            "All sources": (total.borrowed, {"color": style.GREY, "marker": "*"}, 2.6)
        }
        for index, site in enumerate(sites):
            own = select(result.weights, site=site, estimand=name).weight
            series[f"{style.plain(site)} "] = own, style.site_style(index), 1.3
        entries = {}
        for label, (values, look, width) in series.items():
            time = total.time.to_numpy()
            size = 4 if len(time) <= _MOST_MARKERS else 1.5
            axes.plot(time, values, linestyle="", markersize=size, alpha=0.6, **look)
            line = smooth(time, values.to_numpy()) if len(time) >= 8 else values
            axes.plot(time, line, color=look["color"], linewidth=width)
            entries[label] = Line2D([], [], linewidth=width, markersize=5, **look)
        style.title(axes, SHOWN[name].label)
        axes.set(xlabel=style.time_label(result.study), xlim=(0, None), ylim=(-0.02, 1))
    grid[0].set_ylabel("Weight")
    style.legend(figure, entries)
    return figure


def precision(result: ResultView) -> Figure:
    names = over_time(result)[:3]
    figure, grid = style.panels(len(names), sharey=True)
    # The guaranteed interval is not built from the standard error.
    by_width, table = result.study.interval == "guaranteed", result.estimates
    table = table.assign(spread=table.upper - table.lower if by_width else table.se)
    for axes, name in zip(grid, names, strict=True):
        own = select(table, method="target", estimand=name).spread.to_numpy()
        entries = {}
        for method in result.study.methods:
            rows = select(table, method=method, estimand=name)
            look = style.METHOD_STYLES[method]
            entries[METHOD_NAMES[method]] = _line(axes, rows, rows.spread / own, **look)
        style.title(axes, SHOWN[name].label)
        axes.set(xlabel=style.time_label(result.study), xlim=(0, None))
    label = f"{'Interval width' if by_width else 'Standard error'} / target-only"
    grid[0].set(ylabel=label, ylim=(0, 1.08 * max(1, grid[0].get_ylim()[1])))
    style.legend(figure, entries)
    return figure


def forest(regions: RegionsView) -> Figure:
    study, table = next(iter(regions.results.values())).study, regions.estimates
    names = [name for name in study.estimands if SHOWN[name].is_contrast] or list(study.estimands)
    targets = list(regions.results)
    figure, grid = style.panels(len(names), sharey=True, height=1.3 + 0.42 * len(targets))
    for axes, name in zip(grid, names, strict=True):
        entries = {}
        for method, offset in (("fed", -0.15), ("target", 0.15)):
            rows = select(table, method=method, estimand=name)
            rows, look = rows[rows.time == rows.time.max()], style.METHOD_STYLES[method]
            position = np.arange(len(rows)) + offset
            axes.hlines(position, rows.lower, rows.upper, look["color"], look["linestyle"])
            axes.plot(rows.estimate, position, look["marker"], color=look["color"], markersize=5)
            entries[METHOD_NAMES[method]] = Line2D([], [], **look)
        if SHOWN[name].is_contrast:
            axes.axvline(SHOWN[name].scale.null, color="black", linewidth=0.8)
        if SHOWN[name].scale.logarithmic:
            axes.set_xscale("log")
            _log_scale(axes.xaxis)
        style.title(axes, SHOWN[name].label)
        axes.set_xlabel(f"at {style.plain(time_text(study, rows.time.max()))}")
        axes.set_yticks(range(len(targets)), [style.plain(target) for target in targets])
        axes.set_ylim(len(targets) - 0.5, -0.5)
    style.legend(figure, entries)
    return figure


def regional_curves(regions: RegionsView) -> Figure:
    figure, grid = style.panels(len(regions.results), sharey=True, height=2.6)
    for axes, (name, result) in zip(grid, regions.results.items(), strict=True):
        entries = _arm_curves(axes, result, "target")
        style.title(axes, style.plain(name))
    figure.supylabel("Survival, target only", fontsize=10)
    grid[-1].set_xlabel(style.time_label(result.study))
    style.legend(figure, entries)
    return figure
