"""Run the command line. Only the parser is imported at start-up, so that `--help` is instant."""

import atexit
import gc
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from veilsurv.cli.parser import build_parser

_OBJECTS_BETWEEN_COLLECTIONS = 20_000


def say(text: str) -> None:
    """Show progress."""
    print(text, file=sys.stderr, flush=True)


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """Spare the garbage collector its walks through the libraries' objects, in here and at exit.

    While the libraries load, those walks take a third of the time.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _file_problem(error: OSError, options: Namespace) -> str:
    from veilsurv.output.disk import file_problem

    written = (getattr(options, name, None) for name in ("folder", "shared", "out"))
    temporary = Path(os.environ.get("TMPDIR") or os.environ.get("TEMP") or "/tmp")
    return file_problem(error, [*filter(None, written), temporary])


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code.

    That is 0, or 1 if a run failed, 2 for a user's mistake, and 130 if the command was stopped.
    """
    options = build_parser().parse_args(arguments)

    with seldom_collecting():
        from study_protocol.base.errors import InputError, VeilsurvError
        from study_protocol.base.libraries import missing_library
        from veilsurv.cli.memory import memory_problem

    for stop in (signal.SIGINT, signal.SIGTERM):  # both unwind, so that children are ended
        signal.signal(stop, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # a site's name may not fit the terminal
    module, function = options.command.split(".")
    try:
        with seldom_collecting():
            command = getattr(import_module(f"veilsurv.cli.{module}"), function)
        command(options)
    except ModuleNotFoundError as error:
        say(f"veilsurv: {missing_library(error.name, 'This command')}")
        return 2
    except Exception as error:
        if problem := memory_problem(error):
            say(f"veilsurv: {problem}")
            return 1
        if not isinstance(error, VeilsurvError | OSError):
            raise
        say(f"veilsurv: {_file_problem(error, options) if isinstance(error, OSError) else error}")
        return 2 if isinstance(error, InputError | OSError) else 1
    except KeyboardInterrupt:
        say("veilsurv: stopped.")
        return 130
    return 0
