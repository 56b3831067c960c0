"""The report's Jinja templates. They are Python because a Flower bundle carries no HTML files."""

_BASE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{{ title }}</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 58rem;
  margin: 2rem auto; padding: 0 1.2rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; line-height: 1.2; margin-bottom: .3rem; }
h2 { font-size: 1.25rem; margin-top: 2.4rem; border-bottom: 2px solid #0072B2; }
h3 { font-size: 1.02rem; margin: 1.6rem 0 .3rem; }
h2, h3 { break-after: avoid; }
.answer { font-size: 1.12rem; }
.caption { border-left: 4px solid #E69F00; background: #fdf5e3; padding: .6rem .9rem; }
.small, figcaption { color: #555; font-size: .86rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; margin: .7rem 0; font-size: .88rem;
  font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .2rem .8rem .2rem 0; }
thead th { border-bottom: 1px solid #1a1a1a; vertical-align: bottom; }
tr.first td { border-top: 1px solid #ddd; }
tr, figure, li { break-inside: avoid; }
figure { margin: 1rem 0; }
img { width: 100%; height: auto; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 0 1.2rem; font-size: .86rem; }
dd { margin: 0; font-family: ui-monospace, monospace; overflow-wrap: anywhere; }
@page { margin: 16mm; }
@media print { body { font-size: 10pt; margin: 0; padding: 0; max-width: none; }
  table, dl, .small, figcaption { font-size: 8.5pt; } .answer { font-size: 11pt; }
  .scroll { overflow: visible; } img { max-height: 230mm; object-fit: contain; } }
</style></head><body>
<h1>{{ title }}</h1>
<p class="small">veilsurv {{ run.versions.veilsurv }} · {{ run.finished }}</p>
{% if run.caption %}<p class="caption">{{ run.caption }}</p>{% endif %}
{% block content %}{% endblock %}
</body></html>
"""

_PARTS = """
{% macro table(rows) %}{% if rows | length > 1 %}<div class="scroll"><table>
<thead><tr>{% for cell in rows[0] %}<th scope="col">{{ cell }}</th>{% endfor %}</tr></thead>
<tbody>{% for row in rows[1:] %}{% set first = loop.changed(row[0]) %}
<tr{% if first %} class="first"{% endif %}><td>{{ row[0] if first }}</td>
{%- for cell in row[1:] %}<td>{{ cell }}</td>{% endfor %}</tr>{% endfor %}
</tbody></table></div>{% endif %}{% endmacro %}

{% macro figure(name, caption) %}{% if name in images %}<figure>
<img alt="Figure: {{ name | replace('_', ' ') }}"
 src="data:image/svg+xml;base64,{{ images[name] }}">
<figcaption>{{ caption }}</figcaption></figure>{% endif %}{% endmacro %}
"""

_RESULT = """{% extends "base" %}{% block content %}
{% from "parts" import table, figure with context %}
<p class="answer">{{ answer | join(" ") }}</p>
{{ table(contrasts) }}
<p class="small">{{ interval_note }} “Borrowed” is the sources' total weight. Each contrast has its
own weights, so a fused difference need not equal the difference of the fused curves. RMST is the
restricted mean survival time. P-values are not adjusted for multiple times.
{% if abridged %}estimates.csv has every reporting time.{% endif %}</p>
{% if findings %}<h3>Read with these notes</h3>
<ul>{% for finding in findings %}<li>{{ finding }}</li>{% endfor %}</ul>{% endif %}

<h2>Curves</h2>
{{ figure("curves", "Survival at the reporting times, with pointwise " ~ level ~ " intervals.
 Nothing is estimated between the points.") }}
{{ figure("contrasts", "Treated against control, with pointwise " ~ level ~ " intervals.") }}
{{ table(arms) }}
{% if comparators %}<h3>Comparators</h3>
<p class="small">These need pooled rows. CCOD assumes that outcomes given covariates are the same
at every site, and the Cox model that hazard ratios are. The pooled and inverse-variance
estimates describe all sites together, not the target.</p>
{{ table(comparators) }}{% endif %}

{% if "weights" in images %}<h2>Borrowing</h2>
{{ figure("weights", "The sources' weight at each time. From eight times on, lines are smoothed
 to guide the eye." ~ ("" if per_site_weights else " Single sources' weights were not published."))
}}
{{ figure("precision", "Below 1, a method claims more precision than the target's own data. That
 says nothing about its bias.") }}{% endif %}

<h2>Diagnostics</h2>
{% if sites %}
<h3>Participants</h3>
{% for rows in tables.baseline(sites, run.study.labels) %}{{ table(rows) }}{% endfor %}
<p class="small">Covariates are given as mean (SD) or count (%).</p>
{% if "propensity" in images or "target_balance" in images %}<h3>Balance and overlap</h3>{% endif %}
{{ figure("arm_balance", "Treated against control, before and after weighting by each propensity
 model. The second panel's model was used. The dashed line is the usual limit of 0.1.") }}
{{ figure("propensity", "Each arm's propensity scores. They should overlap, away from 0 and 1.") }}
{{ figure("target_balance", "Each source against the target, before and after weighting by the
 density ratio.") }}
<h3>Positivity</h3>
{{ figure("positivity", "Each participant's fitted values. At a source, survival is predicted by
 the target's shared model. Censoring survival near 0, or a large density ratio, lets a few
 people dominate.") }}
{{ table(tables.positivity(sites)) }}
<h3>Ensemble weights</h3>
{{ table(tables.ensembles(sites)) }}
{% if run.study.private %}<p class="small">A source's diagnostics describe its data under the
ordinary models. Its release used the simpler private ones.</p>{% endif %}
{% else %}<p>Each site computed its diagnostics and kept them. Ask the sites for their findings.</p>
{% endif %}
{% if e_values or sites %}<h3>Sensitivity</h3>
<p class="small">An unmeasured factor would need risk ratios of at least the E-value, with both the
event and treatment or censoring, to explain away the risk ratio at {{ last_time }}.
{% if sites %}For scale, the table by site gives the strongest measured hazard ratio per standard
deviation, turned to be above 1. A site's own effect is taken at the horizon.{% endif %}</p>
{{ table(e_values) }}{{ table(tables.associations(sites)) }}{% endif %}

<h2>Who learned what</h2>
<p>{{ learned[0] }}</p>
{{ table(learned[1]) }}{{ table(rounds) }}

<h2>Settings</h2>
<dl><dt>sites</dt><dd>{{ run.sites | join("; ") }}</dd>
{% for key, value in settings.items() %}<dt>{{ key }}</dt><dd>{{ value }}</dd>{% endfor %}
<dt>software</dt><dd>{% for name, version in run.versions.items() %}{{ name }} {{ version }}
{{- ", " if not loop.last }}{% endfor %}</dd></dl>
{% endblock %}
"""

_REGIONS = """{% extends "base" %}{% block content %}
{% from "parts" import table, figure with context %}
{{ figure("forest", "Each region as the target in turn. The fused estimates borrow from each other,
 so they are not independent and cannot be used to test for a difference between regions.") }}
{{ table(rows) }}
{{ figure("curves", "Each region's own survival curves, with pointwise intervals.") }}
<h2>Each region's report</h2>
<ul>{% for name, folder in folders.items() %}
<li><a href="{{ folder }}/report.html">{{ name }}</a></li>{% endfor %}
{% for name, why in skipped.items() %}<li>{{ name }} was not a target: {{ why }}</li>{% endfor %}
</ul>
{% endblock %}
"""

TEMPLATES = {"base": _BASE, "parts": _PARTS, "result": _RESULT, "regions": _REGIONS}
