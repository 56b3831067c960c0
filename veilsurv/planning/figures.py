"""A plan's figures: two for each treated arm, and one of a search for the target's size."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from veilsurv.planning import size_words
from veilsurv.planning.design import Design
from veilsurv.planning.scenarios import NULL, PLANNED
from veilsurv.planning.sizing import Sizing
from veilsurv.planning.words import error_rate, error_unit, shown
from veilsurv.report import style
from veilsurv.report.words import METHOD_NAMES

_STYLES: dict[str, dict[str, Any]] = {
    "target": style.METHOD_STYLES["target"],
    "fed": style.METHOD_STYLES["fed"],
    "bounded": {"color": style.VERMILION, "linestyle": "-.", "marker": "^"},
}
_MARKS: dict[str, tuple[str, dict[str, Any]]] = {
    PLANNED: ("As planned", {"linewidth": 1.6}),
    NULL: ("Null", {"linewidth": 1.2, "linestyle": "--"}),
}
_TICKS = (0, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 1)


def characteristics(design: Design, table: pd.DataFrame) -> Figure:
    """Draw each method's power, one-sided error, coverage and RMSE across the scenarios."""
    study, entries = design.analysis, {}
    alpha = error_rate(study)
    titles = {
        "power": f"Chance of showing {shown(study)}",
        "one_sided_error": "One-sided error, towards benefit",
        "coverage": "Coverage",
        "rmse": f"RMSE{error_unit(study)}",
    }
    nominal = {"one_sided_error": alpha / 2, "coverage": 1 - alpha}
    figure, panels = style.panels(4, per_row=2, height=3.0)
    for axes, (column, title) in zip(panels, titles.items(), strict=True):
        for method, rows in table.groupby("method", sort=False):
            entries[METHOD_NAMES[str(method)]] = _line(
                axes, design, rows, column, _STYLES[str(method)]
            )
        marks = _frame(axes, design, table, column)
        if column in nominal:
            level = axes.axhline(nominal[column], color="black", linewidth=0.9, linestyle=":")
            _stretch(axes, round(nominal[column] + 0.01))
        axes.set_title(style.plain(title, 60), loc="left", fontsize=10.5)
    style.legend(figure, entries | {"Nominal": level} | marks)
    return figure


def consistency(design: Design, table: pd.DataFrame) -> Figure:
    """Draw the overall power, and the chances of meeting each consistency criterion."""
    titles = {
        "overall_power": f"All regions together show {shown(design.analysis)}",
        "method_1": f"Method 1: the target retains {design.retention * 100:g}% of the effect",
        "method_2": "Method 2: every region points to benefit",
    }
    figure, panels = style.panels(3)
    entries = {}
    for axes, (column, title) in zip(panels, titles.items(), strict=True):
        entries["All trials"] = _line(axes, design, table, column, _STYLES["fed"])
        if (given := f"{column}_given_overall") in table:
            label = "If overall succeeds"
            entries[label] = _line(axes, design, table, given, _STYLES["bounded"])
        marks = _frame(axes, design, table, column)
        axes.set_ylim(0, 1.03)
        style.title(axes, title)
    style.legend(figure, entries | marks)
    return figure


def size(sizing: Sizing) -> Figure:
    """Draw the chance at each size that was tried, in a panel for each goal and treated arm."""
    design = sizing.design
    entries: dict[str, Any] = {}
    rows = [row for row in sizing.size.to_dict("records") if len(size_words.tried(sizing, row))]
    figure, panels = style.panels(len(rows), per_row=2)
    for axes, row in zip(panels, rows, strict=True):
        tried, error = size_words.tried(sizing, row), row["size_mcse"]
        points: dict[str, Any] = {
            "color": style.BLUE,
            "fmt": "o",
            "markersize": 3.5,
            "linewidth": 1,
        }
        entries["Simulated"] = axes.errorbar(
            tried["size"], tried.chance, 2 * tried.chance_mcse, **points
        )
        entries["Goal"] = axes.axhline(row["chance"], color="black", linewidth=0.9, linestyle=":")
        if row["outcome"] == "found":
            entries["Size found"] = axes.axvline(row["size"], color=style.VERMILION, linewidth=1.2)
            ends = max(row["size"] - 2 * error, tried["size"].min()), row["size"] + 2 * error
            axes.axvspan(*ends, color=style.VERMILION, alpha=0.15, linewidth=0)
        axes.set(xscale="log", ylim=(0, 1.03))
        few = tried["size"].max() < 200 * tried["size"].min()
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if few else (1,)))
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_xlabel(f"Participants in {style.plain(design.names[0], 16)}", fontsize=9)
        arm = f"{style.plain(row['arm'], 16)}: chance" if "arm" in row else "Chance"
        title = textwrap.fill(f"{arm} of {size_words.aim(design, row)}", 50)
        axes.set_title(title, loc="left", fontsize=10.5)
    style.legend(figure, entries)
    return figure


def _x(design: Design, table: pd.DataFrame) -> pd.Series:
    return table.target_hazard_ratio if design.vary == "target" else table.source_hazard_ratio


def _line(axes: Axes, design: Design, rows: pd.DataFrame, column: str, look: dict[str, Any]) -> Any:
    """Draw a line with a band of two Monte Carlo standard errors."""
    rows = rows.iloc[np.argsort(_x(design, rows).to_numpy())]
    x, y, half = _x(design, rows), rows[column], 2 * rows[f"{column}_mcse"]
    limits = (np.clip(y + side * half, 0, None if column == "rmse" else 1) for side in (-1, 1))
    axes.fill_between(x, *limits, color=look["color"], alpha=0.12, linewidth=0)
    return axes.plot(x, y, markersize=4.5, **look)[0]


def _frame(axes: Axes, design: Design, table: pd.DataFrame, column: str) -> dict[str, Any]:
    """Label the axes, and mark the planned and the null scenario. Returns the marks by label."""
    varied = style.plain(design.names[0], 16) if design.vary == "target" else "the sources"
    axes.set_xlabel(f"True hazard ratio in {varied}", fontsize=9)
    if column != "rmse":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    if column != "coverage":
        axes.set_ylim(bottom=0)
    marks = {}
    for name, (label, look) in _MARKS.items():
        for x in _x(design, table)[table.scenario == name][:1]:
            marks[label] = axes.axvline(x, color="#999999", zorder=0.6, **look)
    return marks


def _stretch(axes: Axes, end: int) -> None:
    """Make the axis a square-root one from this `end` of 0 to 1, so that small rates differ."""
    side = 1 - 2 * end
    low, high = np.clip(axes.get_ylim(), 0, 1)
    reach = max(abs(low - end), abs(high - end), 0.105)
    axes.set_yscale(
        "function",
        functions=(
            lambda y: np.sign(y - end) * np.sqrt(np.abs(y - end)),
            lambda root: end + root * np.abs(root),
        ),
    )
    axes.set_yticks([end + side * tick for tick in _TICKS if tick <= reach])
    axes.set_ylim(*sorted([end, end + side * reach * 1.03]))
    axes.yaxis.set_major_formatter(lambda share, _: f"{round(share * 100, 1):g}%")
