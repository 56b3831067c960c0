"""Tell a steward whose values a changed roster would show, and ask for consent in so many words."""

import shlex
import sys
from collections.abc import Iterator, Sequence

from site_app.custody.approval import Approval
from site_app.custody.subtraction import Exposure
from study_protocol.base.errors import InputError


def exposure_sentences(exposure: Exposure) -> Iterator[str]:
    """Say which sums would subtract, whose values that shows, and who is not asked."""
    for earlier in exposure.earlier:
        yield f"{earlier.occasion[0].upper()}{earlier.occasion[1:]}."
    names = ", ".join(exposure.names)
    named = [f"{n} (this site)" if n == exposure.site else n for n in exposure.names]
    together = ", together and perhaps each alone" if len(named) > 1 else ""
    yield (
        f"The new sum is among {', '.join(exposure.sources)}. Whoever has both results can "
        f"subtract them, and read the values of {', '.join(named)}{together}: all that a source "
        "adds to the sum, with no other site to hide among. A new data cut only blurs that."
    )
    if left := ", ".join(exposure.left):
        yield (
            f"Not asked, because no longer among the sources: {left}. You would decide this for "
            "them, so get their agreement yourself."
        )
    if untold := ", ".join(exposure.untold):
        yield (
            f"Not asked, because the invitation does not state the earlier sum: {untold}. Get "
            "their agreement yourself."
        )
    if exposure.accepted_on:
        yield f"You accepted this on {exposure.accepted_on}, for that approval alone."
    yield (
        f"Unless you accept that the values of {names} show, the site will refuse a run with this "
        "whole roster. Your consent goes into the ledger. It covers this approval and this whole "
        "roster, and no run that leaves a source out. A study with epsilon needs none."
    )


def ask_for_consent(exposure: Exposure) -> Sequence[str]:
    """Return the names that the steward accepts by typing them, or none after an empty answer."""
    wanted = f"show {', '.join(exposure.names)}"
    print(f'To accept that, type "{wanted}". To approve without accepting, press Enter:')
    if not (typed := sys.stdin.readline().strip()):
        return ()
    if _squeezed(typed) != _squeezed(wanted):
        raise InputError(f'Not approved. Type "{wanted}", or nothing.')
    return exposure.names


def consent_outcome(exposure: Exposure, approval: Approval) -> str:
    """Say that the approval holds the consent, or else how to give it."""
    if names := ", ".join(approval.entry.exposes):
        return f"The ledger has your consent that the values of {names} show."
    options = shlex.join(f"--accept-exposure={name}" for name in exposure.names)
    return (
        "You have not accepted what the two results would show, so the site will refuse a run "
        f"with this whole roster. To accept it:\n  {approval.command} {options}"
    )


def _squeezed(text: str) -> str:
    return "".join(text.casefold().replace(",", " ").strip('"').split())
