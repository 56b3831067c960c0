"""A pool of worker processes, for drawing figures and for simulating trials.

Unlike `ProcessPoolExecutor`, it stops at once on Ctrl-C and does not run the user's script again.
Each worker is a new interpreter with its own pipe, so nothing is forked and no lock is shared.
"""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from traceback import format_exc
from types import ModuleType
from typing import Any, Self

# A worker uses one core, and imports no stray module from the current folder.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "PYTHONSAFEPATH": "1"}
_ENDED = "A worker process was ended, perhaps for memory. Try --jobs 1."


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Up to `count` processes, which start with the `with` block and are killed at its end.

    Only with `import_main` can they call a function that the running script defines.
    """

    def __init__(self, count: int, *, import_main: bool = False) -> None:
        is_python = Path(sys.executable or "").name.lower().startswith("python")
        self._wanted = count if is_python and not multiprocessing.current_process().daemon else 0
        self._import_main = import_main
        self._threads = ThreadPoolExecutor(max(count, 1))  # each waits for one worker's answer
        self._idle: SimpleQueue[Any] = SimpleQueue()
        self.processes: list[multiprocessing.process.BaseProcess] = []

    def __enter__(self) -> Self:
        context = multiprocessing.get_context("spawn")
        with ExitStack() as undo, suppress(OSError):  # the system may allow fewer processes
            method = multiprocessing.get_start_method(allow_none=True)  # spawning would settle it
            undo.callback(multiprocessing.set_start_method, method, force=True)
            for name in _ENVIRONMENT.keys() - os.environ.keys():
                os.environ[name] = _ENVIRONMENT[name]
                undo.callback(os.environ.pop, name)
            if not self._import_main:
                undo.callback(sys.modules.update, __main__=sys.modules["__main__"])
                sys.modules["__main__"] = ModuleType("__main__")
            for _ in range(self._wanted):
                ours, theirs = context.Pipe()
                with theirs:
                    (process := context.Process(target=_work, args=(theirs,), daemon=True)).start()
                self.processes.append(process)
                self._idle.put(ours)
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            process.kill()
        self._threads.shutdown(cancel_futures=True)
        for process in self.processes:
            process.join()
            self._idle.get().close()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Have the next free worker call `function`. There must be at least one worker."""
        return self._threads.submit(self._call, function, arguments)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Yield `function` of each item, in order. Without workers, this process computes them."""
        if not self.processes:
            return map(function, items)
        return map(Future.result, [self.submit(function, item) for item in items])

    def _call(self, *job: Any) -> Any:
        pipe = self._idle.get()
        try:
            pipe.send(job)
            value, error = pipe.recv()
        except (EOFError, OSError):
            from study_protocol.base.errors import RunError  # each worker would load pydantic

            raise RunError(_ENDED) from None
        finally:
            self._idle.put(pipe)
        if error:
            raise error
        return value


def _work(pipe: Any) -> None:
    """Answer each job on `pipe`. A worker leaves Ctrl-C to its parent, and does not outlive it."""

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=exit_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            function, arguments = pipe.recv()
            try:
                pipe.send((function(*arguments), None))
            except Exception as error:
                error.add_note(f"In a worker process:\n{format_exc()}")
                pipe.send((None, error))
