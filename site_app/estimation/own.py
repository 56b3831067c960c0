"""A site's estimates from its own rows alone, and their terms of the sums for all regions."""

from dataclasses import replace

import numpy as np

from site_app.estimation.comparing import as_summed, own_hazards, with_hazard_terms
from site_app.estimation.curves import own_curves
from site_app.estimation.medians import own_medians
from site_app.estimation.moments import Moments
from site_app.estimation.site_models import SiteModels
from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide
from study_protocol.inference.fusion import own_estimates
from study_protocol.inference.hazard import by_quantity
from study_protocol.inference.intervals import QuantityEstimate
from study_protocol.inference.shrinkage import random_effects_terms
from study_protocol.inference.summaries import OwnEstimate
from study_protocol.inference.terms import OwnSums
from study_protocol.plan.quantities import Quantities


def own_moments(site: SiteModels) -> Moments:
    """Compute the mean and covariance of the influence values φ, by arm and readout."""
    moments = Moments.empty(site.layout)
    for block in site.blocks():
        moments.add(site.influence(block))
    return moments


def own_estimate(site: SiteModels, moments: Moments) -> OwnEstimate:
    """Estimate the curves, and any medians and hazard ratios, from the site's rows alone."""
    arm, arms, entries = site.cohort.arm, len(site.every_arm), site.study.entries
    medians = any(entry.reads("median") for entry in entries)
    return OwnEstimate(
        curves=own_curves(site, moments),
        rows=np.bincount(arm, minlength=arms),
        events=np.bincount(arm, site.follow_up.of_interest, arms),
        medians=own_medians(site) if medians else None,
        hazard=own_hazards(site),
    )


def own_terms(site: SiteModels, own: OwnEstimate | None = None) -> Array:
    """Compute the site's part of `OwnSums`, as a flat vector.

    No briefing enters them, so they need no guard against one.
    """
    study, quantities = site.study, Quantities.of(site.study)
    sums = OwnSums.read(study, np.zeros(OwnSums.length(study)))
    value, variance, direction = np.full((3, len(quantities)), np.nan)
    if site.arms:
        own = own or own_estimate(site, own_moments(site))
        sums = _with_curves(sums, site, own)
        value, variance, direction = _effects(site, own)
    if not quantities.is_fused.all():
        sums, hazard = with_hazard_terms(sums, site), ~quantities.is_fused
        found = by_quantity(quantities, as_summed(own.hazard if own else own_hazards(site)))
        value[hazard], variance[hazard], excess, spread = found[:, hazard]
        direction[hazard] = np.where(spread > 0, excess, np.nan)
    if "shrunk" in study.methods:
        sums = replace(sums, random_effects=random_effects_terms(value, variance))
    precision = divide(np.isfinite(value + variance), np.nan_to_num(variance))
    return replace(
        sums,
        sites=np.ones(1),
        precision=precision,
        weighted=precision * np.nan_to_num(value),
        squared=precision * np.nan_to_num(value) ** 2,
        estimated=precision > 0,
        compared=~np.isnan(direction),
        above=direction > 1e-12,
        below=direction < -1e-12,
    ).flat(study)


def _with_curves(sums: OwnSums, site: SiteModels, own: OwnEstimate) -> OwnSums:
    """Add the site's curves to `sums`, if it followed every arm to the horizon.

    Otherwise the arms or the times would stand for different mixes of regions, and not be
    comparable.
    """
    if not site.supported().all():
        return sums
    layout = site.layout
    size = np.full(layout.shape[1], own.rows.sum())
    sampling = own.curves.covariance - layout.one_more_event(own.curves.sizes)
    return replace(
        sums,
        regions=np.ones(1),
        rows=own.rows,
        events=own.events,
        size=size,
        curves=size * own.curves.value,
        covariance=layout.outer(np.broadcast_to(size, layout.shape)) * sampling,
    )


def _effects(site: SiteModels, own: OwnEstimate) -> tuple[Array, Array, Array]:
    """Return each quantity's value, variance and direction on the working scale; NaN where it has
    none.
    """
    quantities, support = Quantities.of(site.study), site.supported()
    scores = QuantityEstimate.of(quantities, own.curves)
    informed = quantities.informed(scores.gradient, support)
    value, variance = np.where(informed, (scores.value, scores.variance), np.nan)
    if own.medians is not None:  # with visits a median has no standard error to speak of
        reported = own_estimates(site.study, own, scores).estimate
        value = np.where(quantities.is_median, quantities.working(reported), value)
    return value, variance, _direction_of_ratios(quantities, own, support, value)


def _direction_of_ratios(
    quantities: Quantities, own: OwnEstimate, support: Array, direction: Array
) -> Array:
    """Fill in the direction of ratios that have no estimate.

    A ratio with no events in one arm is not estimable, but it does point somewhere.
    """
    parts = np.maximum(quantities.parts(own.curves.proper(quantities.layout)), 1e-8)
    pointing = (quantities.sign * np.log(parts)).sum(axis=0)
    one_sided = quantities.is_ratio & quantities.informed(quantities.sign, support)
    one_sided &= ((parts <= 1e-8) & (quantities.sign != 0)).sum(axis=0) == 1
    return np.where(one_sided, pointing, direction)
