"""The table of participants, from the sites' descriptions. It is part of the signed result."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from study_protocol.base.records import Array, Record
from study_protocol.inference.arrays import divide
from study_protocol.inference.description import (
    TALLIES,
    Description,
    described_columns,
    named_sources,
)
from study_protocol.inference.vectors import from_digits
from study_protocol.plan.study import Study

Group = Literal["target", "others", "all", "site"]
Fields = dict[str, Any]
_ROUNDING = 1e-13  # of a mean square; a variance below that is 0


class Statistic(Record):
    """One row of participants.csv. A count has the limits between which the true one lies."""

    group: Group
    site: str = ""  # of the target, or of a source that is named
    # One of sites, flow, arms, outcomes, follow_up, baseline, arm_balance, target_balance,
    # subgroups and score.
    section: str
    variable: str = ""
    level: str = ""
    arm: str = ""  # empty for all arms together
    time: float | None = None
    statistic: str  # such as rows, mean, sd, at_risk, or a balance before or after weighting
    value: float
    lower: float | None = None
    upper: float | None = None


def is_vague(count: Any, lower: Any, upper: Any) -> Any:
    """Tell whether protection leaves a count so uncertain that only its limits should be shown."""
    return upper - lower > count / 3


@dataclass(frozen=True)
class Means:
    """Each described level's share and each number's mean, in one arm or in all together."""

    count: Array  # of the rows behind it
    mean: Array
    spread: Array  # the standard deviation
    is_share: Array
    is_known: Array  # well enough to compare

    @classmethod
    def of(cls, study: Study, found: Description, arm: int | None = None) -> Self:
        """Read them from a description."""
        groups = slice(None) if arm is None else slice(arm, arm + 1)
        cells, moments = (
            a[:, groups].sum(axis=1) for a in (found.cells, from_digits(found.moments))
        )
        count, total, squares, is_share, is_known = np.zeros((5, found.target_shifts.shape[1]))
        for index, column in enumerate(described_columns(study)):
            at, own = column.means, cells[:, column.cells]
            if column.levels is None:
                count[at], total[at], squares[at] = moments[:, index]
                is_known[at] = count[at] > 0
            else:
                count[at], is_share[at] = own[0].sum(), True
                total[at] = squares[at] = own[0, : column.width]
                is_known[at] = ~is_vague(*own[:, : column.width])
        mean, square = divide(total, count), divide(squares, count)
        variance = np.where(square - mean**2 > _ROUNDING * square, square - mean**2, 0)
        variance *= np.where(is_share, 1, divide(count, count - 1))
        return cls(count, mean, np.sqrt(variance), is_share > 0, is_known > 0)


def participants(study: Study, target: Array, total: Array) -> tuple[Statistic, ...]:
    """Tabulate the `target`'s description and the sources' `total`. Every entry is whole."""
    if not study.describe:
        return ()
    own, places = np.round(target), np.round(total).reshape(-1, len(target))
    reference, rows = Description.read(study, own), list[Statistic]()
    for (group, site), found in by_group(study, own, places).items():
        fields = [*counts_of(study, found), *_sizes(study, found)]
        if site:
            fields += _arm_balance(study, found)
        if group in ("others", "site"):
            fields += _target_balance(study, found, reference)
        rows += (Statistic(group=group, site=site, **each) for each in fields)
    return tuple(rows)


def by_group(
    study: Study, target: Array | None, places: Array
) -> dict[tuple[Group, str], Description]:
    """Return the description of each group that has a site, by its kind and its name.

    All sites together are the sum of what each gave, so taking one group from another shows nothing
    that was protected.
    """
    others = places.sum(axis=0)
    flat: dict[tuple[Group, str], Array] = {("all", ""): others}
    if target is not None:
        flat = {
            ("target", study.target): target,
            ("others", ""): others,
            ("all", ""): target + others,
        }
    flat |= {("site", name): own for name, own in zip(named_sources(study), places, strict=False)}
    found = {key: Description.read(study, vector) for key, vector in flat.items()}
    return {key: own for key, own in found.items() if own.tallies[0]}


def count(section: str, statistic: str, bounded: Array, **more: Any) -> Fields:
    """Return the fields of a row that holds a count with its limits."""
    limits = dict(zip(("value", "lower", "upper"), bounded.tolist(), strict=True))
    return {"section": section, "statistic": statistic, **limits, **more}


def number(section: str, statistic: str, value: Any, **more: Any) -> Fields:
    """Return the fields of a row that holds any other number."""
    return {"section": section, "statistic": statistic, "value": float(value), **more}


def counts_of(study: Study, found: Description) -> Iterator[Fields]:
    """Yield the rows that a run and a survey share."""
    yield from (number("sites", *pair) for pair in zip(TALLIES, found.tallies, strict=True))
    analysed, (left_out, dropped) = found.rows.sum(axis=1), found.flow.T
    yield count("flow", "read", left_out + dropped + analysed)
    yield count("flow", "selected", dropped + analysed)
    yield count("flow", "dropped", dropped)
    yield count("flow", "analysed", analysed)
    yield count("flow", "imputed", found.imputed.sum(axis=1))
    for name, rows in zip(study.arm_names, found.rows.T, strict=True):
        yield count("arms", "rows", rows, arm=name)
    for index, arm in enumerate([""] if study.survey else study.arm_names):
        yield from (row | {"arm": arm} for row in _group_counts(study, found, index))


def _group_counts(study: Study, found: Description, group: int) -> Iterator[Fields]:
    yield count("outcomes", "events", found.outcomes[:, group, 0])
    if study.competing_values:
        yield count("outcomes", "competing", found.outcomes[:, group, 1])
    for time, at_risk in zip(study.times, found.at_risk[:, group].T, strict=True):
        yield count("follow_up", "at_risk", at_risk, time=time)
    means = Means.of(study, found, group)
    for column in described_columns(study):
        cells, at, name = found.cells[:, group, column.cells].T, column.means.start, column.name
        for level, own in zip(column.levels or (), cells, strict=False):
            yield count("baseline", "rows", own, variable=name, level=level)
        if column.levels is None and means.is_known[at]:
            yield number("baseline", "values", means.count[at], variable=name)
            yield number("baseline", "mean", means.mean[at], variable=name)
            yield number("baseline", "sd", means.spread[at], variable=name)
        if study.missing == "impute":
            yield count("baseline", "missing", cells[-1], variable=name)


def _sizes(study: Study, found: Description) -> Iterator[Fields]:
    for name, size in zip(study.arm_names, found.sizes, strict=True):
        yield number("arms", "effective_size", size, arm=name)


def _arm_balance(study: Study, found: Description) -> Iterator[Fields]:
    control, shifts = Means.of(study, found, 0), from_digits(found.arm_shifts)
    for arm, name in list(enumerate(study.arm_names))[1:]:
        treated = Means.of(study, found, arm)
        moved = divide(shifts[arm], treated.count) - divide(shifts[0], control.count)
        yield from _balance(study, treated, control, moved, {"section": "arm_balance", "arm": name})


def _target_balance(study: Study, found: Description, target: Description) -> Iterator[Fields]:
    own = Means.of(study, found)
    moved = divide(from_digits(found.target_shifts), own.count)
    return _balance(study, own, Means.of(study, target), moved, {"section": "target_balance"})


def _balance(
    study: Study, one: Means, other: Means, moved: Array, more: Mapping[str, str]
) -> Iterator[Fields]:
    """Yield standardised differences, before and after weighting has `moved` them."""
    spread = np.sqrt((one.spread**2 + other.spread**2) / 2)
    for column in described_columns(study):
        for at, level in enumerate(column.levels or [""], column.means.start):
            if one.is_known[at] and other.is_known[at] and spread[at]:
                gap, where = (
                    one.mean[at] - other.mean[at],
                    {"variable": column.name, "level": level},
                )
                yield {"statistic": "before", "value": gap / spread[at], **where, **more}
                yield {
                    "statistic": "after",
                    "value": (gap + moved[at]) / spread[at],
                    **where,
                    **more,
                }
