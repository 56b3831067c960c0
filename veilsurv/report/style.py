"""What all figures share. Colours are Okabe and Ito's, and never the only cue."""

import io
import math
import textwrap
import warnings
from itertools import product
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # describing a chart loads no matplotlib, and painting one no study
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#555555"
_COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_DASHES = ("--", "-", "-.", (0, (1, 1)), (0, (8, 2)), (0, (5, 1, 1, 1, 1, 1)))
METHOD_STYLES: dict[str, dict[str, Any]] = {
    "fed": {"color": BLUE, "linestyle": "-", "marker": "o"},
    "target": {"color": GREY, "linestyle": "--", "marker": "s"},
    "bounded": {"color": "#56B4E9", "linestyle": (0, (3, 1)), "marker": "p"},
    "overall": {"color": "#000000", "linestyle": "-", "marker": "X"},
    "others": {"color": "#8C6D31", "linestyle": (0, (6, 1)), "marker": "d"},
    "shrunk": {"color": "#7B3294", "linestyle": (0, (1, 1)), "marker": "h"},
    "ccod": {"color": "#009E73", "linestyle": "-.", "marker": "^"},
    "pool": {"color": "#E69F00", "linestyle": ":", "marker": "D"},
    "ivw": {"color": "#CC79A7", "linestyle": (0, (5, 1, 1, 1, 1, 1)), "marker": "v"},
    "clcox": {"color": VERMILION, "linestyle": (0, (8, 2)), "marker": "P"},
}
WIDTH = 9.0


def arm_style(arm: int) -> dict[str, Any]:
    """Return an arm's colour and dashes. The control is arm 0."""
    return {"color": (VERMILION, BLUE, *_COLOURS[2:])[arm], "linestyle": _DASHES[arm]}


def site_style(index: int) -> dict[str, Any]:
    """Return a colour and marker that no other of 49 sites has."""
    turn, first = list(product(range(7), repeat=2))[index % 49]
    return {"color": _COLOURS[first], "marker": _MARKERS[(first + turn) % 7]}


def short(text: str, longest: int = 32) -> str:
    """Shorten `text` to at most `longest` characters, ending it with an ellipsis."""
    return text if len(text) <= longest else text[: longest - 1] + "…"


def abridged(text: str, longest: int = 28) -> str:
    """Shorten `text` in its middle, because names often differ only at their ends."""
    kept = (longest - 1) // 2
    return text if len(text) <= longest else f"{text[:kept]}…{text[-kept:]}"


def two_lines(text: str, longest: int = 28) -> str:
    """Wrap `text` to two lines of at most `longest` characters, cutting its middle if need be."""
    first, *rest = textwrap.wrap(text, longest) or [""]
    return "\n".join([first, f"…{text[1 - longest :]}"] if len(rest) > 1 else [first, *rest])


def plain(text: str, longest: int = 32) -> str:
    """Shorten a user's text for a label of `panels`, and keep it from being read as mathematics."""
    return short(text, longest).replace("$", r"\$")


def panels(
    count: int, *, per_row: int = 3, height: float = 3.2, **sharing: Any
) -> tuple["Figure", list["Axes"]]:
    """Make an empty grid that matplotlib lays out, for a figure that is not a `Chart`."""
    from matplotlib.figure import Figure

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


def title(axes: "Axes", text: str) -> None:
    """Give a panel its title, wrapped to the panel's width."""
    axes.set_title(textwrap.fill(text, 34), loc="left", fontsize=10.5)


def legend(figure: "Figure", entries: dict[str, Any]) -> None:
    """Put one legend below the panels.

    Labels go by hand, as matplotlib hides any starting with _.
    """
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


def render(figure: "Figure") -> dict[str, bytes]:
    """Render the figure as SVG and as PNG."""
    from matplotlib import rc_context

    options: dict[str, Any] = {
        "png": {"pil_kwargs": {"compress_level": 3}},
        "svg": {"metadata": {"Date": None, "Creator": None}},
    }
    files = {}
    with (
        rc_context({"svg.fonttype": "none", "svg.hashsalt": "veilsurv"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the SVG uses the browser's fonts
        for kind, own in options.items():
            figure.savefig(buffer := io.BytesIO(), format=kind, dpi=150, **own)
            figure.set_layout_engine(None)  # "none" would leave one that draws everything twice
            files[kind] = buffer.getvalue()
    return files
