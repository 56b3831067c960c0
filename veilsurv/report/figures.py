"""Which figures a result has, by name."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from matplotlib.figure import Figure

from study_protocol.base.errors import InputError, suggest
from veilsurv.report import diagnostic_figures, estimate_figures
from veilsurv.report.estimate_figures import over_time
from veilsurv.report.view import RegionsView, ResultView

Subject = TypeVar("Subject")


def available(result: ResultView) -> dict[str, Callable[[ResultView], Figure]]:
    sites = result.diagnostics.values()
    needs = {
        estimate_figures.curves: over_time(result, lambda entry: entry.is_curve),
        estimate_figures.contrasts: over_time(result, lambda entry: entry.is_contrast),
        estimate_figures.weights: over_time(result),
        estimate_figures.precision: over_time(result),
        diagnostic_figures.arm_balance: diagnostic_figures.arm_balances(result),
        diagnostic_figures.target_balance: diagnostic_figures.target_balances(result),
        diagnostic_figures.propensity: any(site.propensity for site in sites),
        diagnostic_figures.positivity: any(site.histograms for site in sites),
    }
    return {figure.__name__: figure for figure, content in needs.items() if content}


def available_for_regions(regions: RegionsView) -> dict[str, Callable[[RegionsView], Figure]]:
    has_curves = over_time(next(iter(regions.results.values())), lambda entry: entry.is_curve)
    curves = {"curves": estimate_figures.regional_curves} if has_curves else {}
    return {"forest": estimate_figures.forest, **curves}


def _draw(
    figures: Mapping[str, Callable[[Subject], Figure]], subject: Subject, name: str
) -> Figure:
    if name not in figures:
        raise InputError(
            f"The figures here are {list(figures)}, not {name!r}.{suggest(name, figures)}"
        )
    return figures[name](subject)


def draw(result: ResultView, name: str) -> Figure:
    return _draw(available(result), result, name)


def draw_regions(regions: RegionsView, name: str) -> Figure:
    return _draw(available_for_regions(regions), regions, name)
