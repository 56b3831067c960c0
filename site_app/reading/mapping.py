"""How one site's export differs from the study's names and codes."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import ValidationError

from study_protocol.base.errors import InputError, explain
from study_protocol.base.labels import label_key
from study_protocol.base.records import Name, Record


class SiteMapping(Record):
    """`columns` maps the study's names to the site's; `codes` maps, for a column of the study,
    the site's codes to the study's."""

    format_version: Literal[1] = 1
    columns: Mapping[Name, Name] = {}
    codes: Mapping[Name, Mapping[Name, Name]] = {}
    sheet: Name | None = None
    encoding: Name | None = None
    date_order: Literal["dmy", "mdy"] | None = None

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise InputError(*explain(error, type(self).model_fields)) from None

    # Inside a policy or a file, pydantic must report each problem itself, under its whole key.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    def own_name(self, column: str) -> str:
        renamed = {label_key(ours): theirs for ours, theirs in self.columns.items()}
        return renamed.get(label_key(column), column)

    def recoding(self, column: str) -> dict[str, str]:
        return {
            label_key(own): code
            for name, codes in self.codes.items()
            if label_key(name) == label_key(column)
            for own, code in codes.items()
        }
