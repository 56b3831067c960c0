"""The diagnostics as tables."""

from collections.abc import Mapping
from typing import TypeVar

from veilsurv.report import words
from veilsurv.report.estimate_tables import ReportTable, table_of
from veilsurv.report.variables import titled
from veilsurv.report.view import ResultView

_COVARIATES_ACROSS = 5
Value = TypeVar("Value")


class Spelling:
    """One spelling for each column's name.

    Sites may write a category in different cases. The first one's spelling stands for all.
    """

    def __init__(self) -> None:
        self._first: dict[str, str] = {}

    def of(self, columns: Mapping[str, Value]) -> dict[str, Value]:
        """Return `columns` under the spellings that were seen first."""
        return {self._first.setdefault(name.casefold(), name): v for name, v in columns.items()}


def participants(result: ResultView) -> ReportTable:
    """Tabulate each site's participants, events and follow-up by arm."""
    study, rows = result.study, []
    sites = result.diagnostics.values()
    for site in sites:
        for index, arm in enumerate(site.arms):
            median = arm.median_follow_up
            follow_up = ["not reached" if median is None else f"{median:g}"]
            follow_up.append(f"{arm.longest_follow_up:g}")
            counts = (
                f"{arm.rows:,}",
                _with_share(arm.events, arm.rows),
                _with_share(arm.competing, arm.rows) if study.competing_values else "",
            )
            name = words.arm_name(study, index)
            rows.append([site.site, name, *counts, *(follow_up if arm.rows else ["none"] * 2)])
    unknown = "not given" if sites else ""  # follow-up is known only beside a site's rows
    for method, own in result.counts.items():
        name = result.run.sites[0] if method == "target" else words.method_name(result, method)
        if method == "overall" and result.left_out:
            name = f"The {own.regions} regions in the overall curves"
        if method == "overall" or name not in result.diagnostics:
            for index, (size, events) in enumerate(zip(own.rows, own.events, strict=True)):
                competing = _competing(result, method, index, size)
                cells = f"{size:,}", _with_share(events, size), competing, unknown, unknown
                rows.append([name, words.arm_name(study, index), *cells])
    # A result without steps was saved when the median of the observed times was stored.
    observed = any(arm.steps is None for site in sites for arm in site.arms)
    median_name = "Median observed time" if observed else "Median follow-up"
    note = f"Events are those by {words.time_text(study, study.horizon)}."
    if sites and not observed:
        note += " Median follow-up is by reverse Kaplan-Meier."
    header = ["Site", "Arm", "Participants", "Events", "Competing events", median_name, "Longest"]
    return table_of("Participants", header, rows, note)


def _competing(result: ResultView, method: str, arm: int, size: int) -> str:
    """Count the competing events behind a row of shared counts, if those sites' rows were here."""
    if not (result.study.competing_values and result.diagnostics):
        return ""
    sites = result.run.sites[method == "others" :]
    arms = [own.arms[arm] for name, own in result.diagnostics.items() if name in sites]
    if method == "target" or sum(own.rows for own in arms) != size:
        return "not given"
    return _with_share(sum(own.competing for own in arms), size)


def _with_share(count: int, rows: int) -> str:
    return f"{count:,} ({count / rows:.1%})" if rows else "0"


def covariates(result: ResultView) -> list[ReportTable]:
    """Tabulate the covariates, in as many tables as it takes to fit them on a page."""
    spelling = Spelling()
    arms = [
        (site.site, words.arm_name(result.study, index), spelling.of(arm.covariates))
        for site in result.diagnostics.values()
        for index, arm in enumerate(site.arms)
        if arm.rows
    ]
    names, tables = list(dict.fromkeys(name for *_, own in arms for name in own)), []
    for start in range(0, len(names), _COVARIATES_ACROSS):
        some = names[start : start + _COVARIATES_ACROSS]
        rows = [[site, arm, *(own.get(name, "") for name in some)] for site, arm, own in arms]
        title = "Covariates, continued" if start else "Covariates: mean (SD) or count (%)"
        tables.append(
            table_of(title, ["Site", "Arm", *(titled(result.study, name) for name in some)], rows)
        )
    return tables


def positivity(result: ResultView) -> ReportTable:
    """Tabulate each site's effective size, and how many of its weights hit a limit."""
    header = ["Site", "Rows", "Effective size", "Weight 0", "Ratios capped", "Propensities floored"]
    rows = []
    for site in (site for site in result.diagnostics.values() if site.histograms):
        counts = [sum(arm.rows for arm in site.arms), site.effective_size, site.unmatched_rows]
        counts += [site.capped_ratio, site.floored_propensity, site.floored_censoring]
        rows.append([site.site, *(f"{count:,.0f}" for count in counts)])
    return table_of("Weights at each site", [*header, "Censoring floored"], rows)


def ensembles(result: ResultView) -> ReportTable:
    """Tabulate the weight of each learner in each site's models."""
    study, kinds, rows = result.study, ("event", "competing", "censoring"), []
    for site in result.diagnostics.values():
        texts = {
            model: ", ".join(f"{name}\u00a0{weight:.2f}" for name, weight in weights.items())
            for model, weights in site.ensemble_weights.items()
        }
        for index, arm in enumerate(study.arm_names):
            if any(cells := [texts.get(f"{kind}, {arm}", "") for kind in kinds]):
                propensity = texts.pop("propensity", "")
                rows.append([site.site, words.arm_name(study, index), *cells, propensity])
    header = ["Site", "Arm", "Event", "Competing event", "Censoring", "Propensity (all arms)"]
    return table_of("Ensemble weights", header, rows)


def associations(result: ResultView) -> ReportTable:
    """Tabulate each site's E-value, and its strongest predictors of the event and of censoring."""

    def strongest(ratios: dict[str, float]) -> str:
        turned = {name: max(ratio, 1 / ratio) for name, ratio in ratios.items()}
        name = max(turned, key=turned.__getitem__, default=None)
        return "" if name is None else f"{titled(result.study, name)}: {turned[name]:.2f}"

    rows = []
    for site in result.diagnostics.values():
        ratios = (strongest(site.hazard_ratios.get(kind, {})) for kind in ("event", "censoring"))
        if any(cells := [f"{site.e_value:.2f}" if site.e_value else "", *ratios]):
            rows.append([site.site, *cells])
    return table_of(
        "Measured covariates, for scale",
        ["Site", "E-value, weighted Kaplan-Meier", "Strongest for the event", "For censoring"],
        rows,
        "Hazard ratios are per standard deviation, turned to be above 1. A site's E-value is that "
        "of its own weighted Kaplan-Meier risk ratio at the horizon, not the adjusted one.",
    )
