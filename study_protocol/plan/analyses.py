"""Expand a study into its analyses, each of which is an ordinary study with one target."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from study_protocol.base.errors import StudyError, suggest
from study_protocol.base.labels import label_key
from study_protocol.base.limits import MAX_ANALYSES
from study_protocol.plan.overrides import EVERY_TARGET
from study_protocol.plan.populations import (
    Condition,
    condition_words,
    level_words,
    levels_of,
    within,
)
from study_protocol.plan.study import Study

MAIN = ""  # the main analysis's name, which no other can have
Categories = Mapping[str, Sequence[str]]  # the target's, for each subgroup variable that lists none


@dataclass(frozen=True)
class Analysis:
    """One analysis of a study. `sites` are its target and then its sources.

    `narrowing` holds the conditions that select its people from those of the main analysis. A
    subgroup also has its `variable` and `level`, and a "listed" analysis is an entry of `analyses`.
    """

    name: str
    kind: Literal["main", "target", "subgroup", "listed"]
    study: Study
    sites: tuple[str, ...]
    narrowing: Mapping[str, Condition] = field(default_factory=dict)
    variable: str = ""
    level: str = ""

    @property
    def target(self) -> str:
        """The site whose effect it estimates."""
        return self.sites[0]

    @property
    def sources(self) -> tuple[str, ...]:
        """The sites that it may borrow from."""
        return self.sites[1:]


def expand(
    study: Study, sites: Sequence[str], categories: Categories | None = None
) -> dict[str, Analysis]:
    """Return a study's analyses by name: the main one, subgroups, listed ones and other targets.

    `sites` are all the study's sites, its target first. A subgroup variable that waits for the
    target's `categories` has no analyses without them.
    """
    main = Analysis(MAIN, "main", study, tuple(sites))
    if study.survey:  # it has no analysis, and this stands for its one sum
        return {MAIN: main}
    further = [
        *_subgroups(main, categories or {}),
        *(
            Analysis(name, "listed", own, _sites_of(own, sites), study.narrowing(own) or {})
            for name, own in study.listed.items()
        ),
        *_other_targets(main, sites),
    ]
    if len(further) >= MAX_ANALYSES:
        raise StudyError(
            f"With its targets and subgroups the study has {len(further) + 1} analyses, and the "
            f"limit is {MAX_ANALYSES}. Ask for fewer, or divide them between two studies."
        )
    names = [label_key(analysis.name) for analysis in further]
    for analysis in (a for a in further if names.count(label_key(a.name)) > 1):
        raise StudyError(f"Two analyses are called {analysis.name!r}. Rename the listed one.")
    return {analysis.name: analysis for analysis in (main, *further)}


def releases_per_row(study: Study) -> int:
    """Count the analyses that one row can be in. It is in one subgroup of each variable at most."""
    return 1 + len(study.splits) + len(study.listed)


def open_variables(study: Study) -> list[str]:
    """List the subgroup variables whose categories only the target's rows can give."""
    return [name for name, split in study.splits.items() if not split]


def _site(name: str, sites: Iterable[str]) -> str:
    for site in sites:
        if label_key(site) == label_key(name):
            return site
    raise StudyError(
        f"`targets` or an entry of `analyses` names {name!r}, no site of the study."
        f"{suggest(name, sites) or ' If that site has left, take it out of the study file too.'}"
    )


def _sites_of(study: Study, sites: Sequence[str]) -> tuple[str, ...]:
    target = _site(study.target, sites)
    named = sorted(sites, key=label_key) if study.sources is None else study.sources
    return target, *(site for name in named if (site := _site(name, sites)) != target)


def _subgroups(main: Analysis, categories: Categories) -> Iterator[Analysis]:
    study = main.study
    for variable, split in study.splits.items():
        for level in levels_of(split or tuple(categories.get(variable, ()))):
            if (condition := within(level, study.condition_on(variable))) is not None:
                own = study.overriding({"where": {variable: condition}})
                name, words = condition_words(variable, level), level_words(level)
                yield Analysis(
                    name, "subgroup", own, main.sites, {variable: level}, variable, words
                )


def _other_targets(main: Analysis, sites: Sequence[str]) -> Iterator[Analysis]:
    targets = main.study.targets or ()
    named = sites if targets == EVERY_TARGET else [_site(name, sites) for name in targets]
    for name in (name for name in dict.fromkeys(named) if name != main.target):
        own = main.study.overriding({"target": name})
        yield Analysis(name, "target", own, _sites_of(own, sites))
