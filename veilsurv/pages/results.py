"""List results, check their signatures, and open their reports and files."""

from contextlib import suppress
from pathlib import Path

from flask import Blueprint, abort, make_response, url_for
from werkzeug import Response

from study_protocol.base.errors import VeilsurvError
from study_protocol.base.files import read_record
from veilsurv.output.run_record import RunRecord
from veilsurv.output.storage import listed_files
from veilsurv.pages.desk import desk
from veilsurv.pages.guard import REPORT_POLICY
from veilsurv.pages.screens import code_of, download, go, show, slow
from veilsurv.results.verification import verify_result

pages = Blueprint("results", __name__, url_prefix="/results")
_REPORT = "report.html"


def _folders() -> dict[str, Path]:
    """Return the folders that hold a result by their codes, newest first."""
    out = desk().out
    found = [out] if out else sorted((desk().folder / "results").glob("[!.]*"), reverse=True)
    return {code_of(path.name): path for path in found if (path / "run.json").is_file()}


def _files(folder: Path) -> dict[str, str]:
    """Return the files that veilsurv wrote there by their codes."""
    paths = {name: (folder / name).resolve() for name in sorted(listed_files(folder))}
    return {
        code_of(name): name
        for name, path in paths.items()
        if path.is_file() and path.is_relative_to(folder.resolve())
    }


def result_of(run: str) -> str:
    """Return the address of the result of the run with this id, or "" if there is none yet."""
    for key, path in _folders().items():
        if run and (desk().out or path.name.endswith(run[:8])):
            with suppress(VeilsurvError, OSError):
                signed = read_record(path / "run.json", RunRecord).attestation
                if signed and signed.run == run:
                    return url_for("results.result", key=key)
    return ""


@pages.get("")
def listing() -> Response:
    """List the results. A coordinator has only the latest."""
    runs: dict[str, RunRecord | None] = dict.fromkeys(folders := _folders())
    if desk().out and folders:
        return go(url_for(".result", key=next(iter(folders))))
    for key, path in folders.items():
        with suppress(VeilsurvError, OSError):
            runs[key] = read_record(path / "run.json", RunRecord)
    return show("results", runs=runs)


@pages.get("/<key>")
@slow("Checking the result's signatures")
def result(key: str) -> Response:
    """Show who signed a result, as `veilsurv verify` does, and offer its files."""
    folder = _folders().get(key) or abort(404)
    run, files = read_record(folder / "run.json", RunRecord), _files(folder)
    try:
        verified, problem = verify_result(folder), ""
    except VeilsurvError as error:
        verified, problem = None, str(error)
    return show(
        "result",
        key=key,
        run=run,
        folder=folder,
        verified=verified,
        problem=problem,
        report=_REPORT in files.values(),
        files={code: name for code, name in files.items() if "/" not in name},
    )


@pages.get("/<key>/save/<code>")
def save(key: str, code: str) -> Response:
    """Offer one of a result's files to save."""
    folder = _folders().get(key) or abort(404)
    path = folder / (_files(folder).get(code) or abort(404))
    return download(path, path.name)


@pages.get("/<key>/report")
def report(key: str) -> Response:
    """Show a report, under a policy that allows its styles and figures but no script."""
    folder = _folders().get(key) or abort(404)
    if _REPORT not in _files(folder).values():
        abort(404)
    response = make_response((folder / _REPORT).read_bytes())
    response.headers["Content-Security-Policy"] = REPORT_POLICY
    return response
