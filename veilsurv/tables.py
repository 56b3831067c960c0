"""A result's tables, from the arrays of the fusion."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from study_protocol.base.records import Array
from study_protocol.inference.results import Band, Consistency, Estimates, Tipping
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import METHODS, Study

_ORDER = (*METHODS[:2], "bounded", *METHODS[2:])
_WITH_HAZARD_RATIOS = ("target", "overall")


def _table(study: Study, columns: Mapping[str, Array], rows: Array) -> pd.DataFrame:
    """These `rows` of the quantities, with a column for each array."""
    quantities = Quantities.of(study)
    names = np.array(["", *study.arm_names[1:]], dtype=object)
    table = pd.DataFrame({"estimand": quantities.estimand, "time": quantities.time, **columns})
    if study.arms:
        table["arm"] = names[quantities.arm]
    return table[rows].astype(dict.fromkeys(table.columns.intersection(["estimand", "arm"]), str))


def _stacked(key: str, parts: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(parts, names=[key]).reset_index(level=0).reset_index(drop=True)
    return table.astype({key: str})


def estimates(study: Study, methods: Mapping[str, Estimates]) -> pd.DataFrame:
    fused = Quantities.of(study).is_fused
    parts = {
        name: _table(study, dict(methods[name]), fused | (name in _WITH_HAZARD_RATIOS))
        for name in sorted(methods, key=_ORDER.index)
    }
    return _stacked("method", parts)


def weights(study: Study, by_site: Mapping[str, Array]) -> pd.DataFrame:
    fused = Quantities.of(study).is_fused
    parts = {site: _table(study, {"weight": own}, fused) for site, own in by_site.items()}
    return _stacked("site", parts or {"": _table(study, {"weight": fused * 0.0}, fused & False)})


def bands(study: Study, methods: Mapping[str, Band]) -> pd.DataFrame:
    parts = {name: _table(study, dict(b), ~np.isnan(b.lower)) for name, b in methods.items()}
    return _stacked("method", parts)


def tipping(study: Study, by_arm: Sequence[Tipping]) -> pd.DataFrame:
    parts = [pd.DataFrame(dict(own)) for own in by_arm]
    if study.arms:
        parts = [part.assign(arm=arm) for part, arm in zip(parts, study.arms, strict=False)]
    if not parts:
        return pd.DataFrame(columns=list(Tipping.model_fields), dtype=float)
    return pd.concat(parts, ignore_index=True)


def consistency(study: Study, found: Consistency | None) -> pd.DataFrame:
    contrasts = Quantities.of(study).is_contrast
    columns = (
        dict.fromkeys(Consistency.model_fields, contrasts * 0.0) if found is None else dict(found)
    )
    return _table(study, columns, contrasts & (found is not None)).reset_index(drop=True)
