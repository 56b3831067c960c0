"""What every experiment shares: options, seeds, both cores, progress and resuming."""

import argparse
import hashlib
import io
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from study_protocol.base.files import write_atomically
from study_protocol.base.records import Array
from veilsurv.jobs.progress import counting
from veilsurv.jobs.workers import Workers, cores
from veilsurv.report.style import render

HERE = Path(__file__).parent
CHUNK = 25
_ESTIMATORS = ("veilsurv", "site_app", "fl_strategy", "study_protocol")
Replicate = Callable[[Any, np.random.Generator], Array]


@dataclass(frozen=True)
class Options:
    """An experiment's command-line options, and where it saves its results."""

    name: str
    quick: bool
    replicates: int
    seed: int
    jobs: int
    out: Path
    work: Path
    parts: Sequence[str] = ()

    def save(self, name: str, table: pd.DataFrame) -> None:
        """Write a summary table, and show it if it fits on a screen."""
        self.out.mkdir(parents=True, exist_ok=True)
        write_atomically(self.out / f"{name}.csv", table.to_csv(index=False, float_format="%.4g"))
        print(f"\nWrote {self.out / name}.csv")
        if len(table) <= 60:
            print(table.to_string(index=False, float_format="{:.3g}".format))

    def save_figure(self, name: str, figure: Figure) -> None:
        """Write a figure as a PNG file."""
        write_atomically(self.out / f"{name}.png", render(figure)["png"])


def parse_options(
    name: str, description: str | None, replicates: int = 500, parts: Sequence[str] = ()
) -> Options:
    """Parse the command line that every experiment takes, with `--parts` if it has `parts`."""
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
    parser.add_argument("--quick", action="store_true", help="a small run that checks the code")
    parser.add_argument("--replicates", type=int, help=f"default: {replicates}")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--jobs", type=int, default=cores(), help="default: every core")
    parser.add_argument("--fresh", action="store_true", help="discard finished replicates")
    parser.add_argument("--out", type=Path, help="default: experiments/results")
    parser.add_argument("--work", type=Path, default=HERE / "replicates", help="for resuming")
    if parts:
        parser.add_argument("--parts", nargs="+", choices=parts, help="run only these")
    args = parser.parse_args()
    if args.jobs < 1 or args.seed < 0 or (args.replicates is not None and args.replicates < 2):
        parser.error("--jobs must be at least 1, --seed at least 0 and --replicates at least 2")
    if args.fresh:
        shutil.rmtree(args.work / name, ignore_errors=True)
    return Options(
        name=name,
        quick=args.quick,
        replicates=args.replicates or (max(2, replicates // 250) if args.quick else replicates),
        seed=args.seed,
        jobs=args.jobs,
        out=args.out or (args.work / "quick" if args.quick else HERE / "results"),
        work=args.work / name,
        parts=getattr(args, "parts", None) or (),
    )


@cache
def _fingerprint() -> str:
    """Hash the product's source, so that replicates of another estimator are not resumed."""
    sources = sorted(path for name in _ESTIMATORS for path in (HERE.parent / name).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _run_chunk(replicate: Replicate, chunk: tuple[Any, list[list[int]], Path]) -> int:
    setting, seeds, path = chunk
    with threadpool_limits(1):
        results = np.array([replicate(setting, np.random.default_rng(seed)) for seed in seeds])
    buffer = io.BytesIO()
    np.save(buffer, results, allow_pickle=False)
    write_atomically(path, buffer.getvalue())
    return len(seeds)


def run(options: Options, replicate: Replicate, settings: Mapping[Any, Any]) -> dict[Any, Array]:
    """Stack `replicate(setting, generator)` over replicates, for each labelled setting.

    A replicate's generator depends on the seed, the setting's label and its own number alone.
    Finished chunks stay on disk, so an interrupted run resumes.
    """
    options.work.mkdir(parents=True, exist_ok=True)
    files: dict[Any, list[Path]] = {label: [] for label in settings}
    pending = []
    for label, setting in settings.items():
        stream = int.from_bytes(hashlib.sha256(repr(label).encode()).digest()[:4])
        for start in range(0, options.replicates, CHUNK):
            numbers = range(start, min(start + CHUNK, options.replicates))
            seeds = [[options.seed, stream, number] for number in numbers]
            identity = repr((replicate.__name__, setting, seeds, _fingerprint()))
            path = options.work / f"{hashlib.sha256(identity.encode()).hexdigest()[:24]}.npy"
            files[label].append(path)
            if not path.exists():
                pending.append((setting, seeds, path))
    total = len(settings) * options.replicates
    done = total - sum(len(seeds) for _, seeds, _ in pending)
    print(f"{options.name}: {done:,} of {total:,} replicates already done", file=sys.stderr)
    count = options.jobs if options.jobs > 1 and pending else 0
    with Workers(count, import_main=True) as workers, counting(options.name, total - done) as work:
        for finished in workers.map(partial(_run_chunk, replicate), pending):
            work.advance(finished)
    return {label: np.concatenate([np.load(p) for p in paths]) for label, paths in files.items()}
