"""The command `veilsurv verify`, which checks the signatures of a saved result."""

from argparse import Namespace
from collections.abc import Iterator

from study_protocol.base.errors import InputError, ProtocolError, suggest
from study_protocol.base.labels import has_control_characters, label_key
from study_protocol.exchange.roster import same_fingerprint
from veilsurv.results.verification import UNSIGNED_FIELDS, Verified, verify_result


def verify(options: Namespace) -> None:
    """Print who signed a result, and fail unless the required sites did."""
    found = verify_result(options.result)
    signed = found.attestation
    print(f"Run: {signed.run}\nFingerprint of the study and roster: {signed.fingerprint}")
    print(f"Target: {found.target}" if found.target else "A survey, which estimates no effect.")
    if signed.without:
        print(f"Left out: {', '.join(signed.without)}")
    print(f"Signed by: {', '.join(found.signers)}", flush=True)
    if unsigned := [name for name in signed.sites if name not in found.signers]:
        print(f"Not signed by: {', '.join(unsigned)}", flush=True)
    if options.fingerprint is not None and not same_fingerprint(
        options.fingerprint, signed.fingerprint
    ):
        raise ProtocolError("Not verified: the study or the roster is not the one confirmed.")
    sites = {label_key(name): name for name in signed.sites}
    for name in (name for name in options.signed_by if label_key(name) not in sites):
        raise InputError(f"{name!r} took no part in this run.{suggest(name, signed.sites)}")
    required = [sites[label_key(name)] for name in options.signed_by or signed.sites]
    if missing := [name for name in required if name not in found.signers]:
        raise ProtocolError(
            f"Not verified: the signature of {', '.join(missing)} is missing. To rely on fewer "
            "sites, name each with --signed-by."
        )
    print("\n".join(_verdict(found)))
    if options.fingerprint is None:
        print("Anyone can make keys: compare the fingerprint with the one that the sites approved.")


def _verdict(found: Verified) -> Iterator[str]:
    main = [name for name in found.tables if "/" not in name]
    yield f"Verified: {_listed(main)}, the study and its sites are as signed."
    if further := {name.rpartition("/")[0] for name in found.tables} - {""}:
        yield f"So are the same files of the further analyses in analyses/, {len(further)} in all."
    yield "Not covered by any signature, so anyone may have changed them:"
    yield f"  Files: {_listed(found.uncovered)}."
    yield f"  In run.json: {', '.join(UNSIGNED_FIELDS)}."
    if found.edited:
        yield f"  Changed since it was saved: {_listed(found.edited)}."
    yield (
        "The report, its Word tables and its figures were not checked, and may disagree with the "
        "signed tables. Quote from the tables, or draw a new report from them with "
        "`Result.load(RESULT).save(NEW)`."
    )


def _listed(files: list[str]) -> str:
    """Join the names of files, which must not be able to write lines of their own."""
    return ", ".join(ascii(name) if has_control_characters(name) else name for name in files)
