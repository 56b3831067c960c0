"""The Python half of r.R, which R users load through reticulate. See docs/r.md.

Only lists of numbers and text cross between the languages. reticulate's own conversion of tables
turns a logical NA into TRUE and an integer NA into -2147483648, and fails on a missing date.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from study_protocol.base.labels import label_key
from study_protocol.plan.describing import AS_A_SURVEY
from study_protocol.plan.study import Study
from veilsurv.local import analysis
from veilsurv.planning import result as planning
from veilsurv.planning.result import PlanResult
from veilsurv.results.result import Result

SCRIPT = str(Path(__file__).with_suffix(".R"))
_TABLES = (
    *("estimates", "weights", "bands", "tipping", "consistency", "tests", "dropout"),
    *("subgroups", "participants"),
)
_OF_A_PLAN = ("characteristics", "consistency", "size", "size_search")
Column = Mapping[str, Any]  # name, kind, values and missing, as r.R sends them
Tables = Sequence[Column] | Mapping[str, Sequence[Column]]
Keys = Mapping[str, Any] | None


def _frame(columns: Sequence[Column]) -> pd.DataFrame:
    def series(column: Column) -> pd.Series:
        values = pd.Series(column["values"], dtype=float if column["kind"] == "number" else object)
        return values.mask(pd.Series(column["missing"], dtype=bool)).rename(column["name"])

    return pd.concat(map(series, columns), axis=1) if columns else pd.DataFrame()


def _levels(study: Study, tables: Sequence[Sequence[Column]]) -> dict[str, Any]:
    """Return the study's `levels` with R's factors, which are categorical even if their labels are
    numbers."""
    covariates, found = {label_key(n): n for n in study.adjusted_for}, dict[str, set[str]]()
    for column in (column for table in tables for column in table if column["kind"] == "factor"):
        if name := covariates.get(label_key(column["name"])):
            cells = zip(column["values"], column["missing"], strict=True)
            found.setdefault(name, set()).update(cell for cell, absent in cells if not absent)
    numbered = {
        name: sorted(labels)
        for name, labels in found.items()
        if pd.to_numeric(pd.Series(list(labels)), errors="coerce").notna().any()
    }
    return numbered | dict(study.levels)


def _run(
    function: Callable[..., Result], data: Tables, path: str | None, keys: Keys, **fixed: Any
) -> Result:
    """Call `veilsurv.fit` or `veilsurv.survey`, on one table's columns or on each site's."""
    keys = dict(keys or {}) | fixed
    options = {name: keys.pop(name) for name in ("mappings", "accept") if name in keys}
    if isinstance(splits := keys.get("subgroups"), Mapping):  # R's c() is NULL
        keys["subgroups"] = {name: [] if own is None else own for name, own in splits.items()}
    study = Study(**keys) if path is None else Study.load(path, **fixed).replace(**keys)
    tables: list[Any] = list(data.values()) if isinstance(data, Mapping) else [data]
    study = study.replace(levels=_levels(study, tables))
    if study.analyses:
        entries = zip(study.analyses, study.listed.values(), strict=True)
        listed = [(entry, own.levels, _levels(own, tables)) for entry, own in entries]
        analyses = [entry | ({} if new == old else {"levels": new}) for entry, old, new in listed]
        study = study.replace(analyses=analyses)
    frames = list(map(_frame, tables))
    by_site = isinstance(data, Mapping)
    frame = dict(zip(map(str, data), frames, strict=True)) if by_site else frames[0]
    return function(frame, study, **options)


def fit(data: Tables, study: str | None, keys: Keys) -> Result:
    """Run `veilsurv.fit`."""
    return _run(analysis.fit, data, study, keys)


def survey(data: Tables, study: str | None, keys: Keys) -> Result:
    """Run `veilsurv.survey`."""
    return _run(analysis.survey, data, study, keys, **AS_A_SURVEY)


def plan(design: str | None, keys: Keys, solve_size: bool, jobs: int | None) -> PlanResult:
    """Run `veilsurv.plan`, on a design's file or on its keys alone."""
    return planning.plan(design or {}, solve_size=solve_size, jobs=jobs, **dict(keys or {}))


def parts(result: Result | PlanResult) -> dict[str, Any]:
    """Return the result as plain lists, with each column's kind, since a table may have no rows."""
    if isinstance(result, PlanResult):
        tables, more = {name: getattr(result, name) for name in _OF_A_PLAN}, {}
    else:
        tables = {name: getattr(result, name) for name in _TABLES}
        skipped = {"analysis": [*result.skipped], "reason": [*result.skipped.values()]}
        tables["skipped"] = pd.DataFrame(skipped, dtype=object)
        more = {"findings": result.findings, "score": result.score, "analyses": [*result.analyses]}
    columns = {
        name: {
            column: {"number": pd.api.types.is_numeric_dtype(values), "values": values.tolist()}
            for column, values in table.items()
        }
        for name, table in tables.items()
    }
    return {"tables": columns, "summary": result.summary(), **more}
