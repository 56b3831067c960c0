"""Running means and covariances of row values, so that the rows need not be kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from study_protocol.base.limits import FOLDS
from study_protocol.base.records import Array
from study_protocol.plan.layout import Layout


@dataclass(repr=False)
class Moments:
    """Running sums from which the mean and covariance of the rows' values follow.

    The values are shaped (series, rows, columns), and a series is one arm's φ, ξ or U.

    Rows may fall into groups of fixed size, within which the variance is taken. `across` holds
    the products between all cells, which a simultaneous band needs.
    """

    pairs: Array
    rows: Array  # (groups,)
    total: Array  # (groups, series, columns)
    cross: Array  # (series, series, pairs)
    across: Array  # (cells, cells), or empty

    @classmethod
    def empty(
        cls, layout: Layout, *, per_arm: int = 1, groups: int = 1, band: bool = False
    ) -> Self:
        """Return the moments of no rows, with `per_arm` series for each arm."""
        series, columns = per_arm * layout.shape[0], layout.shape[1]
        return cls(
            layout.pairs,
            np.zeros(groups),
            np.zeros((groups, series, columns)),
            np.zeros((series, series, layout.pairs.shape[1])),
            np.zeros((series * columns if band else 0,) * 2),
        )

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        """Add up the moments of several sets of rows."""
        fields = ("rows", "total", "cross", "across")
        sums = (np.sum([getattr(part, name) for part in parts], axis=0) for name in fields)
        return cls(parts[0].pairs, *sums)

    def _products(self, left: Array, right: Array) -> Array:
        """Multiply two (series, rows, columns) arrays for each pair, and sum over the rows.

        The pairs start with the diagonal.
        """
        first, second = self.pairs[:, left.shape[2] :]
        parts = (left, right), (left[..., first], right[..., second])
        return np.concatenate([np.vecdot(a.mT[:, None], b.mT) for a, b in parts], axis=2)

    def add(self, values: Array, group: Array | None = None, first: int = 0) -> None:
        """Add some rows' `values` to the series from the `first` on. In other series they are 0."""
        own, columns = slice(first, first + len(values)), values.shape[2]
        group = np.zeros(values.shape[1], dtype=int) if group is None else group
        member = (group == np.arange(len(self.rows))[:, None]).astype(float)
        self.rows += member.sum(axis=1)
        self.total[:, own] += (member @ values).swapaxes(0, 1)
        self.cross[own, own] += self._products(values, values)
        if self.across.size:
            wide, cells = np.hstack(list(values)), slice(own.start * columns, own.stop * columns)
            self.across[cells, cells] += wide.T @ wide

    @property
    def mean(self) -> Array:
        """The mean over all rows, (series, columns)."""
        return self.total.sum(axis=0) / max(self.rows.sum(), 1)

    @property
    def _divisor(self) -> float:
        count = self.rows.sum()
        return max(count * (count - np.count_nonzero(self.rows)), 1)

    @property
    def covariance(self) -> Array:
        """The covariance of the mean for the layout's pairs of columns, (series, series, pairs)."""
        totals = self.total.swapaxes(0, 1)
        centring = self._products(totals, totals / np.maximum(self.rows, 1)[:, None])
        return (self.cross - centring) / self._divisor

    @property
    def covariance_across(self) -> Array:
        """The covariance of the mean between all cells, (series, columns, series, columns)."""
        totals = self.total.reshape(len(self.rows), -1)
        centred = self.across - totals.T / np.maximum(self.rows, 1) @ totals
        return centred.reshape(self.total.shape[1:] * 2) / self._divisor


class SplitMoments:
    """Moments of all rows and, given each row's validation fold, of each fold."""

    def __init__(self, layout: Layout, folds: Array | None, *, per_arm: int = 1) -> None:
        self._folds = folds
        count = 1 if folds is None else FOLDS
        self._parts = [Moments.empty(layout, per_arm=per_arm) for _ in range(count)]

    def add(self, values: Array, rows: Array, first: int = 0) -> None:
        """Add the `values` of these rows, each to its own fold."""
        for fold, part in enumerate(self._parts):
            own = values if self._folds is None else values[:, self._folds[rows] == fold]
            part.add(own, first=first)

    @property
    def held_out(self) -> list[Moments]:
        """The moments of all rows, and then of each fold."""
        return [Moments.merged(self._parts), *(self._parts if self._folds is not None else [])]

    @property
    def kept(self) -> list[Moments]:
        """The moments of all rows, and then of all but each fold."""
        everything, *folds = self.held_out
        return [everything, *(Moments.merged([f for f in folds if f is not out]) for out in folds)]
