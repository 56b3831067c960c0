"""How today's CPU time grows with the rows, the analyses, the arms and the sources."""

import contextlib
import io
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import tomli_w

from experiments.timing.meter import cpu_seconds_of
from experiments.timing.workloads import Workload, simulated
from veilsurv import fit
from veilsurv.cli import main as command


def _with_analyses(count: int) -> Workload:
    """Give each further analysis a horizon of its own, so that none can reuse another's models."""
    further = [{"name": f"Day {day}", "horizon": day, "times": [90]} for day in range(179, 0, -1)]
    return simulated(2000, sources=2, times=[90], analyses=further[: count - 1])


def _with_arms(count: int) -> Workload:
    work = simulated(12_000, sources=2, arms=list(range(1, count)), control=0)
    return Workload(work.frame.assign(arm=np.arange(len(work.frame)) % count), work.study)


def _fit(work: Workload, folder: Path) -> Callable[[], object]:
    return partial(fit, work.frame, work.study)


def _run(work: Workload, folder: Path) -> Callable[[], object]:
    (study := folder / "study.toml").write_text(tomli_w.dumps(work.keys))
    words = ["run", study, work.write(folder), "--out", folder / "out", "--no-figures"]

    def run() -> None:
        with contextlib.redirect_stdout(shown := io.StringIO()), contextlib.redirect_stderr(shown):
            if command([str(word) for word in words]):
                raise SystemExit(f"`veilsurv run` failed:\n{shown.getvalue()}")

    return run


def measure(folder: Path, *, quick: bool) -> Iterator[dict[str, Any]]:
    """Yield the median CPU seconds at three sizes of each thing that can grow."""
    series: dict[str, tuple[Callable[[int], Workload], tuple[int, ...], int]] = {
        "rows": (simulated, (500, 1000) if quick else (25_000, 100_000, 400_000), 3),
        "analyses": (_with_analyses, (2, 3) if quick else (2, 8, 32), 3),
        "arms": (_with_arms, (2, 3) if quick else (2, 4, 6), 9),
        "sources": (partial(simulated, 2000), (1, 2) if quick else (3, 12, 48), 3),
        "encrypted sources": (partial(simulated, 100, horizon=90), () if quick else (3, 12, 48), 1),
    }
    for grows, (workload, sizes, turns) in series.items():
        prepare = _run if grows.startswith("encrypted") else _fit
        calls = [prepare(workload(size), Path(tempfile.mkdtemp(dir=folder))) for size in sizes]
        if not quick:
            calls[0]()  # so that no size pays for imports
        # The sizes take turns, so that a slow spell of the machine falls on all of them.
        spent = [[cpu_seconds_of(call, 1) for call in calls] for _ in range(1 if quick else turns)]
        for size, own in zip(sizes, zip(*spent, strict=True), strict=True):
            yield {"grows": grows, "size": size, "cpu_s": median(own)}
