"""Running means and covariances of row values, so that the rows need not be kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from study_protocol.base.limits import FOLDS
from study_protocol.base.records import Array


@dataclass(repr=False)
class Moments:
    """Sums over rows of values shaped (channels, rows, columns); a channel is one arm's value.

    Rows may fall into groups of fixed size, within which the variance is taken. `across` holds
    the products between columns, which a simultaneous band needs.
    """

    rows: Array  # (groups,)
    total: Array  # (groups, channels, columns)
    cross: Array  # (channels, channels, columns)
    across: Array  # (cells, cells), or empty

    @classmethod
    def empty(cls, channels: int, columns: int, *, groups: int = 1, band: bool = False) -> Self:
        return cls(
            np.zeros(groups),
            np.zeros((groups, channels, columns)),
            np.zeros((channels, channels, columns)),
            np.zeros((channels * columns if band else 0,) * 2),
        )

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        fields = ("rows", "total", "cross", "across")
        return cls(*(np.sum([getattr(part, name) for part in parts], axis=0) for name in fields))

    def add(self, values: Array, group: Array | None = None) -> None:
        group = np.zeros(values.shape[1], dtype=int) if group is None else group
        member = (group == np.arange(len(self.rows))[:, None]).astype(float)
        self.rows += member.sum(axis=1)
        self.total += (member @ values).swapaxes(0, 1)
        self.cross += np.einsum("inm,jnm->ijm", values, values)
        if self.across.size:
            wide = np.hstack(list(values))
            self.across += wide.T @ wide

    @property
    def mean(self) -> Array:
        return self.total.sum(axis=0) / max(self.rows.sum(), 1)

    @property
    def _divisor(self) -> float:
        count = self.rows.sum()
        return max(count * (count - np.count_nonzero(self.rows)), 1)

    @property
    def covariance(self) -> Array:
        """Of the mean, between channels: (channels, channels, columns)."""
        means = self.total / np.maximum(self.rows, 1)[:, None, None]
        return (self.cross - np.einsum("gim,gjm->ijm", self.total, means)) / self._divisor

    @property
    def covariance_across(self) -> Array:
        """Of the means, between all their columns."""
        totals = self.total.reshape(len(self.rows), -1)
        return (self.across - totals.T / np.maximum(self.rows, 1) @ totals) / self._divisor


class SplitMoments:
    """Moments of all rows and, given each row's validation fold, of each fold."""

    def __init__(self, channels: int, columns: int, folds: Array | None) -> None:
        self._folds = folds
        count = 1 if folds is None else FOLDS
        self._parts = [Moments.empty(channels, columns) for _ in range(count)]

    def add(self, values: Array, rows: Array) -> None:
        for fold, part in enumerate(self._parts):
            part.add(values if self._folds is None else values[:, self._folds[rows] == fold])

    @property
    def held_out(self) -> list[Moments]:
        """All rows, then each fold."""
        return [Moments.merged(self._parts), *(self._parts if self._folds is not None else [])]

    @property
    def kept(self) -> list[Moments]:
        """All rows, then all but each fold."""
        everything, *folds = self.held_out
        return [everything, *(Moments.merged([f for f in folds if f is not out]) for out in folds)]
