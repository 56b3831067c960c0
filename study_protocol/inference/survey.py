"""A survey's one sum, and its result: a description with the arms pooled, and a prognostic score.

The sum has a place for the target's description if the study names one, then those of the other
sites, and then the sums for the score, to which the target adds nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import chdtrc

from study_protocol.base.labels import label_key
from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide
from study_protocol.inference.description import (
    CENSORED,
    EVENT,
    Description,
    described_columns,
    in_its_place,
    shared_length,
    subgroup_levels,
)
from study_protocol.inference.participants import (
    Fields,
    Means,
    Statistic,
    by_group,
    count,
    counts_of,
    number,
)
from study_protocol.inference.vectors import DIGITS, Segment, Vector, from_digits
from study_protocol.plan.populations import level_words
from study_protocol.plan.study import Study

# What the default policy asks of a source: rows, and events for each arm.
ROWS_TO_LEND, EVENTS_TO_LEND = 50, 5
_RIDGES = np.geomspace(1, 1e4, 33)  # on standardised columns
_NO_INFORMATION = 1e-9  # of the largest eigenvalue


@dataclass(frozen=True)
class ScoreSums(Vector):
    """The sites' Cox log likelihoods to second order: β'(`slope`) - β'(`information`)β / 2."""

    fitted: Array  # 1 if the site fitted the model, and its events
    information: Array  # (digits, upper triangle): I, at the site's own fit
    slope: Array  # (digits, columns): I times that fit, plus the gradient there

    @staticmethod
    @lru_cache(maxsize=32)
    def segments(study: Study) -> dict[str, Segment]:
        """Declare a column for each number and each level that is described."""
        width = sum(column.width for column in described_columns(study))
        return {
            "fitted": Segment((), np.full(2, True)),
            "information": Segment((len(DIGITS),), np.full(width * (width + 1) // 2, True)),
            "slope": Segment((len(DIGITS),), np.full(width, True)),
        }


def _target_length(study: Study) -> int:
    return Description.length(study) if study.target else 0


def survey_length(study: Study) -> int:
    """Return how many numbers each site adds to a survey's sum."""
    return _target_length(study) + shared_length(study) + ScoreSums.length(study)


def survey_vector(study: Study, site: str, found: Description, score: ScoreSums) -> Array:
    """Put one site's description and its sums for the score in their places."""
    own, is_target = found.flat(study), label_key(site) == label_key(study.target)
    first, rest = own[: _target_length(study)], in_its_place(study, site, own)
    return np.concatenate([first * is_target, rest * (not is_target), score.flat(study)])


def surveyed(study: Study, total: Array) -> tuple[Statistic, ...]:
    """Tabulate a survey's sum, in which every entry is whole."""
    ends = np.cumsum([_target_length(study), shared_length(study)])
    target, places, score = np.split(np.round(total), ends)
    places = places.reshape(-1, Description.length(study))
    groups, rows = by_group(study, target if study.target else None, places), list[Statistic]()
    for (group, site), found in groups.items():
        fields = [*counts_of(study, found), *_feasibility(study, found)]
        if group == ("others" if study.target else "all"):
            fields += _score(study, ScoreSums.read(study, score), Means.of(study, found))
        rows += (Statistic(group=group, site=site, **each) for each in fields)
    return tuple(rows)


def _feasibility(study: Study, found: Description) -> Iterator[Fields]:
    for at, (time, risk) in enumerate(zip(study.times, _risks(found.exits), strict=True)):
        yield count("follow_up", "events", found.events_by[:, at], time=time)
        yield number("follow_up", "sites", found.following[at], time=time)
        if found.at_risk[0, 0, at]:
            yield number("follow_up", "risk", risk, time=time)
    for column, lacking in zip(described_columns(study), found.lacking, strict=True):
        yield number("baseline", "sites_without", lacking, variable=column.name)
    for at, (name, level) in enumerate(subgroup_levels(study)):
        where = {"variable": name, "level": level_words(level)}
        yield count("subgroups", "rows", found.subgroups[:, 0, at], **where)
        yield count("subgroups", "events", found.subgroups[:, 1, at], **where)
        yield number("subgroups", "sites", found.enough[at], **where)


def _risks(exits: Array) -> Array:
    """Return the life table's risk of the event by each reporting time.

    Those censored between two times count for half of that stretch, and those at one for all of it.
    """
    leaving = exits.sum(axis=0)
    between = np.arange(len(leaving)) % 2 == 0
    exposed = leaving[::-1].cumsum()[::-1] - between * exits[CENSORED] / 2
    free = np.cumprod(1 - divide(leaving - exits[CENSORED], exposed))
    return np.cumsum(np.append(1, free[:-1]) * divide(exits[EVENT], exposed))[1::2]


def _score(study: Study, sums: ScoreSums, means: Means) -> Iterator[Fields]:
    """Yield how well each column predicts the event beside the others, and the score's terms."""
    (sites, events), slope = sums.fitted, from_digits(sums.slope)
    yield number("score", "sites", sites)
    yield number("score", "events", events)
    information = np.zeros((len(slope), len(slope)))
    information[np.triu_indices(len(slope))] = from_digits(sums.information)
    information += np.triu(information, 1).T
    spread = np.sqrt(np.diag(information).clip(0) / max(events, 1))
    used = (spread > 1e-6 * means.spread) & (means.spread > 0)
    scale = divide(used * 1.0, spread)
    information, slope = information * np.outer(scale, scale), slope * scale
    whole, fitted = _explained(information, slope, used), _ridge_fit(information, slope)
    coefficients = fitted * scale
    if fitted.any():
        yield number("score", "sd", np.sqrt(fitted @ information @ fitted / events))
    for column in described_columns(study):
        rest = used.copy()
        rest[column.means] = False
        chi_square, free = whole - _explained(information, slope, rest)
        if free:
            yield number("score", "p_value", chdtrc(free, max(chi_square, 0)), variable=column.name)
        own, kept = coefficients[column.means], used[column.means]
        if column.levels:  # against the commonest level, which also stands for the rare ones
            own = own - own[(means.mean[column.means] * kept).argmax()]
        for level, value in zip(column.levels or [""], own * kept, strict=True):
            if value:
                where = {"variable": column.name, "level": level}
                yield number("score", "coefficient", f"{value:.4g}", **where)


def _explained(information: Array, slope: Array, columns: Array) -> Array:
    """Return twice what these columns add to the log likelihood, and their degrees of freedom."""
    values, vectors = np.linalg.eigh(information[np.ix_(columns, columns)])
    kept = values > _NO_INFORMATION * values.max(initial=0)
    return np.array([((slope[columns] @ vectors)[kept] ** 2 / values[kept]).sum(), kept.sum()])


def _ridge_fit(information: Array, slope: Array) -> Array:
    """Return the coefficients under the ridge with the highest marginal likelihood.

    They are all 0 if no ridge explains the sums better than chance alone does.
    """
    values, vectors = np.linalg.eigh(information)
    turned, curvature = slope @ vectors, values.clip(0) + _RIDGES[:, None]
    evidence = (turned**2 / curvature - np.log(curvature / _RIDGES[:, None])).sum(axis=1)
    return vectors @ (turned / curvature[evidence.argmax()]) * (evidence.max() > 0)
