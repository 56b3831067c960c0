"""Tell which choices of a private source's reading rest on its rows.

Differential privacy holds between files that are read in the same way. One row can tip a choice
that was worked out from the file, and cannot tip one that the mapping or the study states.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from site_app.reading.mapping import SiteMapping, entry
from study_protocol.base.labels import label_key
from study_protocol.plan.study import Study


def inferred_keys(study: Study, given: SiteMapping, settled: SiteMapping) -> list[str]:
    """List the keys of the `settled` mapping that the rows decided, since `given` did not."""
    stated = {tuple(map(label_key, path)): value for path, value in _keys(given.model_dump())}
    elsewhere = {"date_order": study.date_order, "decimal": given.decimal}
    inferred = [
        ".".join(path)
        for path, value in _keys(settled.model_dump(exclude={"format_version"}))
        if value not in (stated.get(tuple(map(label_key, path))), elsewhere.get(path[-1]))
        if path != ("subjects", "file")
    ]
    has_durations = study.time and not settled.clock and not entry(given.scale, study.time)
    if has_durations and not settled.time_unit:  # one row that stated a unit would have set it
        inferred.append("time_unit")
    return inferred


def describe_inferred(study: Study, given: SiteMapping, settled: SiteMapping) -> str:
    """Tell a private source's steward whether one row could have changed the reading."""
    if not (keys := inferred_keys(study, given, settled)):
        return "The mapping and the study state every choice above, so none rests on the rows."
    return (
        f"Worked out from the rows, without noise: {', '.join(keys)}. One row can change such a "
        "choice, and differential privacy holds only between files that are read in the same way. "
        "To be free of that condition, state these keys in the mapping, from the export's "
        "description rather than from its rows."
    )


def _keys(table: Mapping[str, Any], *above: str) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _keys(value, *above, key)
        elif value is not None:
            yield (*above, key), value
