"""Charts of the diagnostics that are on this machine."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from site_app.models.density_ratio import CAP
from site_app.review.findings import IMBALANCE
from study_protocol.plan.catalogue import CATALOGUE
from veilsurv.report import style, words
from veilsurv.report.chart import Chart, Mark, Panel, mark
from veilsurv.report.diagnostic_tables import Spelling
from veilsurv.report.style import short
from veilsurv.report.variables import titled
from veilsurv.report.view import ResultView

_LONGEST_LABEL = 32
_MOST_COLUMNS = 25
Balances = Mapping[str, Mapping[str, Mapping[str, float]]]  # by site, panel and column


def _title(model: str) -> str:
    return short(model[:1].upper() + model[1:])


def _balance(result: ResultView, balances: Balances) -> Chart:
    """Chart a Love plot with one panel for each weighting, of the least balanced columns."""
    titles = list(dict.fromkeys(name for by_panel in balances.values() for name in by_panel))
    spelling = Spelling()
    balances = {
        site: {name: spelling.of(gaps) for name, gaps in by_panel.items()}
        for site, by_panel in balances.items()
    }
    worst: dict[str, float] = {}
    for gaps in (gaps for by_panel in balances.values() for gaps in by_panel.values()):
        worst |= {column: max(worst.get(column, 0), abs(gap)) for column, gap in gaps.items()}
    kept = set(sorted(worst, key=worst.__getitem__, reverse=True)[:_MOST_COLUMNS])
    shown = [column for column in worst if column in kept]
    looks = {
        site: style.site_style(index) | {"linestyle": "", "markersize": 4}
        for index, site in enumerate(result.diagnostics)
        if site in balances
    }
    panels, widest = [], max([1.5 * IMBALANCE, *worst.values()])
    for name in titles:
        marks = [mark("axvline", IMBALANCE, color="black", linewidth=0.8, linestyle="--")]
        for index, (site, by_panel) in enumerate(balances.items()):
            values = [abs(by_panel.get(name, {}).get(column, np.nan)) for column in shown]
            position = -np.arange(len(shown)) - 0.5 * ((index + 0.5) / len(balances) - 0.5)
            marks.append(mark("plot", values, position, **looks[site]))
        xlim, ylim = (-0.04 * widest, 1.06 * widest), (0.5 - len(shown), 0.5)
        panels.append(Panel(_title(name), marks, "|Std. difference|", xlim=xlim, ylim=ylim))
    keys = {short(site): look for site, look in looks.items()}
    height = 0.3 + 0.28 * len(shown)
    rows = [short(titled(result.study, name, _LONGEST_LABEL), _LONGEST_LABEL) for name in shown]
    return Chart(panels, keys, across=5, height=height, rows=rows)


def arm_balances(result: ResultView) -> Balances:
    """Return the balance between the arms, for each site that has covariates."""
    found = result.diagnostics.items()
    return {site: d.arm_balance for site, d in found if any(d.arm_balance.values())}


def target_balances(result: ResultView) -> Balances:
    """Return the balance against the target, for each site that has any."""
    found = result.diagnostics.items()
    return {site: d.target_balance for site, d in found if any(d.target_balance.values())}


def arm_balance(result: ResultView) -> Chart:
    """Chart how well the covariates are balanced between the arms."""
    return _balance(result, arm_balances(result))


def target_balance(result: ResultView) -> Chart:
    """Chart how well the sources' covariates match the target's."""
    return _balance(result, target_balances(result))


def _ridges(panels: Sequence[Panel], sites: Sequence[str], **more: Any) -> Chart:
    rows = [short(site) for site in sites]
    return Chart(panels, across=4, height=0.2 + 0.36 * len(sites), rows=rows, **more)


def _ridge(row: int, counts: Sequence[int], top: float, **look: Any) -> Mark:
    """Draw a histogram standing on its site's line, scaled to the same height as the others."""
    heights = 0.85 * np.array(counts) / max(*counts, 1) - row
    edges = np.linspace(0, top, len(counts) + 1)
    x, y = np.repeat(edges, 2), [-row, *np.repeat(heights, 2), -row]
    if "alpha" in look:
        return mark("fill_between", x, y, -row, linewidth=0, **look)
    return mark("plot", x, y, linewidth=1.2, **look)


def propensity(result: ResultView) -> Chart:
    """Chart each site's propensity scores, by arm."""
    study, panels = result.study, []
    found = {site: d.propensity for site, d in result.diagnostics.items() if d.propensity}
    for model in dict.fromkeys(model for by_model in found.values() for model in by_model):
        marks = [
            _ridge(row, counts, 1, **style.arm_style(arm))
            for row, by_model in enumerate(found.values())
            for arm, counts in enumerate(by_model.get(model, ()))
        ]
        ylim = 0.8 - len(found), 1
        panels.append(Panel(_title(model), marks, "P(treated | covariates)", ylim=ylim))
    treated = words.arm_name(study, 1) if len(study.arm_names) == 2 else "Any treated arm"
    names = words.arm_name(study, 0), treated
    keys = {short(name): style.arm_style(arm) for arm, name in enumerate(names)}
    return _ridges(panels, list(found), legend=keys)


def positivity(result: ResultView) -> Chart:
    """Chart each site's predicted survival, censoring survival and density ratio."""
    found = {site: d.histograms for site, d in result.diagnostics.items() if d.histograms}
    survival = words.estimand_name(result.study, CATALOGUE["survival_control"]).lower()
    kinds = {
        "survival": (f"Predicted {survival}", "at the horizon", 1),
        "censoring": ("Censoring survival", "at the horizon", 1),
        "density ratio": ("Density ratio", f"capped at {CAP:g}", CAP),
    }
    panels = []
    for kind, (title, xlabel, top) in kinds.items():
        marks = [
            _ridge(row, own[kind], top, color=style.BLUE, alpha=0.75)
            for row, own in enumerate(found.values())
            if kind in own
        ]
        if marks:
            panels.append(Panel(title, marks, xlabel, ylim=(0.8 - len(found), 1)))
    return _ridges(panels, list(found))
