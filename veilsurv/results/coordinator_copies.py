"""Keep a copy of every result in the coordinator's folder, so that no fault costs the only one."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

from fl_strategy.attempts import study_folder
from fl_strategy.conduct import Outcome, Progress
from study_protocol.base.errors import InputError, RunError
from study_protocol.base.files import move, remove, write_atomically
from study_protocol.base.waiting import polling
from study_protocol.exchange.deadline import readable
from study_protocol.exchange.roster import Agreement
from veilsurv.output import storage
from veilsurv.results.result import Result
from veilsurv.results.run_results import coordinator_result, save_tables

_RESERVED_BYTES = 8 << 20


def copy_folder(hub: Path, result: Result) -> Path:
    """Return the folder for the coordinator's own copy of a run's numbers and signatures."""
    assert result.run.attestation is not None
    finished = datetime.fromisoformat(result.run.finished)
    return hub / "results" / f"{finished:%Y%m%dT%H%M%SZ}-{result.run.attestation.run[:8]}"


def readable_time(text: str) -> str:
    """Shorten a time in ISO 8601 for a message.

    >>> readable_time("2031-05-06T07:08:09+00:00")
    '2031-05-06 07:08 UTC'
    """
    try:
        return readable(datetime.fromisoformat(text))
    except (ValueError, OverflowError):
        return text


def run_and_save(
    run: Callable[[], Outcome],
    agreement: Agreement,
    hub: Path | None,
    out: Path,
    say: Progress,
    wait: float,
) -> Result:
    """Make a run over a network, and save its numbers and signatures in `out`.

    Only this process has all the signatures, so they go to the coordinator's folder `hub` first.
    If `out` then fails, the next call saves that result, and makes no run. If neither can be
    written, this keeps trying for `wait` seconds.
    """
    storage.check_destination(out)
    if hub is None:
        result = coordinator_result(run())
        _save_somewhere(result, [out], say, wait)
        return result
    unsaved = study_folder(hub, agreement) / "unsaved-result"
    if unsaved.exists():
        result = Result.load(unsaved)
        say(
            f"No new run is started. This is the result of the run that finished on "
            f"{readable_time(result.run.finished)}, which could not be saved then."
        )
    else:
        with _reserving_space(hub):
            result = coordinator_result(run())
        if _save_somewhere(result, [unsaved, out], say, wait) == out:
            return result
    try:
        save_tables(result, out)
    except InputError as error:
        raise RunError(
            f"The run succeeded. {error}\nThe signed result is safe in {unsaved}. Repeat the "
            "command, with this --out or another: it then saves that result, and asks no site."
        ) from None
    with suppress(OSError):  # the next command then says that it saves this result again
        (kept := copy_folder(hub, result)).parent.mkdir(exist_ok=True)
        move(unsaved, kept)
    return result


@contextmanager
def _reserving_space(hub: Path) -> Iterator[None]:
    """Hold room for the result during the run. A disk that is full fails before any site works."""
    write_atomically(reserve := hub / ".reserved-space", os.urandom(_RESERVED_BYTES))
    try:
        yield
    finally:
        with suppress(OSError):
            remove(reserve)


def _save_somewhere(result: Result, places: list[Path], say: Progress, wait: float) -> Path:
    """Save the tables in the first of `places` that can be written, and return it."""
    problems: dict[Path, str] = {}
    for tries, _ in enumerate(polling(wait, every=1)):
        for place in places:
            try:
                save_tables(result, place)
                return place
            except (InputError, OSError) as error:
                problems[place] = str(error)
        if tries == 0:
            with suppress(OSError):  # the log may be on the disk that is full
                say("\n".join(problems.values()))
                say(f"The result is only in memory. Do not stop this: it tries for {wait:g} s.")
    raise RunError(
        "\n".join(["The run succeeded, but its result could not be saved.", *problems.values()])
        + "\nEach site that signed has its own copy, with its own signature only."
    )
