"""Showing how a site's rows compare with the study, and asking the steward about mismatches."""

import sys
from collections.abc import Sequence

from site_app.review.expectations import Expectations, require_accepted, unaccepted
from veilsurv.report.text import bullets, columns


def comparison(found: Expectations, accepted: Sequence[str]) -> str:
    """Lay out what the rows show beside what the study expects, with any mismatch and note."""
    rows = [["", "here", "expected"], *([c.what, c.found, c.expected] for c in found.table)]
    if not any(compared.expected for compared in found.table):
        rows = [row[:2] for row in rows[1:]]
    standing = unaccepted(found.mismatches, accepted)
    mismatches = (
        f"{'MISMATCH' if own in standing else 'Accepted'} ({own.code}): {own.finding}"
        for own in found.mismatches
    )
    return "\n".join([columns(rows, indent=2), *bullets([*mismatches, *found.notes])])


def accepted_codes(found: Expectations, given: Sequence[str], *, ask: bool) -> list[str]:
    """Return the codes that accept every mismatch: those `given`, and with `ask` those typed.

    Raises `DataError` if one is left. "yes" accepts none, so that no habit or script can.
    """
    codes = [*given]
    for own in unaccepted(found.mismatches, given) if ask else ():
        print("\n".join(bullets([f"{own.finding} {own.advice}"])))
        print(f"If the data is right as it is, type {own.code} to accept that:", flush=True)
        if unaccepted([own], [sys.stdin.readline()]):
            break
        codes.append(own.code)
    require_accepted(found.mismatches, codes)
    return codes
