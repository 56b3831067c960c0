"""The errors that veilsurv raises on purpose."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

from pydantic import ValidationError

from secure_agg.errors import VeilsurvError as VeilsurvError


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


def counted(count: int, noun: str = "row") -> str:
    """Such as 1 row, or 1,200 rows."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def suggest(name: str, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest choice, or nothing if none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(name.casefold(), folded, n=1, cutoff=0.6)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def explain(error: ValidationError, keys: Iterable[str]) -> list[str]:
    """Turn pydantic's report on a file with these `keys` into one sentence per problem."""
    sentences = []
    for item in error.errors():
        key = ".".join(part for part in item["loc"] if isinstance(part, str))
        reason = item["msg"].removeprefix("Value error, ")
        if item["type"] == "extra_forbidden":
            sentences.append(f"Unknown key {key!r}.{suggest(key, keys)}")
        elif item["type"] == "missing":
            sentences.append(f"The key {key!r} is required; add it.")
        elif key:
            sentences.append(f"{key} = {item['input']!r:.80}: {reason.rstrip('.')}.")
        else:
            sentences.extend(reason.split("\n"))
    return list(dict.fromkeys(sentences))
