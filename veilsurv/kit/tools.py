"""Run pip and micromamba, which download from wherever the user has configured them to."""

import subprocess
from pathlib import Path

from study_protocol.base.errors import VeilsurvError

_LAST_LINES = 8


class DownloadError(VeilsurvError):
    """A part of a kit could not be fetched."""


def download(what: str, *words: str | Path) -> None:
    """Run a command that fetches `what`. If it fails, raise `DownloadError` with its last words."""
    done = subprocess.run(
        words, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        # pip explains a conflict of versions on standard output, and anything else as an error.
        conflict = done.stdout.partition("The conflict is caused by:")[2].partition("\n\n")[0]
        lines = [line.strip() for line in f"{done.stderr or done.stdout}{conflict}".splitlines()]
        said = "".join(f"\n  {line}" for line in [*filter(None, lines)][-_LAST_LINES:])
        cause = said or f" the download ended with code {done.returncode}."
        raise DownloadError(f"Cannot fetch {what}, so no kit was made:{cause}")
