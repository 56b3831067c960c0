"""Lay a mapping out as the fields of a form, and read it back. Keys without a field are kept.

A field's name is the path of its key, as JSON. That of a code also holds the site's column, so that
codes which were chosen for one column never apply to another.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from site_app.custody.editing import mapping_keys
from site_app.reading import SiteMapping
from site_app.reading.column import code_key
from site_app.reading.draft import Draft, column_roles, study_codes
from site_app.reading.glance import Found
from site_app.reading.mapping import entry
from site_app.reading.table import locate
from study_protocol.base.errors import InputError
from study_protocol.base.labels import label_key
from study_protocol.plan.study import Study
from study_protocol.plan.units import UNIT_NAMES, days_in, days_in_column_name

Choices = Sequence[tuple[str, str]]  # each value with its words
_FEW_CODES = 8  # a column for which the study lists none is taken to hold codes up to this many
_YEARS = {"months": (1 / 12, 0.0), "days": (1 / 365.25, 0.0)}
_CELSIUS = {"°F": (5 / 9, -160 / 9)}
# The scale and offset into a study's unit. None depends on what is measured, as mmol/L would.
_CONVERSIONS: dict[str, dict[str, tuple[float, float]]] = {
    "mmhg": {"kPa": (7.50062, 0)},
    "kpa": {"mmHg": (0.133322, 0)},
    "kg": {"pounds": (0.45359237, 0), "g": (0.001, 0)},
    "cm": {"m": (100, 0), "mm": (0.1, 0), "inches": (2.54, 0)},
    "m": {"cm": (0.01, 0), "inches": (0.0254, 0)},
    "g/l": {"g/dL": (10, 0)},
    "g/dl": {"g/L": (0.1, 0)},
    "mg/l": {"mg/dL": (10, 0)},
    "mg/dl": {"mg/L": (0.1, 0)},
    "°c": _CELSIUS,
    "years": _YEARS,
}
_MISSING = " missing"  # no code starts with a space
_STAND_IN = "(missing)"
_UNSAID = ("", "Work it out from the file")
_LAYOUT: dict[str, tuple[str, Choices]] = {
    "sheet": ("Sheet", ()),
    "header_line": ("Line of the header", ()),
    "encoding": ("Encoding, such as cp1250", ()),
    "delimiter": (
        "Between cells",
        [_UNSAID, (",", "Comma"), (";", "Semicolon"), ("\t", "Tab"), ("|", "Bar"), (" ", "Space")],
    ),
    "decimal": ("Decimal mark", [_UNSAID, (".", "Point, as in 1.5"), (",", "Comma, as in 1,5")]),
    "date_order": (
        "Dates",
        [_UNSAID, ("dmy", "Day first"), ("mdy", "Month first"), ("ymd", "Year first")],
    ),
}


@dataclass(frozen=True)
class Field:
    """A list to choose from, or without `choices` a line of text."""

    name: str
    label: str
    value: str
    choices: Choices = ()
    hint: str = ""


def _name(*path: str) -> str:
    return json.dumps(path)


def _listing(choices: Choices, value: str) -> Choices:
    """Add the present value to a list that lacks it, so that saving cannot lose it unseen."""
    return choices if not choices or value in dict(choices) else [*choices, (value, value)]


def with_guesses(mapping: SiteMapping, draft: Draft, study: Study) -> tuple[SiteMapping, set[str]]:
    """Add the draft's guesses where the mapping says nothing, and return the guessed fields."""
    taken = {*mapping.columns.values(), *mapping.follow_up_columns}
    replaced = (study.time, study.start, study.end) if mapping.follow_up_columns else ()
    guessed = {
        name: own
        for name, own in draft.guessed.items()
        if entry(mapping.columns, name) is None and own not in taken and name not in replaced
    }
    fields, more = {_name("columns", name) for name in guessed}, {}
    ours, theirs = (
        days_in(study.time_unit or ""),
        days_in_column_name(guessed.get(study.time or "", "")),
    )
    if ours and theirs and ours != theirs and not mapping.time_unit:
        more["time_unit"] = UNIT_NAMES[theirs]
        fields.add(_name("time_unit"))
    return mapping.model_copy(update={"columns": {**mapping.columns, **guessed}, **more}), fields


def column_fields(study: Study, mapping: SiteMapping, header: Sequence[str]) -> Iterator[Field]:
    """Yield a list of the export's columns for each column of the study."""
    roles = column_roles(study) | {study.site: "only if the file has several sites"}
    for name in study.named_columns:
        given, choices = entry(mapping.columns, name), [(own, own) for own in header]
        if (same := locate(header, [name]).get(name)) is None:
            choices.insert(0, ("", "Not in the file"))
        else:
            choices[same] = ("", header[same])
        at = locate(header, [given]).get(given) if given else None
        value = given or "" if at is None else "" if at == same else header[at]
        title = study.column_title(name)
        hint = "; ".join(filter(None, [name if title != name else "", roles.get(name)]))
        yield Field(_name("columns", name), title, value, _listing(choices, value), hint)
    if not study.subject_columns and (mapping.subject is None or isinstance(mapping.subject, str)):
        value, choices = mapping.subject or "", [_UNSAID, *((own, own) for own in header)]
        hint = "to find anyone who is there twice"
        yield Field(_name("subject"), "Identifier", value, _listing(choices, value), hint)


def time_fields(study: Study, mapping: SiteMapping, header: Sequence[str]) -> Iterator[Field]:
    """Yield the fields for follow-up that is in another unit or form than the study's."""
    if study.time_unit or study.time is None:
        value, same = mapping.time_unit or "", f"As in the study ({study.time_unit or 'days'})"
        units = [("", same), *((unit, unit.capitalize()) for unit in UNIT_NAMES.values())]
        yield Field(_name("time_unit"), "Unit of your times", value, _listing(units, value))
    other = {"start": "Or from this date", "end": "to this date"}
    columns = [("", "Not used"), *((own, own) for own in header)]
    for key, label in (other if study.time else {"time": "Or a column of durations"}).items():
        value = getattr(mapping, key) or ""
        yield Field(_name(key), label, value, _listing(columns, value))
    if study.competing_values:
        answers = [("", "No, or not known"), ("true", "Yes, there truly were none")]
        value = "true" if mapping.no_competing_events else ""
        yield Field(_name("no_competing_events"), "Free of competing events?", value, answers)


def layout_fields(mapping: SiteMapping) -> Iterator[Field]:
    """Yield the fields that say how the file is written."""
    for key, (label, choices) in _LAYOUT.items():
        yield Field(_name(key), label, str(getattr(mapping, key) or ""), choices)


def coded_columns(study: Study) -> list[str]:
    """List the study's columns that may hold codes."""
    plain = (study.time, study.start, study.end, *study.subject_columns)
    return [name for name in study.named_columns if name not in plain]


def measured_columns(study: Study) -> list[str]:
    """List the study's columns that may hold numbers in some unit."""
    return [name for name in study.measured if name not in study.levels]


def code_fields(
    study: Study, mapping: SiteMapping, name: str, found: list[Found], site: str
) -> list[Field]:
    """Return a field for each value in a column of `site`, or none if it holds no codes."""
    pairs = [(site, "this site")] if name == study.site else entry(study_codes(study), name) or []
    if not pairs and len(found) > _FEW_CODES:
        return []
    recoding = {code_key(own): code for own, code in mapping.recoding(name).items()}
    listed = [*{code: f"{code} ({meaning})" for code, meaning in pairs}.items()]
    meanings = {code_key(code): words for code, words in listed}
    if name not in measured_columns(study):  # those have a field for their codes for missing
        listed.append((_MISSING, "Missing, or not known"))
        unknown = {*map(code_key, entry(mapping.missing_values, name) or ())}
        recoding = dict.fromkeys(unknown, _MISSING) | {
            key: _MISSING if code_key(new) in unknown else new for key, new in recoding.items()
        }
    fields = []
    for own in found:
        value, meaning = recoding.get(code_key(own.code), ""), meanings.get(code_key(own.code))
        choices = [("", f"As it is: {meaning}" if meaning else "Not matched"), *listed]
        if not pairs and value == _MISSING:  # a line of text could not show that
            choices = [("", "As it is"), *listed]
        fields.append(
            Field(
                _name("codes", name, mapping.own_name(name), own.code),
                own.shown or "(empty)",
                value,
                _listing(choices, value) if pairs or value == _MISSING else (),
                f"{own.rows:,}",
            )
        )
    return fields


def measure_fields(study: Study, mapping: SiteMapping, name: str) -> list[Field]:
    """Return the fields for a baseline column's unit, factor, offset and codes for missing."""
    unit, given = study.variable(name).unit, mapping.conversion(name)
    known = _CONVERSIONS.get(label_key(unit or ""), {})
    listed = next((own for own, pair in known.items() if pair == given), "")
    units = [("", unit or "As it is"), *((own, own) for own in known)]
    scale, offset = (
        None if listed else entry(own, name) for own in (mapping.scale, mapping.offset)
    )
    missing = "; ".join(entry(mapping.missing_values, name) or ())
    return [
        Field(_name("unit", name), "Your unit", listed, units),
        Field(_name("scale", name), "Or multiply by", "" if scale is None else repr(scale)),
        Field(_name("offset", name), "then add", "" if offset is None else repr(offset)),
        Field(_name("missing_values", name), "Means missing", missing),
    ]


def read_form(
    form: Mapping[str, str], saved: SiteMapping, study: Study
) -> tuple[SiteMapping, list[str]]:
    """Return `saved` as the form changes it, and the problems of the fields that it left out."""
    given = {tuple(json.loads(key)): text for key, text in form.items() if key.startswith("[")}
    keys, problems = mapping_keys(saved), list[str]()
    for table in ("columns", "codes", "missing_values", "scale", "offset"):
        keys.setdefault(table, {})
    for name in study.named_columns:
        try:
            _read_column(given, keys, name, study, saved)
        except InputError as error:
            problems += error.problems
    mapping = saved
    dates = ("time", "start", "end")
    singles = [(key,) for key in (*_LAYOUT, "subject", "time_unit", "no_competing_events")]
    for group in ((), *singles, dates):  # one by one, so that a slip costs only its own field
        changes: dict[str, Any] = {key: given[key,] or None for key in group if (key,) in given}
        if changes.get("no_competing_events"):
            changes["no_competing_events"] = True
        try:
            mapping = SiteMapping(**keys | changes)
            keys |= changes
        except InputError as error:
            problems += error.problems
    return mapping, [*dict.fromkeys(problems)]


def _read_column(
    given: Mapping[tuple[str, ...], str],
    keys: dict[str, Any],
    name: str,
    study: Study,
    saved: SiteMapping,
) -> None:
    if ("columns", name) not in given:
        return
    own = given["columns", name] or name
    _put(keys["columns"], name, given["columns", name] or None)
    is_same = label_key(own) == label_key(saved.own_name(name))
    chosen = {
        path[3]: text
        for path, text in given.items()
        if path[:2] == ("codes", name) and label_key(path[2]) == label_key(own)
    }
    codes, unknown = _recoded(saved if is_same else SiteMapping(), name, chosen)
    _put(keys["codes"], name, codes or None)
    if ("unit", name) not in given:
        _put(keys["missing_values"], name, unknown or None)
        return
    missing = given.get(("missing_values", name), "")
    if missing != "; ".join(entry(saved.missing_values, name) or ()):
        listed = [code.strip() for code in missing.split(";") if code.strip()]
        _put(keys["missing_values"], name, listed or None)
    scale, offset = (_number(given.get((key, name), ""), name) for key in ("scale", "offset"))
    if unit := given["unit", name]:
        if (scale, offset) != (None, None):
            raise InputError(f"For {name}, choose a unit or give a factor, but not both.")
        scale, offset = _CONVERSIONS[label_key(study.variable(name).unit)][unit]
    _put(keys["scale"], name, scale)
    _put(keys["offset"], name, offset or None)


def _recoded(
    before: SiteMapping, name: str, chosen: Mapping[str, str]
) -> tuple[dict[str, str], list[str]]:
    """Return a column's recoding and its codes for missing, with what is `chosen` for each code.

    The reading looks for missing codes after it has recoded. So where 1 becomes 0 and the site's
    own 0 is missing, that 0 needs a stand-in, or both would be lost.
    """
    shown = {*map(code_key, chosen)}
    lost = [code for code, text in chosen.items() if text == _MISSING]
    matched = {code: text.strip() for code, text in chosen.items() if text != _MISSING}
    codes = {old: new for old, new in before.recoding(name).items() if code_key(old) not in shown}
    codes |= {code: text for code, text in matched.items() if text}
    in_use = {code_key(text or code) for code, text in matched.items()}
    codes |= {code: _STAND_IN for code in lost if code_key(code) in in_use}
    known = in_use | {*map(code_key, matched)}
    earlier = entry(before.missing_values, name) or ()
    unknown = {code_key(own): own for own in earlier if code_key(own) not in known}
    if _STAND_IN not in codes.values():
        unknown.pop(code_key(_STAND_IN), None)
    for code in lost:
        unknown.setdefault(code_key(codes.get(code, code)), codes.get(code, code))
    return codes, [*unknown.values()]


def _put(table: dict[str, Any], name: str, value: object) -> None:
    """Set or remove a column's entry, however its name was spelt there."""
    spelt = next((key for key in table if label_key(key) == label_key(name)), name)
    if value is None:
        table.pop(spelt, None)
    else:
        table[spelt] = value


def _number(text: str, name: str) -> float | None:
    if not text.strip():
        return None
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise InputError(f"For {name}, {text!r:.40} is not a number. Write it with a point, as in 7.5.")
