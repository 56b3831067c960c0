"""The study's keys that ask for further analyses: other targets, subgroups and listed ones."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

from study_protocol.base.errors import StudyError
from study_protocol.base.labels import label_key
from study_protocol.base.limits import MAX_ANALYSES
from study_protocol.base.records import Name
from study_protocol.plan.columns import Columns
from study_protocol.plan.overrides import OF_THE_WHOLE_STUDY, Entries, Targets, overridden
from study_protocol.plan.populations import Condition, Split, levels_of, within

# The keys that decide how rows are read. Which site is the target changes only the checks.
_READING = {*Columns.model_fields, "score"} - {"target", "sources", "where"}


class FurtherAnalyses(Columns):
    """The part of a `Study` that turns it into several analyses."""

    targets: Targets | None = None
    subgroups: Mapping[Name, Split] | None = None
    analyses: Entries | None = None

    def _inherited(self) -> dict[str, Any]:
        """Return the settings, without the defaults that should follow a changed key."""
        raise NotImplementedError

    def overriding(self, changes: Mapping[str, Any]) -> Self:
        """Return the study of one further analysis, which has these keys changed."""
        return type(self)(**overridden(self._inherited(), changes))

    @property
    def has_further(self) -> bool:
        """Whether the study asks for any analysis besides its main one."""
        return bool(self.targets or self.subgroups or self.analyses)

    @cached_property
    def listed(self) -> dict[str, Self]:
        """The study of each entry of `analyses`, by its name."""
        return {entry["name"]: self.overriding(entry) for entry in self.analyses or ()}

    @property
    def splits(self) -> dict[str, Split]:
        """Each subgroup variable's cuts or categories. They are empty if the target must say."""
        levels = {label_key(name): categories for name, categories in self.levels.items()}
        given = (self.subgroups or {}).items()
        return {name: split or levels.get(label_key(name), ()) for name, split in given}

    def condition_on(self, column: str) -> Condition | None:
        """Return what `where` asks of a column, if anything."""
        conditions = (self.where or {}).items()
        return next((c for name, c in conditions if label_key(name) == label_key(column)), None)

    def added_conditions(self, other: Self) -> dict[str, Condition]:
        """Return the conditions in the `where` of `other` that this study does not have."""
        return {name: c for name, c in (other.where or {}).items() if self.condition_on(name) != c}

    def narrowing(self, other: Self) -> dict[str, Condition] | None:
        """Return the conditions that select the rows of `other` from this study's.

        It is None if `other` has rows that this study lacks, or reads them in another way.
        """
        same = all(getattr(self, key, None) == getattr(other, key, None) for key in _READING)
        kept = ((other.condition_on(name), ours) for name, ours in (self.where or {}).items())
        inside = all(
            type(theirs) is type(ours) and theirs and within(theirs, ours) == theirs
            for theirs, ours in kept
        )
        return self.added_conditions(other) if same and inside else None

    @property
    def selecting(self) -> list[tuple[str, Condition]]:
        """Each condition that picks a further analysis's rows from the main analysis's.

        A subgroup variable whose categories are not known yet has one that lists no code.
        """
        levels = [(n, c) for n, split in self.splits.items() for c in levels_of(split) or [()]]
        narrowed = (self.narrowing(own) or {} for own in self.listed.values())
        return [*levels, *(pair for conditions in narrowed for pair in conditions.items())]

    @property
    def named_columns(self) -> tuple[str, ...]:
        """Every column that any of the study's analyses makes a site read."""
        listed = (name for own in self.listed.values() for name in own.named_columns)
        first: dict[str, str] = {}
        for name in (*super().named_columns, *self.splits, *listed):
            first.setdefault(label_key(name), name)
        return tuple(first.values())

    def _further_problems(self) -> Iterator[str]:
        for key in ("targets", "subgroups", "analyses"):
            if getattr(self, key) is not None and not getattr(self, key):
                yield f"`{key}` needs at least one entry if it is given."
        known = sum(len(levels_of(split)) or 1 for split in self.splits.values())
        known += len(self.analyses or ()) + 1
        if known > MAX_ANALYSES:
            yield f"The study has {known:,} analyses or more, and the limit is {MAX_ANALYSES}."
            return
        yield from self._subgroup_problems()
        names = [label_key(entry["name"]) for entry in self.analyses or ()]
        for entry in self.analyses or ():
            yield from (f"The analysis {entry['name']!r}: {p}" for p in self._entry_problems(entry))
            if names.count(label_key(entry["name"])) > 1:
                yield f"Two analyses are called {entry['name']!r}. Give each its own name."

    def _subgroup_problems(self) -> Iterator[str]:
        keys = [label_key(name) for name in self.splits]
        outcome = (self.time, self.end, self.event, self.censor_column, self.treatment)
        for name, split in self.splits.items():
            if label_key(name) in map(label_key, filter(None, outcome)):
                yield f"`subgroups` cannot use {name!r}: a subgroup is fixed before treatment."
            if keys.count(label_key(name)) > 1:
                yield f"`subgroups` has {name!r} twice; give it once."
            is_cut = any(isinstance(value, float) for value in split)
            if is_cut and isinstance(self.condition_on(name), tuple):
                yield f"`subgroups` cuts {name!r}, so give `where` a range for it, and not codes."

    def _entry_problems(self, entry: Mapping[str, Any]) -> Iterator[str]:
        if fixed := [key for key in entry if key in OF_THE_WHOLE_STUDY]:
            yield (
                f"`{fixed[0]}` belongs to the whole study. Move it above the first [[analyses]]."
            )
        elif len(entry) == 1:
            yield "It changes nothing. Give it a key of the study, such as `where`."
        else:
            try:
                self.overriding(entry)
            except StudyError as error:
                yield from error.problems

    def _uncovered_by_privacy(self) -> Iterator[str]:
        """Name the further analyses that the argument for `epsilon` does not cover."""
        if self.targets:
            yield "`targets`, since a target's estimates have no noise"
        for name, own in self.listed.items():
            if label_key(own.target) != label_key(self.target):
                yield f"the analysis {name!r}, which has another `target`"
            elif self.narrowing(own) is None:
                yield f"the analysis {name!r}, which reads other columns or rows than the main one"
