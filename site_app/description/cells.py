"""Protect small cells by moving their people into large ones.

Blanking a cell hides nothing when a total or another table gives it back. So the counts that leave
are the exact counts of slightly other rows, in which every cell holds nobody or at least `fewest`
people, and which these functions would leave unchanged. No sum or difference of them can then show
a small cell. Each count comes with limits for the true one, which follow from what leaves alone.

Arrays that are *bounded* have a first axis of three: the count, its lower and its upper limit.
"""

import numpy as np

from study_protocol.base.records import Array


def _is_small(counts: Array, fewest: int) -> Array:
    return (counts > 0) & (counts < fewest)


def protected(table: Array, fewest: int) -> Array:
    """Return `table` (groups, categories) without small cells, bounded.

    Each group, such as an arm, has nobody or at least `fewest` people, and keeps its total. So
    does each category that is not small over all groups together, unless the groups have too few
    people to trade.
    """
    moved = _swapped(table, fewest)
    used_up = (moved < 0) | ((moved == 0) & (table >= fewest))
    if _is_small(moved, fewest).any() or used_up.any():
        moved = np.where(_is_small(table, fewest), 0, table)
        moved[range(len(table)), table.argmax(axis=1)] += (table - moved).sum(axis=1)
    return _with_limits(moved, fewest)


def _swapped(table: Array, fewest: int) -> Array:
    """Move the people of each small cell into their group's commonest category.

    If their category is not small in all, the group with most of it gains as many there, and
    loses them from the commonest. Where the commonest is itself small, it trades in the same way
    with that group's largest.
    """
    moved, totals = table.copy(), table.sum(axis=0)
    commonest = totals.argmax()
    for category in np.flatnonzero(np.arange(len(totals)) != commonest):
        few = np.where(table[:, category] < fewest, table[:, category], 0)
        if totals[category] >= fewest:
            few[table[:, category].argmax()] -= few.sum()
        moved[:, category] -= few
        moved[:, commonest] += few
    richest = moved[:, commonest].argmax()
    for group in np.flatnonzero(_is_small(moved[:, commonest], fewest)):
        pair = [commonest, moved[group].argmax()]
        traded = moved[group, commonest] * np.array([1, -1])
        moved[group, pair] -= traded
        moved[richest, pair] += traded
    return moved


def _with_limits(moved: Array, fewest: int) -> Array:
    """Bound each cell by counting the empty cells that it may have traded people with."""
    empty = (moved == 0) & moved.any(axis=1, keepdims=True)
    is_commonest = np.arange(moved.shape[1]) == moved.sum(axis=0).argmax()
    is_largest = np.arange(moved.shape[1]) == moved.argmax(axis=1)[:, None]
    gained = empty.sum(axis=0) + (is_commonest | is_largest) * empty.sum(axis=1, keepdims=True)
    lost = is_commonest * ((moved > 0) @ empty.sum(axis=0))[:, None]
    lost = lost + (moved[:, is_commonest] > 0) * (empty[:, is_commonest] * is_largest).sum(axis=0)
    lower = np.maximum(moved - (fewest - 1) * gained, 0)
    upper = moved + (fewest - 1) * np.where(moved == 0, 1, lost)
    return np.array([moved, lower, upper])


def or_nobody(counts: Array, fewest: int) -> Array:
    """Return counts that are no part of any exact total, bounded. A small one becomes 0."""
    large = np.where(counts < fewest, 0, counts)
    return np.array([large, large, np.maximum(large, fewest - 1)])


def in_batches(counts: Array, fewest: int) -> Array:
    """Regroup counts along time so that each is 0 or at least `fewest`.

    People wait for a later cell until they are enough. Any who are left at the end join the last
    batch. The total is 0 or at least `fewest`, and stays as it is.
    """
    batches, waiting = np.zeros_like(counts), 0
    for cell, count in enumerate(counts):
        waiting += count
        if waiting >= fewest:
            batches[cell], waiting = waiting, 0
    if waiting:
        batches[np.flatnonzero(batches)[-1]] += waiting
    return batches


def running_totals(batches: Array, fewest: int) -> Array:
    """Return the running totals of what `in_batches` gave, bounded."""
    total, cells = np.cumsum(batches), np.arange(len(batches))
    last = np.flatnonzero(batches)[-1] if batches.any() else len(batches)
    too_early = (cells >= last) & (cells < len(batches) - 1)
    too_late = (batches == 0) & (cells < last) & batches.any()
    return np.array([total, total - (fewest - 1) * too_early, total + (fewest - 1) * too_late])
