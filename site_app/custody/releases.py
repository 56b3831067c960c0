"""Noisy releases that a source keeps, so that a rerun repeats one and spends nothing."""

import base64
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from secure_agg.identity import bind
from study_protocol.base.errors import InputError, ProtocolError
from study_protocol.base.files import check_format, newest_format, write_atomically
from study_protocol.base.records import Record
from study_protocol.exchange.wire import PROTOCOL_VERSION, pack, unpack
from study_protocol.inference.terms import Discrepancy


class KeptFile(Record):
    """`release` is the packed record in Base64. Only its own protocol version can use it."""

    format_version: Literal[1] = 1
    protocol_version: int = PROTOCOL_VERSION
    release: str

    @classmethod
    def load(cls, path: Path) -> "KeptFile":
        content = json.loads(path.read_bytes())
        check_format(dict(content), path, newest_format(cls))
        return cls.model_validate(content)


def release_digest(release: Discrepancy) -> str:
    return bind(pack(release)).hex()


@dataclass(frozen=True)
class KeptRelease:
    """The place of the release for one study, rows and briefing, each given by its digest."""

    folder: Path
    study: str
    rows: str
    briefing: str

    @property
    def path(self) -> Path:
        name = bind(*(digest.encode() for digest in (self.study, self.rows, self.briefing)))
        return self.folder / "releases" / f"{name[:16].hex()}-{PROTOCOL_VERSION}.json"

    def load(self) -> Discrepancy | None:
        if not self.path.exists():
            return None
        try:
            return unpack(base64.b64decode(KeptFile.load(self.path).release), Discrepancy)
        except InputError:
            raise
        except (ValueError, TypeError, ProtocolError):
            raise InputError(
                f"The kept release {self.path} is damaged. Restore it; or delete it, and the next "
                "run spends budget on a new one."
            ) from None

    def store(self, release: Discrepancy) -> None:
        self.path.parent.mkdir(mode=0o700, exist_ok=True)
        content = KeptFile(release=base64.b64encode(pack(release)).decode())
        write_atomically(self.path, content.model_dump_json(), private=True)
