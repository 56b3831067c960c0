"""An approval: a study and roster, pinned to a site's rows and to the way that they are read."""

import shlex
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

from site_app.custody.ledger import Entry
from site_app.reading import SiteMapping
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.wire import PROTOCOL_VERSION


@dataclass(frozen=True)
class Export:
    """Where a study's rows are. What is `None` comes from the policy."""

    file: Path | None = None
    mapping_file: Path | None = None
    fixed: SiteMapping | None = None  # the mapping and reading choices that the steward approved

    @classmethod
    def of(cls, entry: Entry) -> Self:
        file, mapping_file = (Path(p) if p else None for p in (entry.file, entry.mapping_file))
        fixed = None if entry.mapping is None else SiteMapping.model_validate(entry.mapping)
        return cls(file, mapping_file, fixed)


@dataclass(frozen=True)
class Approval:
    """The stored invitation at `path`, with the ledger's line that approved it."""

    path: Path
    invitation: Invitation
    entry: Entry

    @cached_property
    def agreement(self) -> Agreement:
        return self.invitation.agreement()

    @property
    def export(self) -> Export:
        return Export.of(self.entry)

    @property
    def label(self) -> str:
        """How the ledger and `site withdraw` name the study."""
        return self.entry.study[:8]

    @property
    def outdated(self) -> bool:
        return self.entry.protocol < PROTOCOL_VERSION

    @property
    def command(self) -> str:
        """The command that approves it again."""
        return f"veilsurv site approve {shlex.join([str(self.path.parents[1]), str(self.path)])}"

    @property
    def renewal_advice(self) -> str:
        return (
            f"The study {self.label} was approved under protocol version {self.entry.protocol}. "
            f"In version {PROTOCOL_VERSION} more leaves a site, so review it again; the budget and "
            f"earlier answers keep counting. Run: {self.command}"
        )
