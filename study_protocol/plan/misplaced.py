"""Study keys that were typed below a table such as [regions], where TOML makes them its entries.

Those tables' entries are the user's own names, so a name counts as a key only if the study does
not use it as a column, a code or a site.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from study_protocol.base.labels import label_key
from study_protocol.base.settings import IF_A_NAME, move_up
from study_protocol.plan.variables import Variable

_OF_SITES = ("regions", "propensity")
_OF_KNOWN_NAMES = ("levels", "missing_values", "arm_labels", "score")
_NEEDED = (  # a study has at least one of each
    *(("target",), ("treatment",), ("horizon",)),
    *(("time", "start"), ("time", "end"), ("event", "censor_column")),
)


def refused_keys(keys: Mapping[str, Any], known: Collection[str]) -> Iterator[str]:
    """Yield sentences for all misplaced keys, if one of them makes the study invalid."""
    yield from _below_variables(keys.get("variables"), known)
    lacking = {key for group in _NEEDED if all(keys.get(k) is None for k in group) for key in group}
    found = [*_entries(keys, known, ("where", *_OF_SITES, *_OF_KNOWN_NAMES))]
    if any(
        table in _OF_KNOWN_NAMES
        or key in lacking
        or isinstance(keys[table][key], Mapping)
        or (table == "propensity" and not _are_chances(keys[table][key]))
        for table, key in found
    ):
        yield from (move_up(key, table) for table, key in found)


def lost_keys(keys: Mapping[str, Any], known: Collection[str]) -> Iterator[str]:
    """Yield sentences for the keys that would pass for a region or a site."""
    for table, key in _entries(keys, known, _OF_SITES):
        yield move_up(key, table) + IF_A_NAME


def _below_variables(variables: Any, known: Collection[str]) -> Iterator[str]:
    """Yield sentences for the study keys below [variables] or below one column's table in it."""
    for name, entry in variables.items() if isinstance(variables, Mapping) else ():
        if isinstance(entry, Mapping):
            yield from (move_up(key, f"variables.{name}") for key in entry if key in known)
        elif name in known and not isinstance(entry, Variable):
            yield move_up(name, "variables")


def _entries(
    keys: Mapping[str, Any], known: Collection[str], tables: Collection[str]
) -> Iterator[tuple[str, str]]:
    for table in tables:
        entries = keys.get(table)
        for key in entries if isinstance(entries, Mapping) else ():
            if key in known and key not in _names(keys, table):
                yield table, key


def _names(keys: Mapping[str, Any], table: str) -> set[str]:
    """Return the names that the study's other keys give, and that `table` may therefore use."""
    values: list[Any]
    if table in _OF_SITES:
        values = [keys.get("target"), keys.get("sources")]
    elif table == "arm_labels":
        values = ["control", "treated", *map(keys.get, ("arms", "treated", "control"))]
    else:
        values = [v for k, v in keys.items() if k != table and k not in _OF_KNOWN_NAMES]
    several = (v if isinstance(v, Iterable) and not isinstance(v, str) else [v] for v in values)
    return {label_key(name) for names in several for name in names}


def _are_chances(value: Any) -> bool:
    each = value if isinstance(value, list | tuple) else [value]
    return all(isinstance(chance, float) and 0 < chance < 1 for chance in each)
