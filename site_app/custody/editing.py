"""Change a site's policy or a mapping in its file, and keep the steward's comments there."""

import hashlib
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w
import tomlkit
from pydantic import BaseModel, ValidationError

from site_app.reading import SiteMapping
from study_protocol.base.errors import InputError, explain
from study_protocol.base.files import newest_format, read_toml, write_atomically
from study_protocol.base.limits import MAX_SETTINGS_BYTES


def edition(path: Path) -> str:
    """Return a code that changes whenever the settings file does."""
    with path.open("rb") as file:
        return hashlib.sha256(file.read(MAX_SETTINGS_BYTES + 1)).hexdigest()


def mapping_keys(mapping: SiteMapping) -> dict[str, Any]:
    """Return the keys that a file needs to hold this mapping."""
    keys = mapping.model_dump(mode="json", exclude_defaults=True)
    return {key: value for key, value in keys.items() if key != "format_version"}


def change_settings(path: Path, model: type[BaseModel], changes: Mapping[str, Any]) -> None:
    """Set these keys in a TOML file, or remove those that are `None`.

    Raises `InputError`, and writes nothing, unless the outcome is a valid `model`.
    """
    before = read_toml(path)
    if not (changes := {key: new for key, new in changes.items() if before.get(key) != new}):
        return
    changes["format_version"] = newest_format(model)
    after = {key: value for key, value in (before | changes).items() if value is not None}
    try:
        model.model_validate(after)
    except ValidationError as error:
        raise InputError(*explain(error, model.model_fields)) from None
    text = tomli_w.dumps(after)
    with suppress(ValueError):  # the comments go only if the file cannot be edited in place
        edited = _edited(path.read_text("utf-8-sig"), changes)
        text = edited if tomllib.loads(edited) == after else text
    if len(text.encode()) > MAX_SETTINGS_BYTES:
        raise InputError(f"{path} would be over 1 MiB, too large for settings.")
    write_atomically(path, text, keep_access=True)


def _edited(text: str, changes: Mapping[str, Any]) -> str:
    document = tomlkit.parse(text)
    for key, value in changes.items():
        if value is None or isinstance(value, Mapping):  # a table may be written as dotted keys
            document.pop(key, None)
        if value is not None:
            document[key] = value
    return tomlkit.dumps(document)
