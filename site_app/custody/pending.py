"""A result that a site has signed, kept in its folder until its report has been written."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field

from site_app.analyses import SiteAnalyses
from site_app.custodian import Custodian, SiteOutcome
from study_protocol.base.files import read_record, remove, write_record
from study_protocol.base.records import Blob, Floats, Name, Record
from study_protocol.exchange.attestation import Attestation
from study_protocol.exchange.roster import Agreement
from study_protocol.plan.analyses import MAIN
from study_protocol.plan.study import Study

_FOLDER = "pending"


class PendingFile(Record):
    """All that the report needs besides the rows. `name` is that of its folder in results/."""

    format_version: Literal[1] = 1
    name: Annotated[str, Field(pattern=r"^[\w-]+$")]
    site: Name
    study: Study
    attestation: Attestation
    weights: Floats | None = None
    briefing: Blob  # of the main analysis
    further_briefings: dict[str, Blob] = Field(default_factory=dict)


@dataclass(frozen=True)
class PendingResult:
    """The `outcome` that is kept in `file`, and whose report belongs in the folder `path`."""

    file: Path
    path: Path
    outcome: SiteOutcome

    @classmethod
    def store(cls, folder: Path, outcome: SiteOutcome) -> Self:
        """Keep a result in the site's `folder`, before its signature leaves."""
        signed = outcome.attestation
        begun = [path.name for path in (folder / "results").glob(f"*Z-{signed.run[:8]}")]
        kept = PendingFile(
            name=begun[0] if begun else f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{signed.run[:8]}",
            site=outcome.site,
            study=outcome.agreement.study,
            attestation=signed,
            weights=outcome.weights,
            briefing=outcome.briefings.get(MAIN, b""),
            further_briefings={n: own for n, own in outcome.briefings.items() if n != MAIN},
        )
        write_record(file := folder / _FOLDER / f"{signed.run}.json", kept)
        return cls(file, folder / "results" / kept.name, outcome)

    @classmethod
    def left_in(cls, folder: Path, custodian: Custodian) -> Iterator[Self]:
        """Yield the results whose reports an earlier command did not finish."""
        for file in sorted((folder / _FOLDER).glob("*.json")):
            kept = read_record(file, PendingFile)
            yield cls(file, folder / "results" / kept.name, _outcome(kept, custodian))

    def done(self) -> None:
        """Note that the report has been written."""
        remove(self.file)


def _outcome(kept: PendingFile, custodian: Custodian) -> SiteOutcome:
    signed = kept.attestation
    agreement = Agreement(kept.study, signed.roster, signed.without)

    def analyses() -> SiteAnalyses:
        return SiteAnalyses(custodian.cohort(signed.binding))

    briefings = {MAIN: kept.briefing, **kept.further_briefings}
    return SiteOutcome(kept.site, agreement, signed, kept.weights, briefings, custodian, analyses)
