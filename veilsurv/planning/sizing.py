"""The target's size that meets each of a design's goals, found from simulated trials."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from study_protocol.base.records import Array
from veilsurv.jobs.progress import Counter, counting
from veilsurv.jobs.workers import Workers
from veilsurv.planning.characteristics import successes
from veilsurv.planning.design import MAX_REPLICATES, Design
from veilsurv.planning.goal import Goal
from veilsurv.planning.resizing import size_range, with_target_size
from veilsurv.planning.scenarios import Scenario
from veilsurv.planning.search import Search, Solution
from veilsurv.planning.trials import Scope, Trials, analyse_all, pool

NO_BENEFIT = "no benefit"
_SEARCH_COLUMNS = ("goal", "size", "trials", "chance", "chance_mcse")


@dataclass
class _Simulator:
    """Runs trials of the `planned` scenario at any size of the target, and none of them twice."""

    planned: Scenario
    workers: Workers
    progress: Counter
    drawn: int = MAX_REPLICATES  # so that the plan's own trials are an independent check

    def outcomes(self, name: str, arm: int, size: int, count: int) -> Array:
        """Say for each of `count` new trials that counts whether it met the goal `name`."""
        design = with_target_size(self.planned.design, size)
        method = (design.goal or Goal()).method
        scope: Scope = "target" if method == "target" else "borrowing"
        self.progress.status(f"{name}, with {size:,}")
        numbers, self.drawn = range(self.drawn, self.drawn + count), self.drawn + count
        world = [replace(self.planned, design=design)]
        parts = analyse_all(world, numbers, scope if name == "power" else "regions", self.workers)
        found = successes(design, Trials.joined(list(parts)), 0, arm)
        return found[f"{method}_power" if name == "power" else name]


@dataclass(frozen=True, eq=False)
class Sizing:
    """The size for each goal and treated arm, and every size that was tried on the way.

    docs/planning.md explains the columns of both tables.
    """

    design: Design  # as it was given
    size: pd.DataFrame
    search: pd.DataFrame

    @classmethod
    def of(cls, planned: Scenario, jobs: int = 1) -> Self:
        """Solve for each goal in the scenario that is `planned`, in up to `jobs` processes."""
        design, sizes, tried = planned.design, [], []
        with (
            pool(jobs, design.replicates) as workers,
            counting("Solving for the size", None) as progress,
        ):
            for row, search in _searches(_Simulator(planned, workers, progress)):
                named = {"arm": row.pop("arm")} if "arm" in row else {}
                sizes.append(row | named)
                for tally in sorted(search.tallies, key=lambda tally: tally.size):
                    found = row["goal"], tally.size, tally.trials, tally.chance, tally.error
                    tried.append(dict(zip(_SEARCH_COLUMNS, found, strict=True)) | named)
        columns = [*_SEARCH_COLUMNS, *(["arm"] if design.analysis.arms else [])]
        return cls(design, pd.DataFrame(sizes), pd.DataFrame(tried, columns=columns))

    @property
    def needed(self) -> int | None:
        """The size that meets every goal in every arm, or None if some goal has no size."""
        sizes = self.size["size"]
        return None if sizes.isna().any() else int(sizes.max())

    @property
    def resized(self) -> Design:
        """The design with the size that is `needed`, or as it was given if there is none."""
        return self.design if self.needed is None else with_target_size(self.design, self.needed)


def _searches(simulator: _Simulator) -> Iterator[tuple[dict[str, Any], Search]]:
    """Yield each goal's and arm's row of `Sizing.size`, with the search that gave it."""
    design = simulator.planned.design
    study, goal = design.analysis, design.goal or Goal()
    for arm, truth in enumerate(simulator.planned.truth):
        for name, chance in goal.chances.items():

            def simulate(size: int, count: int, name: str = name, arm: int = arm) -> Array:
                return simulator.outcomes(name, arm, size, count)

            search = Search(simulate, chance, *size_range(design), design.replicates)
            # Without a benefit, a success is an error, whose chance is nothing to aim for.
            beyond = study.threshold if name == "power" else study.primary.scale.null
            has_benefit = study.benefit(study.primary) * (truth - beyond) > 1e-12
            found = search.solve() if has_benefit else Solution("not reached")
            row = {
                "goal": name,
                "method": goal.method if name == "power" else "target",
                "chance": chance,
                "outcome": found.outcome if has_benefit else NO_BENEFIT,
                "size": float(found.size),
                "size_mcse": found.error,
            }
            yield row | ({"arm": study.arms[arm]} if study.arms else {}), search
