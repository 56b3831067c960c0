"""Which rows are dropped for missing values, and whether that would select on the outcome."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from site_app.cohort import Covariate
from site_app.reading.advice import by_column, codes_table, either
from site_app.reading.codes import CENSORED, EVENT, coded_column, event_codes
from site_app.reading.mapping import toml_key, toml_text
from site_app.reading.reading import NO_SITE, Reading
from study_protocol.base.errors import counted
from study_protocol.base.records import Array

_FEW = 3  # rows that make a pattern
_OUTCOMES = ("censored rows", "events")


@dataclass(frozen=True, repr=False)
class Values:
    """What was read for each row in play; NaN where it is missing or rejected."""

    time: Array
    outcome: Array
    arm: Array
    covariates: Sequence[Covariate]


def dropped_rows(reading: Reading, values: Values) -> Array:
    """Apply the study's rule for missing values, and say what it did."""
    study, valid = reading.study, ~reading.rejected
    essential = {
        study.treatment: np.isnan(values.arm) & valid,
        study.time_column: np.isnan(values.time) & valid,
        study.event_column: np.isnan(values.outcome) & valid,
        study.site or "": reading.site == NO_SITE,
    }
    optional = {c.name: np.isnan(c.values) & valid for c in values.covariates}
    dropping = essential if study.missing == "impute" else essential | optional
    dropped = np.any(list(dropping.values()), axis=0)
    if selecting := [*_selection_problems(reading, values, dropping)]:
        reading.doubt(*selecting)
    elif len(dropped) and dropped.all():
        reading.doubt(
            f"Every row lacks a value ({_counts(dropping, dropped)}). Fill them in, or export "
            "one whole row for each participant."
        )
    elif study.missing == "error":
        reading.doubt(*_missing_problems(reading, essential, 'missing = "drop"'))
        reading.doubt(*_missing_problems(reading, optional, 'missing = "drop" or "impute"'))
    if lost := (reading.site == NO_SITE).sum():
        reading.note_file(f"Dropped {counted(lost)} without a site (column {study.site!r}).")
    reading.note(
        dropped,
        lambda ours: (
            f"Dropped {counted(ours.sum())} with missing values ({_counts(dropping, ours)})."
        ),
    )
    _note_general_codes(reading)
    imputed = np.any([np.zeros_like(valid), *optional.values()], axis=0) & ~dropped
    reading.note(
        imputed, lambda ours: f"Imputed missing covariate values ({_counts(optional, ours)})."
    )
    outcomes = dict(
        zip(_OUTCOMES, (values.outcome == CENSORED, values.outcome > CENSORED), strict=True)
    )
    arms = {f"the {name} arm": values.arm == at for at, name in enumerate(study.arm_names)}
    for rows, verb in ((dropped, "dropped"), (imputed, "imputed")):
        for groups in (outcomes, arms):
            _note_imbalance(reading, rows, verb, groups)
    return dropped | reading.rejected


def _counts(gaps: Mapping[str, Array], rows: Array) -> str:
    counts = {name: (gap & rows).sum() for name, gap in gaps.items()}
    return ", ".join(f"{count:,} in {name!r}" for name, count in counts.items() if count)


def _missing_problems(reading: Reading, gaps: Mapping[str, Array], setting: str) -> Iterator[str]:
    for name, rows in gaps.items():
        if rows.any():
            own = repr(reading.mapping.own_name(name))
            if name == reading.study.end:
                own = f"{reading.mapping.own_name(str(reading.study.start))!r} or {own}"
            fix = either(
                reading,
                site=f"ask the coordinator for {setting}",
                study=f"set {setting} in the study",
            )
            yield (
                f"Column {own} is missing in {counted(rows.sum())} (such as row "
                f"{reading.rows[rows][0]}). Fill that in, or {fix}."
            )


def _selection_problems(
    reading: Reading, values: Values, gaps: Mapping[str, Array]
) -> Iterator[str]:
    """Yield a sentence for gaps that stand for an outcome, in the file or at one of its sites."""
    study = reading.study
    column = coded_column(reading, study.event_column, event_codes(reading))
    blank = gaps[study.event_column] & ~column.declared_missing[column.codes]
    scopes = {"": ~reading.rejected}
    if len(reading.names) > 1:
        scopes |= {f" at {reading.names[at]}": ours & scopes[""] for at, ours in reading.sites()}
    for place, rows in scopes.items():
        problems = [*_blank_outcome(reading, values, blank, rows, place)]
        for name, gap in gaps.items():
            if name == study.time_column or (
                name in study.baseline_columns and study.missing == "drop"
            ):
                problems += _one_sided(reading, values, name, gap, rows, place)
        if problems:
            yield from problems
            return


def _blank_outcome(
    reading: Reading, values: Values, blank: Array, rows: Array, place: str
) -> Iterator[str]:
    study, blank = reading.study, blank & rows
    censored, events = ((values.outcome[rows] == kind).sum() for kind in (CENSORED, EVENT))
    followed = (blank & ~np.isnan(values.time)).sum()
    if not blank.any() or not censored + events:
        return
    name, own = study.event_column, reading.mapping.own_name(study.event_column)
    if not censored or followed >= max(_FEW, censored + 1):
        filled = f"only {censored:,} of the others are" if censored else "none of the others is"
        fix = 'event_values = ... and censored_values = [""]'
        found, meaning = f"{filled} censored", "censored"
    elif not events and (followed >= _FEW or study.censor_column):
        fix = 'event_values = [""]'
        found, meaning = "none of the others is an event", "an event"
    else:
        return
    if study.censor_column:
        fix = f'"" = {int(meaning == "censored")} under {codes_table(name)}'
    elif reading.own is not None:
        codes = study.censored_values if meaning == "censored" else study.event_values or ["1"]
        code = next(filter(None, codes or ()), "censored" if study.event_values else "0")
        fix = f'"" = {toml_text(code)} under {codes_table(name)}'
    yield (
        f"Column {own!r} is blank or NA in {counted(blank.sum())}{place} and {found}, so that "
        f"probably means {meaning}. Dropping them would select on the outcome. Declare the code, "
        f'as in {fix}; or if it is really unknown, as missing_values.{toml_key(name)} = [""].'
    )


def _one_sided(
    reading: Reading, values: Values, name: str, gap: Array, rows: Array, place: str
) -> Iterator[str]:
    """Yield a sentence if a column is empty for most rows of one outcome and few of the other."""
    is_time = name == reading.study.time_column
    groups = (rows & (values.outcome == CENSORED), rows & (values.outcome == EVENT))
    for noun, group, other in zip(_OUTCOMES, groups, groups[::-1], strict=True):
        count, size = (gap & group).sum(), group.sum()
        mostly = count >= max(_FEW, (0.5 if is_time else 0.9) * size)
        if mostly and other.any() and gap[other].mean() <= 0.1:
            fix = (
                "Give every row its time: a censored row ends at its last contact."
                if is_time
                else "It is hardly a baseline covariate; "
                + either(
                    reading,
                    site="check which column the mapping names for it, or tell the coordinator.",
                    study="remove it from the study.",
                )
            )
            yield (
                f"Column {reading.mapping.own_name(name)!r} is missing for {count:,} of {size:,} "
                f"{noun}{place} and hardly any others, so dropping them would select on the "
                f"outcome. {fix}"
            )


def _note_general_codes(reading: Reading) -> None:
    """Note where a general missing code hits a time, arm or event. It is mostly for covariates."""
    study = reading.study
    meant = {study.treatment: (*(study.arms or study.treated or ()), *(study.control or ()))}
    meant[study.event_column] = tuple(event_codes(reading))
    for name in filter(None, (study.time, *meant)) if reading.general_codes() else ():
        column = reading.column(name, meant.get(name, ()))
        reading.note_cells(
            column,
            column.declared_missing & (reading.column(name, general=False).numbers >= 0),
            "that `missing_values` made missing, so they were dropped. If the code is meant for "
            f"other columns, {by_column(reading)}.",
        )


def _note_imbalance(reading: Reading, rows: Array, verb: str, groups: Mapping[str, Array]) -> None:
    def sentence(ours: Array) -> str | None:
        site = reading.site == reading.site[ours][0]
        sizes = {
            name: (group & site).sum() for name, group in groups.items() if (group & site).any()
        }
        size = np.array(list(sizes.values()), dtype=float)
        count = np.array([(groups[name] & ours).sum() for name in sizes], dtype=float)
        if len(size) < 2 or not _FEW <= count.sum() < size.sum():
            return None
        share, overall = count / size, count.sum() / size.sum()
        statistic = (size * (share - overall) ** 2).sum() / (overall * (1 - overall))
        gap = np.ptp(share)
        large = gap >= 0.1 or (gap >= 0.03 and share.max() >= 3 * share.min())
        if not large or chdtrc(len(size) - 1, statistic) > 0.01:
            return None
        shares = " against ".join(
            f"{p:.0%} of {name}" for name, p in zip(sizes, share, strict=True)
        )
        return (
            f"The {verb} rows are unevenly spread: {shares}. That can bias the effect; find out "
            "why values are missing."
        )

    reading.note(rows, sentence)
