"""What all figures share. Colours are Okabe and Ito's, and never the only cue."""

import io
import math
import textwrap
import warnings
from itertools import product
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from study_protocol.plan.study import Study

BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#555555"
_COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
ARM_STYLES: dict[str, dict[str, Any]] = {
    "control": {"color": VERMILION, "linestyle": "--"},
    "treated": {"color": BLUE, "linestyle": "-"},
}
METHOD_STYLES: dict[str, dict[str, Any]] = {
    "fed": {"color": BLUE, "linestyle": "-", "marker": "o"},
    "target": {"color": GREY, "linestyle": "--", "marker": "s"},
    "overall": {"color": "#000000", "linestyle": "-", "marker": "X"},
    "ccod": {"color": "#009E73", "linestyle": "-.", "marker": "^"},
    "pool": {"color": "#E69F00", "linestyle": ":", "marker": "D"},
    "ivw": {"color": "#CC79A7", "linestyle": (0, (5, 1, 1, 1, 1, 1)), "marker": "v"},
    "clcox": {"color": VERMILION, "linestyle": (0, (8, 2)), "marker": "P"},
}
WIDTH = 9.0


def site_style(index: int) -> dict[str, Any]:
    """A colour and marker that no other of 49 sites has."""
    turn, first = list(product(range(7), repeat=2))[index % 49]
    return {"color": _COLOURS[first], "marker": _MARKERS[(first + turn) % 7]}


def plain(text: str, longest: int = 32) -> str:
    """A user's text for a label: shortened, and never read as mathematics."""
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def time_label(study: Study) -> str:
    return f"Time ({plain(study.time_unit)})" if study.time_unit else "Time"


def panels(
    count: int, *, per_row: int = 3, height: float = 3.2, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    across = 2 if count == 4 and per_row == 3 else min(count, per_row)
    down = math.ceil(count / across)
    figure = Figure(figsize=(WIDTH, height * down + 0.4), layout="constrained")
    grid = figure.subplots(down, across, squeeze=False, **sharing).ravel().tolist()
    for axes in grid[count:]:
        axes.remove()
    for axes in grid[:count]:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e6e6", linewidth=0.6)
        axes.set_axisbelow(True)
        axes.tick_params(labelsize=9)
        axes.locator_params(axis="x", nbins=5)
    return figure, grid[:count]


def title(axes: Axes, text: str) -> None:
    axes.set_title(textwrap.fill(text, 34), loc="left", fontsize=10.5)


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    """One legend below the panels. Labels go by hand, as matplotlib hides any starting with _."""
    texts = [f" {label}" for label in entries]
    across = max(1, min(len(entries), 100 // (max(map(len, texts)) + 8)))
    figure.legend(
        list(entries.values()),
        texts,
        loc="outside lower center",
        ncols=across,
        frameon=False,
        fontsize=9,
    )


def render(figure: Figure) -> dict[str, bytes]:
    """The figure as SVG and as PNG."""
    files = {}
    with (
        rc_context({"svg.fonttype": "none", "svg.hashsalt": "veilsurv"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the SVG uses the browser's fonts
        for kind, metadata in (("png", {}), ("svg", {"Date": None, "Creator": None})):
            figure.savefig(buffer := io.BytesIO(), format=kind, dpi=150, metadata=metadata)
            figure.set_layout_engine("none")  # laying it out once is enough, and takes the longest
            files[kind] = buffer.getvalue()
    return files
