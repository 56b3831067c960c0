"""A result's tables, from the arrays of the fusion."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from study_protocol.base.records import Array
from study_protocol.inference.dropout import DropoutResult
from study_protocol.inference.participants import Statistic
from study_protocol.inference.regional import in_words
from study_protocol.inference.results import Band, Consistency, Estimates, Tipping
from study_protocol.inference.score_tests import ScoreTest
from study_protocol.inference.terms import shrinkable
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import METHODS, Study

_ORDER = (*METHODS[:2], "bounded", *METHODS[2:])
_NUMBERS = ("time", "value", "lower", "upper")
_WITH_HAZARD_RATIOS = ("target", "overall", "others")


def _columns(study: Study, values: Mapping[str, Array], rows: Array) -> dict[str, Array]:
    """Return these `rows` of the quantities, with a column for each array."""
    quantities = Quantities.of(study)
    columns = {"estimand": quantities.estimand, "time": quantities.time, **values}
    if study.arms:
        columns["arm"] = np.array(["", *study.arm_names[1:]], dtype=object)[quantities.arm]
    return {name: np.asarray(column)[rows] for name, column in columns.items()}


def _table(columns: Mapping[str, Array]) -> pd.DataFrame:
    return pd.DataFrame(
        {n: pd.Series(c, dtype=str) if c.dtype.kind in "OU" else c for n, c in columns.items()}
    )


def _stacked(key: str, parts: Mapping[str, Mapping[str, Array]]) -> pd.DataFrame:
    own = list(parts.values())
    names = np.repeat(np.array(list(parts), dtype=object), [len(part["time"]) for part in own])
    return _table({key: names} | {n: np.concatenate([part[n] for part in own]) for n in own[0]})


def estimates(study: Study, methods: Mapping[str, Estimates]) -> pd.DataFrame:
    """Tabulate each method's estimate of each quantity."""
    fused = Quantities.of(study).is_fused

    def rows(method: str) -> Array:
        return shrinkable(study) if method == "shrunk" else fused | (method in _WITH_HAZARD_RATIOS)

    parts = {
        name: _columns(study, dict(methods[name]), rows(name))
        for name in sorted(methods, key=_ORDER.index)
    }
    return _stacked("method", parts)


def weights(study: Study, by_site: Mapping[str, Array]) -> pd.DataFrame:
    """Tabulate each source's weight in each quantity that can borrow."""
    fused = Quantities.of(study).is_fused
    parts = {site: _columns(study, {"weight": own}, fused) for site, own in by_site.items()}
    return _stacked("site", parts or {"": _columns(study, {"weight": fused * 0.0}, fused & False)})


def bands(study: Study, methods: Mapping[str, Band]) -> pd.DataFrame:
    """Tabulate each method's simultaneous bands."""
    parts = {name: _columns(study, dict(b), ~np.isnan(b.lower)) for name, b in methods.items()}
    return _stacked("method", parts)


def participants(rows: Sequence[Statistic]) -> pd.DataFrame:
    """Tabulate the description of the participants, with one statistic in each row."""
    kinds = {n: float if n in _NUMBERS else object for n in Statistic.model_fields}
    return _table(
        {n: np.array([getattr(row, n) for row in rows], kind) for n, kind in kinds.items()}
    )


def tipping(study: Study, by_arm: Sequence[Tipping]) -> pd.DataFrame:
    """Tabulate each treated arm's primary result by bias bound."""
    return _arm_by_arm(study, [dict(own) for own in by_arm], list(Tipping.model_fields))


def dropout(study: Study, by_arm: Sequence[DropoutResult]) -> pd.DataFrame:
    """Tabulate each treated arm's primary result by the factor on its dropouts' hazard."""
    parts = [dict(own, hazard_factor=study.dropout_hazards) for own in by_arm]
    return _arm_by_arm(study, parts, ["hazard_factor", "estimate", "lower", "upper"])


def _arm_by_arm(study: Study, by_arm: Sequence[dict[str, Any]], columns: list[str]) -> pd.DataFrame:
    parts = [pd.DataFrame({name: own[name] for name in columns}) for own in by_arm]
    if study.arms:
        parts = [part.assign(arm=arm) for part, arm in zip(parts, study.arms, strict=False)]
    if not parts:
        return pd.DataFrame(columns=columns, dtype=float)
    return pd.concat(parts, ignore_index=True)


def consistency(study: Study, found: Consistency | None) -> pd.DataFrame:
    """Tabulate the target beside all regions, for each contrast."""
    contrasts = Quantities.of(study).is_contrast
    always = (name for name, field in Consistency.model_fields.items() if field.is_required())
    columns = dict.fromkeys(always, contrasts * 0.0) if found is None else found.columns
    for name in columns.keys() & {"method_1", "method_2"}:
        columns[name] = in_words(columns[name])
    return _table(_columns(study, columns, contrasts & (found is not None)))


def score_tests(study: Study, found: Sequence[ScoreTest]) -> pd.DataFrame:
    """Tabulate the tests that stand beside the estimates.

    Those of an effect share the error rate among the arms, as the estimates' p-values do.
    """

    def each(field: str, kind: type) -> Array:
        return np.array([getattr(test, field) for test in found], dtype=kind)

    kinds, chi_square = each("kind", object), each("chi_square", float)
    shared = np.where(kinds == "proportional_hazards", 1, Quantities.tipped(study).comparisons[0])
    columns = {
        "test": kinds,
        "method": each("method", object),
        "chi_square": chi_square,
        "p_value": np.minimum(1, shared * chdtrc(1, chi_square)),
        "regions": each("regions", float),
        "reason": each("reason", object),
    }
    if study.arms:
        columns["arm"] = np.array(study.arm_names, dtype=object)[each("arm", int)]
    return _table(columns)
