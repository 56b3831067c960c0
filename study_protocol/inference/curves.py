"""Estimated curves with their covariance: what every method gives, and every estimand reads."""

from typing import Self

import numpy as np
import scipy

from study_protocol.base.errors import ProtocolError
from study_protocol.base.records import Array, Floats, Record
from study_protocol.inference.arrays import SMALLEST_VARIANCE, moderate, require_shapes
from study_protocol.plan.layout import Layout


class CurveEstimate(Record):
    """Every arm's estimated curves with their covariance, in the order of the study's `Layout`."""

    value: Floats
    covariance: Floats  # with that of one more event in each arm
    sizes: Floats  # (arms,), effective
    followed: Floats  # roughly what share of an arm is still uncensored at each column
    extinct: Floats  # 1 where everyone in an arm has had an event

    def check(self, layout: Layout) -> None:
        """Raise `ProtocolError` unless the arrays have the layout's shapes and possible values."""
        require_shapes(
            (self.covariance, layout.covariance_shape),
            (self.sizes, layout.shape[:1]),
            *((array, layout.shape) for array in (self.value, self.followed, self.extinct)),
        )
        if not (
            moderate(self.value, self.covariance, self.sizes, self.followed)
            and layout.variances(self.covariance).min() > SMALLEST_VARIANCE
            and self.sizes.min() >= 1
            and self.followed.min() >= 1e-3
        ):
            raise ProtocolError("the curves hold impossible values")

    def with_values(self, value: Array, covariance: Array) -> Self:
        """Return a copy with other values and another covariance."""
        return self.model_copy(update={"value": value, "covariance": covariance})

    def spare_size(self, layout: Layout) -> Array:
        """Return the people still followed, times the share of the variance that is
        one more event.
        """
        one_more = layout.variances(layout.one_more_event(self.sizes))
        variance = np.maximum(layout.variances(self.covariance), one_more)
        return self.sizes[:, None] * self.followed * one_more / variance

    def proper(self, layout: Layout) -> Array:
        """Return the values as they are reported: in range, survival falling, and incidence rising
        but never above one minus survival.
        """
        curves = self.value.reshape(-1, len(layout.curves), layout.readouts).copy()
        for name, arms in zip(layout.curves, curves[..., :-1].swapaxes(0, 1), strict=True):
            rises = name == "incidence"
            steps = np.diff(arms) if rises else -np.diff(arms)
            for arm in np.flatnonzero((steps < 0).any(axis=1)):
                arms[arm] = scipy.optimize.isotonic_regression(arms[arm], increasing=rises).x
        curves = np.clip(curves, 0, 1)
        curves[:, 1:] = np.minimum(curves[:, 1:], 1 - curves[:, :1])
        return curves.reshape(self.value.shape)
