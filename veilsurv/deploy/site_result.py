"""What a site keeps of a finished run, in its folder's `results`."""

from datetime import UTC, datetime
from pathlib import Path

from site_app.custody.folder import SiteFolder
from site_app.participant import SiteOutcome
from veilsurv import storage
from veilsurv.result import Result
from veilsurv.run_record import RunRecord


class SiteResult:
    """The numbers are safe on disk at once, before the last reply leaves; the report can wait."""

    def __init__(self, folder: SiteFolder, outcome: SiteOutcome) -> None:
        name = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{outcome.agreement.study_digest[:8]}"
        self._path = folder.path / "results" / name
        self.result = _site_result(folder.card.name, outcome)
        storage.write_folder(self._path, self.result.data_files())

    def complete(self) -> Path:
        """Add the report, and return the folder."""
        return self.result.save(self._path)


def _site_result(name: str, outcome: SiteOutcome) -> Result:
    caption = (
        f"The copy of {name}. Its notes and diagnostics describe that site's own data and "
        "were not shared; the coordinator's report is the one to hand on."
    )
    run = RunRecord.of(outcome.agreement.study, "site", outcome.agreement.sites, caption=caption)
    weights = {} if outcome.weights is None else {name: outcome.weights}
    return Result.assemble(run, outcome.fusion, weights, [outcome.diagnostics])
