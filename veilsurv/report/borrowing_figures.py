"""Charts of what was borrowed, and of what that did to the intervals."""

import math
from dataclasses import replace

import numpy as np

from study_protocol.base.records import Array
from study_protocol.plan.catalogue import Estimand
from veilsurv.report import style, words
from veilsurv.report.chart import Chart
from veilsurv.report.estimate_figures import Series, in_time, line_of, over_time, title_of
from veilsurv.report.rows import of_arm
from veilsurv.report.style import short
from veilsurv.report.view import ResultView


def smooth(time: Array, values: Array) -> Array:
    """Smooth by local linear regression with tricube weights over the nearest half of the points.

    It only guides the eye, which does not justify statsmodels as a dependency.
    """
    gap = time[None, :] - time[:, None]
    reach = np.sort(np.abs(gap), axis=1)[:, min(len(time) - 1, max(4, len(time) // 2))]
    gap = gap / reach[:, None]
    weight = np.clip(1 - np.abs(gap / 1.001) ** 3, 0, 1) ** 3
    s0, s1, s2 = ((weight * gap**power).sum(axis=1) for power in range(3))
    fitted = (weight * (s2[:, None] - gap * s1[:, None])) @ values / (s0 * s2 - s1**2)
    return np.clip(fitted, 0, 1)


def _borrowers(result: ResultView) -> list[Series]:
    """Choose one curve and each arm's contrast, since whole curves share their weights."""
    study = result.study
    if study.borrowing == "pointwise":
        return over_time(result)[:3]
    curve, compared = (over_time(result, want) for want in (lambda e: e.is_curve, _is_contrast))
    entries = [entry for entry, _ in compared]
    chosen = [study.tipped] if study.tipped in entries else entries[:1]
    return [*curve[:1], *((entry, arm) for entry, arm in compared if entry in chosen)]


def _is_contrast(entry: Estimand) -> bool:
    return entry.is_contrast


def weights(result: ResultView) -> Chart:
    """Chart the sources' weights over time."""
    study, table, time = result.study, result.weights, np.array(result.study.times)
    sites = list(dict.fromkeys(table.site[table.weight > 0]))
    keys = {"All sources": {"color": style.GREY, "marker": "*", "linewidth": 2.6}}
    looks = [style.site_style(index) | {"linewidth": 1.3} for index in range(len(sites))]
    panels = []
    for entry, arm in _borrowers(result):
        own = of_arm(study, table[table.estimand == entry.name], arm)
        total = np.array([row.borrowed for row in result.rows.series("fed", entry, arm)])
        series = [total, *(own.weight[own.site == site].to_numpy() for site in sites)]
        marks = []
        for values, look in zip(series, [keys["All sources"], *looks], strict=True):
            if study.borrowing == "pointwise" and len(time) >= 8:
                marks.append(
                    line_of(list(time), list(values), look | {"linestyle": "", "alpha": 0.6})
                )
                values, look = smooth(time, values), look | {"marker": ""}
            marks.append(line_of(list(time), list(values), look))
        title = title_of(result, entry, arm)
        panels.append(in_time(result, title, marks, ylabel="Weight", ylim=(-0.02, 1)))
    keys |= {f"{short(site)} ": look for site, look in zip(sites, looks, strict=True)}
    return Chart(panels, keys, height=1.9, share_y=True)


def precision(result: ResultView) -> Chart:
    """Chart the width of each method's intervals, relative to the target's own."""
    methods, panels, highest = result.rows.with_curves, [], 1.0
    for entry, arm in _borrowers(result):
        own, marks = result.rows.series("target", entry, arm), []
        for method in methods:
            pairs = zip(result.rows.series(method, entry, arm), own, strict=True)
            ratios = [row.width / alone.width if alone.width else math.nan for row, alone in pairs]
            marks.append(line_of(result.study.times, ratios, style.METHOD_STYLES[method]))
            highest = max([highest, *filter(math.isfinite, ratios)])
        title = title_of(result, entry, arm)
        panels.append(in_time(result, title, marks, ylabel="Width / target-only"))
    keys = {words.method_name(result, method): style.METHOD_STYLES[method] for method in methods}
    panels = [replace(panel, ylim=(0, 1.08 * highest)) for panel in panels]
    return Chart(panels, keys, height=1.9, share_y=True)
