"""All regions together, from their own unborrowed estimates, and the target's consistency."""

import numpy as np
from scipy.special import chdtrc, ndtri

from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide
from study_protocol.inference.curves import CurveEstimate
from study_protocol.inference.hazard import covariance_with_overall
from study_protocol.inference.intervals import Inference, QuantityEstimate
from study_protocol.inference.results import Consistency, Estimates
from study_protocol.inference.summaries import OwnEstimate
from study_protocol.inference.terms import OwnSums
from study_protocol.plan.layout import Layout
from study_protocol.plan.quantities import Quantities

_MOST_BIAS = 0.35  # standard errors, at which a 95% interval still covers 93.6%


def overall_curves(layout: Layout, sums: OwnSums, target: CurveEstimate) -> CurveEstimate:
    """Average the regions' curves, weighted by their numbers of rows."""
    weight = np.broadcast_to(divide(1, sums.size), layout.shape)
    sizes = np.maximum(sums.rows, 1)
    return CurveEstimate(
        value=sums.curves * weight,
        covariance=sums.covariance * layout.outer(weight) + layout.one_more_event(sizes),
        sizes=sizes,
        followed=target.followed,
        extinct=np.zeros(layout.shape),
    )


def inverse_variance(sums: OwnSums, target: QuantityEstimate) -> Inference:
    """Average the regions' estimates by their precision, with limits shaped as the target's."""
    variance = divide(1, sums.precision, 1)
    scores = target.moved(target.quantities.monotone(sums.weighted * variance), variance)
    inference = scores.inference()
    z = -ndtri(target.quantities.alpha / 2) * np.sqrt(variance)
    # Wald's where the target has no limits to lend, or lends those of an arm without events.
    at_edge = (target.parts * (1 - target.parts) < 1e-9) & (target.quantities.sign != 0)
    shaped = target.estimable & ~(at_edge.any(axis=0) & (variance < 0.99 * target.variance))
    return Inference(
        quantities=target.quantities,
        estimable=(sums.precision > 0) & target.quantities.is_fused & ~_is_biased(sums, scores),
        value=scores.value,
        variance=variance,
        lower=np.where(shaped, inference.lower, target.quantities.within_range(scores.value - z)),
        upper=np.where(shaped, inference.upper, target.quantities.within_range(scores.value + z)),
        p_value=np.where(shaped, inference.p_value, chdtrc(1, scores.value**2 / variance)),
        borrowed=inference.borrowed,
    )


def _is_biased(sums: OwnSums, scores: QuantityEstimate) -> Array:
    """Mark which of an arm's own values rest on too few events to be weighted by precision.

    A site with few events by chance also has a small variance. Over K sites that pulls a share p
    outwards by about (K - 1) |1 - 2p| se / [p (1 - p)] standard errors. In a contrast it cancels.
    """
    share = scores.value
    pull = (sums.estimated.round() - 1) * np.abs(1 - 2 * share) * np.sqrt(scores.variance)
    return ~scores.quantities.is_contrast & (pull > _MOST_BIAS * np.abs(share * (1 - share)))


def working_moments(quantities: Quantities, estimates: Estimates) -> tuple[Array, Array]:
    """Return each estimate and its variance on the working scale; NaN where there is none."""
    unit = np.where(quantities.is_ratio, estimates.estimate, quantities.unit)
    return quantities.working(estimates.estimate), (estimates.se / unit) ** 2


def retained_share(quantities: Quantities, part: Array, whole: Array, sums: OwnSums) -> Array:
    """Return the target's effect `part` as a share of the `whole`, both on the working scale."""
    retained = divide(part * np.sign(whole), np.abs(whole), np.nan)
    retained[quantities.is_fused & (sums.regions[0] < 1.5)] = np.nan  # the target over itself
    return retained


def same_direction(whole: Array, sums: OwnSums) -> Array:
    """Count the regions whose effect points the same way as that of the `whole`."""
    return np.select([whole > 0, whole < 0], [sums.above, sums.below], np.nan).round()


def consistency(
    quantities: Quantities, own: OwnEstimate, sums: OwnSums, region: Estimates, overall: Estimates
) -> Consistency:
    """Compute the share of the overall effect that the target retains (PMDA's method 1), how many
    regions point the overall way (method 2), and Cochran's test.

    Ratios count by their logarithms.
    """
    (part, part_variance), (whole, whole_variance) = (
        working_moments(quantities, estimates) for estimates in (region, overall)
    )
    covariance = _covariance(quantities, own, sums)
    # Fieller's limits: the shares ρ at which part - ρ whole is within z standard errors of 0.
    z2 = ndtri(quantities.alpha / 2) ** 2
    a, b = whole**2 - z2 * whole_variance, part * whole - z2 * covariance
    root = np.sqrt(np.maximum(b**2 - a * (part**2 - z2 * part_variance), 0))
    retained = retained_share(quantities, part, whole, sums)
    unknown = np.isnan(retained + root) | quantities.is_median
    heterogeneity = np.maximum(sums.squared - divide(sums.weighted**2, sums.precision), 0)
    degrees = np.where(sums.estimated > 1.5, sums.estimated.round() - 1, np.nan)
    return Consistency(
        region=region.estimate,
        overall=overall.estimate,
        retained=retained,
        retained_lower=np.where(unknown, np.nan, np.fmin(divide(b - root, a, -np.inf), retained)),
        retained_upper=np.where(unknown, np.nan, np.fmax(divide(b + root, a, np.inf), retained)),
        same_direction=same_direction(whole, sums),
        regions=sums.compared.round(),
        q=np.where(degrees > 0, heterogeneity, np.nan),
        p_interaction=chdtrc(degrees, heterogeneity),
    )


def _covariance(quantities: Quantities, own: OwnEstimate, sums: OwnSums) -> Array:
    """Return the covariance of the target's estimate with the overall one, of which
    it is a part.
    """
    layout = quantities.layout
    share = divide(own.rows.sum(), sums.size)[quantities.column]
    ours = QuantityEstimate.of(quantities, own.curves).gradient
    theirs = (
        QuantityEstimate.of(quantities, overall_curves(layout, sums, own.curves)).gradient * share
    )
    smooth = np.einsum(
        "iq,ijq,jq->q", ours, quantities.between_terms(own.curves.covariance), theirs
    )
    if quantities.is_fused.all():
        return smooth
    hazards = covariance_with_overall(quantities, own.hazard, sums)
    return np.where(quantities.is_fused, smooth, hazards)
