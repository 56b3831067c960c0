"""A plan's folder: its tables, figures and page."""

import base64
from pathlib import Path

from study_protocol.base.errors import InputError
from veilsurv import __version__
from veilsurv.output import storage
from veilsurv.planning import figures, size_words, words
from veilsurv.planning.characteristics import OperatingCharacteristics
from veilsurv.planning.sizing import Sizing
from veilsurv.report.estimate_tables import ReportTable
from veilsurv.report.style import render
from veilsurv.report.templates import PAGES

_RECORD = "plan.json"
_TABLES = ("characteristics", "consistency")
_SIZE, _SEARCH = "size", "size_search"
_PAGE = """{% extends "page" %}{% block title %}{{ title }}{% endblock %}{% block body %}
{% import "parts" as parts %}
{% macro table(rows) %}{{ parts.table(ReportTable("", rows)) }}{% endmacro %}
<h1>{{ title }}</h1>
<p>{{ words.question(design) }}</p>
{% if sized %}<h2>The target's size</h2>
<ul>{% for sentence in sized %}<li>{{ sentence }}</li>{% endfor %}</ul>
{% if search %}<img alt="The chance of meeting each goal, against the target's size"
 src="data:image/svg+xml;base64,{{ search }}">
<p class="small">Each point is a run of simulated trials as planned. Bars and bands are two Monte
Carlo standard errors.</p>{% endif %}
<h2>The plan</h2>{% endif %}
{% for heading, characteristics, consistency in arms %}
{% if heading %}<h3>{{ heading }}</h3>{% endif %}
<ul>{% for sentence in words.answer(design, characteristics, consistency) %}
<li>{{ sentence }}</li>{% endfor %}</ul>{% endfor %}
{% for note in notes %}<p class="small">{{ note }}</p>{% endfor %}

<h2>The design</h2>
{{ table(words.region_rows(design)) }}
<p class="small">Event and dropout chances are by the horizon, {{ "%g" % study.horizon }}
{{- " " ~ study.time_unit if study.time_unit else "" }}. Hazards are proportional, Weibull with
shape {{ "%g" % design.shape }}, and there are no covariates.
{% if design.follow_up %}Follow-up ends evenly between {{ "%g and %g" % design.follow_up }}.
{% endif %}Borrowing: {{ study.borrowing }}, tolerance {{ study.tolerance }}, at most
{{ study.max_borrow }}, with the {{ study.interval }} interval.
{% if study.bias_bound is not none %}Bias bound: {{ study.bias_bound }}.{% endif %}
Seed {{ design.seed }}, veilsurv {{ version }}.</p>

{% for heading, characteristics, consistency in arms %}
{% set suffix = ": " ~ heading if heading else "" %}
<h2>Scenarios{{ suffix }}</h2>
{{ table(words.scenario_rows(consistency)) }}
<p class="small">HR is the true hazard ratio. The true value is the target's. The sources' bias is
about the smallest bias bound that holds.</p>
<h2>The target's result{{ suffix }}</h2>
<img alt="Power, one-sided error, coverage and RMSE against the true hazard ratio"
 src="data:image/svg+xml;base64,{{ images[loop.index0].characteristics }}">
<p class="small">Bands are two Monte Carlo standard errors. The axes of the error and the coverage
are stretched near the nominal level. The one-sided error is the chance that
the interval lies wholly on the side of benefit from the true value. Where the truth is no better
than the null, “power” is a chance of a wrong claim.</p>
{{ table(words.characteristic_rows(design, characteristics)) }}
<h2>Consistency with all regions{{ suffix }}</h2>
<img alt="Overall power and the chances of meeting methods 1 and 2, against the true hazard ratio"
 src="data:image/svg+xml;base64,{{ images[loop.index0].consistency }}">
<p class="small">Both methods use each region's own, unborrowed estimate, and ask that the overall
estimate points to benefit. “Given success” counts only the trials whose overall interval shows
{{ words.shown(study) }}. A report gives a verdict on them only if that interval shows benefit.</p>
{{ table(words.consistency_rows(consistency)) }}
{% endfor %}
{% endblock %}
"""


def check_destination(folder: Path, *, sized: bool) -> None:
    """Fail before the simulation, not after it. A plan replaces only an earlier plan."""
    storage.check_destination(folder)
    earlier = storage.listed_files(folder)
    if earlier and _RECORD not in earlier:
        raise InputError(f"{folder} holds a study's results. Choose another folder for the plan.")
    tables = (*_TABLES, _SIZE, _SEARCH) if sized else _TABLES
    ours = [folder / _RECORD, *(folder / f"{name}.csv" for name in tables)]
    for path in (*ours, *(p for name in tables for p in folder.glob(f"figures/{name}*"))):
        if path.exists() and path.relative_to(folder).as_posix() not in earlier:
            raise InputError(f"{path} is not from veilsurv. Move it, or choose another folder.")


def _size_files(sizing: Sizing) -> dict[str, bytes]:
    tables = {_SIZE: sizing.size, _SEARCH: sizing.search}
    found = {f"{name}.csv": storage.to_csv(table) for name, table in tables.items()}
    drawn = {} if sizing.search.empty else render(figures.size(sizing))
    return found | {f"figures/{_SIZE}.{kind}": data for kind, data in drawn.items()}


def files(plan: OperatingCharacteristics, sizing: Sizing | None) -> dict[str, bytes]:
    """Return every file of a plan's folder, by name."""
    design, arms, images = plan.design, list(words.by_arm(plan)), []
    found = {f"{name}.csv": storage.to_csv(getattr(plan, name)) for name in _TABLES}
    found |= _size_files(sizing) if sizing else {}
    found[_RECORD] = storage.to_json(
        {"veilsurv": __version__, "design": design.model_dump(mode="json", exclude_none=True)}
    )
    for number, (heading, characteristics, consistency) in enumerate(arms, 1):
        drawn = {
            "characteristics": render(figures.characteristics(design, characteristics)),
            "consistency": render(figures.consistency(design, consistency)),
        }
        suffix = f"-{number}" if heading else ""
        for name, kinds in drawn.items():
            found |= {f"figures/{name}{suffix}.{kind}": data for kind, data in kinds.items()}
        images.append({name: base64.b64encode(d["svg"]).decode() for name, d in drawn.items()})
    page = PAGES.from_string(_PAGE, {"ReportTable": ReportTable})
    found["report.html"] = page.render(
        title=design.analysis.title or f"Plan for {design.names[0]}",
        design=design,
        study=design.analysis,
        sized=list(size_words.sentences(sizing)) if sizing else [],
        search=base64.b64encode(found.get(f"figures/{_SIZE}.svg", b"")).decode(),
        arms=arms,
        notes=words.notes(plan),
        images=images,
        words=words,
        version=__version__,
    ).encode()
    return found
