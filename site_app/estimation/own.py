"""A site's estimates from its own rows alone, and their terms of the sums for all regions."""

import numpy as np

from site_app.estimation.curves import own_curves
from site_app.estimation.hazard import comparisons
from site_app.estimation.medians import own_medians
from site_app.estimation.moments import Moments
from site_app.estimation.site_models import SiteModels
from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide, empty
from study_protocol.inference.fusion import own_estimates
from study_protocol.inference.intervals import Scores
from study_protocol.inference.overall import working_moments
from study_protocol.inference.summaries import OwnEstimate
from study_protocol.inference.terms import LOG_HAZARD_RATIOS, OwnSums
from study_protocol.plan.quantities import Quantities


def own_moments(site: SiteModels) -> Moments:
    """Of φ."""
    moments = Moments.empty(site.layout)
    for block in site.blocks():
        moments.add(np.subtract(*site.predictions_and_augmentation(block)))
    return moments


def own_estimate(site: SiteModels, moments: Moments) -> OwnEstimate:
    arm, arms, entries = site.cohort.arm, len(site.every_arm), site.study.entries
    medians, hazard = (any(e.reads(readout) for e in entries) for readout in ("median", "hazard"))
    return OwnEstimate(
        curves=own_curves(site, moments),
        rows=np.bincount(arm, minlength=arms),
        events=np.bincount(arm, site.follow_up.of_interest, arms),
        medians=own_medians(site) if medians else empty(),
        hazard=np.array([c.summary() for c in comparisons(site)]) if hazard else empty(),
    )


def own_terms(site: SiteModels, own: OwnEstimate, large_enough: Array) -> Array:
    """`OwnSums`, flat. An arm counts only if it is `large_enough`.

    The overall curves take a site only where it has every arm: otherwise the arms would stand for
    different mixes of regions, and their difference would not be a treatment effect.
    """
    study, layout, quantities = site.study, site.layout, Quantities.of(site.study)
    support = site.supported() & large_enough[:, None]
    size = support.all(axis=0) * own.rows.sum()
    smooth = quantities.informed(Scores.of(quantities, own.curves).gradient, support)
    paired = large_enough[quantities.term_arm].all(axis=0)
    usable = np.where(quantities.each(lambda entry: entry.is_smooth), smooth, paired)
    value, variance = working_moments(quantities, own_estimates(study, own))
    precision = divide(usable & np.isfinite(value + variance), np.nan_to_num(variance))
    direction = np.where(usable, value, np.nan)

    direction = _direction_of_ratios(quantities, own, support, direction)
    score, information = np.zeros((2, len(large_enough) - 1, len(LOG_HAZARD_RATIOS)))
    log_rank = np.zeros((len(score), 2))
    for arm, comparison in enumerate(comparisons(site) if own.hazard.size else []):
        if large_enough[0] and large_enough[arm + 1]:
            score[arm], information[arm] = np.transpose([*map(comparison.score, LOG_HAZARD_RATIOS)])
            log_rank[arm] = comparison.log_rank
    excess, spread = log_rank[quantities.arm - 1].T
    direction = np.where(quantities.is_fused, direction, np.where(spread > 0, excess, np.nan))
    value, sampling = (
        np.nan_to_num(value),
        own.curves.covariance - layout.one_more_event(own.curves.sizes),
    )
    return OwnSums(
        regions=np.array([size.any()], dtype=float),
        rows=own.rows * size.any(),
        events=own.events * size.any(),
        size=size,
        curves=size * own.curves.value,
        covariance=layout.outer(np.broadcast_to(size, layout.shape)) * sampling,
        precision=precision,
        weighted=precision * value,
        squared=precision * value**2,
        estimated=precision > 0,
        compared=~np.isnan(direction),
        above=direction > 1e-12,
        below=direction < -1e-12,
        score=score,
        information=information,
        log_rank=log_rank,
    ).flat(study)


def _direction_of_ratios(
    quantities: Quantities, own: OwnEstimate, support: Array, direction: Array
) -> Array:
    """A ratio with no events in one arm is not estimable, but it does point somewhere."""
    parts = np.maximum(quantities.parts(own.curves.proper(quantities.layout)), 1e-8)
    pointing = (quantities.sign * np.log(parts)).sum(axis=0)
    one_sided = quantities.is_ratio & quantities.informed(quantities.sign, support)
    one_sided &= (parts <= 1e-8).sum(axis=0) == 1
    return np.where(one_sided, pointing, direction)
