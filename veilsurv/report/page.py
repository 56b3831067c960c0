"""The report: one HTML file that needs no network, with its figures beside it as files."""

import base64
import json
from collections.abc import Callable, Mapping
from typing import Any

from jinja2 import DictLoader, Environment, StrictUndefined

from veilsurv.report import diagnostic_tables, figures, style, text, words
from veilsurv.report.templates import TEMPLATES
from veilsurv.report.view import RegionsView, ResultView

_TIMES = 5
_PAGES = Environment(loader=DictLoader(TEMPLATES), autoescape=True, undefined=StrictUndefined)


def _files(
    template: str, subject: Any, drawers: Mapping[str, Callable[[Any], Any]], **values: Any
) -> dict[str, bytes]:
    drawn = {name: style.render(draw(subject)) for name, draw in drawers.items()}
    # As images, the SVGs can neither run nor style anything, whatever names they show.
    images = {name: base64.b64encode(kinds["svg"]).decode() for name, kinds in drawn.items()}
    page = _PAGES.get_template(template).render(images=images, **values)
    files = {
        f"figures/{n}.{kind}": data for n, kinds in drawn.items() for kind, data in kinds.items()
    }
    return files | {"report.html": page.encode()}


def _setting(value: Any) -> str:
    shown = json.dumps(value, ensure_ascii=False)
    return shown if len(shown) < 400 else f"{shown[:300]} … (in full in run.json)"


def report_files(result: ResultView) -> dict[str, bytes]:
    study, run, sites = result.study, result.run, result.diagnostics.values()
    rounds = [
        [r.name, f"{r.seconds:.2f}", f"{r.bytes_sent:,}", f"{r.bytes_received:,}"]
        for r in run.rounds
    ]
    arms = words.comparison_rows(result, _TIMES, contrasts=False)
    return _files(
        "result",
        result,
        figures.available(result),
        title=f"Treatment effect in {run.sites[0]}",
        run=run,
        level=words.percent(study.level),
        answer=words.answer(result),
        interval_note=words.INTERVAL_NOTES[study.interval],
        contrasts=words.comparison_rows(result, _TIMES, contrasts=True),
        arms=[[cell for at, cell in enumerate(row) if arms[0][at] != "p"] for row in arms],
        abridged=len(study.times) > _TIMES,
        comparators=text.comparator_rows(result, _TIMES),
        findings=result.findings,
        per_site_weights=not result.weights.empty,
        sites=sites,
        tables=diagnostic_tables,
        e_values=words.e_values(result),
        last_time=words.time_text(study, study.times[-1]),
        learned=words.who_learned_what(result),
        rounds=[["Round", "Seconds", "Bytes to the sites", "Bytes from the sites"], *rounds],
        settings={key: _setting(value) for key, value in study.settings().items()},
    )


def regions_files(regions: RegionsView) -> dict[str, bytes]:
    return _files(
        "regions",
        regions,
        figures.available_for_regions(regions),
        title="Treatment effect in each region",
        run=next(iter(regions.results.values())).run,
        rows=text.region_rows(regions),
        folders=regions.folders,
        skipped=regions.skipped,
    )
