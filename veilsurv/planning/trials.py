"""Simulated trials, each analysed as `fit` would analyse it, on several cores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Literal, Self

import numpy as np
from threadpoolctl import threadpool_limits

from study_protocol.base.errors import DataError
from study_protocol.base.records import Array
from study_protocol.inference.decision import rests_on_bound
from study_protocol.inference.fusion import Fuser
from study_protocol.plan.study import Study
from veilsurv.jobs.progress import counting
from veilsurv.jobs.workers import Workers
from veilsurv.local.pipeline import Pipeline
from veilsurv.planning import batch
from veilsurv.planning.counted import CountedSite, CountedTrial
from veilsurv.planning.scenarios import Scenario, primary_rows

_CHUNK = 50  # trials that a worker takes at once
# How much of a trial is worked out: the target alone, every region's own results, or all methods.
Scope = Literal["target", "regions", "borrowing"]


@dataclass(frozen=True)
class Trials:
    """The primary result of each trial, NaN where it has none. The first four arrays are
    (replicates, scenarios, methods, treated arms), with `methods` and then "overall"; the others
    lack that axis. With a bias bound, `bounded` holds the row that the report's conclusion would
    rest on, which is the target's own in the trials that `fell_back`."""

    estimate: Array
    lower: Array
    upper: Array
    borrowed: Array
    retained: Array
    same_direction: Array
    fell_back: Array

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Join several runs of replicates."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


def methods(study: Study) -> tuple[str, ...]:
    """Return the methods that give the target's primary result."""
    if not study.primary.is_fused:
        return ("target",)
    return ("target", "fed") if study.bias_bound is None else ("target", "fed", "bounded")


def analyse(scenario: Scenario, replicate: int) -> list[Array]:
    """Draw one trial, analyse it by the pipeline of `fit`, and return its part of each array of
    `Trials`. `simulate` gives the same numbers faster."""
    study = scenario.design.analysis
    try:
        fuser = Pipeline(study, scenario.draw(replicate)).fuser()
    except DataError:  # nobody in an arm of the target was followed to the horizon
        return _no_result(study)
    return _concluded(fuser, *_alone(fuser, (*methods(study), "overall")))


def _no_result(study: Study) -> list[Array]:
    arms = len(study.arm_names) - 1
    return [*np.full((4, len(methods(study)) + 1, arms), np.nan), *np.full((3, arms), np.nan)]


def _alone(fuser: Fuser, names: Sequence[str]) -> tuple[dict[str, Array], Array]:
    """Return one trial's primary result as `batch.primary_results` does, for any estimand."""
    rows, found = primary_rows(fuser.study), {"target": fuser.target, **fuser.others()}
    found |= {"fed": fuser.fed} if "fed" in names else {}
    together = fuser.consistency(found)
    by_method = {name: batch.numbers(found[name])[:, rows] for name in names}
    return by_method, np.array([together.retained, together.same_direction])[:, rows]


def _concluded(fuser: Fuser, found: dict[str, Array], together: Array) -> list[Array]:
    """Return a trial's part of each array of `Trials`, with `bounded` as a report would take it."""
    study, fell_back = fuser.study, np.zeros(together.shape[1])
    if "bounded" in found:
        for arm, pair in enumerate(zip(found["bounded"][0], found["target"][0], strict=True)):
            fell_back[arm] = not rests_on_bound(study, *pair, contradicted=fuser.bound_contradicted)
        found = found | {"bounded": np.where(fell_back, found["target"], found["bounded"])}
    unasked = np.full_like(found["target"], np.nan)
    by_method = np.array([found.get(name, unasked) for name in (*methods(study), "overall")])
    return [*by_method.swapaxes(0, 1), *together, fell_back]


def _counted(scenarios: Sequence[Scenario], replicate: int, scope: Scope) -> Iterator[Fuser | None]:
    """Yield one replicate's trial in each scenario, or None where the target would be refused.

    A region is summarised once for all the scenarios in which it is the same.
    """
    study, known = scenarios[0].design.analysis, {}
    for scenario in scenarios:
        sites = []
        for index, ratios in enumerate(scenario.hazard_ratios[: 1 if scope == "target" else None]):
            if (key := (index, *ratios)) not in known:
                known[key] = CountedSite(scenario.draw_region(replicate, index), study)
            sites.append(known[key])
        borrows = scope == "borrowing" and study.primary.is_fused
        yield CountedTrial(sites).fuser(borrows=borrows) if sites[0].supported().all() else None


def _analyse_chunk(scenarios: Sequence[Scenario], scope: Scope, replicates: range) -> list[Array]:
    study = scenarios[0].design.analysis
    names = (*(methods(study) if scope == "borrowing" else ["target"]), "overall")
    with threadpool_limits(1):
        if study.cross_validated:  # its folds take the rows one by one
            found = [analyse(scenario, number) for number in replicates for scenario in scenarios]
        else:
            trials = [trial for n in replicates for trial in _counted(scenarios, n, scope)]
            fusers = [trial for trial in trials if trial]
            results = (
                batch.primary_results(fusers, names)
                if study.primary.is_smooth and fusers
                else (_alone(fuser, names) for fuser in fusers)
            )
            found = [_concluded(t, *next(results)) if t else _no_result(study) for t in trials]
    shape = len(replicates), len(scenarios)
    return [np.reshape(parts, (*shape, *parts[0].shape)) for parts in zip(*found, strict=True)]


def analyse_all(
    scenarios: Sequence[Scenario], replicates: range, scope: Scope, workers: Workers
) -> Iterator[Trials]:
    """Yield these replicates of each scenario, a few at a time.

    A trial depends on the design's seed and its own number alone, however many `workers` there are.
    """
    size = max(_CHUNK // len(scenarios), 1)
    chunks = [replicates[start : start + size] for start in range(0, len(replicates), size)]
    for arrays in workers.map(partial(_analyse_chunk, scenarios, scope), chunks):
        yield Trials(*arrays)


def pool(jobs: int, trials: int) -> Workers:
    """Return up to `jobs` workers for this many trials, or none if one process will do."""
    count = min(jobs, -(-trials // _CHUNK))
    return Workers(count if count > 1 else 0)


def simulate(scenarios: Sequence[Scenario], jobs: int = 1) -> Trials:
    """Simulate every scenario's trials in up to `jobs` processes."""
    every, done = range(scenarios[0].design.replicates), []
    total = len(every) * len(scenarios)
    with pool(jobs, total) as workers, counting("Simulated trials", total) as progress:
        for chunk in analyse_all(scenarios, every, "borrowing", workers):
            done.append(chunk)
            progress.advance(len(chunk.estimate) * len(scenarios))
    return Trials.joined(done)
