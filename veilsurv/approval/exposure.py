"""Tell a steward whose values a changed roster would show."""

from collections.abc import Iterator

from site_app.custody.subtraction import Exposure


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


def plain_exposure(exposure: Exposure) -> str:
    """Say in short whose values would show, and who has no say in that."""
    named = ", ".join(f"{n} (this site)" if n == exposure.site else n for n in exposure.names)
    unasked = ", ".join(dict.fromkeys([*exposure.left, *exposure.untold]))
    return (
        "An earlier total was among other sites. Whoever has both results can subtract them, and "
        f"read the values of {named}, with no other site to hide among."
    ) + (f" Nobody asks {unasked}, so get their agreement yourself." if unasked else "")


def consent_phrase(exposure: Exposure) -> str:
    """Return the words that a steward types to accept the exposure."""
    return f"show {', '.join(exposure.names)}"


def is_consent(typed: str, exposure: Exposure) -> bool:
    """Tell whether these are the words that accept the exposure, in any case and spacing."""
    return _squeezed(typed) == _squeezed(consent_phrase(exposure))


def _squeezed(text: str) -> str:
    return "".join(text.casefold().replace(",", " ").strip('"').split())
