"""Score limits for functions of the curves, and the p-values that invert them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from study_protocol.base.records import Array
from study_protocol.inference.arrays import SMALLEST_VARIANCE
from study_protocol.inference.curves import CurveEstimate
from study_protocol.inference.results import Band, Estimates
from study_protocol.plan.quantities import Quantities

_LARGEST_Z = 40.0
_HALVINGS = 46
_MOST_SECANTS = 40


@dataclass(frozen=True)
class Inference:
    """One method's results on the working scale. The p-value is against no effect."""

    quantities: Quantities
    estimable: Array
    value: Array
    variance: Array
    lower: Array
    upper: Array
    p_value: Array
    borrowed: Array
    log_rank: Array | float = np.nan  # a p-value that stands even where the ratio is not estimable

    def reported(self) -> Estimates:
        """Convert the results to the scale that users read, with NaN where there is none."""
        quantities, estimable = self.quantities, self.estimable
        estimate, lower, upper = (
            np.where(estimable, quantities.reported(values), np.nan)
            for values in (self.value, self.lower, self.upper)
        )
        lower, upper = (np.where(quantities.is_open(x), np.nan, x) for x in (lower, upper))
        unit = np.where(quantities.is_ratio, estimate, quantities.unit)
        p_value = np.where(quantities.is_contrast & estimable, self.p_value, self.log_rank)
        return Estimates(
            estimate=estimate,
            se=np.where(estimable, np.sqrt(self.variance) * unit, np.nan),
            lower=lower,
            upper=upper,
            p_value=np.minimum(1, p_value * quantities.comparisons),
            borrowed=np.where(estimable | np.isnan(self.borrowed), self.borrowed, 0.0),
        )


def wilson(share: Array, size: Array, z: Array) -> Array:
    """Return the score limit of a proportion: the upper one for a positive `z`, else the lower."""
    pull = z**2 / (2 * size)
    outer = share + pull + np.sqrt(pull * (2 * share * (1 - share) + pull))
    return np.where(z >= 0, outer / (1 + 2 * pull), share**2 / np.maximum(outer, 1e-300))


def _factor(reach: Callable[[Array, Array], Array], count: int) -> Array:
    """Find the t >= 1 at which t - 1 = `reach`(t, 1), by secants. It is vast if there is none.

    `reach` is convex and grows in proportion to its two arguments, which bounds t from above.
    """
    ones = np.ones(count)
    slope = 1 - reach(ones, 0 * ones)
    largest = (1 + reach(0 * ones, ones)) / np.where(slope > 1e-12, slope, np.inf)
    largest = np.maximum(largest, 1)
    before, missed, now = ones, -reach(ones, ones), largest
    for _ in range(_MOST_SECANTS):
        miss = now - 1 - reach(now, ones)
        if (np.abs(miss) <= 1e-13 * now)[slope > 1e-12].all():
            break
        rise = miss - missed
        step = miss * (now - before) / np.where(rise == 0, np.inf, rise)
        before, missed, now = now, miss, np.clip(now - step, 1, largest)
    return np.where(slope > 1e-12, now, 1e200)


@dataclass(frozen=True)
class QuantityEstimate:
    """One method's estimate of every quantity, with what its confidence limits are made from.

    Wilson's limits for each term, joined by MOVER (the method of variance estimates recovery): the
    distances from the terms to their own limits add like correlated standard errors.

    A ratio ρ of two terms is tested through the treated term less ρ times the control's, so that at
    ρ = 1 it is the test of their difference. Other ratios are joined on the log scale.

    `parts`, `size` and `spare` are (terms, quantities). `bias` is (channels, terms, quantities):
    how far the largest bias allowed in each channel moves the cell behind each term.
    """

    quantities: Quantities
    value: Array
    variance: Array
    gradient: Array
    parts: Array
    size: Array
    spare: Array
    correlation: Array  # (terms, terms, quantities), of the signed terms
    bias: Array | None = None
    shared: Array | None = None  # for a pair, the correlation that borrowing added to the arms

    @classmethod
    def of(cls, quantities: Quantities, curves: CurveEstimate, own: Self | None = None) -> Self:
        """Estimate each quantity from the curves.

        A term's size is p (1 - p) / se², plus a `spare` that offsets the one more event in se². At
        p = 0 or 1 that is the number of people still followed. Curves that borrow take it from the
        target's `own` estimate, since the sources' one more event counts for far less.
        """
        layout = quantities.layout
        cells = curves.proper(layout)
        value, gradient = quantities.linearise(cells)
        # A model can leave a hair above 0 where everyone has had the event.
        vanished = ((quantities.behind(curves.extinct) > 0) & ~quantities.complement).any(axis=0)
        gradient = np.where(vanished & quantities.is_ratio, 0.0, gradient)
        covariance = quantities.between_terms(curves.covariance)
        spread = np.sqrt(np.maximum(np.einsum("iiq->iq", covariance), SMALLEST_VARIANCE))
        signed = np.sign(gradient) / spread
        spare = quantities.behind(curves.spare_size(layout)) if own is None else own.spare
        parts = quantities.parts(cells)
        correlation, shared = np.clip(covariance * signed[:, None] * signed[None], -1, 1), None
        if own is not None and len(correlation) > 1:
            before = np.minimum(own.correlation[0, 1], 0)
            shared = np.maximum(before - correlation[0, 1], 0)
        return cls(
            quantities=quantities,
            value=value,
            variance=np.maximum(quantities.covary(gradient, curves.covariance), SMALLEST_VARIANCE),
            gradient=gradient,
            parts=parts,
            size=parts * (1 - parts) / spread**2 + spare,
            spare=spare,
            correlation=correlation,
            shared=shared,
        )

    @property
    def estimable(self) -> Array:
        """Whether each quantity has an estimate. A ratio with a zero in it has none."""
        return np.count_nonzero(self.gradient, axis=0) > 0

    def moved(self, value: Array, variance: Array) -> Self:
        """Return limits of the same shape, for an estimate that does not come from whole curves."""
        value = self.quantities.within_range(value)
        variance = np.maximum(variance, 1e-12 * self.variance)
        parts = np.where(self.quantities.is_contrast, self.parts, value.clip(0, 1))
        size = (self.size - self.spare) * self.variance / variance + self.spare
        return replace(self, value=value, variance=variance, parts=parts, size=size)

    @cached_property
    def _is_pair(self) -> Array:
        """Which quantities are estimable contrasts of two terms, the control's first."""
        return np.count_nonzero(self.gradient, axis=0) == 2

    @cached_property
    def _is_quotient(self) -> Array:
        return self._is_pair & self.quantities.is_ratio

    def hypothesis(self, value: Array) -> tuple[Array, Array]:
        """Return, for each quantity, an estimate whose mean is 0 if the truth is `value`, and its
        slopes in the cells behind the terms."""
        if not self._is_quotient.any():
            return self.value - value, self.gradient
        ratio = np.exp(np.clip(value, -50, 50))
        slopes = np.sign(self.gradient)
        slopes[0] *= ratio
        gap = np.where(self._is_quotient, self.parts[1] - ratio * self.parts[0], self.value - value)
        return gap, np.where(self._is_quotient, slopes, self.gradient)

    @cached_property
    def _slack(self) -> Array | float:
        if self.bias is None:
            return 0.0
        return np.abs(self.quantities.by_column(self.bias * self.gradient)).sum(axis=(0, 1))

    def _joined(self, z: Array) -> Array:
        """Return the distance from each estimate to its limit at `z`, with ratios on
        the log scale.
        """
        limits = wilson(self.parts, self.size, z * self.quantities.sign)
        ratio = np.maximum(limits, 1e-300) / np.maximum(self.parts, 1e-300)
        apart = np.abs(np.where(self.quantities.is_ratio, np.log(ratio), limits - self.parts))
        joined = np.sqrt(np.maximum(np.einsum("iq,ijq,jq->q", apart, self.correlation, apart), 0))
        return joined + self._slack

    def _reach(self, z: Array) -> Callable[[Array, Array], Array]:
        """Return a function for the distance at `z` from w1 · treated - w0 · control to its limit.

        It takes the two weights, and covers the contrasts of two terms.

        Arms that borrow their effect but not their level are highly correlated. The error that
        they share moves both the same way, so it takes their limits on the same side.
        """
        rows = self._is_pair
        parts, size, correlation = self.parts[:2, rows], self.size[:2, rows], self.correlation[0, 1]
        sides, correlation = z[rows] * self.quantities.sign[:2, rows], correlation[rows]
        shared = 0.0 if self.shared is None else self.shared[rows]
        both = sides[None] if self.shared is None else np.array([sides, -sides])
        distances = np.abs(wilson(parts, size, both) - parts)
        apart, other = distances[0], distances[-1]
        bias = None if self.bias is None else self.bias[:, :2, rows]

        def reach(w0: Array, w1: Array) -> Array:
            d0, d1 = w0 * apart[0], w1 * apart[1]
            square = (1 - shared) * (d0**2 + d1**2) + 2 * (correlation + shared) * d0 * d1
            if self.shared is not None:
                square += shared * np.maximum(d1 - w0 * other[0], d0 - w1 * other[1]).clip(0) ** 2
            slack = 0 if bias is None else np.abs(w1 * bias[:, 1] - w0 * bias[:, 0]).sum(axis=0)
            return np.sqrt(np.maximum(square, 0)) + slack

        return reach

    def _distance(self, z: Array) -> Array:
        """Return the distance from each estimate to its limit at `z`, on the working scale."""
        rows = self._is_pair
        distance = np.empty(len(rows)) if rows.all() else self._joined(z)
        if not rows.any():
            return distance
        reach, ratio, upwards = self._reach(z), self._is_quotient[rows], z[rows] > 0
        distance[rows] = reach(np.ones(1), np.ones(1))
        if ratio.any():
            units = ratio / np.where(ratio, self.parts[:2, rows], 1)

            def relative(far: Array, near: Array) -> Array:
                """Scale the control's term for an upper limit, and else the treated arm's."""
                return reach(*(units * np.where(upwards, [far, near], [near, far])))

            distance[self._is_quotient] = np.log(_factor(relative, len(ratio)))[ratio]
        return distance

    def limit(self, z: Array) -> Array:
        """Return the upper limit for a positive `z`, and the lower for a negative one."""
        return self.value + np.sign(z) * self._distance(z)

    @cached_property
    def statistic(self) -> Array:
        """The z, signed as the estimate is, at which a limit just reaches no effect."""
        side, gap, rows = np.where(self.value < 0, -1, 1), np.abs(self.value), self._is_pair
        z, step, weight = np.zeros(len(gap)), _LARGEST_Z, np.ones(len(gap))
        if (ratio := self._is_quotient).any():
            # The control's weight at no effect is 1, unless the estimate was `moved`.
            control, treated = self.parts[:2, ratio]
            weight[ratio] = treated / control * np.exp(-self.value[ratio])
            gap[ratio] = np.abs(treated - weight[ratio] * control)
        others = (self.quantities.is_contrast & self.estimable & ~rows).any()
        for _ in range(_HALVINGS if self.quantities.is_contrast.any() else 0):
            step /= 2
            tried = -side * (z + step)
            distance = self._joined(tried) if others else np.full(len(z), np.inf)
            distance[rows] = self._reach(tried)(weight[rows], np.ones(1))
            z += np.where(distance < gap, step, 0)
        return side * z

    @property
    def p_value(self) -> Array:
        """The two-sided p-value of each quantity against no effect.

        An estimate that lies within its allowed bias of no effect has no p-value.
        """
        within = (self.statistic == 0) & (np.asarray(self._slack) > 0)
        return np.where(within, np.nan, 2 * ndtr(-np.abs(self.statistic)))

    def inference(self, borrowed: Array | float = np.nan, *, tested: bool = True) -> Inference:
        """Return limits with equal tails. P-values are slow, and are NaN unless `tested`."""
        z = -ndtri(self.quantities.alpha / 2)
        return Inference(
            quantities=self.quantities,
            estimable=self.estimable,
            value=self.value,
            variance=self.variance,
            lower=self.limit(-z),
            upper=self.limit(z),
            p_value=self.p_value if tested else np.full(len(z), np.nan),
            borrowed=np.broadcast_to(borrowed, self.value.shape),
        )

    def band(self, critical: Array) -> Band:
        """Return the simultaneous band at these `critical` values, for the quantities that have
        one.
        """
        shown = self.estimable & (critical > 0)
        lower, upper = (self.quantities.reported(self.limit(z)) for z in (-critical, critical))
        return Band(lower=np.where(shown, lower, np.nan), upper=np.where(shown, upper, np.nan))
