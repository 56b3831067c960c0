"""Check that a saved result is the one that the sites computed for themselves and signed.

Anyone can rewrite a result's folder, its manifest included. So each file, and each field of
run.json, is either derived again from what was signed or is named as not covered.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from study_protocol.base.errors import InputError, ProtocolError, StudyError
from study_protocol.exchange.attestation import Attestation
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.wire import unpack
from study_protocol.inference.results import Fusion
from veilsurv.output import storage
from veilsurv.output.manifest import Manifest
from veilsurv.output.run_record import RunRecord
from veilsurv.report.score_file import SCORE_FILE
from veilsurv.results.result import Result, plan_of

_WEIGHTS = "weights.csv"
# Not every study has these.
_ON_REQUEST = (
    "participants.csv",
    "subgroups.csv",
    "estimates.csv",
    "tipping.csv",
    "consistency.csv",
    "tests.csv",
    "dropout.csv",
)
_CONTEXT = "context.json"  # the counts that the report shows
_SIGNED_FIELDS = ("study", "sites", "attestation")
UNSIGNED_FIELDS = tuple(name for name in RunRecord.model_fields if name not in _SIGNED_FIELDS)


@dataclass(frozen=True)
class Verified:
    """This is what a check established: who signed a result, and which files that covers."""

    attestation: Attestation
    target: str
    signers: list[str]  # at least one
    tables: list[str]  # the files that follow from what was signed
    uncovered: list[str]  # every other file in the folder, except run.json
    edited: list[str]  # those of `uncovered` that differ from the manifest


def verify_result(folder: Path) -> Verified:
    """Check a saved result, and raise `ProtocolError` if it is unsigned or not as signed."""
    saved = _load(folder)
    if (signed := saved.run.attestation) is None:
        raise InputError(
            f"{folder} holds no signatures. Only a run across machines has them, and none from "
            "before protocol version 2. A further analysis is verified with its study's folder."
        )
    agreement = _agreement(saved.run, signed)
    signers = signed.signers()
    if list(saved.run.sites) != agreement.sites:  # the report takes the first for the target
        raise ProtocolError(
            "The sites in run.json, or their order, are not those that were signed."
        )
    if not signers:
        raise ProtocolError(
            f"Not verified: nobody signed this result. The signature of "
            f"{', '.join(agreement.sites)} is missing."
        )
    if saved.run.mode not in ("coordinator", "site"):
        raise ProtocolError("run.json has signatures, but says it was not made across machines.")
    expected = _recomputed(saved.run, signed, agreement)
    files = expected.data_files()
    tables = {name: content for name, content in files.items() if name.endswith(".csv")}
    if _WEIGHTS in tables and _has_older_weights(saved, signed, agreement):
        del tables[_WEIGHTS]
    _check_tables(folder, tables, ["", *(f"{own}/" for own in expected.folders.values())])
    _check_context(folder, saved, expected)
    covered, manifest = [*tables, _CONTEXT], Manifest.of(folder)
    if SCORE_FILE in files or (folder / SCORE_FILE).exists():
        path = folder / SCORE_FILE
        if not path.is_file() or path.read_bytes() != files.get(SCORE_FILE):
            raise _differs(path)
        covered.append(SCORE_FILE)
    for name, own in expected.folders.items():
        _check_context(folder / own, saved.analyses[name], expected.analyses[name])
        if saved.analyses[name].run != expected.analyses[name].run:
            raise _differs(folder / own / "run.json")
        covered += [f"{own}/{_CONTEXT}", f"{own}/run.json"]
    present = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    others = sorted({p.relative_to(folder).as_posix() for p in present} - {*covered, "run.json"})
    edited = [n for n in others if n in manifest.names and not manifest.may_replace(folder, n)]
    return Verified(signed, agreement.target, signers, covered, others, edited)


def _check_context(folder: Path, saved: Result, expected: Result) -> None:
    version = {"format_version": saved.context.format_version}
    if saved.context != expected.context.model_copy(update=version):
        raise _differs(folder / _CONTEXT)


def _agreement(run: RunRecord, signed: Attestation) -> Agreement:
    """Rebuild the run's agreement, by the rules that each site applies before it takes part."""
    if run.study.digest() != signed.study:
        raise ProtocolError("The settings of the study in run.json are not those that were signed.")
    try:
        return Agreement(run.study, signed.roster).bound_by(signed.binding)
    except StudyError as error:
        raise ProtocolError(f"Not verified: the roster does not fit the study. {error}") from None
    except (ProtocolError, ValueError):
        raise ProtocolError(
            "Not verified: run.json leaves out sites that no run can. A run keeps the target and "
            "at least one source, and leaves out only sources of its roster."
        ) from None


def _recomputed(run: RunRecord, signed: Attestation, agreement: Agreement) -> Result:
    """Build the tables again from the signed result and the signed weights."""
    try:
        fusion = unpack(signed.result, Fusion)
        (plan := plan_of(run, fusion)).check(fusion)
    except (ProtocolError, StudyError):
        raise InputError(
            "This veilsurv cannot recompute the tables from the signed result. Verify it with the "
            "version that run.json names."
        ) from None
    weights = {site: np.array(own) for site, own in sorted((signed.weights or {}).items())}
    for site, own in weights.items():
        if site not in agreement.contributors or len(own) != plan.weight_count:
            raise ProtocolError(f"The weights that {site!r} signed do not fit the study.")
    return Result.assemble(run, fusion, weights)


def _has_older_weights(saved: Result, signed: Attestation, agreement: Agreement) -> bool:
    """Tell whether weights.csv is as a release that did not sign weights could have written it.

    The format's version is not signed, so the table must also name no other sources than such a
    release would have: those that signed a study with published weights, or a site itself.
    """
    sources = signed.signatures.keys() & set(agreement.sources)
    published = agreement.study.publish_weights and bool(sources)
    if signed.weights or (saved.run.format_version >= 3 and not published):
        return False
    possible = sources if published or len(signed.signatures) == 1 else set()
    return "site" in saved.weights and set(saved.weights.site) <= possible


def _check_tables(folder: Path, tables: dict[str, bytes], prefixes: list[str]) -> None:
    """Compare the saved tables with `tables`, in the folder of each analysis."""
    listed = storage.listed_files(folder)
    possible = (prefix + name for prefix in prefixes for name in _ON_REQUEST)
    for name in dict.fromkeys([*tables, *(n for n in possible if (folder / n).exists())]):
        if not (
            name in tables
            and name in listed
            and _same(*map(storage.from_csv, (storage.read_file(folder, name), tables[name])))
        ):
            raise _differs(folder / name)


def _differs(path: Path) -> ProtocolError:
    return ProtocolError(f"{path} is not what follows from the signed result.")


def _load(folder: Path) -> Result:
    """Load the result that is to be verified.

    A folder that is no result is the user's mistake; a result that was changed fails.
    """
    listed = storage.listed_files(folder)
    try:
        return Result.load(folder)
    except (InputError, ValueError, KeyError, TypeError) as error:
        if "run.json" not in listed:
            raise
        raise ProtocolError(f"Not verified: {folder} cannot be read as saved. {error}") from None


def _same(saved: pd.DataFrame, recomputed: pd.DataFrame) -> bool:
    if saved.shape != recomputed.shape or list(saved) != list(recomputed):
        return False
    numbers = list(recomputed.select_dtypes("number"))
    close = np.allclose(saved[numbers], recomputed[numbers], rtol=1e-9, atol=1e-12, equal_nan=True)
    return close and saved.drop(columns=numbers).equals(recomputed.drop(columns=numbers))
