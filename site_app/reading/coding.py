"""Catching sites that mean different things by one code.

With `treated = 1`, a site that codes its arms 1 and 2 and one that codes them 0 and 1 both pass
their own checks, yet may mean opposite arms. The code that the study leaves unsaid gives them away.
So does the unit of time that their files state, where the study names none.
"""

import hashlib
import re
from collections.abc import Sequence

from site_app.cohort import Cohort
from site_app.reading.codes import arm_codes, coded_column, event_codes, only_code, undeclared
from site_app.reading.reading import Reading
from site_app.reading.time_units import unchecked_unit
from study_protocol.base.errors import DataError
from study_protocol.base.labels import NO, YES, label_key
from study_protocol.plan.units import UNIT_NAMES

_ADVICE = (
    ("the control arm", "treated", "control"),
    ("censoring", "event_values", "censored_values"),
)
_SYMBOL = re.compile(r"\d|\b[a-z]\b")  # as in 1, "B" or "Arm 2"; "Placebo" says what it means


def codings(reading: Reading) -> list[str]:
    """Return each site's `Cohort.coding`: digests of its unsaid codes for control and for
    censoring, and then its unit of time if the study leaves that unsaid too.
    """
    study, unsaid = reading.study, []
    for name, named, other, declared in (
        (study.treatment, study.treated, study.control, arm_codes(reading)),
        (study.event_column, study.event_values, study.censored_values, event_codes(reading)),
    ):
        if other is None and any(map(_is_symbol, named or ())):
            unsaid.append([_digest(code) for code in _implied(reading, name, declared)])
        else:
            unsaid.append([""] * len(reading.names))
    if unit := unchecked_unit(reading):
        unsaid.append([unit] * len(reading.names))
    return [".".join(parts) if any(parts) else "" for parts in zip(*unsaid, strict=True)]


def _is_symbol(code: str) -> bool:
    key = label_key(code)
    return key not in YES[1:] and bool(_SYMBOL.search(key))


def _implied(reading: Reading, name: str, declared: Sequence[str]) -> list[str]:
    column = coded_column(reading, name, declared)
    others = undeclared(column, declared)
    if reading.own is None:
        return [only_code(column, others, ours) for _, ours in reading.sites()]
    return [reading.choices.of_column(name, "implied", lambda: only_code(column, others))]


def _digest(code: str) -> str:
    key = NO[0] if label_key(code) in NO else label_key(code)
    return hashlib.sha256(key.encode(errors="replace")).hexdigest()[:8] if key else ""


def check_coding(source: Cohort, target_coding: str) -> None:
    """Raise `DataError` if the source's `coding` conflicts with the target's."""
    pairs = zip(source.coding.split("."), target_coding.split("."), _ADVICE, strict=False)
    problems = [
        f"{source.name}: {what} has another code here than at the target, so the code in `{key}` "
        "may mean the opposite at one of them. Find out how each codes it, and recode one under "
        f"[codes] in its mapping. A study that names the common code as `{other}` catches this "
        "earlier."
        for ours, theirs, (what, key, other) in pairs
        if ours and theirs and ours != theirs
    ]
    if problems:
        raise DataError(*problems)
    check_unit(source, target_coding, "the target")


def stated_unit(coding: str) -> str:
    """Return the unit of time in a `Cohort.coding`, or ""."""
    unit = "".join(coding.split(".")[2:3])
    return unit if unit in UNIT_NAMES.values() else ""


def check_unit(site: Cohort, other_coding: str, other: str) -> None:
    """Raise `DataError` if this site and the `other` state different units of time."""
    ours, theirs = stated_unit(site.coding), stated_unit(other_coding)
    if ours and theirs and ours != theirs:
        raise DataError(
            f"{site.name}: times are in {ours} here but in {theirs} at {other}. Convert one "
            "site's with a `scale` for the time column in its mapping, or export them in one unit. "
            "A study with `time_unit` and convert_time = true converts them all."
        )
