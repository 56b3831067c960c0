"""A study's quantities: each estimand at each of its times, as a function of the layout's cells.

Values are on the working scale of `catalogue.Scale`. A *gradient* is (terms, quantities): the slope
of each quantity in the cell behind each of its terms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from study_protocol.base.records import Array
from study_protocol.plan.catalogue import CATALOGUE, Estimand, Term
from study_protocol.plan.layout import Layout
from study_protocol.plan.study import Study

_ZERO = 1e-8  # a probability this small has no usable logarithm


@dataclass(frozen=True, eq=False)
class Quantities:
    """The last four arrays are (terms, quantities), padded with terms whose `sign` is 0."""

    layout: Layout
    entries: tuple[Estimand, ...]
    arm: Array  # the treated arm that each describes or compares; 0 for the control's own
    time: Array
    sign: Array
    term_arm: Array
    column: Array
    complement: Array

    @staticmethod
    @lru_cache(maxsize=32)
    def of(study: Study) -> "Quantities":
        layout = Layout.of(study)

        def locate(term: Term, arm: int, at: int) -> tuple[int, int, int, int]:
            readout = at if term.readout == "time" else layout.readouts - 1
            column = layout.curves.index(term.curve) * layout.readouts + readout
            return term.sign, arm if term.treated else 0, column, term.complement

        rows = [
            (entry, arm, at, time)
            for entry in (CATALOGUE[name] for name in study.estimands)
            for arm in (range(1, len(layout.arms)) if entry.involves_treated else [0])
            for at, time in enumerate(study.times if entry.over_time else [study.horizon])
        ]
        terms = np.zeros((4, max(len(row[0].terms) for row in rows), len(rows)), dtype=int)
        for index, (entry, arm, at, _) in enumerate(rows):
            located = [locate(term, arm, at) for term in entry.terms]
            terms[:, :, index] = np.array([0, *located[0][1:]])[:, None]
            terms[:, : len(located), index] = np.transpose(located)
        entries, arms, _, times = zip(*rows, strict=True)
        sign, term_arm, column, complement = terms
        return Quantities(
            layout, entries, np.array(arms), np.array(times), sign, term_arm, column, complement > 0
        )

    def __len__(self) -> int:
        return len(self.entries)

    def each(self, ask: Callable[[Estimand], object]) -> Array:
        """What the catalogue says of each quantity's estimand."""
        return np.array([ask(entry) for entry in self.entries])

    @cached_property
    def estimand(self) -> Array:
        return self.each(lambda entry: entry.name)

    @cached_property
    def is_ratio(self) -> Array:
        return self.each(lambda entry: entry.scale.logarithmic)

    @cached_property
    def is_contrast(self) -> Array:
        return self.each(lambda entry: entry.is_contrast)

    @cached_property
    def unit(self) -> Array:
        return np.where(self.each(lambda entry: entry.scale.in_time), self.layout.grid.horizon, 1.0)

    @cached_property
    def _range(self) -> Array:
        return self.each(lambda entry: (entry.scale.lowest, entry.scale.highest)).T

    def within_range(self, values: Array) -> Array:
        return np.clip(values, *self._range)

    def reported(self, values: Array) -> Array:
        """From the working scale to the one that users read."""
        values = self.within_range(values)
        return np.where(self.is_ratio, np.exp(values), values * self.unit)

    def behind(self, cells: Array) -> Array:
        """The cell behind each term, (terms, quantities)."""
        return cells[self.term_arm, self.column]

    def linearise(self, cells: Array) -> tuple[Array, Array]:
        """Values and gradient. A ratio with a zero above or below the line is not estimable, and
        gets a gradient of zero."""
        parts = np.where(self.complement, 1 - self.behind(cells), self.behind(cells))
        sign = np.where(~self.is_ratio | (parts > _ZERO).all(axis=0), self.sign, 0)
        divisor = np.where(self.is_ratio & (sign != 0), parts, 1.0)
        value = (sign * np.where(self.is_ratio, np.log(divisor), parts)).sum(axis=0)
        return value, np.where(self.complement, -sign, sign) / divisor

    def combine(self, gradient: Array, cells: Array) -> Array:
        """Each quantity's first-order change, for a change in the cells."""
        return (gradient * self.behind(cells)).sum(axis=0)

    @cached_property
    def _pair(self) -> Array:
        index = {(left, right): at for at, (left, right) in enumerate(self.layout.pairs.T)}
        find = np.vectorize(lambda left, right: index[left, right])
        return find(self.column[:, None], self.column[None])

    def between_terms(self, covariance: Array) -> Array:
        """(terms, terms, quantities), from the cells' covariance."""
        return covariance[self.term_arm[:, None], self.term_arm[None], self._pair]

    def covary(self, gradient: Array, covariance: Array) -> Array:
        """The (co)variance of each quantity, from the cells'."""
        return np.einsum("iq,ijq,jq->q", gradient, self.between_terms(covariance), gradient)

    def informed(self, gradient: Array, support: Array) -> Array:
        """Which quantities are estimable and need only cells with `support`."""
        needed = gradient != 0
        return needed.any(axis=0) & (self.behind(support) | ~needed).all(axis=0)
