"""The base of what a site keeps about one study's rows, apart from its ledger."""

from pathlib import Path
from typing import ClassVar, Self

from study_protocol.base.files import read_record, write_record
from study_protocol.base.records import Record


class RowNote(Record):
    """A record that is filed in the site's folder `kept_in`, for its owner only."""

    kept_in: ClassVar[str]

    @classmethod
    def load(cls, folder: Path, study: str, rows: str) -> Self | None:
        """Read the note on the study and the rows with these digests, if the site has it."""
        path = cls._path(folder, study, rows)
        return read_record(path, cls) if path.exists() else None

    def store(self, folder: Path, study: str, rows: str) -> None:
        """Keep the note under the digests of its study and its rows."""
        write_record(self._path(folder, study, rows), self)

    @classmethod
    def _path(cls, folder: Path, study: str, rows: str) -> Path:
        return folder / cls.kept_in / f"{study[:16]}-{rows[:16]}.json"
