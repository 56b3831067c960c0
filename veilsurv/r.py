"""The Python half of r.R, which R users load through reticulate. See docs/r.md.

Only lists of numbers and text cross between the languages. reticulate's own conversion of tables
turns a logical NA into TRUE and an integer NA into -2147483648, and fails on a missing date.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from study_protocol.base.labels import label_key
from study_protocol.plan.study import Study
from veilsurv.local import analysis
from veilsurv.results.result import Result

SCRIPT = str(Path(__file__).with_suffix(".R"))
_TABLES = ("estimates", "weights", "bands", "tipping", "consistency", "tests", "dropout")
Column = Mapping[str, Any]  # name, kind, values and missing, as r.R sends them


def _frame(columns: Sequence[Column]) -> pd.DataFrame:
    def series(column: Column) -> pd.Series:
        values = pd.Series(column["values"], dtype=float if column["kind"] == "number" else object)
        return values.mask(pd.Series(column["missing"], dtype=bool)).rename(column["name"])

    return pd.concat(map(series, columns), axis=1) if columns else pd.DataFrame()


def _levels(study: Study, tables: Sequence[Sequence[Column]]) -> dict[str, list[str]]:
    """Return `levels` for R's factors, which are categorical even if their labels are numbers."""
    covariates, found = {label_key(n): n for n in study.adjusted_for}, dict[str, set[str]]()
    for column in (column for table in tables for column in table if column["kind"] == "factor"):
        if name := covariates.get(label_key(column["name"])):
            cells = zip(column["values"], column["missing"], strict=True)
            found.setdefault(name, set()).update(cell for cell, absent in cells if not absent)
    return {
        name: sorted(labels)
        for name, labels in found.items()
        if pd.to_numeric(pd.Series(list(labels)), errors="coerce").notna().any()
    }


def fit(
    data: Sequence[Column] | Mapping[str, Sequence[Column]],
    study: str | None,
    keys: Mapping[str, Any] | None,
) -> Result:
    """Run `veilsurv.fit`, on one table's columns or on each site's."""
    keys = dict(keys or {})
    mappings = keys.pop("mappings", None)
    settled = Study(**keys) if study is None else Study.load(study).replace(**keys)
    by_site = isinstance(data, Mapping)
    tables: list[Any] = list(data.values()) if isinstance(data, Mapping) else [data]
    if levels := _levels(settled, tables):
        settled = settled.replace(levels=levels | dict(settled.levels))
    frames = list(map(_frame, tables))
    frame = dict(zip(map(str, data), frames, strict=True)) if by_site else frames[0]
    return analysis.fit(frame, settled, mappings=mappings)


def parts(result: Result) -> dict[str, Any]:
    """Return the result as plain lists, with each column's kind, since a table may have no rows."""
    tables = {
        name: {
            column: {"number": pd.api.types.is_numeric_dtype(values), "values": values.tolist()}
            for column, values in getattr(result, name).items()
        }
        for name in _TABLES
    }
    return {"tables": tables, "findings": list(result.findings), "summary": result.summary()}
