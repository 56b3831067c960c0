"""The report: one HTML file that needs no network, its figures, and its main part for Word."""

import base64
import json
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from veilsurv.report import (
    conclusion,
    diagnostic_tables,
    estimate_tables,
    explanations,
    figures,
    further,
    notes,
    participant_tables,
    regional_tables,
    survey,
    words,
)
from veilsurv.report.chart import Chart
from veilsurv.report.estimate_tables import ReportTable
from veilsurv.report.overall import overall_paragraphs
from veilsurv.report.renderer import Images, Renderer
from veilsurv.report.templates import PAGES
from veilsurv.report.view import RegionsView, ResultView

DOCUMENT = "report-tables.docx"
_TIMES = 5
Painting = tuple[list[str], Callable[[], dict[str, Images]]]  # the figures' names, and their wait


def _start(renderer: Renderer | None, charts: Callable[[], Mapping[str, Chart]]) -> Painting:
    if renderer is None:
        return [], dict
    found = charts()
    return list(found), cache(renderer.start(found))


def _files(
    template: str, result: ResultView, painting: Painting, **values: Any
) -> dict[str, bytes]:
    """Render a report's page, and from that its document."""
    from veilsurv.report.document import document  # slow to load, so not before the painting starts

    run, page, (names, painted) = result.run, PAGES.get_template(template), painting
    stamp = f"veilsurv {run.versions['veilsurv']} · {run.finished}"
    values |= {"run": run, "study": result.study, "stamp": stamp}
    if not result.study.survey:
        values["question"] = explanations.question(result.study)
        values["assumptions"] = list(explanations.assumptions(result))
    title = " — ".join(filter(None, [result.study.title, values["subject"]]))
    for_word = document(
        page.render(images=dict.fromkeys(names, ""), **values), title, stamp, painted
    )
    # As images, the SVGs can neither run nor style anything, whatever names they show.
    images = {name: base64.b64encode(kinds["svg"]).decode() for name, kinds in painted().items()}
    files = {
        f"figures/{name}.{kind}": data
        for name, kinds in painted().items()
        for kind, data in kinds.items()
    }
    return files | {
        DOCUMENT: for_word,
        "report.html": page.render(images=images, **values).encode(),
    }


def _setting(value: Any) -> str:
    shown = json.dumps(value, ensure_ascii=False)
    return shown if len(shown) < 400 else f"{shown[:300]} … (in full in run.json)"


def report_files(result: ResultView, renderer: Renderer | None) -> dict[str, bytes]:
    """Return the files of one result's report. Without a `renderer` there are no figures."""
    painting = _start(renderer, lambda: figures.charts(result))
    if result.study.survey:
        return _survey_files(result, painting)
    study, run = result.study, result.run
    two_arms = len(study.arm_names) == 2
    times = _TIMES if two_arms else 3
    main = {
        "primary": estimate_tables.primary(result),
        "tipping": estimate_tables.tipping(result, 1 if two_arms else 3),
        "dropout": estimate_tables.dropout(result),
        "consistency": estimate_tables.consistency(result, times),
        "others": regional_tables.against_others(result),
        "contrasts": estimate_tables.comparison(result, times, contrasts=True),
        "bounded": estimate_tables.bounded(result, times),
        "arms": estimate_tables.comparison(result, times, contrasts=False),
        "comparators": estimate_tables.comparators(result, times),
        "participants": diagnostic_tables.participants(result),
    }
    rounds = [
        [r.name, f"{r.seconds:.2f}", f"{r.bytes_sent:,}", f"{r.bytes_received:,}"]
        for r in run.rounds
    ]
    header = ["Round", "Seconds", "Bytes to the sites", "Bytes from the sites"]
    answer, support = conclusion.conclusion(result), conclusion.support(result)
    ranked = notes.ranked(result)
    how, learned = explanations.who_learned_what(result)
    return _files(
        "result",
        result,
        painting,
        main=main,
        sections=further.sections(result),
        subject=f"Treatment effect in {run.sites[0]}",
        level=words.percent(study.level),
        answer=answer,
        support=support,
        notes=ranked.main,
        further_notes=ranked.further,
        findings=result.findings,
        per_site_weights=not result.weights.empty,
        described=participant_tables.of_a_run(result),
        has_diagnostics=bool(result.diagnostics),
        covariates=diagnostic_tables.covariates(result),
        positivity=diagnostic_tables.positivity(result),
        ensembles=diagnostic_tables.ensembles(result),
        e_values=estimate_tables.e_values(result),
        associations=diagnostic_tables.associations(result),
        how=how,
        learned=ReportTable("", learned),
        rounds=estimate_tables.table_of("", header, rounds),
        settings={key: _setting(value) for key, value in study.settings().items()},
    )


def _survey_files(result: ResultView, painting: Painting) -> dict[str, bytes]:
    return _files(
        "survey",
        result,
        painting,
        subject=survey.SUBJECT,
        question=survey.question(result.study),
        blind=survey.BLIND,
        support=survey.findings(result),
        notes=survey.notes(result),
        sections=survey.tables(result),
        how=survey.who_learned_what(result),
        settings={key: _setting(value) for key, value in survey.settings(result.study).items()},
    )


def regions_files(regions: RegionsView, renderer: Renderer | None) -> dict[str, bytes]:
    """Return the files of the overview of all regions."""
    painting, first = _start(renderer, lambda: figures.regional_charts(regions)), regions.first
    overall = overall_paragraphs(first, with_target=False)
    heading = words.method_name(first, "overall")
    main = {
        "primary": regional_tables.regional(regions),
        "consistency": estimate_tables.consistency(first, 1, with_target=False),
        "checks": regional_tables.regional_checks(regions),
        "others": regional_tables.each_against_others(regions),
        "contrasts": regional_tables.regional_contrasts(regions),
    }
    return _files(
        "regions",
        first,
        painting,
        main=main,
        subject="Treatment effect in each region",
        support={heading: overall} if overall else {},
        notes=notes.of_regions(regions),
        folders=regions.folders,
    )
