"""One region alone, by `fit` and by the doubly robust `ate` of R's riskRegression.

Both read the same CSV file, fit Cox models for each arm and a logistic propensity, and give both
curves and their difference with standard errors. `fit` also cross-fits, and makes its diagnostics.
"""

import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.timing import meter, workloads
from experiments.timing.versions import ROOT, Version

TIMES = (30, 60, 90)


def _ate(path: Path) -> meter.Figures:
    words = ["Rscript", "--vanilla", Path(__file__).with_name("ate.R"), path, *TIMES]
    printed = map(float, meter.run(words, path.parent, {})[0].split())
    return dict(zip(("cpu_s", "cpu_s_with_imports", "peak_mb"), printed, strict=True))


def measure(folder: Path, *, quick: bool) -> Iterator[dict[str, Any]]:
    """Yield each program's medians at each size, or nothing without riskRegression."""
    probe = ["Rscript", "--vanilla", "-e", "find.package('riskRegression')"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("Skipped: `ate` needs R with riskRegression.", file=sys.stderr)
        return
    today, path = Version(ROOT, folder / "today"), folder / "rows.csv"
    for rows, turns in [(500, 1)] if quick else [(2000, 3), (8000, 1)]:
        work = workloads.simulated(rows, sources=0, horizon=TIMES[-1], times=TIMES)
        work.frame.astype({"event": int}).to_csv(path, index=False)
        keys = work.keys | {"learners": "cox", "propensity": "logistic"}
        ours = meter.medians([today.fit(path, keys) for _ in range(turns)])
        theirs = meter.medians([_ate(path) for _ in range(turns)])
        both = (
            pd.read_csv(today.folder / "estimates.csv")
            .query("method == 'target' and estimand == 'survival_difference'")
            .merge(pd.read_csv(folder / "ate.csv"), on="time", suffixes=("", "_r"))
        )
        gap = (abs(both.estimate - both.estimate_r) / both.se_r).max()
        yield {"rows": rows, "code": "veilsurv", **ours}
        yield {"rows": rows, "code": "ate", **theirs, "largest_gap_se": gap}
