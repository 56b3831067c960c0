"""Naming the slips in a TOML file that its reader cannot see: characters that a word processor
put in, and keys that stand below the wrong table."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any, get_args, get_origin

from pydantic import BaseModel

_SPACES = "\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000"
_LOOKALIKES = {
    "curly quotes": {
        **dict.fromkeys("\u201c\u201d\u201e\u201f\u00ab\u00bb\u2033\uff02", '"'),
        **dict.fromkeys("\u2018\u2019\u201a\u00b4", "'"),
    },
    "a no-break or other special space": dict.fromkeys(_SPACES, " "),
    "an invisible character": dict.fromkeys("\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff", ""),
    "a dash in place of a minus sign": dict.fromkeys("\u2013\u2014\u2212", "-"),
    "full-width punctuation": dict(zip("\uff1d\uff0c\uff3b\uff3d\uff03", "=,[]#", strict=True)),
}
_MOST_LINES = 10
IF_A_NAME = " If it is a name or a code of yours, write it with a capital letter."


def lookalike_lines(text: str) -> list[str]:
    """Return the lines that are invalid only for such characters, as in "line 6 has curly quotes".

    The same characters are fine within a string or comment, so a line is blamed only if it parses
    once they are replaced. No line is quoted, since the file may hold a key.
    """
    lines, found = text.split("\n"), list[str]()
    while len(found) < _MOST_LINES and (at := _first_fault(lines)) < len(lines):
        kinds = [kind for kind, table in _LOOKALIKES.items() if set(table) & set(lines[at])]
        for tried in (c for size in range(len(kinds)) for c in combinations(kinds, size + 1)):
            plain = {ord(odd): to for kind in tried for odd, to in _LOOKALIKES[kind].items()}
            mended = [*lines[:at], lines[at].translate(plain), *lines[at + 1 :]]
            if _first_fault(mended) > at:
                found.append(f"line {at + 1} has {' and '.join(tried)}")
                lines = mended
                break
        else:
            break
    return found


def advice_on(text: str) -> str:
    """Return advice on what to do about the first invalid line."""
    lines = text.split("\n")
    line = "".join(lines[_first_fault(lines) :][:1])
    if line.lstrip().startswith("```"):
        return "Delete the lines that start with ```."
    if re.search(r'=\s*"[^"]*\\', line):
        return "Correct that line. A path with backslashes needs single quotes."
    return "Correct that line."


def _first_fault(lines: list[str]) -> int:
    """Return the index of the first invalid line, or the number of lines."""
    try:
        tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        return int(place[1]) - 1 if place else "\n".join(lines).rstrip().count("\n")
    return len(lines)


def move_up(key: str, table: str, home: str = "") -> str:
    """Return the sentence for a `key` that is below [`table`] but belongs to the table `home`."""
    place = f"directly below the line [{home}]" if home else "above the first [table]"
    return f"`{key}` stands below [{table}], so it is read as a part of that. Move it {place}."


def misplaced_keys(content: Mapping[str, Any], model: type[BaseModel]) -> list[str]:
    """Return a sentence for each key of `model`, or of a model within it, in a wrong table."""
    return list(dict.fromkeys(_misplaced(content, model, "", {})))


def _misplaced(value: Any, kind: Any, table: str, homes: Mapping[str, str]) -> Iterator[str]:
    """Yield a sentence for each misplaced key within `value`.

    `kind` is the type of the `table`, and `homes` gives the table of each key around it. A model's
    `USUAL_NAMES` are keys that users also call their columns, so they may stand in any table.
    """
    for item in value if isinstance(value, list) else ():
        yield from _misplaced(item, kind, table, homes)
    if not isinstance(value, Mapping):
        return
    model = _model_in(kind)
    fields = {key: f.annotation for key, f in model.model_fields.items()} if model else {}
    inner = {
        key: name
        for name, annotation in fields.items()
        for key in getattr(_model_in(annotation), "model_fields", ())
    }
    entries = None if model else next(iter(get_args(kind)[-1:]), Any)
    for key, item in value.items():
        if key not in fields and key in homes and (key, entries) != ("format_version", Any):
            yield move_up(key, table, homes[key]) + ("" if entries in (None, Any) else IF_A_NAME)
        elif key not in fields and key in inner:
            yield f"`{key}` belongs below the line [{_within(table, inner[key])}]. Move it there."
        elif (below := fields.get(key, entries)) not in (None, Any):
            # A policy always has its `data`, and in several languages a column of dates does too.
            own = (k for k in fields if k != "data" or k not in value)
            usual = getattr(model, "USUAL_NAMES", ())
            around = {**homes, **{k: table for k in own if k not in usual}}
            yield from _misplaced(item, below, _within(table, key), around)


def _within(table: str, key: str) -> str:
    return f"{table}.{key}" if table else key


def _model_in(kind: Any) -> type[BaseModel] | None:
    """Return the model that a type is, or that it is a list or an optional one of."""
    if get_origin(kind) in (dict, Mapping):
        return None
    options = (kind, *get_args(kind))
    return next((k for k in options if isinstance(k, type) and issubclass(k, BaseModel)), None)
