"""Measuring the time and memory of a command or a call, on Linux."""

import os
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median

import psutil

Figures = dict[str, float]  # by unit: "seconds" by the clock, "cpu_s" or "peak_mb"
_SAMPLE_SECONDS = 0.05
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def cpu_seconds() -> float:
    """Return the CPU seconds so far of this process and of its children that have ended."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def peak_mb() -> float:
    """Return this process's peak memory. `ru_maxrss` would include its parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def medians(turns: Sequence[Figures]) -> Figures:
    """Return each figure's median over the turns."""
    return {unit: median(turn[unit] for turn in turns) for unit in turns[0]}


def cpu_seconds_of(call: Callable[[], object], turns: int) -> float:
    """Return the median CPU seconds of `call`."""
    spent = []
    for _ in range(turns):
        started = cpu_seconds()
        call()
        spent.append(cpu_seconds() - started)
    return median(spent)


def _resident_mb(parent: psutil.Process) -> float:
    total = 0
    for member in (parent, *parent.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            total += member.memory_info().rss
    return total / 1e6


def run(
    words: Sequence[object], folder: Path, environment: Mapping[str, str], *, memory: bool = False
) -> tuple[str, Figures]:
    """Run a command with one BLAS thread, and return what it printed and the seconds that it took.

    `memory` adds the largest sum of its processes' resident memory, which is sampled, and counts a
    library once for each process that uses it. A failure ends the benchmark.
    """
    command, peak = [str(word) for word in words], 0.0
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.monotonic()
        with subprocess.Popen(
            command,
            cwd=folder,
            env={**os.environ, **_ONE_THREAD, **environment},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=errors,
        ) as process:
            while memory and process.poll() is None:
                peak = max(peak, _resident_mb(psutil.Process(process.pid)))
                time.sleep(_SAMPLE_SECONDS)
        figures = {"seconds": time.monotonic() - started} | ({"peak_mb": peak} if memory else {})
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise SystemExit(f"{' '.join(command)} failed:\n{output.read()}{errors.read()}")
        return output.read(), figures
