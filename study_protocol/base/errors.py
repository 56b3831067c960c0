"""The errors that veilsurv raises on purpose."""

import errno
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

from pydantic import ValidationError

from secure_agg.errors import VeilsurvError as VeilsurvError

# What libraries say when they cannot load, allocate or start a thread for want of memory.
_NO_MEMORY = re.compile(
    "bad_alloc|failed to map segment|cannot allocate|unable to allocate|out of memory"
    "|can't start new thread",
    re.I,
)


class InputError(VeilsurvError, ValueError):
    """A user's mistake. `problems` holds each cause with its fix."""

    def __init__(self, *problems: str) -> None:
        self.problems = problems
        listed = "".join(f"\n  - {problem}" for problem in problems)
        super().__init__(
            problems[0] if len(problems) == 1 else f"{len(problems)} problems:{listed}"
        )


class StudyError(InputError):
    """The study is invalid."""


class DataError(InputError):
    """A data file cannot be analysed. The text may quote cells, so it never leaves the site."""


class ProtocolError(VeilsurvError):
    """A message is malformed, forged, out of order or belongs to another run."""


class VersionError(ProtocolError):
    """A message comes from another version of the protocol."""


class RunError(VeilsurvError):
    """A federated run did not finish."""


@contextmanager
def gathering(problems: list[str]) -> Iterator[None]:
    """Add a `DataError`'s problems to `problems` and go on, so that all are reported at once."""
    try:
        yield
    except DataError as error:
        problems += error.problems


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether `error`, or an error that led to it, says that memory ran out."""
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    if isinstance(error, InputError):  # it names its own cause, and may quote any cell
        return False
    earlier = error.__cause__ or error.__context__
    return bool(_NO_MEMORY.search(str(error))) or bool(earlier and is_out_of_memory(earlier))


def counted(count: int, noun: str = "row") -> str:
    """Return a count with its noun, such as "1 row" or "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def suggest(name: str, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest choice, or nothing if none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(name.casefold(), folded, n=1, cutoff=0.6)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def _plain(value: object) -> object:
    """Return numpy's arrays and numbers as Python's, which are shown as a user would write them."""
    if isinstance(value, list):
        return [*map(_plain, value)]
    return value.tolist() if hasattr(value, "tolist") else value


def explain(error: ValidationError, keys: Iterable[str]) -> list[str]:
    """Turn pydantic's report on a file with these `keys` into one sentence per problem."""
    sentences = []
    for item in error.errors():
        key = ".".join(part for part in item["loc"] if isinstance(part, str))
        reason = item["msg"].removeprefix("Value error, ")
        if item["type"] == "extra_forbidden":
            table = key.rpartition(".")[0]
            below = f" It stands below [{table}]; move it if it is no part of that." * bool(table)
            sentences.append(f"Unknown key {key!r}.{suggest(key, keys)}{below}")
        elif item["type"] == "missing":
            sentences.append(f"The key {key!r} is required; add it.")
        elif item["type"] == "too_long":
            limit = item["ctx"]["max_length"]
            sentences.append(f"`{key}` has too many entries; the limit is {limit}.")
        elif item["type"] == "too_short" and item["input"] and error.error_count() > 1:
            continue  # a list whose only entry is refused is also reported as empty
        elif key:
            sentences.append(f"{key} = {_plain(item['input'])!r:.80}: {reason.rstrip('.')}.")
        else:
            sentences.extend(reason.split("\n"))
    return list(dict.fromkeys(sentences))
