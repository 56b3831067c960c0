"""Noisy releases that a source keeps, so that a rerun repeats one and spends nothing."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

from secure_agg.identity import bind
from site_app.contribution import Contribution
from site_app.custody.ledger import Entry
from study_protocol.base.errors import InputError, ProtocolError
from study_protocol.base.files import read_record, write_record
from study_protocol.base.records import Blob, Record
from study_protocol.exchange.wire import PROTOCOL_VERSION, pack, unpack


class KeptFile(Record):
    """The file that holds one packed `release`, which only its own protocol version can use.

    `draw` is random, and tells two releases apart even if their numbers are equal, as all those
    with zero weight are.
    """

    format_version: Literal[1] = 1
    protocol_version: int = PROTOCOL_VERSION
    release: Blob
    draw: Blob = b""

    @classmethod
    def of(cls, release: Contribution) -> Self:
        """Pack a release that has just been drawn."""
        return cls(release=pack(release), draw=os.urandom(16))

    @property
    def digest(self) -> str:
        """How the ledger names it."""
        return bind(self.release + self.draw).hex()


@dataclass(frozen=True)
class KeptRelease:
    """The place of the release for one study, rows and briefing, each given by its digest."""

    folder: Path
    study: str
    rows: str
    briefing: str

    @property
    def path(self) -> Path:
        """The file in which the release is kept."""
        name = bind(*(digest.encode() for digest in (self.study, self.rows, self.briefing)))
        return self.folder / "releases" / f"{name[:16].hex()}-{PROTOCOL_VERSION}.json"

    def load(self) -> Contribution | None:
        """Read the kept release, if there is one."""
        kept = self._read()
        return kept[1] if kept else None

    def _read(self) -> tuple[KeptFile, Contribution] | None:
        if not self.path.exists():
            return None
        try:
            file = read_record(self.path, KeptFile)
            return file, unpack(file.release, Contribution)
        except (InputError, ProtocolError) as error:
            raise InputError(
                f"The kept release {self.path} cannot be read ({error}). Without that file, the "
                "next run spends budget on a new release."
            ) from None

    def store(self, release: Contribution) -> None:
        """Keep a release, before it leaves."""
        write_record(self.path, KeptFile.of(release))

    def _kept(self, release: Contribution | None) -> KeptFile | None:
        kept, _ = self._read() or (None, None)
        return kept if kept and (release is None or kept.release == pack(release)) else None

    def digest(self, release: Contribution) -> str:
        """Return the ledger's name for `release`: a new one, unless it is the one kept here."""
        return (self._kept(release) or KeptFile.of(release)).digest

    def is_paid(self, entries: Iterable[Entry], release: Contribution | None = None) -> bool:
        """Tell whether the ledger has charged for the release kept here, and that is `release`."""
        kept = self._kept(release)
        return kept is not None and kept.digest in {entry.release for entry in entries}
