"""The primary result beside the study's listed analyses, with what each of them changed."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from study_protocol.base.labels import label_key
from study_protocol.plan.populations import condition_words
from study_protocol.plan.study import Study
from veilsurv.report import words
from veilsurv.report.conclusion import basis
from veilsurv.report.confounding import objection
from veilsurv.report.estimate_tables import ReportTable, interval_cells, table_of
from veilsurv.report.rows import Row
from veilsurv.report.style import short
from veilsurv.report.view import ResultView

_LONGEST_VALUE = 80
_OF_THE_ENDPOINT = (
    *("time", "start", "end", "parameter", "event", "censor_column"),
    *("event_values", "competing_values"),
)


def changes(study: Study, name: str) -> list[str]:
    """Say what the listed analysis of this `name` changes, one phrase for each key."""
    own, entry = study.listed[name], next(e for e in study.analyses or () if e["name"] == name)
    before, after, found = study.settings(), own.settings(), [*_populations(study, own)]
    for key in entry:
        if key not in ("name", "where") and (old := before.get(key)) != (new := after.get(key)):
            if key in ("covariates", "strata"):
                old, new = (names and [*map(own.column_title, names)] for names in (old, new))
            was = "" if old is None else f" (was {_value(old)})"
            found.append(f"{key} not set{was}" if new is None else f"{key} = {_value(new)}{was}")
    return found


def _populations(study: Study, own: Study) -> Iterator[str]:
    for column, condition in study.added_conditions(own).items():
        was = study.condition_on(column)
        text = f"only {condition_words(own.column_title(column), condition)}"
        yield text if was is None else f"{text} (was {condition_words('', was).strip(' =')})"
    for column in (c for c in study.where or () if own.condition_on(c) is None):
        yield f"any {study.column_title(column)}"


def _value(value: Any) -> str:
    if isinstance(value, list):
        return short(", ".join(map(_value, value)) or "none", _LONGEST_VALUE)
    if isinstance(value, float):
        return f"{value:g}"
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return short(text, _LONGEST_VALUE)


def _quantity(main: ResultView, own: ResultView, row: Row) -> str:
    """Name what a row estimates, with whatever sets it apart from the primary result."""
    study, every = own.study, [main.study, *main.study.listed.values()]
    phrase = words.phrase(study, row.entry)
    parts = [phrase[0].upper() + phrase[1:]]
    if any(getattr(study, key) != getattr(main.study, key) for key in _OF_THE_ENDPOINT):
        named = study.endpoint != main.study.endpoint
        parts.append(study.endpoint if named and study.endpoint else "another endpoint")
    if len({(s.treatment, s.arm_codes) for s in every}) > 1 or len(study.arm_names) > 2:
        arms = dict.fromkeys([row.arm, 0] if row.entry.is_contrast else [row.arm])
        parts.append(" v ".join(_arm(study, arm) for arm in arms))
    elif not row.entry.is_contrast:
        parts.append(words.arm_word(study, row.arm))
    if len({label_key(s.target) for s in every}) > 1:
        parts.append(f"in {own.run.sites[0]}")
    if words.level_text(study) != words.level_text(main.study):
        parts.append(f"with {words.level_text(study)} intervals")
    return ", ".join(parts)


def _arm(study: Study, arm: int) -> str:
    """Name an arm by its codes if it has no better name than "treated" or "control"."""
    word, codes = words.arm_word(study, arm), study.arm_codes[arm]
    has_codes = study.treated or study.arms
    return " or ".join(codes) if word in ("treated", "control") and has_codes and codes else word


def _cells(own: ResultView, row: Row) -> list[str]:
    rests = basis(own, row)
    cells = [words.counts_text(own, "target", row.arm), *interval_cells(own, row)]
    cells += [interval_cells(own, own.rows.like(row, m))[0] for m in ("fed", "bounded", "overall")]
    if rests.method == "bounded":
        cells[-2] += "*"
    if objection(own, row):
        cells[1] += "†"
    return cells


def table(result: ResultView, marks: Mapping[str, str]) -> ReportTable:
    """Tabulate the primary result and each listed analysis's own. `marks` refer to their notes."""
    study, rows = result.study, list[list[str]]()
    listed = [found.name for found in result.context.analyses if found.kind == "listed"]
    analyses = [("Primary analysis", result)] if listed else []
    for name in (name for name in listed if name in result.analyses):
        changed = "; ".join(changes(study, name)) or "no change"
        analyses.append((f"{name}: {changed}{marks.get(name, '')}", result.analyses[name]))
    for name, own in analyses if analyses[1:] else ():
        rows += [[name, _quantity(result, own, r), *_cells(own, r)] for r in own.rows.primary()]
    notes = [
        "Each row is that analysis's own primary result. Compare rows only where the quantity is "
        "the same. The analyses share participants, so they are not independent evidence. Events "
        "are by each one's horizon, treated v control."
    ]
    if any(row[-2].endswith("*") for row in rows):
        notes.append("* That analysis's conclusion would rest on this interval.")
    if any(row[3].endswith("†") for row in rows):
        notes.append("† No conclusion is drawn from this ratio; the notes say why.")
    header = ["Analysis, and what it changed", "Quantity", "Events/participants"]
    header += [f"Target only ({words.level_text(study)} CI)", "p", "Fused (CI)"]
    header += ["Bias-bounded (CI)", "Overall (CI)"]
    return table_of("The primary and the sensitivity analyses", header, rows, " ".join(notes))
