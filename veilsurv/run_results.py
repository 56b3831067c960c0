"""The results that the coordinator and each site keep of a run across machines."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

from fl_strategy.conduct import Outcome
from site_app.custodian import SiteOutcome
from site_app.custody.folder import SiteFolder
from site_app.review.diagnostics import SiteDiagnostics
from study_protocol.exchange.roster import Agreement
from veilsurv import storage
from veilsurv.result import Result
from veilsurv.run_record import RunRecord


def coordinator_result(outcome: Outcome) -> Result:
    agreement = outcome.agreement
    unsigned = [f"{why} So it has not signed this result." for why in outcome.unconfirmed.values()]
    run = RunRecord.of(
        agreement.study,
        "coordinator",
        agreement.sites,
        rounds=outcome.rounds,
        warnings=(*_left_out(agreement), *unsigned),
        attestation=outcome.attestation,
    )
    return Result.assemble(run, outcome.fusion, outcome.weights)


def keep_site_result(folder: SiteFolder, outcome: SiteOutcome) -> Path:
    """Put the numbers on disk, before the receipt leaves. It does not touch the rows."""
    name = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{outcome.attestation.run[:8]}"
    path = folder.path / "results" / name
    storage.write_folder(path, _site_result(outcome).data_files())
    return path


def finish_site_result(path: Path, outcome: SiteOutcome) -> Result:
    """Add the diagnostics and the report. Call it only once the receipt has left."""
    try:
        result = _site_result(outcome, [outcome.diagnostics])
    except Exception as error:  # the result stands without them, and the cause stays here
        result = _site_result(outcome, notes=[f"The diagnostics could not be computed: {error}"])
    result.save(path)
    return result


def _site_result(
    outcome: SiteOutcome, diagnostics: Sequence[SiteDiagnostics] = (), notes: Sequence[str] = ()
) -> Result:
    agreement = outcome.agreement
    run = RunRecord.of(
        agreement.study,
        "site",
        agreement.sites,
        caption=f"The copy of {outcome.site}. Its notes and diagnostics describe that site's own "
        "data and were not shared; the coordinator's report is the one to hand on.",
        warnings=(*_left_out(agreement), *notes),
        attestation=outcome.attestation,
    )
    weights = {} if outcome.weights is None else {outcome.site: outcome.weights}
    return Result.assemble(run, outcome.fusion, weights, diagnostics)


def _left_out(agreement: Agreement) -> Iterator[str]:
    if agreement.without:
        yield f"This run left out {', '.join(agreement.without)}, and borrows nothing from there."
