"""Events and arms from coded columns. A code is understood or declared, never guessed."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from site_app.reading.advice import change_study, codes_table, either, recode
from site_app.reading.column import Column
from site_app.reading.reading import Reading
from study_protocol.base.errors import DataError, suggest
from study_protocol.base.labels import NO, YES
from study_protocol.base.records import Array

NEITHER = -1.0  # a row in an arm that the study does not compare
CENSORED, EVENT, COMPETING, DROPOUT = 0.0, 1.0, 2.0, 3.0


def coded_column(reading: Reading, name: str, declared: Sequence[str]) -> Column:
    """Read a column of codes, by its value labels where those apply."""
    return reading.labelled(reading.column(name, declared), declared)


def undeclared(column: Column, declared: Sequence[str]) -> Array:
    """Mark the cells that hold a code, but none of the `declared`."""
    return ~column.among(declared) & ~column.absent


def only_code(column: Column, cells: Array, rows: Array | None = None) -> str:
    """Return the code that these cells have in these rows, or "" unless there is exactly one."""
    present = np.unique(column.codes if rows is None else column.codes[rows])
    keys = {column.keys[at] for at in present[cells[present]]}
    return keys.pop() if len(keys) == 1 else ""


def _per_row(column: Column, groups: Sequence[Array], kinds: Sequence[float]) -> Array:
    return np.select(list(groups), kinds, np.nan)[column.codes]


def _unmatched(
    reading: Reading, column: Column, declared: Mapping[str, Sequence[str]]
) -> Iterator[str]:
    kept = " that `where` keeps" if reading.study.where else ""
    for key, codes in declared.items():
        for code in (code for code in codes if code and not column.among([code]).any()):
            yield (
                f"`{key}` lists {code!r}, which matches 0 rows of column {column.name!r}{kept}; it "
                f"holds {column.listing()}.{suggest(code, column.texts[:1000])}"
            )


def _require_matches(
    reading: Reading, column: Column, declared: Mapping[str, Sequence[str]], advice: str = ""
) -> None:
    """Raise `DataError` for a declared code that matches nothing, as it is probably misspelt."""
    if problems := [*_unmatched(reading, column, declared)]:
        fix = either(reading, site=_recoding(reading, column), study="Correct the code.")
        otherwise = f" If this site has none, {advice}." if advice else ""
        raise DataError(*(f"{problem} {fix}{otherwise}" for problem in problems))


def _recoding(reading: Reading, column: Column) -> str:
    """Advise a site to recode its arms or its outcomes, and list the study's codes for them."""
    study = reading.study
    meanings: dict[str, Sequence[str] | None]
    if column.role == study.treatment:
        treated = study.arms or study.treated
        meanings = {"treated": treated or ["1"], "control": study.control if treated else ["0"]}
    elif study.censor_column:
        meanings = {"an event": ["0"], "censoring": ["1"]}
    else:
        censored = study.censored_values if study.event_values else ["0"]
        meanings = {"an event": study.event_values or ["1"], "censoring": censored}
    if column.role != study.treatment:
        meanings["a competing event"] = study.competing_values
    return recode(column.role, meanings.items())


def _refuse_others(reading: Reading, column: Column, others: Array, advice: str) -> None:
    reading.rejected = reading.rejected | others[column.codes]
    if others.any():
        advice = either(reading, site=_recoding(reading, column), study=advice)
        reading.doubt(f"Column {column.name!r} holds {column.listing()}. {advice}")


def arm_codes(reading: Reading) -> list[str]:
    """Return the codes that the study gives for the arms, or else the usual yes and no."""
    study = reading.study
    return [*(study.arms or study.treated or ()), *(study.control or ())] or [*YES, *NO]


def read_arms(reading: Reading) -> Array:
    """Read each row's index in the study's `arm_names`, `NEITHER`, or NaN."""
    study, declared = reading.study, arm_codes(reading)
    column = coded_column(reading, study.treatment, declared)
    others = undeclared(column, declared)
    if study.treated is None and study.arms is None:
        advice = "Say which is the treated arm with `treated` in the study."
        _refuse_others(reading, column, others, advice)
        return _per_row(column, [column.among(NO), column.among(YES)], [0, 1])
    keys = {
        "treated": study.treated or (),
        "arms": study.arms or (),
        "control": study.control or (),
    }
    if others.any() or not reading.at_source:  # a source may lack an arm
        lacking = reading.at_source and not study.control
        with reading.doubting():
            advice = change_study(reading, "declare `control` too") if lacking else ""
            _require_matches(reading, column, keys, advice)
    arms = [[code] for code in study.arms] if study.arms else [study.treated or ()]
    treated = [column.among(codes) for codes in arms]
    if study.control:
        control = column.among(study.control)
    else:
        implied = reading.choices.of_column(
            column.role, "implied", lambda: only_code(column, others)
        )
        control = others & column.among([implied])
        if (others & ~control).any():
            reading.doubt(
                f"Column {column.name!r} has more than two arms: {column.listing()}. "
                + either(
                    reading,
                    site=f"Give each arm one code under {codes_table(column.role)}. If there truly "
                    "are more, ask the coordinator to name the control arm with `control`.",
                    study="Say which form the control arm with `control` in the study; rows in "
                    "neither are left out.",
                )
            )
    return _per_row(column, [control, *treated, others], [*range(len(arms) + 1), NEITHER])


def event_codes(reading: Reading) -> list[str]:
    """Return every code that the event column may hold."""
    study = reading.study
    named = (*(study.event_values or (*YES, *NO)), *(study.censored_values or ()))
    return [*named, *(study.competing_values or ()), *(study.dropout_values or ())]


def read_events(reading: Reading) -> Array:
    """Read each row's outcome as `EVENT`, `CENSORED`, `COMPETING`, `DROPOUT`, or NaN."""
    study, declared = reading.study, event_codes(reading)
    column = coded_column(reading, study.event_column, declared)
    others = undeclared(column, declared)
    if study.censor_column:
        event, censored = _censor_flags(reading, column, others)
    elif study.event_values:
        event, censored = _declared_events(reading, column, others)
    else:
        event, censored = _yes_or_no_events(reading, column, others)
    competing = column.among(study.competing_values or ())
    if study.competing_values and not reading.mapping.no_competing_events:
        _check_competing(reading, column, others, competing)
    if study.dropout_values and not reading.at_source:
        _check_dropouts(reading, column)
    groups = [competing, event, column.among(study.dropout_values or ()), censored]
    return _per_row(column, groups, [COMPETING, EVENT, DROPOUT, CENSORED])


def _check_dropouts(reading: Reading, column: Column) -> None:
    """Check the codes of dropouts, since a misspelt one would make any finding look robust.

    One may well match no row if every censoring code is declared, or if `where` keeps only some.
    """
    study = reading.study
    declared = {"dropout_values": study.dropout_values or ()}
    if not study.censored_values and not study.where:
        advice = "remove it" if study.censor_column else "list it in `censored_values` too"
        with reading.doubting():
            _require_matches(reading, column, declared, advice)
    elif not study.censored_values:
        for problem in _unmatched(reading, column, declared):
            reading.note_file(problem)


def _check_competing(reading: Reading, column: Column, others: Array, competing: Array) -> None:
    """Check the codes of competing events.

    Only a stray code stops the reading. `review.readiness` judges a site that has none.
    """
    if (others & ~column.among(NO)).any():
        advice = "say no_competing_events = true in the mapping"
        with reading.doubting():
            codes = {"competing_values": reading.study.competing_values or ()}
            _require_matches(reading, column, codes, "" if competing.any() else advice)
    without = ~np.isin(reading.site, reading.site[competing[column.codes]])
    reading.note(
        without,
        lambda _: (
            f"`competing_values` matches 0 rows of column {column.name!r}. If competing events "
            "are coded as censoring here, this site's incidence is too high."
        ),
    )


def _yes_or_no_events(reading: Reading, column: Column, others: Array) -> tuple[Array, Array]:
    if not column.recoding and ("cens" in (name := column.name.casefold()) or name == "cnsr"):
        fix = either(
            reading,
            site=f"swap 0 and 1 under {codes_table(column.role)}",
            study="name it as `censor_column` instead of `event`",
        )
        reading.note_file(
            f"Column {column.name!r} is read with 1 as the event. If 1 means censored, {fix}."
        )
    _refuse_others(
        reading,
        column,
        others,
        "List the codes that mean an event as `event_values` in the study, and any for a "
        "competing event as `competing_values`; every other code then counts as censoring.",
    )
    return column.among(YES), column.among(NO)


def _declared_events(reading: Reading, column: Column, others: Array) -> tuple[Array, Array]:
    events, censored = reading.study.event_values or (), reading.study.censored_values or ()
    declared = {"event_values": events, "censored_values": censored}
    with reading.doubting():
        if others.any():
            lacking = reading.at_source and not censored
            advice = change_study(reading, "declare `censored_values` too") if lacking else ""
            _require_matches(reading, column, declared, advice)
        elif not reading.at_source and not column.among(events).any():  # a source may have none
            _require_matches(reading, column, {"event_values": events})
        elif not reading.at_source:  # every row's code is declared, so none is misspelt
            for problem in _unmatched(reading, column, declared):
                reading.note_file(problem)
    if censored:
        fix = either(reading, site=_recoding(reading, column), study="Add the code to one of them.")
        reading.reject(column, others, f"in neither `event_values` nor `censored_values`. {fix}")
        return column.among(events), column.among(censored)

    def several(ours: Array) -> str | None:
        if only_code(column, others, ours):
            return None
        fix = change_study(reading, "list it under `competing_values`")
        if reading.own and reading.study.competing_values:
            fix = f"recode it under {codes_table(column.role)}"
        return (
            f"Column {column.name!r}: the codes {column.listing(ours)} all count as censoring. If "
            f"one is a competing event, {fix}."
        )

    reading.note(others[column.codes], several)
    one_at_each = all(only_code(column, others, ours) for _, ours in reading.sites())
    if one_at_each and (between_sites := several(others[column.codes])):
        reading.note_file(between_sites)
    return column.among(events), others


def _censor_flags(reading: Reading, column: Column, others: Array) -> tuple[Array, Array]:
    flags = column.numbers
    positive = (flags > 0) & np.isfinite(flags) & (flags == flags.round())
    reading.reject(
        column,
        others & ~positive,
        "with neither 0 (event) nor a positive whole number (censored). "
        + either(
            reading,
            site=_recoding(reading, column),
            study="Recode them, or use `event` with `event_values`.",
        ),
    )
    return column.among(NO), column.among(YES) | positive
