"""Work that may outlast a request: jobs, which take turns, and a task that runs until stopped."""

import secrets
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from threading import Event, Lock, Thread

from werkzeug import Response

from study_protocol.base.errors import InputError
from veilsurv.pages.problems import problems_of

_KEPT_JOBS = 50
_KEPT_LINES = 200


@dataclass(eq=False)
class Job:
    """A request that is being answered. `back` is the screen from which it was asked."""

    title: str
    back: str
    key: str
    name: str = field(default_factory=lambda: secrets.token_hex(8))
    started: float = field(default_factory=time.monotonic)
    done: Event = field(default_factory=Event)
    response: Response | None = None


class Jobs:
    """This runs one job at a time, so that two tabs never change a file at once."""

    def __init__(self) -> None:
        self._jobs, self._lock, self._turn = deque[Job](maxlen=_KEPT_JOBS), Lock(), Lock()

    def start(self, job: Job, answer: Callable[[], Response]) -> Job:
        """Start `job`, or return an earlier one with its `key`, as after a double click."""

        def run() -> None:
            try:
                with self._turn:
                    job.response = answer()
            finally:
                job.done.set()

        with self._lock:
            if same := next((own for own in self._jobs if job.key and own.key == job.key), None):
                return same
            self._jobs.append(job)
        Thread(target=run, daemon=True).start()
        return job

    def find(self, name: str) -> Job | None:
        """Return the job with this name, if it is still kept."""
        with self._lock:
            return next((job for job in self._jobs if job.name == name), None)

    def forget(self, job: Job) -> None:
        """Drop a job and its answer."""
        with self._lock:
            if job in self._jobs:
                self._jobs.remove(job)

    def unfinished(self) -> list[Job]:
        """List the jobs that are running or waiting for their turn."""
        with self._lock:
            return [job for job in self._jobs if not job.done.is_set()]


@dataclass(frozen=True)
class Said:
    """Something that a step said, and when. A `grave` one is a fault."""

    time: datetime
    text: str
    grave: bool


class Journal:
    """This keeps the last things that steps said, in memory only."""

    def __init__(self) -> None:
        self._said, self._lock = deque[Said](maxlen=_KEPT_LINES), Lock()

    def say(self, text: str, *, grave: bool = False) -> None:
        """Add a line, unless it repeats the last."""
        with self._lock:
            if not self._said or self._said[-1].text != text:
                self._said.append(Said(datetime.now(), text, grave))

    def lines(self) -> list[Said]:
        """List the lines, oldest first."""
        with self._lock:
            return list(self._said)


class Task:
    """This runs a watch or a service beside the page, until it ends or is stopped."""

    def __init__(self, journal: Journal) -> None:
        self._journal, self._stop = journal, Event()
        self._thread: Thread | None = None
        self.failure: tuple[str, ...] = ()

    @property
    def is_running(self) -> bool:
        """Whether it has been started, and has not ended."""
        return self._thread is not None and self._thread.is_alive()

    def start(self, work: Callable[[Event], object]) -> None:
        """Call `work` with the event that asks it to stop."""

        def run() -> None:
            try:
                work(self._stop)
            except Exception as error:
                self.failure = problems_of(error)
                self._journal.say("\n".join(self.failure), grave=True)

        if self.is_running:
            raise InputError("That is running already.")
        self._stop.clear()
        self.failure, self._thread = (), Thread(target=run, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Ask it to stop, and wait for the step that it is taking."""
        self._stop.set()
        while self._thread and self.is_running:
            self._thread.join(0.2)  # on Windows, Ctrl-C cannot end an unlimited wait
