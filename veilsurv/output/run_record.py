"""How a result came about: the content of run.json."""

import platform
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from typing import Any, Literal, Self

from study_protocol.base.records import Record
from study_protocol.exchange.attestation import Attestation
from study_protocol.exchange.messages import RoundRecord
from study_protocol.exchange.wire import PROTOCOL_VERSION
from study_protocol.plan.study import Study
from veilsurv import __version__

Mode = Literal["fit", "local", "flower", "coordinator", "site"]
_PACKAGES = ("flwr", "tenseal", "cryptography", "opendp", "numpy", "scipy", "scikit-survival")


class RunRecord(Record):
    """The study, the sites, the software and the rounds of the run behind a result."""

    format_version: Literal[1, 2, 3] = 3  # from 3, the signatures cover the weights
    study: Study
    mode: Mode
    sites: tuple[str, ...]  # the target first
    finished: str
    protocol_version: int
    versions: dict[str, str]
    rounds: tuple[RoundRecord, ...] = ()
    warnings: tuple[str, ...] = ()
    caption: str = ""  # what the data is, such as that it is synthetic
    attestation: Attestation | None = None  # of a run across machines: its id and signatures

    def of_analysis(self, study: Study, sites: tuple[str, ...]) -> Self:
        """Return the record of a further analysis. Rounds and signatures stay with the main one."""
        own = {"study": study, "sites": sites, "rounds": (), "warnings": (), "attestation": None}
        return self.model_copy(update=own)

    @classmethod
    def of(cls, study: Study, mode: Mode, sites: Sequence[str], **more: Any) -> Self:
        """Record a run that finishes now, with the versions of the libraries that are installed."""
        versions = {"veilsurv": __version__, "python": platform.python_version()}
        for name in _PACKAGES:
            with suppress(PackageNotFoundError):  # a site need not have them all
                versions[name] = version(name)
        return cls(
            study=study,
            mode=mode,
            sites=tuple(sites),
            finished=datetime.now(UTC).isoformat(timespec="seconds"),
            protocol_version=PROTOCOL_VERSION,
            versions=versions,
            **more,
        )
