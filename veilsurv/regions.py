"""Every site as the target in turn."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from study_protocol.base.errors import DataError
from veilsurv import storage
from veilsurv.federation import Federation
from veilsurv.report.view import RegionsView
from veilsurv.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Regions(RegionsView):
    """`results` by target, and in `skipped` why any other site could not be one."""

    results: Mapping[str, Result]
    skipped: Mapping[str, str]

    @classmethod
    def analyse(cls, federation: Federation, analyse: Callable[[Federation], Result]) -> Self:
        results, skipped = {}, {}
        for cohort in federation.cohorts:
            turn = federation.with_target(cohort.name)
            try:
                turn.check()
            except DataError as error:
                skipped[cohort.name] = " ".join(error.problems)
            else:
                results[cohort.name] = analyse(turn)
        if not results:
            raise DataError(*skipped.values())
        return cls(results, skipped)

    def summary(self) -> str:
        from veilsurv.report.text import regions_summary

        return regions_summary(self)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, name: str = "forest") -> "Figure":
        """The "forest" plot of contrasts, or each region's "curves"."""
        from veilsurv.report.figures import draw_regions

        return draw_regions(self, name)

    def files(self) -> dict[str, bytes]:
        """Every file that `save` writes, by name."""
        from veilsurv.report.page import regions_files

        index = {"folders": self.folders, "skipped": dict(self.skipped)}
        files = {
            "estimates.csv": storage.to_csv(self.estimates),
            "regions.json": storage.to_json(index),
        }
        for name, folder in self.folders.items():
            own = storage.with_manifest(self.results[name].files())
            files |= {f"{folder}/{file}": content for file, content in own.items()}
        return files | regions_files(self)

    def save(self, dir: str | os.PathLike[str]) -> Path:
        """Write an overview, and each target's whole result in a subfolder."""
        storage.write_folder(Path(dir), self.files())
        return Path(dir)

    @classmethod
    def load(cls, dir: str | os.PathLike[str]) -> Self:
        index = storage.read_json(Path(dir), "regions.json")
        results = {name: Result.load(Path(dir) / own) for name, own in index["folders"].items()}
        return cls(results, index["skipped"])
