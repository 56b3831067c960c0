"""Which figures a result has, by name."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from study_protocol.base.errors import InputError, suggest
from veilsurv.report import (
    borrowing_figures,
    diagnostic_figures,
    estimate_figures,
    forests,
    further,
    survey,
)
from veilsurv.report.chart import Chart
from veilsurv.report.dropout import varied_arms
from veilsurv.report.estimate_figures import over_time
from veilsurv.report.view import RegionsView, ResultView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def charts(result: ResultView) -> dict[str, Chart]:
    """Return every chart that this result has the content for, by name."""
    if result.study.survey:
        return survey.charts(result)
    sites = result.diagnostics.values()
    needs = {
        estimate_figures.curves: over_time(result, lambda entry: entry.is_curve),
        estimate_figures.contrasts: over_time(result, lambda entry: entry.is_contrast),
        borrowing_figures.weights: over_time(result),
        borrowing_figures.precision: over_time(result),
        diagnostic_figures.arm_balance: diagnostic_figures.arm_balances(result),
        diagnostic_figures.target_balance: diagnostic_figures.target_balances(result),
        diagnostic_figures.propensity: any(site.propensity for site in sites),
        diagnostic_figures.positivity: any(site.histograms for site in sites),
        forests.forest: True,
        estimate_figures.tipping: len(result.tipping),
        estimate_figures.dropout: varied_arms(result),
        estimate_figures.kaplan_meier: estimate_figures.stepped(result),
        estimate_figures.efficacy: estimate_figures.with_efficacy(result),
    }
    found = {chart.__name__: chart(result) for chart, content in needs.items() if content}
    return found | further.charts(result)


def regional_charts(regions: RegionsView) -> dict[str, Chart]:
    """Return the charts that compare all regions, by name."""
    found = forests.regional_forests(regions)
    if over_time(regions.first, lambda entry: entry.is_curve):
        found["curves"] = estimate_figures.regional_curves(regions)
    return found


def draw(charts: Mapping[str, Chart], name: str) -> "Figure":
    """Draw the chart of this name, or raise `InputError` that lists the names."""
    from veilsurv.report.painter import paint

    if name not in charts:
        raise InputError(
            f"The figures here are {list(charts)}, not {name!r}.{suggest(name, charts)}"
        )
    return paint(charts[name])
