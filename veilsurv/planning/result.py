"""`veilsurv.plan`, which simulates trials of a design, and what it returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from study_protocol.base.errors import InputError
from veilsurv.jobs.workers import cores
from veilsurv.output import storage
from veilsurv.planning import output, size_words, words
from veilsurv.planning.characteristics import OperatingCharacteristics
from veilsurv.planning.design import Design
from veilsurv.planning.scenarios import PLANNED, scenarios
from veilsurv.planning.sizing import Sizing
from veilsurv.planning.trials import simulate


@dataclass(frozen=True, eq=False, repr=False)
class PlanResult(OperatingCharacteristics):
    """How a design would perform. docs/planning.md explains the columns of its data frames.

    - `characteristics`: each method's power, errors and coverage in each scenario.
    - `consistency`: the overall power, and the chances of meeting methods 1 and 2.
    - `size`: the target's size for each goal, if that was solved for.
    - `size_search`: the chance at each size that was tried on the way.
    - `design`: the design that was simulated, with the size that was found.
    """

    sizing: Sizing | None = None

    @property
    def size(self) -> pd.DataFrame:
        """The target's size for each goal. It is empty unless that was solved for."""
        return self.sizing.size if self.sizing else pd.DataFrame()

    @property
    def size_search(self) -> pd.DataFrame:
        """The chance at each size that was tried. It is empty unless a size was solved for."""
        return self.sizing.search if self.sizing else pd.DataFrame()

    def summary(self) -> str:
        """Return the plan in words and tables."""
        sized = ["\n".join(size_words.sentences(self.sizing))] if self.sizing else []
        return "\n\n".join([*sized, words.summary(self)])

    def __repr__(self) -> str:
        return self.summary()

    def save(self, dir: str | os.PathLike[str]) -> Path:
        """Write the tables, the figures and report.html, replacing an earlier plan there."""
        output.check_destination(Path(dir), sized=self.sizing is not None)
        storage.write_folder(Path(dir), output.files(self, self.sizing))
        return Path(dir)


def plan(
    design: str | os.PathLike[str] | Mapping[str, Any],
    *,
    solve_size: bool = False,
    jobs: int | None = None,
    **keys: Any,
) -> PlanResult:
    """Simulate trials of a design, and return each method's power, errors and consistency.

    `design` is a design file or a mapping of its keys, and `keys` replace its own, as in
    `replicates=2000` or `goal={"power": 0.9}`. With `solve_size`, the target first gets the size
    that meets the design's goal. `jobs` limits the processes, and never changes the results.
    Raises `InputError` for a design that cannot be simulated.
    """
    if jobs is not None and not (isinstance(jobs, int | float) and jobs >= 1):
        raise InputError(f"`jobs` is a number of processes, at least 1; it was {jobs!r}.")
    if isinstance(design, Mapping):
        worlds = scenarios(Design.of({**design, **keys}))
    elif isinstance(design, str | os.PathLike):
        worlds = scenarios(Design.load(Path(design), **keys))
    else:
        kind = type(design).__name__
        raise InputError(f"A design is a file's path or a mapping of its keys, not a {kind}.")
    sizing, jobs = None, int(jobs or cores())
    if solve_size:
        sizing = Sizing.of(next(world for world in worlds if world.name == PLANNED), jobs)
        worlds = scenarios(sizing.resized)
    found = OperatingCharacteristics.of(worlds, simulate(worlds, jobs))
    return PlanResult(found.design, found.characteristics, found.consistency, sizing)
