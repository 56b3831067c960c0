"""Fitting a study to one site's mapping, which may also describe columns of other studies."""

from collections.abc import Collection, Iterator, Sequence

from site_app.reading.mapping import SiteMapping, entry, toml_key
from site_app.reading.table import loose_key
from study_protocol.base.errors import DataError, suggest
from study_protocol.base.labels import label_key
from study_protocol.plan.codes import EVERY_COLUMN
from study_protocol.plan.study import Study


def for_study(mapping: SiteMapping, study: Study) -> SiteMapping:
    """Return the mapping with the follow-up that it gives for the study's main analysis.

    Raises `DataError` if those columns might be taken for another endpoint's.
    """
    ends = {label_key(own.time_column): own.time_column for own in (study, *study.listed.values())}
    if mapping.follow_up_columns and len(ends) > 1:
        tables = " and ".join(f"[follow_up.{toml_key(name)}]" for name in ends.values())
        raise DataError(
            "The study has several endpoints, and the mapping does not say whose follow-up it "
            f"gives. Give `start` and `end`, or `time`, for each that needs them, under {tables}."
        )
    mapping = mapping.for_endpoint(study.time_column)
    if mapping.follow_up_columns and entry(mapping.columns, study.time_column) is not None:
        key = "`time`" if mapping.time else "`start` and `end`"
        raise DataError(
            f"The mapping gives follow-up twice: as {key}, and as {study.time_column!r} under "
            "[columns]. Keep the one that is this study's endpoint."
        )
    return mapping


def as_exported(study: Study, mapping: SiteMapping) -> Study:
    """Return the study with the columns of follow-up and the identifier that this site has.

    The copy serves for reading alone: its digest is not the approved one, and its further
    analyses are not to be relied on.
    """
    changes: dict[str, object] = {} if mapping.subject is None else {"subject": mapping.subject}
    if mapping.follow_up_columns:
        changes |= {"time": mapping.time, "start": mapping.start, "end": mapping.end}
        if study.time is None and study.time_unit is None:
            changes["time_unit"] = "days"  # which the study's dates give at every other site
    return study.model_copy(update=changes) if changes else study


def follow_up_notes(study: Study, mapping: SiteMapping) -> Iterator[str]:
    """Yield a sentence if the mapping puts other columns in place of the study's follow-up."""
    if mapping.follow_up_columns:
        ours = " to ".join(map(repr, mapping.follow_up_columns))
        theirs = " to ".join(map(repr, filter(None, (study.time, study.start, study.end))))
        yield f"Follow-up is read from {ours}, which the mapping gives for the study's {theirs}."


def unused_entries(
    mapping: SiteMapping, known: Sequence[str], header: Collection[str]
) -> list[str]:
    """Return notes on what the mapping says of columns other than the `known` ones of the study.

    Raises `DataError` for an entry that is evidently meant for one of those, because to ignore a
    recoding or a scale would give wrong numbers.
    """
    allowed, present = set(map(label_key, [*known, EVERY_COLUMN])), set(map(loose_key, header))
    unused = [name for name in mapping.named_columns() if label_key(name) not in allowed]
    renamed = {loose_key(mapping.own_name(name)): name for name in known}
    problems = []
    for name in unused:
        own = mapping.own_name(name)
        said = f"The mapping names {name!r}, no column of the study."
        if name in mapping.USUAL_NAMES and loose_key(own) not in present:
            problems.append(f"{said} If it is the mapping's key, move it above the first [table].")
        elif own == name and (meant := renamed.get(loose_key(name))):
            problems.append(f"{said} Its tables go by the study's name, which is {meant!r}.")
        elif loose_key(own) not in present and label_key(own) in allowed:
            problems.append(f"{said} Under [columns] the study's name comes first, then yours.")
        elif loose_key(own) not in present and (hint := suggest(name, known)):
            problems.append(f"{said} The file has no {own!r} either.{hint}")
    if problems:
        raise DataError(*problems)
    listed = ", ".join(map(repr, unused[:20])) + (" and others" if len(unused) > 20 else "")
    return [f"The mapping also describes {listed}, which this study does not use."] * bool(unused)
