"""What the target says of its own rows, for the fusion."""

import numpy as np
from pydantic import Field

from study_protocol.base import limits
from study_protocol.base.errors import ProtocolError
from study_protocol.base.records import Floats, FloatsWithGaps, Record
from study_protocol.inference.arrays import (
    SMALLEST_VARIANCE,
    empty,
    moderate,
    require_shapes,
    split_count,
)
from study_protocol.inference.curves import CurveEstimate
from study_protocol.inference.description import description_length
from study_protocol.inference.dropout import DropoutResult, check_dropout
from study_protocol.inference.score_tests import ScoreTest, check_tests
from study_protocol.inference.terms import OwnSums
from study_protocol.plan.layout import Layout
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study


class Medians(Record):
    """Each arm's median time, and what is known of it. Whatever is not reached is NaN."""

    estimate: FloatsWithGaps  # (arms,)
    limits: FloatsWithGaps  # (arms, 2)
    differences: FloatsWithGaps  # (treated arms, 3): against the control, two limits and a p-value
    stepped: Floats  # (arms,): 1 where the curve passes a half in large steps, as with visits

    def check(self, study: Study) -> None:
        """Raise `ProtocolError` unless the medians have the study's shapes and possible values."""
        arms = len(study.arm_names)
        require_shapes(
            (self.estimate, (arms,)),
            (self.limits, (arms, 2)),
            (self.differences, (arms - 1, 3)),
            (self.stepped, (arms,)),
        )
        times = np.concatenate([self.estimate, self.limits, self.differences[:, :2]], axis=None)
        if (np.abs(np.append(times / study.horizon, self.differences[:, 2])) > 1 + 1e-6).any():
            raise ProtocolError("the medians hold impossible values")


class OwnEstimate(Record):
    """One site's results from its own rows alone."""

    curves: CurveEstimate  # θ0 and V0
    rows: Floats  # (arms,)
    events: Floats  # (arms,), of interest, by the horizon
    medians: Medians | None = None  # if an estimand asks
    # (treated arms, 4): the log hazard ratio, its variance, the log-rank score, and its variance.
    # With the adjusted ratio, the same four again.
    hazard: FloatsWithGaps = Field(default_factory=empty)


class TargetSummary(Record):
    """All that the coordinator learns from the target."""

    own: OwnEstimate
    reference_covariance: Floats  # b, a covariance for each split
    cross_covariance: Floats  # g = -cov(φ, ξ), likewise
    miss: Floats  # (splits, arms, columns): θ0 on a split, less θ0 on the fold that it leaves out
    sizes: Floats  # (arms,), effective, as the sources compare their own with
    band_critical: Floats  # (quantities,); 0 for those without a band
    own_terms: Floats = Field(default_factory=empty)  # as each source adds to the sum
    tests: tuple[ScoreTest, ...] = ()
    description: Floats = Field(default_factory=empty)  # `Description`, flat, if the study asks
    dropout: tuple[DropoutResult, ...] = ()  # by treated arm, if the study asks

    def check(self, study: Study) -> None:
        """Raise `ProtocolError` unless the summary has the study's shapes and possible values."""
        layout, splits, own = Layout.of(study), split_count(study), self.own
        arms = len(layout.arms)
        medians, hazard = (any(e.reads(r) for e in study.entries) for r in ("median", "hazard"))
        adjusted = any(entry.adjusted for entry in study.entries)
        own.curves.check(layout)
        check_tests(study, self.tests, overall=False)
        check_dropout(study, self.dropout)
        if own.medians is not None:
            own.medians.check(study)
        require_shapes(
            (own.rows, (arms,)),
            (own.events, (arms,)),
            (self.sizes, (arms,)),
            (own.hazard, (arms - 1, 8 if adjusted else 4) if hazard else (0,)),
            (self.reference_covariance, (splits, *layout.covariance_shape)),
            (self.cross_covariance, (splits, *layout.covariance_shape)),
            (self.miss, (splits, *layout.shape)),
            (self.band_critical, (len(Quantities.of(study)),)),
            (self.own_terms, (OwnSums.length(study),)),
            (self.description, (description_length(study),)),
        )
        gaps = np.nan_to_num(own.hazard)
        counts = np.concatenate([own.rows, own.events, self.sizes])
        if not (
            moderate(
                self.reference_covariance, self.cross_covariance, self.miss, self.own_terms, gaps
            )
            and moderate(self.description)
            and self.sizes.min() > 1e-3
            and medians == (own.medians is not None)
            and min(layout.variances(b).min() for b in self.reference_covariance)
            > SMALLEST_VARIANCE
            and ((self.band_critical >= 0) & (self.band_critical < 100)).all()
            and ((counts >= 0) & (counts <= limits.MAX_ROWS)).all()
        ):
            raise ProtocolError("the target's summary holds impossible values")
