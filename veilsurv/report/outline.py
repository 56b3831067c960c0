"""The list of a result's further analyses, with the reason for any that is skipped or blocked."""

import re
from typing import Literal

from study_protocol.base.records import Record
from study_protocol.inference.results import Blocked, Skip

_SKIPPED: dict[Skip, str] = {
    "data": "Its target has too few rows in an arm, or did not follow them to the horizon.",
    "left_out": "Its target was left out of this run.",
    "min_rows": "Its target has fewer rows than its policy allows (`min_rows`).",
    "min_events": "Its target has fewer events than its policy allows (`min_events`).",
    "max_parameters_per_row": "Its target has too few rows for the covariates "
    "(`max_parameters_per_row`).",
    "min_difference": "Taken from the other analyses, it would leave only a few of its target's "
    "people, and so show their outcomes (`min_difference`).",
}
_BLOCKED: dict[Blocked, str] = {
    "own": "It has no result over all regions, because a source kept out of it, has nobody in it "
    "or did not follow them to the horizon. That source's counts would follow by subtraction.",
    "all": "It borrows nothing, because a source was wholly or partly out of it and made its sum "
    "unreadable, so that no subtraction shows that source's values.",
}


class Listing(Record):
    """One further analysis of a study. A subgroup has its `variable` and `level`.

    `cause` says more exactly why it was `skipped`, where the rows were on this machine.
    """

    name: str
    kind: Literal["target", "subgroup", "listed"]
    variable: str = ""
    level: str = ""
    skipped: Skip | None = None
    cause: str = ""
    blocked: Blocked | None = None

    @property
    def remark(self) -> str:
        """Why it was skipped, or what it lacks; nothing if it ran in full."""
        if self.skipped:
            return self.cause or _SKIPPED[self.skipped]
        return _BLOCKED[self.blocked] if self.blocked else ""


def folder_name(number: int, name: str) -> str:
    """Return the subfolder of a result. The number keeps them apart whatever the names are."""
    return f"{number:02}-{re.sub(r'[^a-z0-9]+', '-', name.lower()).strip('-')[:40]}"
