"""The target against the other regions, and the verdicts of PMDA's two methods of consistency."""

import numpy as np
from scipy.special import chdtrc, ndtri

from study_protocol.base.records import Array
from study_protocol.inference.overall import working_moments
from study_protocol.inference.results import Consistency, Estimates
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

MET, NOT_MET, NOT_ASSESSABLE = "met", "not met", "not assessable"


def interaction(study: Study, region: Estimates, others: Estimates) -> dict[str, Array]:
    """Test whether the target's effect differs from the other regions', with one degree of freedom.

    The two estimates share no participant, so their variances add. Ratios are compared by their
    ratio. The test and its limits are Wald's, and like Cochran's test ignore `multiplicity`.
    Returns the fields of `Consistency` that hold them.
    """
    quantities = Quantities.of(study)
    (own, own_variance), (rest, rest_variance) = (
        working_moments(quantities, estimates) for estimates in (region, others)
    )
    gap = own - rest
    variance = np.where(quantities.is_median, np.nan, own_variance + rest_variance)
    half = ndtri((1 + study.level) / 2) * np.sqrt(variance)

    def reported(values: Array) -> Array:
        """Unlike one effect, a difference between two can exceed the estimand's range."""
        return np.where(quantities.is_ratio, quantities.reported(values), values * quantities.unit)

    return {
        "others": others.estimate,
        "versus_others": reported(gap),
        "versus_others_lower": reported(gap - half),
        "versus_others_upper": reported(gap + half),
        "p_versus_others": chdtrc(1, gap**2 / variance),
    }


def verdicts(study: Study, found: Consistency, overall: Estimates, sites: int) -> dict[str, Array]:
    """Judge methods 1 and 2 for each quantity: 1 if met, 0 if not, and NaN if not assessable.

    Both ask whether a benefit that the whole trial has shown holds in its regions, so neither is
    assessable unless the `overall` interval shows one. Method 2 fails with any region that does not
    point to benefit, but is met only if all the run's `sites` have a direction.
    """
    quantities = Quantities.of(study)
    benefit, null = quantities.each(study.benefit), quantities.each(lambda entry: entry.scale.null)
    shown = ((benefit > 0) & (overall.lower > null)) | ((benefit < 0) & (overall.upper < null))
    dissent = found.same_direction < found.regions
    compared = shown & (found.regions > 1)
    return {
        "method_1": np.where(
            compared & np.isfinite(found.retained), found.retained >= study.retention, np.nan
        ),
        "method_2": np.where(
            compared & (dissent | (found.same_direction == sites)), ~dissent, np.nan
        ),
    }


def in_words(verdict: Array) -> Array:
    """Write the values of `verdicts` as tables hold them."""
    return np.select([verdict == 1, verdict == 0], [MET, NOT_MET], NOT_ASSESSABLE)
