"""The result of one analysis, however it was run."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from site_app.review.diagnostics import SiteDiagnostics
from study_protocol.base.records import Array
from study_protocol.inference.summaries import BANDED, Estimates, Fusion
from study_protocol.plan.quantities import Quantities
from veilsurv import storage
from veilsurv.report.view import ResultView
from veilsurv.run_record import RunRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Comparators = tuple[Mapping[str, Estimates], Mapping[str, Array]]
_TABLES = ("estimates", "weights", "bands")


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultView):
    """Estimates with what is needed to read them.

    - `estimates`: method, estimand, time, estimate, se, lower, upper, p_value, borrowed.
      A ratio that is not estimable is NaN, and only contrasts have a p-value.
    - `weights`: site, estimand, time, weight, for the sources whose weights are known here.
    - `bands`: method, estimand, time, lower, upper; simultaneous over the reporting times.
    - `diagnostics`: by site, for the sites whose rows were on this machine.
    """

    @classmethod
    def assemble(
        cls,
        run: RunRecord,
        fusion: Fusion,
        weights: Mapping[str, Array],
        diagnostics: Sequence[SiteDiagnostics] = (),
        comparators: Comparators = ({}, {}),
    ) -> Self:
        quantities = Quantities.of(run.study)
        methods = {"fed": fusion.fed, "target": fusion.target, **comparators[0]}
        estimates = _stack("method", quantities, {m: dict(e) for m, e in methods.items()})
        critical = {"target": fusion.band_critical, **comparators[1]}
        limits = {name: _band(quantities, methods[name], critical[name]) for name in critical}
        bands = _stack("method", quantities, limits).dropna().reset_index(drop=True)
        by_site = _stack("site", quantities, {s: {"weight": w} for s, w in weights.items()})
        by_site["weight"] = by_site.get("weight", np.nan)
        return cls(run, estimates, by_site, bands, {found.site: found for found in diagnostics})

    def annotated(self, **changes: Any) -> Self:
        """A copy with fields of `run` changed."""
        return replace(self, run=self.run.model_copy(update=changes))

    def summary(self) -> str:
        """The answer in words and a table, fused beside target-only."""
        from veilsurv.report.text import summary

        return summary(self)

    def __repr__(self) -> str:
        return self.summary()

    @property
    def figures(self) -> tuple[str, ...]:
        """The names that `plot` takes for this result."""
        from veilsurv.report.figures import available

        return tuple(available(self))

    def plot(self, name: str = "curves") -> "Figure":
        """One of `figures`, as a matplotlib figure."""
        from veilsurv.report.figures import draw

        return draw(self, name)

    def data_files(self) -> dict[str, bytes]:
        """The files that `load` reads, by name."""
        sites = [found.model_dump(mode="json") for found in self.diagnostics.values()]
        return {
            **{f"{name}.csv": storage.to_csv(getattr(self, name)) for name in _TABLES},
            "diagnostics.json": storage.to_json({"sites": sites}),
            "run.json": storage.to_json(self.run.model_dump(mode="json", exclude_none=True)),
        }

    def files(self) -> dict[str, bytes]:
        """Every file that `save` writes, by name."""
        from veilsurv.report.page import report_files

        return self.data_files() | report_files(self)

    def save(self, dir: str | os.PathLike[str]) -> Path:
        """Write the tables, the figures and report.html, replacing an earlier result there."""
        storage.write_folder(Path(dir), self.files())
        return Path(dir)

    @classmethod
    def load(cls, dir: str | os.PathLike[str]) -> Self:
        """Read what `save` or a run wrote."""
        folder = Path(dir)
        run = RunRecord.model_validate(storage.read_json(folder, "run.json"))
        tables = {n: storage.from_csv(storage.read_file(folder, f"{n}.csv")) for n in _TABLES}
        sites = storage.read_json(folder, "diagnostics.json")["sites"]
        diagnostics = {found["site"]: SiteDiagnostics.model_validate(found) for found in sites}
        return cls(run, diagnostics=diagnostics, **tables)


def _stack(
    key: str, quantities: Quantities, parts: Mapping[str, Mapping[str, Array]]
) -> pd.DataFrame:
    """One row for each part and quantity."""
    names = next(iter(parts.values()), {})
    return pd.DataFrame(
        {
            key: pd.Series([name for name in parts for _ in range(len(quantities))], dtype=str),
            "estimand": pd.Series(np.tile(quantities.estimand, len(parts)), dtype=str),
            "time": np.tile(quantities.time, len(parts)),
            **{name: np.concatenate([part[name] for part in parts.values()]) for name in names},
        }
    )


def _band(quantities: Quantities, estimates: Estimates, critical: Array) -> dict[str, Array]:
    half = np.select(
        [quantities.estimand == entry.name for entry in BANDED], list(critical), np.nan
    )
    lowest = quantities.each(lambda entry: entry.scale.lowest)
    return {
        "lower": np.maximum(estimates.estimate - half * estimates.se, lowest),
        "upper": np.minimum(estimates.estimate + half * estimates.se, 1),
    }
