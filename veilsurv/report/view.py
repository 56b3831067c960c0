"""What a report reads. `Result` and `Regions` add saving and drawing to these."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from site_app.review.diagnostics import SiteDiagnostics
from study_protocol.plan.study import Study
from veilsurv.run_record import RunRecord


@dataclass(frozen=True, eq=False, repr=False)
class ResultView:
    run: RunRecord
    estimates: pd.DataFrame
    weights: pd.DataFrame
    bands: pd.DataFrame
    diagnostics: Mapping[str, SiteDiagnostics]

    @property
    def study(self) -> Study:
        return self.run.study

    @property
    def findings(self) -> list[str]:
        """The run's warnings, and each problem that a site found, with what to do about it."""
        found = [f"{site}: {text}" for site, d in self.diagnostics.items() for text in d.findings]
        return [*self.run.warnings, *found]


@dataclass(frozen=True, eq=False, repr=False)
class RegionsView:
    results: Mapping[str, ResultView]
    skipped: Mapping[str, str]

    @property
    def estimates(self) -> pd.DataFrame:
        """Every result's estimates, with a first column `target`."""
        tables = {name: result.estimates for name, result in self.results.items()}
        return pd.concat(tables, names=["target"]).reset_index(level=0).reset_index(drop=True)

    @property
    def folders(self) -> dict[str, str]:
        """Each result's subfolder. The number keeps them apart whatever the names are."""
        return {
            name: f"{number:02}-{re.sub(r'[^a-z0-9]+', '-', name.lower()).strip('-')[:40]}"
            for number, name in enumerate(self.results, 1)
        }
