"""Time and memory beside the last release, R's `ate` and the libraries, and how the time grows.

It needs Linux and an idle machine. `--parts` repeats some of it, and leaves the other figures as
they are. `--quick` runs only the parts that need no git history, nginx or R, unless `--parts` names
them.
"""

import platform
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from experiments import designs
from experiments.encryption import measure_encrypted_sum
from experiments.timing import beside_ate, beside_libraries, beside_release, scaling
from study_protocol.inference.terms import term_count


def encrypted_sums(folder: Path, *, quick: bool) -> Iterator[dict[str, Any]]:
    """Measure one default study's encrypted sum among more and more sources."""
    length, rng = term_count(designs.study(times=())), np.random.default_rng(0)
    for count in (2,) if quick else (2, 10, 50):
        yield {"sources": count, **measure_encrypted_sum(rng.normal(size=(count, length)))}


# The parts that measure today's code alone, each with the name of its table.
ALONE = {
    "ate": (beside_ate.measure, "benchmark_ate"),
    "scaling": (scaling.measure, "benchmark_scaling"),
    "plain": (beside_libraries.whole_analysis, "benchmark"),
    "fits": (beside_libraries.single_fits, "benchmark_fits"),
    "encryption": (encrypted_sums, "benchmark_encryption"),
}
PARTS = [*beside_release.PARTS, *ALONE]
QUICK = ("scaling", "plain", "fits", "encryption")


def _with_earlier_rows(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Return `table` after the rows in the file at `path` that it does not replace."""
    if not path.exists():
        return table
    earlier = pd.read_csv(path)
    return pd.concat([earlier[~earlier.what.isin(table.what)], table])


def main() -> None:
    """Run the parts, and save each one's table as it ends."""
    from experiments.runner import parse_options  # its matplotlib would count as `plain`'s memory

    options = parse_options("benchmark", __doc__, parts=PARTS)
    print(f"{platform.machine()}, {platform.system()}, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as work, threadpool_limits(1):
        both = cache(lambda: beside_release.Comparison(Path(work), quick=options.quick))
        for part in options.parts or (QUICK if options.quick else PARTS):
            started = time.monotonic()
            if part in ALONE:
                measure, name = ALONE[part]
                table = pd.DataFrame(measure(Path(tempfile.mkdtemp(dir=work)), quick=options.quick))
            else:
                name, table = "benchmark_release", pd.DataFrame(beside_release.PARTS[part](both()))
                table = _with_earlier_rows(table, options.out / f"{name}.csv")
            if len(table):
                options.save(name, table)
            print(f"benchmark: {part} took {time.monotonic() - started:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
