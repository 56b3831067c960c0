"""Figures of the diagnostics that are on this machine."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from site_app.models.density_ratio import CAP
from site_app.review.findings import IMBALANCE
from veilsurv.report import style
from veilsurv.report.view import ResultView

_MOST_COLUMNS = 25
Balances = Mapping[str, Mapping[str, Mapping[str, float]]]  # by site, panel and column


def _balance(result: ResultView, balances: Balances) -> Figure:
    """A Love plot with one panel for each weighting, of the least balanced columns."""
    titles = list(dict.fromkeys(name for by_panel in balances.values() for name in by_panel))
    worst: dict[str, float] = {}
    for gaps in (gaps for by_panel in balances.values() for gaps in by_panel.values()):
        worst |= {column: max(worst.get(column, 0), abs(gap)) for column, gap in gaps.items()}
    kept = set(sorted(worst, key=worst.__getitem__, reverse=True)[:_MOST_COLUMNS])
    shown = [column for column in worst if column in kept]
    height = 1.3 + 0.3 * len(shown) + 0.06 * len(balances)
    figure, grid = style.panels(len(titles), per_row=5, sharex=True, sharey=True, height=height)
    entries = {}
    for axes, name in zip(grid, titles, strict=True):
        for index, (site, by_panel) in enumerate(balances.items()):
            values = [abs(by_panel.get(name, {}).get(column, np.nan)) for column in shown]
            position = np.arange(len(shown)) + 0.5 * ((index + 0.5) / len(balances) - 0.5)
            look = style.site_style(list(result.diagnostics).index(site))
            entries[style.plain(site)] = axes.plot(values, position, ls="", markersize=4, **look)[0]
        axes.axvline(IMBALANCE, color="black", linewidth=0.8, linestyle="--")
        style.title(axes, style.plain(name).capitalize())
    grid[0].set_yticks(range(len(shown)), [style.plain(column) for column in shown])
    grid[0].set_ylim(len(shown) - 0.5, -0.5)
    grid[0].set_xlabel("|Standardised difference|", fontsize=9)
    style.legend(figure, entries)
    return figure


def arm_balances(result: ResultView) -> Balances:
    found = result.diagnostics.items()
    return {site: d.arm_balance for site, d in found if any(d.arm_balance.values())}


def target_balances(result: ResultView) -> Balances:
    found = result.diagnostics.items()
    return {site: d.target_balance for site, d in found if any(d.target_balance.values())}


def arm_balance(result: ResultView) -> Figure:
    return _balance(result, arm_balances(result))


def target_balance(result: ResultView) -> Figure:
    return _balance(result, target_balances(result))


def _ridges(titles: Sequence[str], sites: Sequence[str]) -> tuple[Figure, list[Axes]]:
    figure, grid = style.panels(len(titles), per_row=4, sharey=True, height=1 + 0.45 * len(sites))
    for axes, text in zip(grid, titles, strict=True):
        style.title(axes, text)
    grid[0].set_yticks(-np.arange(len(sites)), [style.plain(site) for site in sites])
    grid[0].set_ylim(0.8 - len(sites), 1)
    return figure, grid


def _ridge(axes: Axes, row: int, counts: Sequence[int], top: float, **look: Any) -> None:
    """A histogram standing on its site's line, scaled to the same height as the others."""
    heights = 0.85 * np.array(counts) / max(*counts, 1) - row
    axes.stairs(heights, np.linspace(0, top, len(counts) + 1), baseline=-row, **look)


def propensity(result: ResultView) -> Figure:
    found = {site: d.propensity for site, d in result.diagnostics.items() if d.propensity}
    models = list(dict.fromkeys(model for by_model in found.values() for model in by_model))
    figure, grid = _ridges([style.plain(model).capitalize() for model in models], list(found))
    for axes, model in zip(grid, models, strict=True):
        for row, by_model in enumerate(found.values()):
            for counts, look in zip(
                by_model.get(model, ()), style.ARM_STYLES.values(), strict=False
            ):
                _ridge(axes, row, counts, 1, linewidth=1.2, **look)
        axes.set_xlabel("P(treated | covariates)", fontsize=9)
    keys = {arm.capitalize(): Line2D([], [], **look) for arm, look in style.ARM_STYLES.items()}
    style.legend(figure, keys)
    return figure


def positivity(result: ResultView) -> Figure:
    found = {site: d.histograms for site, d in result.diagnostics.items() if d.histograms}
    titles = {
        "survival": "Predicted survival",
        "censoring": "Censoring survival",
        "density ratio": "Density ratio",
    }
    kinds = [kind for kind in titles if any(kind in own for own in found.values())]
    figure, grid = _ridges([titles[kind] for kind in kinds], list(found))
    for axes, kind in zip(grid, kinds, strict=True):
        top = CAP if kind == "density ratio" else 1
        for row, own in enumerate(found.values()):
            if kind in own:
                _ridge(axes, row, own[kind], top, fill=True, color=style.BLUE, alpha=0.75)
        axes.set_xlabel(f"capped at {CAP:g}" if top > 1 else "at the horizon", fontsize=9)
    return figure
