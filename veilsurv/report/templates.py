"""The report's Jinja templates. They are Python because a Flower bundle carries no HTML files.

The Word document is made from the page, and has whatever is not within the class "page-only".
"""

from jinja2 import DictLoader, Environment, StrictUndefined

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{% block title %}{% endblock %}</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 60rem;
  margin: 2rem auto; padding: 0 1.2rem; overflow-wrap: break-word; }
h1 { font-size: 1.7em; line-height: 1.2; margin: 0 0 .2em; }
h2 { font-size: 1.3em; margin: 1.8em 0 .5em; border-bottom: 2px solid #0072B2; }
h3 { font-size: 1.02em; margin: 1.4em 0 .3em; }
p, ul { margin: .6em 0; }
.subject { font-size: 1.2em; margin: 0; }
.answer { font-size: 1.12em; }
.caption { border-left: 4px solid #E69F00; background: #fdf5e3; padding: .6em .9em; }
.small, figcaption, details { color: #555; font-size: .86em; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; margin: .4em 0; font-size: .88em;
  font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .15em .8em .15em 0; }
td.number { white-space: nowrap; }
thead th { border-bottom: 1px solid #1a1a1a; vertical-align: bottom; }
tbody { border-bottom: 1px solid #ddd; }
figure { margin: 1em 0; }
img { width: 100%; height: auto; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 0 1.2em; }
dt { color: #555; }
dd { margin: 0; overflow-wrap: anywhere; }
.settings { font-size: .86em; } .settings dd { font-family: ui-monospace, monospace; }
h2, h3, thead, tbody:first-of-type, li:first-child { break-after: avoid; }
tbody, tr, figure, li, p, .whole, .settings { break-inside: avoid; }
tbody:last-of-type, li:last-child, .scroll + .small { break-before: avoid; }
@page { margin: 16mm 16mm 18mm;
  @bottom-right { content: "Page " counter(page) " of " counter(pages);
    font: 8pt system-ui, sans-serif; color: #555; } }
@media print { body { font-size: 9.5pt; line-height: 1.4; margin: 0; padding: 0; max-width: none; }
  table { font-size: 7.8pt; } .scroll { overflow: visible; } details { display: none; }
  img { max-height: 215mm; object-fit: contain; } }
</style></head><body>{% block body %}{% endblock %}</body></html>
"""

_BASE = """{% extends "page" %}
{% block title %}{% if study.title %}{{ study.title }}: {% endif %}{{ subject }}{% endblock %}
{% block body %}
<header class="page-only"><h1>{{ study.title or subject }}</h1>
{% if study.title %}<p class="subject">{{ subject }}</p>{% endif %}
<p class="small">{{ stamp }}</p></header>
{% if run.caption %}<p class="caption">{{ run.caption }}</p>{% endif %}
<h2>{{ "What was surveyed" if study.survey else "The estimand, as in ICH E9(R1)" }}</h2>
<dl>{% for name, text in question.items() %}<dt>{{ name }}</dt><dd>{{ text }}</dd>{% endfor %}</dl>
{% block content %}{% endblock %}
{% endblock %}
"""

# Rows with the same first cell share a <tbody>, which printing keeps on one page.
_PARTS = """
{% macro table(own) %}{% if own.rows %}{% set crowded = own.is_crowded %}
<div{% if own.rows | length <= 14 %} class="whole"{% endif %}>
{% if own.title %}<h3 class="table-title">{{ own.title }}</h3>{% endif %}
<div class="scroll"><table>
<thead><tr>{% for cell in own.rows[0] %}<th scope="col">{{ cell }}</th>{% endfor %}</tr></thead>
{% for group in own.groups %}<tbody>{% for row in group %}
<tr>{% if loop.first %}<td rowspan="{{ loop.length }}">{{ row[0] }}</td>{% endif %}
{%- for cell in row[1:] -%}
{% set is_number = cell | length < 30 and cell[:1] in "-+<0123456789" -%}
<td{% if is_number and not crowded %} class="number"{% endif %}>
{{- cell | replace(", ", ",\u00a0") if is_number and crowded else cell }}</td>
{%- endfor %}</tr>{% endfor %}</tbody>{% endfor %}
</table></div>{% if own.note %}<p class="small">{{ own.note }}</p>{% endif %}</div>
{% endif %}{% endmacro %}

{% macro figure(name, caption, title="") %}{% if name in images %}<figure data-name="{{ name }}">
<img alt="{{ title or name | replace('_', ' ') | capitalize }}"
 src="data:image/svg+xml;base64,{{ images[name] }}">
<figcaption>{% if title %}<strong class="page-only">{{ title }}.</strong> {% endif %}
{{- caption }}</figcaption></figure>{% endif %}{% endmacro %}

{% macro headed(parts) %}{% for heading, paragraphs in parts.items() %}
{% for text in paragraphs %}<p>{% if loop.first %}<strong>{{ heading }}.</strong> {% endif %}
{{- text }}</p>{% endfor %}{% endfor %}{% endmacro %}

{% macro listed(heading, items) %}{% if items %}<h3>{{ heading }}</h3>
<ul>{% for item in items %}<li>{{ item }}</li>{% endfor %}</ul>{% endif %}{% endmacro %}
"""

_RESULT = """{% extends "base" %}{% block content %}
{% from "parts" import table, figure, headed, listed with context %}
{% set arms = study.arm_names | length %}
<h2>Primary result</h2>
{% for paragraph in answer %}<p{% if not loop.last %} class="answer"{% endif %}>{{ paragraph }}</p>
{% endfor %}
{{ table(main.primary) }}
{{ headed(support) }}
{{ figure("forest", "Each analysis with its interval. An arrow, if any, marks an open end.",
 "The result of each analysis") }}
{{ listed("Notes", notes) }}
{{ listed("Assumptions", assumptions) }}

{% for section in sections %}<h2>{{ section.heading }}</h2>
{% for text in section.paragraphs %}<p>{{ text }}</p>{% endfor %}
{% for name, own in section.figures.items() %}
{{ figure(name, own.caption, own.title) }}{% endfor %}
{% for own in section.tables %}{{ table(own) }}{% endfor %}
{% for heading, items in section.lists.items() %}{{ listed(heading, items) }}{% endfor %}
{% endfor %}

{% if main.tipping.rows %}<h2>How much bias in the other regions the result can bear</h2>
{{ figure("tipping", "The result that borrows all that each bound allows. At the right it is the
 target's own.", "The primary result by the bound on the other regions' bias") }}
{{ table(main.tipping) }}{% endif %}

{% if main.dropout.rows %}<h2>How different a risk in the dropouts the result can bear</h2>
{{ figure("dropout", "At a factor of 1, dropping out says nothing about a person's risk. Nothing is
 estimated between the points.", "The primary result by the treated dropouts' later risk") }}
{{ table(main.dropout) }}{% endif %}

{% if "curves" in images or "kaplan_meier" in images or "contrasts" in images %}<h2>Curves</h2>
{{ figure("kaplan_meier", "One site's own rows, with no adjustment and no borrowing.",
 "Kaplan-Meier curves") }}
{{ figure("curves", "Estimates at the reporting times" ~ (", with pointwise " ~ level ~
 " intervals shaded" if arms <= 3 else "") ~ ". Nothing is estimated between the points.",
 "Each arm's curve, by analysis") }}
{{ figure("contrasts", "Against the control, with intervals for each time on its own.",
 "Contrasts over time") }}
{{ figure("efficacy", "The share of events prevented up to each time, with intervals for each time
 on its own. While events are few, estimates and limits may lie below the axis.",
 "Efficacy over time") }}
{% endif %}

<h2>Estimates</h2>
{% for name in ("contrasts", "bounded", "consistency", "others", "arms", "comparators") %}
{{ table(main[name]) }}{% endfor %}

{% if "weights" in images %}<h2>Borrowing</h2>
{{ figure("weights", ("The other regions' weight: one for all the arms' curves, and one for each
 effect." if study.borrowing == "curve" else "The other regions' weight at each time. From eight
 times on, lines are smoothed to guide the eye.") ~ (" Sites with none are left out."
 if per_site_weights else " Single sources' weights were not published."),
 "What was borrowed") }}
{{ figure("precision", "Below 1, a method's interval is narrower than the target's own. That says
 nothing about its bias.", "Each interval's width beside the target's own") }}{% endif %}

{% if described %}<h2>Participants</h2>
{% for own in described %}{{ table(own) }}{% endfor %}{% endif %}

<h2>Diagnostics</h2>
{{ table(main.participants) }}
<div class="page-only">{% if has_diagnostics %}
{% for own in covariates %}{{ table(own) }}{% endfor %}
{% if "propensity" in images or "target_balance" in images %}<h3>Balance and overlap</h3>{% endif %}
{{ figure("arm_balance", ("Treated" if arms == 2 else "The farthest treated arm") ~ " against
 control, before and after weighting by each propensity model. The second panel's model was used.
 The dashed line is the usual limit of 0.1.") }}
{{ figure("propensity", "Propensity scores. They should overlap, away from 0 and 1.") }}
{{ figure("target_balance", "Each source against the target, before and after weighting by the
 density ratio.") }}
{% if "positivity" in images %}<h3>Positivity</h3>{% endif %}
{{ figure("positivity", "Each participant's fitted values. At a source, survival is predicted by
 the target's shared model. Censoring survival near 0, or a large density ratio, lets a few
 people dominate.") }}
{{ table(positivity) }}{{ table(ensembles) }}
{% if study.private %}<p class="small">A source's diagnostics describe its data under the
ordinary models. Its release used the simpler private ones.</p>{% endif %}
{% elif not described %}<p class="small">The study asked for no description of its participants
(the key describe), so only these counts left the sites.</p>
{% endif %}
{{ table(e_values) }}{{ table(associations) }}</div>
{{ listed("Further notes", further_notes) }}
<div class="page-only">
{% if findings | length > (notes + further_notes) | length %}<details><summary>All
{{ findings | length }} notes, one by one</summary>
<ul>{% for item in findings %}<li>{{ item }}</li>{% endfor %}</ul></details>{% endif %}

<h2>Who learned what</h2>
<p>{{ how }}</p>
{{ table(learned) }}{{ table(rounds) }}

<h2>Settings</h2>
<dl class="settings"><dt>sites</dt><dd>{{ run.sites | join("; ") }}</dd>
{% for key, value in settings.items() %}<dt>{{ key }}</dt><dd>{{ value }}</dd>{% endfor %}
<dt>software</dt><dd>{% for name, version in run.versions.items() %}{{ name }} {{ version }}
{{- ", " if not loop.last }}{% endfor %}</dd></dl></div>
{% endblock %}
"""

_SURVEY = """{% extends "base" %}{% block content %}
{% from "parts" import table, figure, headed, listed with context %}
<p class="caption">{{ blind }}</p>
<h2>What the consortium can support</h2>
{{ headed(support) }}
{{ listed("Notes", notes) }}
{% for heading, tables in sections.items() if tables | selectattr("rows") | list %}
<h2>{{ heading }}</h2>
{% if heading == "Follow-up" %}{{ figure("follow_up", "All arms together, at the survey's times.
 Nothing is known between the points.", "Risk and follow-up") }}{% endif %}
{% for own in tables %}{{ table(own) }}{% endfor %}{% endfor %}

<div class="page-only"><h2>Who learned what</h2>
<p>{{ how }}</p>

<h2>Settings</h2>
<dl class="settings"><dt>sites</dt><dd>{{ run.sites | join("; ") }}</dd>
{% for key, value in settings.items() %}<dt>{{ key }}</dt><dd>{{ value }}</dd>{% endfor %}</dl>
</div>{% endblock %}
"""

_REGIONS = """{% extends "base" %}{% block content %}
{% from "parts" import table, figure, headed, listed with context %}
<h2>Primary result</h2>
{{ headed(support) }}
{{ table(main.primary) }}
{% for name in images if name.startswith("forest") %}
{{ figure(name, "Each region as the target in turn. The fused estimates borrow from each other,
 so they are not independent and cannot be used to test for a difference between regions.",
 "The result in each region") }}
{% endfor %}
{{ listed("Notes", notes) }}
{{ listed("Assumptions", assumptions) }}
<h2>Estimates</h2>
{{ table(main.consistency) }}{{ table(main.others) }}
{{ table(main.contrasts) }}{{ table(main.checks) }}
{{ figure("curves", "Each region's own curves" ~ (", with pointwise intervals."
 if study.arm_names | length <= 3 else "."), "Each region's curves") }}
<div class="page-only"><h2>Each region's report</h2>
<p>Each has its conclusion, bias tipping point, notes and diagnostics.</p>
<ul>{% for name, folder in folders.items() %}
<li><a href="{{ folder }}/report.html">{{ name }}</a></li>{% endfor %}</ul></div>
{% endblock %}
"""

_NAMED = {"page": _PAGE, "base": _BASE, "parts": _PARTS, "result": _RESULT, "regions": _REGIONS}
_NAMED["survey"] = _SURVEY
PAGES = Environment(loader=DictLoader(_NAMED), autoescape=True, undefined=StrictUndefined)
