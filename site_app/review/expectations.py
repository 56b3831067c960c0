"""Holding a site's rows against what the study says that they should look like.

The comparison rests on the study and the site's own rows alone, never on a briefing. It drops no
row, and nothing that a site sends depends on it. docs/data.md states the rules.
"""

import hashlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtrc

from site_app.cohort import Cohort, Covariate
from site_app.reading import is_private_source, narrowed
from site_app.reading.advice import codes_table
from site_app.reading.mapping import toml_key
from site_app.reading.numerals import number
from site_app.review.outcome_checks import (
    TAIL,
    expected_words,
    outcome_advice,
    outcome_finding,
    time_words,
)
from site_app.review.risk import risk_by
from study_protocol.base.errors import DataError, counted, suggest
from study_protocol.base.labels import label_key
from study_protocol.plan.grid import ROUNDING
from study_protocol.plan.study import Study

_OUTLIERS = 0.05  # the share of a column's values that may lie outside its range
_OUTLIERS_BEFORE_WHERE = 0.5  # the same, among rows that `where` has yet to select from
_LISTED_CATEGORIES = 6


@dataclass(frozen=True)
class Compared:
    """One thing that the rows show, beside what the study expects of it, or "" if nothing."""

    what: str
    found: str
    expected: str = ""


@dataclass(frozen=True)
class Mismatch:
    """A gross difference between a site's rows and the study, with advice on how to mend it.

    `kind` is "range", "risk" or "follow-up". The `finding` quotes no single row's value, unlike
    what was `shown` beside it.
    """

    site: str
    kind: str
    finding: str
    advice: str
    shown: str

    @property
    def code(self) -> str:
        """What accepts this mismatch. It changes with the site and with any figure shown."""
        digest = hashlib.sha256(ascii((label_key(self.site), self.finding, self.shown)).encode())
        return f"{self.kind}-{digest.hexdigest()[:6]}"


@dataclass(frozen=True)
class Expectations:
    """How a site's rows compare with the study. Only `mismatches` stop anything."""

    table: tuple[Compared, ...]
    notes: tuple[str, ...]
    mismatches: tuple[Mismatch, ...]


_Found = Compared | Mismatch | str


def compare(cohort: Cohort, study: Study) -> Expectations:
    """Compare the rows of the main analysis, and of each listed one, with what it expects."""
    found = [*_columns(cohort, study), *_outcome(cohort, study)]
    seen = set(found)
    for name, listed in study.listed.items():
        if name in cohort.others:
            own = [*_columns(cohort.others[name], listed), *_outcome(cohort.others[name], listed)]
        elif listed.expected_risk or not study.narrowing(listed):
            own = [*_outcome(narrowed(cohort, study.narrowing(listed) or {}), listed)]
        else:
            continue
        found += [_of_analysis(name, item) for item in own if item not in seen]
        seen.update(own)
    if is_private_source(study, cohort.name) and any(isinstance(f, Mismatch) for f in found):
        found.append(
            "With epsilon, a mismatch can turn on one row, and the others see whether you approve. "
            "So mend a wrong export and accept a right one, but do not decline over a mismatch."
        )
    return Expectations(
        tuple(item for item in found if isinstance(item, Compared)),
        tuple(item for item in found if isinstance(item, str)),
        tuple(item for item in found if isinstance(item, Mismatch)),
    )


def unaccepted(mismatches: Sequence[Mismatch], codes: Collection[str]) -> list[Mismatch]:
    """Return the mismatches whose code is not among these."""
    given = {code.strip().lower() for code in codes}
    return [mismatch for mismatch in mismatches if mismatch.code not in given]


def require_accepted(
    mismatches: Sequence[Mismatch], codes: Collection[str], how: str = "--accept {}"
) -> None:
    """Raise `DataError` for each mismatch that `codes` does not accept, and say `how` to."""
    if problems := [
        f"{own.site}: {own.finding} {own.advice} If the data is right as it is, accept that with "
        f"{how.format(own.code)}."
        for own in unaccepted(mismatches, codes)
    ]:
        raise DataError(*problems)


def require_as_expected(
    cohorts: Sequence[Cohort], study: Study, codes: Collection[str], how: str = "--accept {}"
) -> None:
    """Compare every site's rows with the study, and raise as `require_accepted` does."""
    if _has_dictionary(study) or study.analyses:
        require_accepted([m for c in cohorts for m in compare(c, study).mismatches], codes, how)


def findings(cohort: Cohort, study: Study) -> list[str]:
    """Return the mismatches and notes of one analysis's rows, as sentences for its report."""
    found = [*_columns(cohort, study), *_outcome(cohort, study)] if _has_dictionary(study) else []
    gross = [f"Not as the study expects: {m.finding}" for m in found if isinstance(m, Mismatch)]
    return [*gross, *(note for note in found if isinstance(note, str))]


def unread_variables(study: Study) -> list[str]:
    """Return a sentence for each entry of `variables` that is about no column of the study."""
    read = study.named_columns
    return [
        f"`variables` describes {name!r}, which the study does not read, so nothing is checked "
        f"against it.{suggest(name, read)}"
        for name in study.variables or ()
        if label_key(name) not in map(label_key, read)
    ]


def _has_dictionary(study: Study) -> bool:
    return bool(study.variables or study.expected_risk)


def _of_analysis(name: str, item: _Found) -> _Found:
    if isinstance(item, Compared):
        return replace(item, what=f"{name}: {item.what}")
    if isinstance(item, Mismatch):
        return replace(item, finding=f"In the analysis {name!r}: {item.finding}")
    return f"In the analysis {name!r}: {item}"


def _columns(cohort: Cohort, study: Study) -> Iterator[_Found]:
    for column in (*cohort.covariates, *cohort.unadjusted):
        yield from _column(cohort.name, column, study, _OUTLIERS)
    for column in cohort.measured:
        selects = study.condition_on(column.name) is not None
        yield from _column(
            cohort.name, column, study, _OUTLIERS_BEFORE_WHERE if selects else _OUTLIERS
        )


def _column(site: str, column: Covariate, study: Study, allowed: float) -> Iterator[_Found]:
    """Describe a column, and judge it if it has a range, of which the share `allowed` may miss."""
    variable, levels = study.variable(column.name), study.levels.get(column.name)
    title, shown = variable.title(column.name), _summary(column)
    what = title if variable.label is None else f"{title} [{column.name}]"
    if variable.range is None:
        yield Compared(what, shown, ", ".join(levels or ()))
        return
    (low, high), values = variable.range, column.values[~np.isnan(column.values)]
    yield Compared(what, shown, f"{low:g} to {high:g}")
    if column.labels is not None:  # a word is in no range
        values = np.array([number(label, None) for label in column.labels])[values.astype(int)]
    slack = 1e-7 * max(abs(low), abs(high))  # a file may hold single precision
    if not (outside := int((~((low - slack <= values) & (values <= high + slack))).sum())):
        return
    finding = (
        f"{column.name!r} is outside {low:g} to {high:g}"
        f"{f' {variable.unit}' if variable.unit else ''} in {outside:,} of {counted(len(values))}."
    )
    key = toml_key(column.name)
    if bdtrc(outside - 1, len(values), allowed) >= TAIL:
        if allowed == _OUTLIERS:
            yield f"{finding} Such values are read as they stand."
    elif column.labels is not None:
        advice = f"Give each code its number under {codes_table(column.name)}."
        yield Mismatch(site, "range", finding, advice, shown)
    else:
        advice = (
            f"If it is in another unit, give scale.{key} in the mapping, and offset.{key} if need "
            f"be. Codes for missing go under missing_values.{key} there."
        )
        yield Mismatch(site, "range", finding, advice, shown)


def _summary(column: Covariate) -> str:
    """Summarise a column by its median and its ends, or by its commonest categories."""
    seen = column.values[~np.isnan(column.values)]
    if not len(seen):
        parts = []
    elif column.labels is None:
        parts = [f"median {np.median(seen):.5g}, from {seen.min():.5g} to {seen.max():.5g}"]
    else:
        counts = np.bincount(seen.astype(int), minlength=len(column.labels))
        order = [at for at in np.argsort(-counts, kind="stable").tolist() if counts[at]]
        names = column.spellings or column.labels
        parts = [f"{names[at]:.20} ({counts[at]:,})" for at in order[:_LISTED_CATEGORIES]]
        parts += [f"{len(order) - len(parts)} more"] if len(order) > len(parts) else []
    missing = len(column.values) - len(seen)
    return ", ".join([*parts, *([f"{missing:,} missing"] if missing else [])]) or "no rows"


def _outcome(cohort: Cohort, study: Study) -> Iterator[_Found]:
    if not len(cohort):
        return
    risk, reached = risk_by(cohort, study.horizon, TAIL), cohort.time.max()
    is_partial = bool(reached < study.horizon * (1 - ROUNDING))
    shown = f"{risk.estimate:.1%}" + (f" by {reached:g}, where follow-up ends" * is_partial)
    what = f"Risk of the event by {time_words(study, study.horizon)}"
    yield Compared(what, shown, expected_words(study))
    if found := outcome_finding(cohort, study):
        kind, finding = found
        advice = outcome_advice(cohort, study, kind)
        if _has_dictionary(study):
            yield Mismatch(cohort.name, kind, finding, advice, shown)
        else:  # such a study ran before there were these checks, and must still run
            yield f"{finding} {advice}"
