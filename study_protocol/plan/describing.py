"""The study's keys that ask for a description of its participants, or for a survey alone."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from study_protocol.base.labels import label_key
from study_protocol.plan.further import FurtherAnalyses

# What turns any study into its survey.
AS_A_SURVEY: dict[str, Any] = {"survey": True, "targets": None, "analyses": None}
MAX_STATISTICS = 30_000  # rows of participants.csv, which a message holds as one list
MAX_SURVEYED = 150  # numbers and levels together; the score's sums grow with their square


def _switch(value: Any) -> Any:
    if not isinstance(value, bool | np.bool_ | None):
        raise ValueError("expected true or false")
    return bool(value) or None


def _describe(value: Any) -> Any:
    if isinstance(value, str) and value != "by_site":
        raise ValueError('expected true, false or "by_site"')
    return value if isinstance(value, str) else _switch(value)


class Describing(FurtherAnalyses):
    """The part of a `Study` that describes its participants. `false` is as good as no key."""

    describe: Annotated[Literal[True, "by_site"] | None, BeforeValidator(_describe)] = None
    survey: Annotated[Literal[True] | None, BeforeValidator(_switch)] = None

    @property
    def has_further(self) -> bool:
        """Whether the study asks for any analysis besides its main one. A survey only counts."""
        return super().has_further and not self.survey

    @property
    def described_as(self) -> str:
        """What the ledger calls the description that a site's answer holds, if it holds one."""
        kind = "survey" if self.survey else "description" if self.describe else ""
        return f"named {kind}" if self.describe == "by_site" else kind

    def _description_problems(self) -> Iterator[str]:
        if self.describe == "by_site" and not self.sources:
            yield 'describe = "by_site" names each site, so list them in `sources`.'
        width = sum(len(self.levels.get(name, "1")) for name in self.baseline_columns)
        groups = 3 + (len(self.sources or ()) if self.describe == "by_site" else 0)
        rows = groups * len(self.arm_names) * (6 * width + 2 * len(getattr(self, "times", ())) + 10)
        if self.described_as and rows > MAX_STATISTICS:
            yield "The description would be too long to sign. List fewer columns, times or sites."
        if not self.survey:
            return
        for key in ("targets", "analyses"):
            if getattr(self, key):
                yield f"A survey estimates nothing, so it takes no `{key}`; remove one."
        for name in (name for name, split in self.splits.items() if not split):
            yield (
                f"A survey has no target to find the categories of {name!r}. List them, as in "
                f'subgroups.{name} = ["A", "B"].'
            )
        if label_key(self.treatment) in map(label_key, self.where or ()):
            yield f"A survey shows no outcome by arm, so `where` cannot use {self.treatment!r}."
        if width > MAX_SURVEYED:
            yield f"A survey's limit is {MAX_SURVEYED} numbers and levels together; list fewer."
