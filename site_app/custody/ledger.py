"""The append-only record of what a site approved and released."""

import hashlib
import json
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock

from study_protocol.base.errors import InputError
from study_protocol.base.files import check_format
from study_protocol.base.records import Record


class Entry(Record):
    """One line. `what` is "approval" or the kind of message that left."""

    format_version: Literal[1] = 1
    time: str
    what: str
    study: str
    roster: str
    run: str = ""
    to: tuple[str, ...] = ()
    bytes: int = 0
    sha256: str = ""
    data: str = ""  # digest of the analysed rows, if the message was computed from them
    briefing: str = ""  # digest of the briefing that it answered
    epsilon: float = 0
    delta: float = 0
    previous: str = ""  # digest of the line before, so that an edit shows


class Ledger:
    def __init__(self, path: Path) -> None:
        self.path = path

    def entries(self) -> list[Entry]:
        return self._read()[0]

    def _read(self) -> tuple[list[Entry], str]:
        entries, previous = [], ""
        advice = "Restore it from a backup: without it the site cannot tell what it released."
        try:
            lines = self.path.read_bytes().splitlines(keepends=True)
        except OSError as error:
            raise InputError(f"Cannot read {self.path}: {error.strerror}. {advice}") from None
        for number, line in enumerate(lines, 1):
            try:
                content = dict(json.loads(line))
                check_format(content, self.path)
                entry = Entry.model_validate(content)
            except InputError:
                raise
            except (ValueError, TypeError):
                entry = None
            if entry is None or entry.previous != previous or not line.endswith(b"\n"):
                raise InputError(f"{self.path} was changed at or before line {number}. {advice}")
            entries.append(entry)
            previous = hashlib.sha256(line.rstrip()).hexdigest()
        return entries, previous

    def append(self, **fields: Any) -> None:
        """Add an entry, and have it on disk before returning."""
        with FileLock(self.path.with_suffix(".lock")):
            now = datetime.now(UTC).isoformat(timespec="seconds")
            entry = Entry(time=now, previous=self._read()[1], **fields)
            with self.path.open("ab") as file:
                file.write(entry.model_dump_json().encode() + b"\n")
                file.flush()
                os.fsync(file.fileno())

    def spent(self) -> tuple[float, float]:
        """Total epsilon and delta."""
        entries = self.entries()
        return sum(entry.epsilon for entry in entries), sum(entry.delta for entry in entries)

    def answers_since_approval(self, study: str) -> list[Entry]:
        """What was computed from the rows for `study` since the steward last approved it."""
        answers: list[Entry] = []
        for entry in self.entries():
            if entry.study == study and entry.what == "approval":
                answers = []
            elif entry.study == study and entry.data:
                answers.append(entry)
        return answers
