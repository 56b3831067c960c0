"""The primary result under a rising bound on the sources' bias, and the bound at which it tips."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np
from scipy.special import ndtri

from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide
from study_protocol.inference.bounded import bounded, bounded_loan
from study_protocol.inference.channels import Channels, Loan
from study_protocol.inference.decision import finding
from study_protocol.inference.intervals import QuantityEstimate
from study_protocol.inference.results import Tipping
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

_STEPS = 10  # of the tipping table, from no bias to where nothing is borrowed
_SEARCHED = 40  # bounds among which the first that tips is looked for
_DIGITS = 4  # significant, of the tipping point
_HALVINGS_AHEAD = 4
_BATCH_CELLS = 2**15  # bounds times the numbers in a covariance between channels


class _Rows:
    """The primary result at any bound.

    Unless the layout is large, many bounds take little longer than one. So a row is computed
    together with those that may be asked for next.
    """

    def __init__(self, study: Study, channels: Channels) -> None:
        self._study, self._channels, self._quantities = study, channels, Quantities.tipped(study)
        self._found: dict[float, Array] = {}

    def at(self, bound: float, ahead: Iterable[float]) -> Array:
        """Return the estimate, the lower limit and the upper limit, by treated arm."""
        if bound not in self._found:
            others = (other for other in ahead if other != bound and other not in self._found)
            bounds = [bound, *islice(others, _BATCH_CELLS // self._channels.b.size)]
            self._found |= zip(bounds, self._computed(np.array(bounds)), strict=True)
        return self._found[bound]

    def _computed(self, bounds: Array) -> Array:
        target = QuantityEstimate.of(self._quantities.in_cases(len(bounds)), self._channels.target)
        loans = bounded_loan(self._study, self._channels, bounds)
        own = bounded(loans, target, bounds)[1].inference(tested=False).reported()
        return np.reshape([own.estimate, own.lower, own.upper], (3, len(bounds), -1)).swapaxes(0, 1)

    def table(self, bounds: list[float], arm: int) -> Tipping:
        """Return one treated arm's rows at these bounds."""
        estimate, lower, upper = np.transpose([self.at(bound, bounds)[:, arm] for bound in bounds])
        loans = bounded_loan(self._study, self._channels, np.array(bounds))
        each = (Loan(self._channels, *own) for own in zip(loans.share, loans.weight, strict=True))
        borrowed = [loan.borrowed(self._quantities)[arm] for loan in each]
        return Tipping(
            bias_bound=np.array(bounds),
            estimate=estimate,
            lower=lower,
            upper=upper,
            borrowed=np.where(np.isnan(estimate), 0.0, borrowed),
        )

    def tipping_point(self, searched: list[float], arm: int) -> float | None:
        """Return the largest bound up to which the finding at no bias holds, or None if there is no
        finding or it never tips."""

        def side(bound: float, ahead: Iterable[float]) -> int:
            return finding(self._study, *self.at(bound, ahead)[1:, arm])

        first = side(0.0, searched)
        tipped = next((b for b in searched if side(b, searched) != first), None) if first else None
        if tipped is None:
            return None
        held = searched[searched.index(tipped) - 1]
        while tipped - held > tipped * 10**-_DIGITS and tipped > 1e-12:
            middle = (held + tipped) / 2
            holds = side(middle, _middles(held, tipped)) == first
            held, tipped = (middle, tipped) if holds else (held, middle)
        return _rounded(held, _DIGITS, math.floor)


def _middles(low: float, high: float) -> Iterator[float]:
    """Yield every point that the next few halvings of this range could try, the earliest first."""
    ranges = deque([(low, high)])
    for _ in range(2**_HALVINGS_AHEAD - 1):
        low, high = ranges.popleft()
        yield (middle := (low + high) / 2)
        ranges += [(low, middle), (middle, high)]


def tipping(study: Study, channels: Channels) -> tuple[Tipping, ...]:
    """Compute each treated arm's primary result under a rising series of bias bounds.

    They go from no bias up to a bound at which nothing is borrowed. The study's own bound is among
    the rows, and so is the tipping point if any.
    """
    quantities, layout = Quantities.tipped(study), channels.layout
    # s reaches 0 at B = z g / √V0.
    reach = divide(layout.variances(channels.g), np.sqrt(np.abs(layout.variances(channels.v0))))
    largest = ndtri((1 + study.level) / 2) * reach[:, quantities.column].max()
    step = _rounded(min(max(largest, 1e-9), 1e3) / _STEPS, 2, math.ceil)
    shown = {_rounded(step * index, 6, round) for index in range(_STEPS + 1)}
    shown |= set() if study.bias_bound is None else {study.bias_bound}
    between = (step * _STEPS * index / _SEARCHED for index in range(_SEARCHED))
    searched = sorted(shown | {_rounded(bound, 6, round) for bound in between})
    rows, tables = _Rows(study, channels), []
    for arm in range(len(quantities)):
        point = rows.tipping_point(searched, arm)
        tables.append(rows.table(sorted(shown if point is None else {*shown, point}), arm))
    return tuple(tables)


def _rounded(value: float, digits: int, whole: Callable[[float], int]) -> float:
    exponent = math.floor(math.log10(value)) + 1 - digits if value > 0 else 0
    return float(f"{whole(value / 10.0**exponent)}e{exponent}")
