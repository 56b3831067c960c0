"""The vector that each source adds to the encrypted sum, declared once, segment by segment.

Whatever has a unit is divided by the briefing's b first, so that it suits fixed-point encoding.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from pydantic import Field

from study_protocol.base.limits import MAX_ANALYSES
from study_protocol.base.records import Array, Floats, Record
from study_protocol.inference.arrays import empty, split_count
from study_protocol.inference.description import shared_length
from study_protocol.inference.survey import survey_length
from study_protocol.inference.vectors import Segment, Vector
from study_protocol.plan.layout import Layout
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

CANDIDATE_TOLERANCES = (0.25, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, np.inf)
LOG_HAZARD_RATIOS = np.array([-5, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 5])  # where scores are taken
# The values of τ² at which `shrunk` takes its sums, on the working scale: 0, then doubling to 32.
BETWEEN_VARIANCES = (2.0 ** np.arange(36) - 1) / 2**30
# Bounds that keep a `Discrepancy`'s terms within the sum's range; no real study comes near them.
MAX_PRECISION = 1e8
MAX_DISTANCE = 500.0


def inverse_tolerances(study: Study) -> Array:
    """Return 1 / c for each tolerance that the sources compute terms for."""
    return 1 / np.array(CANDIDATE_TOLERANCES if study.cross_validated else [study.tolerance])


@dataclass(frozen=True)
class OwnSums(Vector):
    """Sites' own, unborrowed estimates θ, for the methods of all regions. A site has n rows."""

    regions: Array  # 1 if the site is in the overall curves
    rows: Array
    events: Array
    size: Array  # n, if it is
    curves: Array  # n θ
    covariance: Array  # n² cov(θ)
    precision: Array  # for each quantity, 1 / var(θ)
    weighted: Array  # θ / var(θ)
    squared: Array  # θ² / var(θ)
    estimated: Array  # 1 if the site has a precision
    compared: Array  # 1 if it has a direction, which needs no finite estimate
    above: Array  # 1 if its effect lies above the null
    below: Array
    score: Array  # of Cox's partial likelihood, at each of `LOG_HAZARD_RATIOS`
    information: Array
    log_rank: Array  # observed less expected events, and its variance
    trend: Array  # the score against proportional hazards, its variance, and 1 if the site has them
    adjustment: Array  # what covariates take off two scores and their variances, and 1 likewise
    sites: Array  # 1, so that method 2 knows whether every site has a direction
    random_effects: Array  # (4, `BETWEEN_VARIANCES`, quantities), as `shrinkage` describes them

    @staticmethod
    @lru_cache(maxsize=2 * MAX_ANALYSES)
    def segments(study: Study) -> dict[str, Segment]:
        """Declare which of these sums the study's methods and estimands need."""
        layout, quantities = Layout.of(study), Quantities.of(study)
        arms, overall = len(layout.arms), "overall" in study.methods
        columns = used_columns(quantities) & overall
        contrasts = quantities.is_contrast & overall
        weighted = contrasts | ("ivw" in study.methods)
        cox = overall and any(entry.reads("hazard") for entry in study.entries)
        adjusted = cox and any(entry.adjusted for entry in study.entries)
        return {
            "regions": Segment((), np.full(1, overall)),
            **dict.fromkeys(("rows", "events"), Segment((), np.full(arms, overall))),
            "size": Segment((), columns),
            "curves": Segment((arms,), columns),
            "covariance": Segment((arms, arms), np.logical_and(*columns[layout.pairs])),
            **dict.fromkeys(("precision", "weighted", "estimated"), Segment((), weighted)),
            **dict.fromkeys(("squared", "compared", "above", "below"), Segment((), contrasts)),
            **dict.fromkeys(
                ("score", "information"), Segment((arms - 1,), np.full(len(LOG_HAZARD_RATIOS), cox))
            ),
            "log_rank": Segment((arms - 1,), np.full(2, cox)),
            "trend": Segment((arms - 1,), np.full(3, cox)),
            "adjustment": Segment((arms - 1,), np.full(5, adjusted)),
            "sites": Segment((), np.full(1, study.retention is not None)),
            "random_effects": Segment(
                (4, len(BETWEEN_VARIANCES) if "shrunk" in study.methods else 0), shrinkable(study)
            ),
        }


@dataclass(frozen=True)
class Sums(Vector):
    """The sums over the sources from which the fusion is computed.

    The first four are by channel and column, or if pointwise by tolerance and quantity. The pooled
    ones are by channel, and take every source whatever its distance.
    """

    weight: Array  # W = Σ w_k
    shift: Array  # Σ w_k χ_k / √b
    variance: Array  # Σ w_k² r_k
    spread: Array  # Σ w_k χ_k² / b
    pooled_weight: Array  # Σ 1 / r_k
    pooled_shift: Array  # Σ χ_k / (r_k √b)
    pooled_covariance: Array  # Σ v_k / (r_k² b)
    own: Array  # `OwnSums`, flat
    description: Array = field(default_factory=empty)  # `Description`, flat, or one for each site

    @staticmethod
    @lru_cache(maxsize=2 * MAX_ANALYSES)
    def segments(study: Study) -> dict[str, Segment]:
        """Declare which of these sums the study's rule, interval and bias bound need."""
        layout, quantities = Layout.of(study), Quantities.of(study)
        channels, used = len(layout.to_channels), used_columns(quantities)
        bounded = np.isin(range(len(used)), Quantities.tipped(study).column)
        # Whether the data contradict a bound must not depend on which estimands are asked for.
        bounded |= (used | layout.weighed) & (study.bias_bound is not None)
        pooled = bounded | (used & (study.interval == "guaranteed"))
        if study.borrowing == "curve":
            by_split = by_tolerance = Segment((channels,), used)
        else:
            by_tolerance = Segment(
                (len(inverse_tolerances(study)),), quantities.each(lambda entry: entry.is_smooth)
            )
            by_split = Segment((split_count(study), *by_tolerance.leading), by_tolerance.sent)
        return {
            **dict.fromkeys(("weight", "shift"), by_split),
            **dict.fromkeys(("variance", "spread"), by_tolerance),
            **dict.fromkeys(("pooled_weight", "pooled_shift"), Segment((channels,), pooled)),
            "pooled_covariance": Segment(
                (channels, channels), np.logical_and(*bounded[layout.pairs])
            ),
            "own": Segment((), np.full(OwnSums.length(study), True)),
            "description": Segment((), np.full(shared_length(study), True)),
        }


def used_columns(quantities: Quantities) -> Array:
    """Mark the areas that some quantity reads, and all times of the curves that one does."""
    layout = quantities.layout
    read = np.isin(range(layout.shape[1]), quantities.column[:, quantities.is_fused])
    by_curve = (read & ~layout.is_area).reshape(len(layout.curves), -1).any(axis=1)
    return np.where(layout.is_area, read, np.repeat(by_curve, layout.readouts))


def shrinkable(study: Study) -> Array:
    """Mark the quantities that `shrunk` estimates: each contrast at the primary time.

    Its sums give away each site's own estimate, so they are not taken along whole curves. A median
    has no standard error to weigh it by.
    """
    quantities = Quantities.of(study)
    at_its_time = quantities.time == quantities.each(study.time_of)
    return quantities.is_contrast & at_its_time & ~quantities.is_median


def term_count(study: Study) -> int:
    """Return how many numbers each source adds to the encrypted sum."""
    return survey_length(study) if study.survey else Sums.length(study)


class Discrepancy(Record):
    """How one source compares with the target. A precision is 0 where it has no information."""

    distance: Floats  # (channels, columns), χ_k / √b
    precision: Floats  # (channels, columns), 1 / r_k
    covariance: Floats  # of `distance`
    quantity_distance: Floats = Field(default_factory=empty)  # if pointwise: (splits, quantities)
    quantity_precision: Floats = Field(default_factory=empty)  # b / v_k
    own: Floats = Field(default_factory=empty)  # `OwnSums`, flat
    description: Floats = Field(default_factory=empty)  # as in `Sums`
