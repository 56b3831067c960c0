"""A study's quantities: each estimand at each of its times, as a function of the layout's cells.

Values are on the working scale of `catalogue.Scale`. A *gradient* is (terms, quantities): the slope
of each quantity in the cell behind each of its terms.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy

from study_protocol.base.limits import MAX_ANALYSES
from study_protocol.base.records import Array
from study_protocol.plan.catalogue import CATALOGUE, Estimand, Term
from study_protocol.plan.layout import Layout
from study_protocol.plan.study import Study

_ZERO = 1e-8  # a probability this small has no usable logarithm
_VAST = 1e100


@dataclass(frozen=True, eq=False)
class Quantities:
    """Each estimand at each of its arms and times, as a function of the layout's cells.

    The arrays from `sign` to `complement` are (terms, quantities). A term with `sign` 0 is padding,
    as are all terms of an estimand that is not smooth.
    """

    layout: Layout
    entries: tuple[Estimand, ...]
    arm: Array  # the treated arm that each describes or compares; 0 for the control's own
    time: Array
    comparisons: Array  # how many intervals share the error rate with this one
    alpha: Array  # this one's share
    sign: Array
    term_arm: Array
    column: Array
    complement: Array
    case: Array | None = None  # see `in_cases`

    @staticmethod
    @lru_cache(maxsize=2 * MAX_ANALYSES)
    def of(study: Study) -> "Quantities":
        """Return the quantities that the study reports."""
        reporting = list(zip(Layout.of(study).reporting, study.times, strict=True))
        once = [(0, study.horizon)]
        return _build(study, [(e, reporting if e.over_time else once) for e in study.entries])

    @staticmethod
    @lru_cache(maxsize=2 * MAX_ANALYSES)
    def tipped(study: Study) -> "Quantities":
        """Return the quantity that the tipping table is about, for each treated arm."""
        entry, time = study.tipped, study.time_of(study.tipped)
        at = Layout.of(study).reporting[study.times.index(time)] if entry.over_time else 0
        return _build(study, [(entry, [(at, time)])])

    @staticmethod
    @lru_cache(maxsize=2 * MAX_ANALYSES)
    def survival(study: Study) -> "Quantities":
        """Return each arm's survival at every readout time, arm by arm."""
        readouts = list(enumerate(Layout.of(study).times))
        curves = (CATALOGUE["survival_control"], CATALOGUE["survival_treated"])
        return _build(study, [(entry, readouts) for entry in curves])

    def __len__(self) -> int:
        return len(self.entries)

    def in_cases(self, count: int) -> "Quantities":
        """Return these quantities once for each of `count` cases, so that all are computed at once.

        Cells and covariances may then have a leading axis of cases, and each reads its own.
        """
        arrays = "arm", "time", "comparisons", "alpha", "sign", "term_arm", "column", "complement"
        repeated: dict[str, Any] = {name: np.tile(getattr(self, name), count) for name in arrays}
        case = np.repeat(np.arange(count), len(self))
        return replace(self, entries=self.entries * count, case=case, **repeated)

    def each(self, ask: Callable[[Estimand], object]) -> Array:
        """Return the answer of `ask` for each quantity's estimand."""
        return np.array([ask(entry) for entry in self.entries])

    @cached_property
    def estimand(self) -> Array:
        """The name of each quantity's estimand."""
        return self.each(lambda entry: entry.name)

    @cached_property
    def is_ratio(self) -> Array:
        """Whether each quantity is a ratio, and so is worked with as its logarithm."""
        return self.each(lambda entry: entry.scale.logarithmic)

    @cached_property
    def is_contrast(self) -> Array:
        """Whether each quantity compares a treated arm with the control."""
        return self.each(lambda entry: entry.is_contrast)

    @cached_property
    def is_fused(self) -> Array:
        """Whether each quantity follows from the curves, and so can borrow."""
        return self.each(lambda entry: entry.is_fused)

    @cached_property
    def is_median(self) -> Array:
        """Whether each quantity is read from medians."""
        return self.each(lambda entry: entry.reads("median"))

    @cached_property
    def last_column(self) -> Array:
        """The last column that each quantity reads."""
        return self.column.max(axis=0)

    def of_channels(self, values: Array) -> Array:
        """Pick each quantity's entry from `values` (channels, columns).

        A contrast takes its effect's channel and any other the level, at the last column that it
        reads.
        """
        return values[np.where(self.is_contrast, self.arm, 0), self.last_column]

    def series(self, wanted: Callable[[Estimand], bool]) -> Iterator[tuple[Estimand, Array]]:
        """Yield the indices of each `wanted` estimand's quantities, arm by arm."""
        for entry, arm in dict.fromkeys(zip(self.entries, self.arm, strict=True)):
            if wanted(entry):
                yield entry, np.flatnonzero((self.estimand == entry.name) & (self.arm == arm))

    def monotone(self, values: Array) -> Array:
        """Return `values` with each curve among them made monotone."""
        values = values.copy()
        for entry, rows in self.series(lambda entry: entry.is_curve):
            values[rows] = scipy.optimize.isotonic_regression(
                values[rows], increasing=entry.curve == "incidence"
            ).x
        return values

    @cached_property
    def unit(self) -> Array:
        """What each working value is multiplied by when reported: the horizon for a time, or 1."""
        return np.where(self.each(lambda entry: entry.scale.in_time), self.layout.grid.horizon, 1.0)

    @cached_property
    def _range(self) -> Array:
        return self.each(lambda entry: (entry.scale.lowest, entry.scale.highest)).T

    def within_range(self, values: Array) -> Array:
        """Clip working values to the range that each quantity can take."""
        return np.clip(values, *self._range)

    def reported(self, values: Array) -> Array:
        """Convert values from the working scale to the one that users read."""
        values = self.within_range(values)
        return np.where(self.is_ratio, np.exp(values), values * self.unit)

    def is_open(self, limits: Array) -> Array:
        """Say which reported limits are those of a ratio that nothing bounds on that side."""
        return self.is_ratio & ((limits > _VAST) | (limits < 1 / _VAST))

    def working(self, values: Array) -> Array:
        """Convert values from the reported scale back to the working one."""
        return np.where(
            self.is_ratio, np.log(np.where(self.is_ratio, values, 1)), values / self.unit
        )

    def parts(self, cells: Array) -> Array:
        """Return the number that each term stands for, (terms, quantities)."""
        return np.where(self.complement, 1 - self.behind(cells), self.behind(cells))

    def behind(self, cells: Array) -> Array:
        """Return the cell behind each term, (terms, quantities)."""
        own = (self.case,) if cells.ndim > 2 else ()
        return cells[(*own, self.term_arm, self.column)]

    def linearise(self, cells: Array) -> tuple[Array, Array]:
        """Return each quantity's value at these cells, and its gradient.

        A ratio with a zero above or below the line is not estimable, and gets a gradient of zero.
        """
        parts = self.parts(cells)
        sign = np.where(~self.is_ratio | (parts > _ZERO).all(axis=0), self.sign, 0)
        divisor = np.where(self.is_ratio & (sign != 0), parts, 1.0)
        value = (sign * np.where(self.is_ratio, np.log(divisor), parts)).sum(axis=0)
        return value, np.where(self.complement, -sign, sign) / divisor

    def combine(self, gradient: Array, cells: Array) -> Array:
        """Return each quantity's first-order change, for a change in the cells."""
        return (gradient * self.behind(cells)).sum(axis=0)

    @cached_property
    def _pair(self) -> Array:
        """Each two terms' index among the layout's pairs, which start with the diagonal."""
        left, right = self.column[:, None], self.column[None]
        columns, out_of_range = self.layout.shape[1], self.layout.pairs.shape[1]
        found = np.where(left == right, left, out_of_range)
        for at, (one, other) in enumerate(self.layout.pairs.T[columns:], columns):
            found[(left == one) & (right == other)] = at
        return found

    def between_terms(self, covariance: Array) -> Array:
        """Return the covariance between each quantity's terms, (terms, terms, quantities)."""
        own = (self.case,) if covariance.ndim > 3 else ()
        return covariance[(*own, self.term_arm[:, None], self.term_arm[None], self._pair)]

    def by_column(self, values: Array) -> Array:
        """Add up `values` (channels, terms, quantities) over terms that read the same column. The
        first such term gets the sum, and the others 0."""
        same = self.column[:, None] == self.column[None]
        first = same.argmax(axis=1) == np.arange(len(same))[:, None]
        return np.einsum("hjq,ijq->hiq", values, same) * first

    def by_channel(self, gradient: Array) -> Array:
        """Return the slope in the level and in each effect, (channels, terms, quantities)."""
        return self.by_column(self.layout.to_arms.T[:, self.term_arm] * gradient)

    def covary(self, gradient: Array, covariance: Array) -> Array:
        """Return each quantity's variance or covariance from the cells', by the delta method."""
        return np.einsum("iq,ijq,jq->q", gradient, self.between_terms(covariance), gradient)

    def informed(self, gradient: Array, support: Array) -> Array:
        """Return which quantities are estimable and need only cells with `support`."""
        needed = gradient != 0
        return needed.any(axis=0) & (self.behind(support) | ~needed).all(axis=0)


def _build(
    study: Study, wanted: Sequence[tuple[Estimand, Sequence[tuple[int, float]]]]
) -> Quantities:
    """Make the quantities of each estimand, for each of its arms and each (readout, time)."""
    layout = Layout.of(study)
    area, treated = layout.readouts - 1, range(1, len(layout.arms))

    def locate(term: Term, arm: int, at: int) -> list[int]:
        readout = {"time": at, "horizon": area - 1, "area": area}.get(term.readout, 0)
        column = layout.curves.index(term.curve) * layout.readouts + readout
        return [term.sign, arm if term.treated else 0, column, term.complement]

    rows = [
        (entry, arm, at, time)
        for entry, readouts in wanted
        for arm in (treated if entry.involves_treated else [0])
        for at, time in readouts
    ]
    terms = np.zeros((4, max(len(entry.terms) for entry, _ in wanted), len(rows)), dtype=int)
    for index, (entry, arm, at, _) in enumerate(rows):
        located = np.transpose([locate(term, arm, at) for term in entry.terms])
        terms[1:, :, index] = located[1:, :1]
        if entry.is_smooth:
            terms[:, : len(entry.terms), index] = located
    entries, arms, _, times = zip(*rows, strict=True)
    joint = len(treated) if study.multiplicity else 1
    comparisons = np.array([joint if entry.is_contrast else 1 for entry in entries])
    sign, term_arm, column, complement = terms
    return Quantities(
        layout=layout,
        entries=entries,
        arm=np.array(arms),
        time=np.array(times, dtype=float),
        comparisons=comparisons,
        alpha=(1 - study.level) / comparisons,
        sign=sign,
        term_arm=term_arm,
        column=column,
        complement=complement > 0,
    )
