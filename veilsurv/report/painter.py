"""Drawing a `Chart` as a matplotlib figure.

The margins follow from the labels' widths. Matplotlib's layout engines draw a figure to measure it,
which took longer than drawing its SVG and its PNG together.
"""

import math
import textwrap
import warnings
from collections.abc import Iterable
from itertools import accumulate
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import offset_copy

from veilsurv.report.chart import Chart, Panel
from veilsurv.report.style import GREY, WIDTH

_TEXT: dict[str, Any] = {"fontsize": 9, "parse_math": False}  # a user's $ is no mathematics
# In inches: a line of text, the room for an axis's numbers, and that between and around panels.
_LINE, _NUMBERS, _GAP = 0.2, 0.6, 0.28
_TITLE_LETTERS = 11.5  # to the inch
_BOLD = 1.15  # times as wide
_NARROWEST = 2.1  # inches, for a forest plot's panel; the figure grows if its labels leave less


def _widest(texts: Iterable[str]) -> float:
    font, measure = FontProperties(size=9), text_to_path.get_text_width_height_descent
    lines = [line for text in texts for line in text.splitlines()]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return max((measure(line, font, False)[0] for line in lines), default=0) / 72


def paint(chart: Chart) -> Figure:
    """Draw a chart as a matplotlib figure."""
    panels = chart.panels
    across = 2 if len(panels) == 4 and chart.across == 3 else min(len(panels), chart.across)
    down, shared = math.ceil(len(panels) / across), chart.share_y or bool(chart.rows)
    labels = [*chart.rows, *(row[0] for panel in panels for row in panel.below)]
    widest = max(_widest(labels), _BOLD * _widest(chart.rows[at] for at in chart.bold))
    left = max(widest + 1.5 * _GAP, _NUMBERS + _LINE)
    starts = [*accumulate((_widest(column) + _GAP / 2 for column in chart.columns), initial=0.0)]
    gap = _GAP * 1.5 if shared else _NUMBERS + _LINE / 2
    margins = left + _GAP + starts[-1] + gap * (across - 1)
    whole = max(WIDTH, margins + across * _NARROWEST) if chart.rows else WIDTH
    width = (whole - margins) / across
    titles = [textwrap.fill(panel.title, int(width * _TITLE_LETTERS)) for panel in panels]
    headings = [column[0] for column in chart.columns]
    above = _LINE * (1.6 + max(text.count("\n") for text in [*titles, *headings]))
    below = _LINE * (2.6 + max(1.5 if panel.sides else len(panel.below) for panel in panels))
    keys_across = max(1, min(len(chart.legend), int(WIDTH / (_widest(chart.legend) + 0.8))))
    step = above + chart.height + below
    height = down * step + _LINE * (math.ceil(len(chart.legend) / keys_across) + 0.6)

    figure = Figure(figsize=(whole, height))
    figure.set_layout_engine(None)
    for index, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        row, column = divmod(index, across)
        x, y = left + column * (width + gap), height - row * step - above - chart.height
        box = x / whole, y / height, width / whole, chart.height / height
        axes = figure.add_axes(box, sharey=figure.axes[-1] if column and shared else None)
        _frame(axes, panel, title, chart.height, labelled=not (column and shared))
        if chart.rows:
            axes.yaxis.set_major_locator(NullLocator())
            axes.spines["left"].set_visible(False)
        for at, text in enumerate(() if column else chart.rows):
            weight = "bold" if at in chart.bold else "normal"
            _beside(axes, text, 0, -at, -0.12, ha="right", weight=weight)
        is_last = column == across - 1 or index == len(panels) - 1
        for start, (heading, *texts) in zip(starts, chart.columns if is_last else (), strict=False):
            _write(axes, heading, 1, 1, dx=0.12 + start, dy=0.05, color=GREY)
            for at, text in enumerate(texts):
                _beside(axes, text, 1, -at, 0.12 + start)
    for axes, panel in zip(figure.axes, panels, strict=True):  # now that shared ranges are known
        _scale(axes, panel)
    if chart.legend:
        _legend(figure, chart, keys_across)
    return figure


def _frame(axes: Axes, panel: Panel, title: str, height: float, *, labelled: bool) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)
    grid: dict[str, Any] = {"gridOn": True, "grid_color": "#e6e6e6", "grid_linewidth": 0.6}
    axes.tick_params(labelsize=9, labelleft=labelled, **grid)
    for name in panel.log:
        axes.set(**{f"{name}scale": "log"})
    for mark in panel.marks:
        getattr(axes, mark.kind)(*mark.values, **mark.look)
    # With their places given, matplotlib does not measure the ticks to find them.
    axes.set_title(title, loc="left", y=1, fontsize=10.5, parse_math=False)
    axes.set_xlabel(panel.xlabel, **_TEXT)
    axes.xaxis.set_label_coords(0.5, -1.4 * _LINE / height)
    axes.set_ylabel(panel.ylabel if labelled else "", **_TEXT)
    axes.yaxis.set_label_coords(0, 0.5, _shifted(axes, axes.transAxes, -_NUMBERS + 0.03, 0))
    for side, text in enumerate(panel.sides):
        look: dict[str, Any] = {"ha": ("left", "right")[side], "color": GREY, "fontsize": 8}
        _write(axes, text, side, 0, dy=-2.4 * _LINE, va="top", **look)
    for line, (label, *cells) in enumerate(panel.below):
        dy = -(3.1 + line) * _LINE
        _write(axes, label, 0, 0, dx=-_GAP, dy=dy, ha="right", color="black" if cells else GREY)
        for tick, cell in zip(panel.ticks, cells, strict=False):
            place = _shifted(axes, axes.get_xaxis_transform(), 0, dy)
            axes.text(tick, 0, cell, transform=place, ha="center", **_TEXT)


def _shifted(axes: Axes, transform: Any, dx: float, dy: float) -> Any:
    return offset_copy(transform, axes.get_figure(root=True), dx, dy)


def _write(
    axes: Axes, text: str, x: float, y: float, dx: float = 0, dy: float = 0, **look: Any
) -> None:
    """Write text at a share of the panel's width and height, shifted by so many inches."""
    axes.text(x, y, text, transform=_shifted(axes, axes.transAxes, dx, dy), **_TEXT | look)


def _beside(axes: Axes, text: str, side: int, y: float, dx: float, **look: Any) -> None:
    """Write text beside a row, `dx` inches from the panel's left (0) or right (1) `side`."""
    if text:
        place = _shifted(axes, axes.get_yaxis_transform(), dx, 0)
        axes.text(side, y, text, transform=place, va="center", linespacing=1, **_TEXT | look)


def _scale(axes: Axes, panel: Panel) -> None:
    axes.set_xlim(*panel.xlim)
    axes.set_ylim(*panel.ylim)
    if panel.ticks:
        axes.set_xticks(panel.ticks, [f"{tick:g}" for tick in panel.ticks])
    elif "x" not in panel.log:
        axes.locator_params(axis="x", nbins=5)
    for name in panel.log:
        # Plain numbers, however short the axis is.
        axis = axes.xaxis if name == "x" else axes.yaxis
        low, high = axis.get_view_interval()
        subs = (1, 2, 5) if high / low < 200 else (1,)
        even = MaxNLocator(7, steps=[1, 2, 5, 10])  # steps that reach 1
        axis.set_major_locator(LogLocator(subs=subs) if high / low > 5 else even)
        axis.set_major_formatter(FormatStrFormatter("%g"))
        axis.set_minor_locator(NullLocator())


def _legend(figure: Figure, chart: Chart, across: int) -> None:
    handles = [Line2D([], [], **look) for look in chart.legend.values()]
    texts = [f" {label}" for label in chart.legend]  # matplotlib hides any starting with _
    legend = figure.legend(
        handles, texts, loc="lower center", ncols=across, frameon=False, fontsize=9, borderpad=0
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
