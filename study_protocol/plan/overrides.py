"""The entries of `analyses`: each has a name, and keys that override the study's."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, TypeAdapter, ValidationError
from pydantic_core import PydanticSerializationError, to_jsonable_python

from study_protocol.base.labels import label_key
from study_protocol.base.records import Name
from study_protocol.plan.codes import as_names
from study_protocol.plan.score import terms_of

EVERY_TARGET = "all"
FURTHER_KEYS = ("targets", "subgroups", "analyses")
_OF_THE_MAIN_ANALYSIS = (*FURTHER_KEYS, "describe")
OF_THE_WHOLE_STUDY = (
    *_OF_THE_MAIN_ANALYSIS,
    *("format_version", "site", "regions", "data_cut", "survey"),
    *("purpose", "contact", "ethics_reference"),
    *("epsilon", "delta", "publish_weights"),
)
_TAKE_FALSE = ("subject", "convert_time", "single_arm_sources")
_DECIDE_THE_RISK = (
    *("where", "parameter", "horizon", "time", "start", "end", "time_unit"),
    *("event", "censor_column", "event_values", "censored_values", "competing_values"),
    *("treatment", "treated", "arms", "control"),
)
_NAME = TypeAdapter(Name)


def _targets(value: Any) -> Any:
    return value if isinstance(value, str) and value == EVERY_TARGET else as_names(value)


def _entries(value: Any) -> Any:
    if not (isinstance(value, list | tuple) and all(isinstance(v, Mapping) for v in value)):
        raise ValueError("expected a list of tables, each under [[analyses]] with a `name`")
    try:
        return [_plain(entry) | {"name": _NAME.validate_python(entry["name"])} for entry in value]
    except (KeyError, ValidationError):
        raise ValueError("each analysis needs a `name` of printable characters") from None


def _plain(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return an entry as a study file would hold it, where `false` stands for Python's None."""
    keys = {key: False if value is None else value for key, value in entry.items()}
    try:
        return dict(to_jsonable_python(keys, fallback=lambda array: array.tolist()))
    except (AttributeError, PydanticSerializationError):
        raise ValueError("an analysis takes plain values, and no estimator objects") from None


Targets = Annotated[str | tuple[str, ...], BeforeValidator(_targets)]
Entries = Annotated[tuple[dict[str, Any], ...], BeforeValidator(_entries)]


def alone(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that a further analysis inherits."""
    return {key: value for key, value in settings.items() if key not in _OF_THE_MAIN_ANALYSIS}


def overridden(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings of a further analysis.

    `false` returns a key to its default. `where` changes column by column, and there `[]` lifts
    the study's condition. What the study says of covariates or sources follows their new lists.
    `expected_risk` is not handed on to other people, another endpoint or another horizon, and
    `dropout_hazards`, which is about the primary result, only to another target.
    """
    keys = alone(settings) | {key: value for key, value in changes.items() if key != "name"}
    if isinstance(conditions := changes.get("where"), Mapping):
        both = (*(settings.get("where") or {}).items(), *conditions.items())
        by_column = {label_key(column): (column, condition) for column, condition in both}
        keys["where"] = {
            name: wanted for name, wanted in by_column.values() if wanted != []
        } or None
    if "expected_risk" not in changes and any(key in changes for key in _DECIDE_THE_RISK):
        keys.pop("expected_risk", None)
    if "dropout_hazards" not in changes and changes.keys() != {"target"}:
        keys.pop("dropout_hazards", None)
    if "levels" not in changes:
        dropped = _baseline(settings) - _baseline(keys)
        levels = keys.get("levels", {})
        keys["levels"] = {name: levels[name] for name in levels if label_key(name) not in dropped}
    if "target" in changes and "sources" not in changes and settings.get("sources"):
        sites = [settings["target"], *settings["sources"]]
        keys["sources"] = [s for s in sites if label_key(s) != label_key(changes["target"])]
    return {k: v for k, v in keys.items() if v is not False or k in _TAKE_FALSE}


def _baseline(keys: Mapping[str, Any]) -> set[str]:
    score = keys.get("score")
    scored = [term.column for term in terms_of(score if isinstance(score, Mapping) else None)]
    return {*_words(keys.get("covariates")), *_words(keys.get("strata")), *_words(scored)}


def _words(names: Any) -> Iterator[str]:
    return map(label_key, names if isinstance(names, list | tuple) else [names])
