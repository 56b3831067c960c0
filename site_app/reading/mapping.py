"""How one site's export differs from the study's names and codes."""

from collections.abc import Mapping
from typing import Literal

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
