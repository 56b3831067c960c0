"""Events and arms from coded columns. A code is understood or declared, never guessed."""

from collections.abc import Mapping, Sequence

import numpy as np

from site_app.reading.column import NOT_AVAILABLE, Column
from study_protocol.base.errors import DataError, suggest
from study_protocol.base.labels import NO, YES
from study_protocol.base.records import Array
from study_protocol.plan.study import Study

NEITHER = -1.0  # a row in an arm that the study does not compare
COMPETING = 2.0


def _absent(column: Column, declared: Sequence[str]) -> Array:
    return column.among(NOT_AVAILABLE | {""}) & ~column.among(declared)


def _per_row(column: Column, yes: Array, absent: Array) -> Array:
    return np.where(absent, np.nan, yes)[column.codes]


def _yes_or_no(column: Column, advice: str) -> Array:
    column.use_labels(YES[1:] + NO[1:])
    yes, absent = column.among(YES), _absent(column, ())
    if not (yes | column.among(NO) | absent).all():
        raise DataError(f"Column {column.name!r} holds {column.listing()}. {advice}")
    return _per_row(column, yes, absent)


def _require_matches(column: Column, declared: Mapping[str, Sequence[str]], partial: bool) -> None:
    """A code that matches nothing is probably misspelt.

    A source may well lack an arm or have no events, so there (`partial`) it passes when every
    row's code is declared.
    """
    every = [code for codes in declared.values() for code in codes]
    if partial and (column.among(every) | _absent(column, every)).all():
        return
    first, second = declared
    advice = (
        {first: f", or declare `{second}` too if this site has none"}
        if partial and not declared[second]
        else {}
    )
    problems = [
        f"`{key}` lists {code!r}, which matches 0 rows of column {column.name!r}; it holds "
        f"{column.listing()}.{suggest(code, column.texts[:1000])} Correct the code"
        f"{advice.get(key, '')}."
        for key, codes in declared.items()
        for code in codes
        if not column.among([code]).any()
    ]
    if problems:
        raise DataError(*problems)


def read_arms(column: Column, study: Study, partial: bool) -> Array:
    """The index in the study's `arm_names`, `NEITHER`, or NaN."""
    if study.arms is not None:
        control = study.control or ()
        column.use_labels([*study.arms, *control])
        _require_matches(column, {"arms": study.arms, "control": control}, partial)
        groups = [column.among(control), *(column.among([code]) for code in study.arms)]
        arm = np.select(groups, range(len(groups)), NEITHER)
        return _per_row(column, arm, _absent(column, [*study.arms, *control]))
    if study.treated is None:
        return _yes_or_no(column, "Say which is the treated arm with `treated` in the study.")
    declared = [*study.treated, *(study.control or ())]
    column.use_labels(declared)
    _require_matches(column, {"treated": study.treated, "control": study.control or ()}, partial)
    treated, absent = column.among(study.treated), _absent(column, declared)
    others = ~column.among(declared) & ~absent
    if study.control is not None:
        return _per_row(column, np.where(others, NEITHER, treated), absent)
    if len(set(np.array(column.keys)[others])) > 1:
        raise DataError(
            f"Column {column.name!r} has more than two arms: {column.listing()}. Say which form "
            "the control arm with `control` in the study; rows in neither are left out."
        )
    return _per_row(column, treated, absent)


def read_events(column: Column, study: Study, partial: bool, notes: list[str]) -> Array:
    """1 for an event, 0 for a censoring, `COMPETING`, or NaN."""
    if study.competing_values is None:
        return _read_event_of_interest(column, study, partial, notes)
    competing = study.competing_values
    event = NO if study.censor_column else study.event_values or YES
    censored = study.censored_values or (YES if study.censor_column else NO)
    column.use_labels([*competing, *(study.event_values or ())])
    declared = [*event, *competing, *censored]
    absent = _absent(column, declared)
    others = ~column.among(declared) & ~absent
    if others.any() or not partial:
        keys = {
            "event_values": study.event_values or (),
            "competing_values": competing if others.any() else (),
        }
        _require_matches(column, keys, False)
    if study.censor_column:
        others &= ~((column.numbers > 0) & (column.numbers == column.numbers.round()))
    if others.any() and (study.censored_values or not study.event_values):
        raise DataError(
            f"{column.describe(others)} in none of `event_values`, `competing_values` and "
            "`censored_values`. Add the code to one of them."
        )
    kind = np.select([column.among(competing), column.among(event)], [COMPETING, 1], 0)
    return _per_row(column, kind, absent)


def _read_event_of_interest(column: Column, study: Study, partial: bool, notes: list[str]) -> Array:
    if study.censor_column is not None:
        return _read_censor_flags(column)
    if study.event_values is None:
        if "cens" in column.name.casefold():
            notes.append(
                f"Column {column.name!r} is read with 1 as the event. If 1 means censored, name "
                "it as `censor_column` instead of `event`."
            )
        return _yes_or_no(
            column,
            "List the codes that mean an event as `event_values` in the study; every other code "
            "then counts as censoring.",
        )
    censored = study.censored_values or ()
    declared = [*study.event_values, *censored]
    column.use_labels(declared)
    keys = {"event_values": study.event_values, "censored_values": censored}
    _require_matches(column, keys, partial)
    event, absent = column.among(study.event_values), _absent(column, declared)
    if censored and (unknown := ~column.among(declared) & ~absent).any():
        raise DataError(
            f"{column.describe(unknown)} in neither `event_values` nor `censored_values`. "
            "Add the code to one of them."
        )
    if len(set(np.array(column.keys)[~event & ~absent])) > 1:
        notes.append(
            f"Column {column.name!r}: the codes {column.listing(~event & ~absent)} all count as "
            "censoring. If one is a competing event, list it under `competing_values`."
        )
    return _per_row(column, event, absent)


def _read_censor_flags(column: Column) -> Array:
    flags = np.where(column.among(YES), 1, np.where(column.among(NO), 0, column.numbers))
    absent = _absent(column, ())
    if (invalid := ~absent & ~((flags >= 0) & np.isfinite(flags) & (flags == flags.round()))).any():
        raise DataError(
            f"{column.describe(invalid)} with neither 0 (event) nor a positive whole number "
            "(censored). Recode them, or use `event` with `event_values`."
        )
    return _per_row(column, flags == 0, absent)
