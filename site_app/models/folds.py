"""Repeated cross-fitting: several random deals of the rows into folds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from study_protocol.base.limits import FOLDS
from study_protocol.base.records import Array

BLOCK_CELLS = 2**18  # rows times grid points held at once
_MOST_REPEATS = 60
_ROWS_FOR_A_COLUMN = 1500  # over all repeats
_MOST_ROWS = 100_000  # likewise

# glibc hands freed memory back to the system once it exceeds twice the largest array freed so far
# (mallopt(3)). Freeing this one, untouched, lets blocks reuse their pages: a fifth of a small fit.
np.empty(8 * BLOCK_CELLS)


def default_repeats(rows: int, columns: int) -> int:
    """Return how often cross-fitting is repeated, unless the study says.

    The seed moves an estimate by a share of its standard error that goes about with the root of
    columns over rows times repeats.
    """
    wanted = min(_ROWS_FOR_A_COLUMN * max(columns, 1), _MOST_ROWS) / max(rows, 1)
    return min(math.ceil(wanted), _MOST_REPEATS)


@dataclass(frozen=True, repr=False)
class Folds:
    """Each row's fold in each repeat, as `of_row` (repeats, rows).

    A *fit* leaves out one fold of one repeat.
    """

    of_row: Array

    @classmethod
    def deal(cls, groups: Array, seed: int, repeats: int = 1) -> Self:
        """Draw random folds that share out each of the integer `groups` evenly."""
        rng, folds = np.random.default_rng(seed), np.empty((repeats, len(groups)), dtype=np.int8)
        starts = groups.astype(np.int64) * len(groups)
        for deal in folds:
            deal[np.argsort(starts + rng.permutation(len(groups)))] = np.arange(len(groups)) % FOLDS
        return cls(folds)

    def training(self, rows: Array | slice = slice(None)) -> Array:
        """Return whether each fit may see each row, (fits, rows)."""
        seen = self.of_row[:, None, rows] != np.arange(FOLDS)[:, None]
        return seen.reshape(len(self.of_row) * FOLDS, -1)

    def out_of_fold(self, x: Array, coefficients: Array, centre: Array | float = 0.0) -> Array:
        """Return each row's linear score about `centre`, averaged over the fits without it."""
        mean, first = np.empty(len(x)), FOLDS * np.arange(len(self.of_row))[:, None]
        step = max(1, BLOCK_CELLS // len(coefficients))
        for rows in (slice(start, start + step) for start in range(0, len(x), step)):
            scores = coefficients @ (x[rows] - centre).T
            mean[rows] = np.take_along_axis(scores, first + self.of_row[:, rows], 0).mean(axis=0)
        return mean


def row_blocks(rows: Array, width: int) -> Iterator[Array]:
    """Split row indices so that a block times `width` columns stays small.

    Larger blocks need fewer calls, but memory is slow at its first use. So they are smaller where
    there would be few of them.
    """
    few = len(rows) * width < 16 * BLOCK_CELLS
    step = max(1, BLOCK_CELLS // (4 if few else 1) // width)
    return (rows[start : start + step] for start in range(0, len(rows), step))
