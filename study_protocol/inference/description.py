"""The vector in which a site describes its participants, declared segment by segment.

Counts are *bounded*: they have a first axis of three, for the count that the site gives and for the
least and the most that the true one can be. All three add up over sites. A *group* is an arm, or in
a survey all arms together.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from study_protocol.base.labels import label_key
from study_protocol.base.records import Array
from study_protocol.inference.vectors import DIGITS, Segment, Vector
from study_protocol.plan.populations import Condition, levels_of
from study_protocol.plan.study import Study

# What is counted of the sites themselves.
TALLIES = ("sites", "withheld", "flattened", "ended_early", "lacks_an_arm")
EVENT, COMPETING, CENSORED = KINDS = range(3)  # the ways in which follow-up ends


@dataclass(frozen=True)
class Described:
    """One baseline column of the description, and its place in the vector.

    Its `cells` are its `levels`, or for a number one cell for all who have a value. If the study
    imputes, a last cell holds those who have none. Its `means` are each level's share, or the
    number's mean.
    """

    name: str
    levels: tuple[str, ...] | None
    cells: slice
    means: slice

    @property
    def width(self) -> int:
        """The number of its levels, or 1 for a number."""
        return len(self.levels or "1")


@lru_cache(maxsize=32)
def described_columns(study: Study) -> tuple[Described, ...]:
    """List the baseline columns that are numbers, or whose `levels` the study gives."""
    columns, cell, mean = [], 0, 0
    for name in study.baseline_columns:
        if (levels := study.levels.get(name)) or name in study.measured:
            width = len(levels or "1")
            cells = slice(cell, cell := cell + width + (study.missing == "impute"))
            columns.append(Described(name, levels, cells, slice(mean, mean := mean + width)))
    return tuple(columns)


def subgroup_levels(study: Study) -> list[tuple[str, Condition]]:
    """List each subgroup that a survey counts, as its variable and its condition."""
    splits = study.splits.items() if study.survey else ()
    return [(name, level) for name, split in splits for level in levels_of(split)]


@dataclass(frozen=True)
class Description(Vector):
    """One site's description of its participants, or the sum of several."""

    tallies: Array  # 1 for each of `TALLIES` that holds
    flow: Array  # (3, 2): the rows that are not selected, and those that are dropped
    rows: Array  # (3, arms)
    cells: Array  # (3, groups, cells)
    imputed: Array  # (3, groups): rows that lack a value
    moments: Array  # (digits, 3, groups, columns): how many values, their sum and that of squares
    outcomes: Array  # (3, groups, 2): events by the horizon, of interest and competing
    at_risk: Array  # (3, groups, times)
    # In a run:
    sizes: Array  # (arms,): effective, after all weighting
    arm_shifts: Array  # (digits, arms, means): how far weighting by 1 / π moves each column's sum
    target_shifts: Array  # (digits, means): likewise for the density ratio ω, over all arms
    # In a survey. Time has a cell before each reporting time, one at it, and one after the last.
    exits: Array  # (kinds, cells of time)
    events_by: Array  # (3, times)
    following: Array  # (times,): 1 if the site has people at risk
    lacking: Array  # (columns,): 1 if the site has next to no value
    subgroups: Array  # (3, 2, levels): rows and events
    enough: Array  # (levels,): 1 if the site could lend to that subgroup

    @staticmethod
    @lru_cache(maxsize=32)
    def segments(study: Study) -> dict[str, Segment]:
        """Declare the parts that a run's description has, or else a survey's."""
        columns, arms, times = described_columns(study), len(study.arm_names), len(study.times)
        survey, levels = bool(study.survey), len(subgroup_levels(study))
        groups, digits = 1 if survey else arms, len(DIGITS)
        cells, means = (columns[-1].cells.stop, columns[-1].means.stop) if columns else (0, 0)
        is_number = np.array([column.levels is None for column in columns], dtype=bool)

        def sent(*shape: int, when: bool = True) -> Segment:
            return Segment(shape[:-1], np.full(shape[-1], when))

        return {
            "tallies": sent(len(TALLIES)),
            "flow": sent(3, 2),
            "rows": sent(3, arms),
            "cells": sent(3, groups, cells),
            "imputed": sent(3, groups, when=study.missing == "impute"),
            "moments": Segment((digits, 3, groups), is_number),
            "outcomes": Segment((3, groups), np.array([True, bool(study.competing_values)])),
            "at_risk": sent(3, groups, times),
            "sizes": sent(arms, when=not survey),
            "arm_shifts": sent(digits, arms, means, when=not survey),
            "target_shifts": sent(digits, means, when=not survey),
            "exits": sent(len(KINDS), 2 * times + 1, when=survey),
            "events_by": sent(3, times, when=survey),
            "following": sent(times, when=survey),
            "lacking": sent(len(columns), when=survey),
            "subgroups": sent(3, 2, levels),
            "enough": sent(levels),
        }


def description_length(study: Study) -> int:
    """Return the length of one site's description, which is 0 unless the study asks for it."""
    return Description.length(study) if study.describe or study.survey else 0


def named_sources(study: Study) -> tuple[str, ...]:
    """List the sources that are described by name."""
    return study.sources or () if study.describe == "by_site" else ()


def shared_length(study: Study) -> int:
    """Return the length of the sources' descriptions in the sum: one for all, or one for each."""
    return description_length(study) * max(len(named_sources(study)), 1)


def in_its_place(study: Study, site: str, own: Array) -> Array:
    """Return a source's part of the sum, which is 0 in the places of other named sources."""
    places = [label_key(name) == label_key(site) for name in named_sources(study)]
    return np.outer(places or [True], own).ravel()
