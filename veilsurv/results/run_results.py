"""Make and save the results that the coordinator and each site keep of a run."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from fl_strategy.conduct import Outcome
from site_app.custodian import SiteOutcome
from site_app.custody.pending import PendingResult
from site_app.review.diagnostics import SiteDiagnostics
from study_protocol.base.errors import InputError, RunError
from study_protocol.exchange.roster import Agreement
from veilsurv.output import storage
from veilsurv.output.manifest import Manifest
from veilsurv.output.run_record import RunRecord
from veilsurv.results.result import Local, Result

_REDRAW = "Do not run again: once that is mended, `Result.load(FOLDER).save(FOLDER)` makes it."


def coordinator_result(outcome: Outcome) -> Result:
    """Turn the outcome of a run into the coordinator's result."""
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


def holds_run(path: Path, result: Result) -> bool:
    """Tell whether the folder `path` holds an earlier copy of this party's result of this run."""
    try:
        saved = RunRecord.model_validate_json((path / "run.json").read_bytes())
    except (OSError, ValueError):
        return False
    runs = {(run.mode, run.attestation and run.attestation.run) for run in (saved, result.run)}
    return len(runs) == 1 and saved.attestation is not None and bool(storage.listed_files(path))


def save_tables(result: Result, path: Path) -> None:
    """Save the numbers and signatures. The report of the same run stays until it is replaced."""
    if holds_run(path, result):
        storage.update_folder(path, result.data_files(), complete=False)
    else:
        storage.write_folder(path, result.data_files())


def hand_over(result: Result, path: Path, advice: str = _REDRAW) -> str:
    """Save a result that may not be had again, and return its summary.

    The numbers go first, so that neither a fault in drawing nor an interruption can cost them.
    The report is drawn only if it is missing or out of date. `advice` follows a failure to make it.
    """
    save_tables(result, path)
    try:
        manifest = Manifest.of(path)
        written = {name for name in manifest.files if (path / name).exists()}
        due = {*manifest.pending, *({*storage.REPORT_FILES} - written)}
        if any(manifest.may_replace(path, name) for name in due):
            storage.update_folder(path, result.files(), complete=True)
        summary = result.summary()
    except Exception as error:
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise RunError(
            f"The run succeeded and its tables are in {path}, but the report could not be made "
            f"({cause}). {advice}"
        ) from error
    left = [
        f"{path / name} is not up to date, because it was edited or is open in another program. "
        "Once it is moved away or closed, saving again replaces it."
        for name in Manifest.of(path).pending
    ]
    return "\n\n".join([summary, *left])


def keep_site_result(pending: PendingResult) -> None:
    """Write a site's tables without the diagnostics, which would have to touch the rows."""
    save_tables(_site_result(pending.outcome), pending.path)


def finish_site_result(pending: PendingResult) -> str:
    """Write a site's whole result once the receipt has left, and return the summary."""
    outcome = pending.outcome
    try:
        result = _site_result(outcome, outcome.diagnostics)
    except Exception as error:  # the result stands without them, and the cause stays here
        result = _site_result(outcome, notes=[f"The diagnostics could not be computed: {error}"])
    summary = hand_over(result, pending.path)
    if all((pending.path / name).exists() for name in Manifest.of(pending.path).pending):
        pending.done()  # otherwise a part of the report could not be written yet
    return summary


def _site_result(
    outcome: SiteOutcome,
    diagnostics: Mapping[str, SiteDiagnostics] | None = None,
    notes: Sequence[str] = (),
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
    local = {name: Local([found]) for name, found in (diagnostics or {}).items()}
    return Result.assemble(run, outcome.fusion, weights, local=local)


def _left_out(agreement: Agreement) -> Iterator[str]:
    if agreement.without:
        follows = "" if agreement.study.survey else ", and borrows nothing from there"
        yield f"This run left out {', '.join(agreement.without)}{follows}."
