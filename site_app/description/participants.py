"""Count a site's participants: their flow, baseline columns and follow-up, with no model."""

import numpy as np

from site_app.cohort import Cohort
from site_app.description.cells import in_batches, or_nobody, protected, running_totals
from site_app.models.dominance import tamed
from site_app.reading.column import code_key
from study_protocol.base.records import Array
from study_protocol.inference.description import (
    CENSORED,
    COMPETING,
    EVENT,
    KINDS,
    Described,
    Description,
    described_columns,
)
from study_protocol.inference.vectors import in_digits
from study_protocol.plan.grid import ROUNDING
from study_protocol.plan.study import Study

FEW_VALUES = 5  # a number with no more distinct values is protected as categories are
LARGEST_VALUE = 1e14  # of a column whose sum of squares the encrypted sum can hold


def crossed(group: Array, category: Array, shape: tuple[int, int]) -> Array:
    """Count the rows in each `group` and `category`."""
    cells = group * shape[1] + category
    return np.bincount(cells.astype(int), minlength=shape[0] * shape[1]).reshape(shape)


def categories(cohort: Cohort, column: Described) -> Array:
    """Return each row's cell of a column: its level, 0 for a number, or the last if missing."""
    own = cohort.column(column.name)
    if column.levels is None:
        return np.isnan(own.numbers()).astype(int)
    found = own.positions([code_key(level) for level in column.levels])
    return np.where(found >= 0, found, column.width).astype(int)


def count_rows(found: Description, cohort: Cohort, study: Study) -> Cohort:
    """Fill in the flow of rows, and return those that are described.

    An arm with too few rows is left out. A survey tells nothing else by arm, and keeps them.
    """
    fewest, arms = study.min_cell, np.bincount(cohort.arm, minlength=len(study.arm_names))
    selects = bool(study.where or study.control)
    flow = or_nobody(np.array([cohort.left_out, cohort.dropped]), fewest)
    found.flow[:] = flow * [selects or flow[0, 0] > 0, study.missing != "error"]
    if study.survey and len(cohort) >= fewest:
        found.rows[:] = protected(arms[None], fewest)[:, 0]
        return cohort
    found.rows[:] = or_nobody(arms, fewest)
    return cohort.take(np.flatnonzero(arms[cohort.arm] >= fewest))


def count_baseline(found: Description, cohort: Cohort, study: Study, group: Array) -> None:
    """Fill in each baseline column's categories or moments, and the rows that were imputed."""
    fewest, groups = study.min_cell, found.cells.shape[1]
    imputed, hidden = np.zeros(len(cohort), dtype=bool), np.zeros((2, groups))
    for index, column in enumerate(described_columns(study)):
        cell, shape = categories(cohort, column), (groups, column.cells.stop - column.cells.start)
        counts = found.cells[..., column.cells] = protected(crossed(group, cell, shape), fewest)
        if column.levels is None:
            values = cohort.column(column.name).numbers()
            moments = _moments(values, group, counts[0, :, 0], fewest)
            found.moments[..., index] = in_digits(moments)
        found.lacking[index] = len(cohort) > 0 and not counts[0, :, : column.width].any()
        if study.missing == "impute":
            shown, lower, upper = counts[..., -1]
            imputed |= (cell == column.width) & (shown[group] > 0)
            hidden += shown - lower, upper - shown
    # Beside the columns' own counts, an exact one would give the few who lack two values.
    rounded = np.bincount(group, imputed, groups) // fewest * fewest
    most = np.minimum(rounded + fewest - 1 + hidden[1], _rows(group, groups, fewest)[2])
    found.imputed[:] = rounded, np.maximum(rounded - hidden[0], 0), most


def _rows(group: Array, groups: int, fewest: int) -> Array:
    return or_nobody(np.bincount(group, minlength=groups), fewest)


def _moments(values: Array, group: Array, counts: Array, fewest: int) -> Array:
    """Return each group's number of values, their sum and their sum of squares, (3, groups).

    Three such numbers give away the counts of a flag or a short scale, so those are protected as
    categories first. In any other column no row may dominate. The sums are scaled to the `counts`
    that the description gives, so that they do not show how many values are really missing.
    """
    seen = ~np.isnan(values)
    sizes = np.bincount(group[seen], minlength=len(counts))
    enough = (counts >= 2 * fewest) & (sizes >= fewest)
    values, group = values[seen & enough[group]], group[seen & enough[group]]
    distinct, position = np.unique(values, return_inverse=True)
    means = np.zeros((3, len(counts)))
    if not values.size:
        return means
    table = None
    if len(distinct) <= FEW_VALUES:
        table = protected(crossed(group, position, (len(counts), len(distinct))), fewest)[0]
    for index in np.flatnonzero(enough):
        own = tamed(values[group == index], fewest) if table is None else distinct
        if np.abs(own).max() <= LARGEST_VALUE:
            weights = None if table is None else table[index]
            means[:, index] = [np.average(own**power, weights=weights) for power in range(3)]
    return means * counts


def ways_of_leaving(cohort: Cohort, study: Study, group: Array, groups: int) -> tuple[Array, Array]:
    """Return how each row's follow-up ends by the horizon, and the bounded counts (groups, kinds).

    People who end in a way that is rare in their group are given another. That is an event only
    if nearly all have one, so the number of events stays exact where it can.
    """
    fewest, in_time = study.min_cell, cohort.time <= study.horizon * (1 + ROUNDING)
    kind = np.select([cohort.event & in_time, cohort.ended & in_time], [EVENT, COMPETING], CENSORED)
    counts = np.zeros((3, groups, len(KINDS)))
    for index in range(groups):
        rows = group == index
        plain = np.bincount(kind[rows], minlength=len(KINDS))
        either = protected(np.array([[plain[EVENT + 1 :].sum(), plain[EVENT]]]), fewest)[:, 0]
        if either[0, 1] != plain[EVENT]:
            kind[rows & ((kind == EVENT) != (either[0, 1] > 0))] = (
                EVENT if either[0, 1] else CENSORED
            )
            plain = np.bincount(kind[rows], minlength=len(KINDS))
        rest = protected(plain[None, [CENSORED, COMPETING]], fewest)[:, 0]
        if rest[0, 1] != plain[COMPETING]:
            kind[rows & (kind != EVENT)] = COMPETING if rest[0, 1] else CENSORED
        counts[:, index, EVENT], counts[:, index, COMPETING] = either[:, 1], rest[:, 1]
        counts[1, index, COMPETING] -= min(rest[1, 1], either[0, 0] - either[1, 0])
    return kind, counts


def count_follow_up(found: Description, cohort: Cohort, study: Study, group: Array) -> Array:
    """Fill in the events and the numbers at risk, and return each row's way of leaving."""
    fewest, groups, times = study.min_cell, found.at_risk.shape[1], np.array(study.times)
    kind, counts = ways_of_leaving(cohort, study, group, groups)
    found.outcomes[:] = counts[..., [EVENT, COMPETING]]
    margin = ROUNDING * study.horizon
    cell = np.searchsorted(times - margin, cohort.time) + np.searchsorted(
        times + margin, cohort.time
    )
    for index, rows in enumerate(_rows(group, groups, fewest).T):
        plain = crossed(kind[group == index], cell[group == index], found.exits.shape)
        exits = np.array([in_batches(row, fewest) for row in plain])
        gone = np.array([running_totals(row, fewest) for row in exits])
        left = rows[:, None] - gone.sum(axis=0)[[0, 2, 1], :-1:2]
        found.at_risk[:, index] = left.clip(0)
        if study.survey:
            doubt = counts[:, 0, EVENT] - counts[0, 0, EVENT]
            found.exits[:], found.following[:] = exits, left[0] > 0
            found.events_by[:] = (gone[EVENT][:, 1::2] + doubt[:, None]).clip(0)
    return kind
