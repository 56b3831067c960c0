"""Painting charts on several cores.

A helper is a new interpreter that runs this module, so nothing is forked and the user's script is
not imported again. Charts and images cross its pipes as MessagePack. Whatever a helper does not
deliver is painted in this process.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Semaphore, Thread
from typing import Any, Self

import msgpack

from veilsurv.report.chart import Chart, Panel, mark

Images = dict[str, bytes]  # by file ending
_MOST_CORES = 4
_START, _READY = b"s", "ready"


def _images(chart: Chart) -> Images:
    from veilsurv.report.painter import paint
    from veilsurv.report.style import render

    return render(paint(chart))


def _cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, _MOST_CORES)


def _restyled() -> bool:
    """Whether this process has changed matplotlib's settings, which a helper would not know."""
    if (library := sys.modules.get("matplotlib")) is None:
        return False
    now, first = library.rcParams, library.rcParamsOrig
    return any(now[key] != first[key] for key in first if key != "backend")


class Studio:
    """Helpers start loading matplotlib when it is entered, and are ended when it is left."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Chart, Future[Images | None]] | None] = SimpleQueue()
        self._helpers: list[tuple[subprocess.Popen[bytes], Thread]] = []
        self._paints_too = "matplotlib.figure" in sys.modules
        self._spare_cores = Semaphore(_cores() - 1)  # while helpers load, the analysis needs one

    def __enter__(self) -> Self:
        is_python = Path(sys.executable or "").name.lower().startswith("python")
        cores = _cores()
        if is_python and cores > 1 and not _restyled():
            with suppress(OSError):
                for _ in range(cores - 1 if self._paints_too else cores):
                    self._hire()
        return self

    def _hire(self) -> None:
        path = os.pathsep.join(str(folder) or os.curdir for folder in sys.path)
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
        )
        thread = Thread(target=self._attend, args=(process.stdin, process.stdout), daemon=True)
        thread.start()
        self._helpers.append((process, thread))

    def __exit__(self, *_: object) -> None:
        for process, _thread in self._helpers:
            process.kill()
            self._jobs.put(None)
        for process, thread in self._helpers:
            thread.join()
            with suppress(OSError), process:  # which closes its pipes and waits for it
                pass

    def _attend(self, requests: Any, replies: Any) -> None:
        """Hand one helper a chart at a time, for as long as it answers."""
        answers = msgpack.Unpacker(replies.raw)
        with suppress(OSError, ValueError, StopIteration):
            with self._spare_cores:
                requests.write(_START)
                requests.flush()
                ready = next(answers) == _READY
            while ready and (job := self._jobs.get()):
                images = None
                try:
                    requests.write(msgpack.packb(asdict(job[0])))
                    requests.flush()
                    images = dict(next(answers))
                finally:
                    job[1].set_result(images)

    def order(self, charts: Mapping[str, Chart]) -> Callable[[], dict[str, Images]]:
        """Start on `charts`, and return a function that waits for their images."""
        orders = {name: Future[Images | None]() for name in charts}
        for name in sorted(charts, key=lambda name: -len(charts[name].panels)):
            self._jobs.put((charts[name], orders[name]))
        return lambda: {name: self._wait(orders[name]) or _images(charts[name]) for name in charts}

    def _wait(self, order: Future[Images | None]) -> Images | None:
        while not order.done():
            job = None
            if self._paints_too or not any(thread.is_alive() for _, thread in self._helpers):
                with suppress(Empty):
                    job = self._jobs.get_nowait()
            if job:
                job[1].set_result(_images(job[0]))
            else:
                wait([order], timeout=0.1)
        return order.result()


def _help() -> None:
    """Paint what comes on standard input until it closes, as it does if the parent dies."""
    requests: Any = sys.stdin.buffer
    replies, sys.stdout = sys.stdout.buffer, sys.stderr

    def send(message: object) -> None:
        replies.write(msgpack.packb(message))
        replies.flush()

    if requests.raw.read(1) != _START:
        return
    gc.disable()
    _images(Chart([Panel("Load the fonts", [mark("plot", [0], [0])])], height=0.1))
    gc.freeze()  # so that no collection walks through matplotlib's modules
    gc.enable()
    send(_READY)
    for plain in msgpack.Unpacker(requests.raw, use_list=False):
        send(_images(Chart.from_plain(plain)))


if __name__ == "__main__":
    _help()
