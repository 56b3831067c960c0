"""The rows and studies that the benchmark times."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments import designs
from study_protocol.plan.study import Study
from veilsurv import demo

_KEYS = (
    "target",
    "site",
    "time",
    "event",
    "treatment",
    "covariates",
    "horizon",
    "times",
    "methods",
)


@dataclass(frozen=True)
class Workload:
    """Some rows, and the study of them."""

    frame: pd.DataFrame
    study: Study

    @property
    def keys(self) -> dict[str, Any]:
        """The study keys that every release takes. Each release keeps its own defaults."""
        return {key: self.study.settings()[key] for key in _KEYS}

    def write(self, folder: Path) -> Path:
        """Write the rows as a Parquet file in `folder`, and return its path."""
        self.frame.to_parquet(path := folder / "rows.parquet")
        return path


def flchain() -> Workload:
    """Return the flchain example with 82 reporting times and `ccod`, as FuseSurv analyses it."""
    example = demo.load("flchain")
    study = example.study.replace(times=np.arange(30, 3676, 45), methods=["ccod"])
    return Workload(example.frame, study)


def simulated(rows: int, sources: int = 1, **keys: Any) -> Workload:
    """Draw a target and its sources, each with `rows` people and three covariates."""
    cohorts = designs.draw((designs.Site(rows),) * (sources + 1), np.random.default_rng(0))
    frame = pd.concat(
        pd.DataFrame(
            {"site": c.name, "time": c.time, "event": c.event, "arm": c.arm}
            | {covariate.name: covariate.values for covariate in c.covariates}
        )
        for c in cohorts
    )
    return Workload(frame, designs.study(**{"site": "site", "horizon": 180, "times": (), **keys}))
