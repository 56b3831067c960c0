"""What a site reports of its comparisons of hazards: the ratios, their tests, and terms of sums."""

from dataclasses import replace

import numpy as np

from site_app.estimation.adjusted_hazard import adjustments
from site_app.estimation.gray import gray
from site_app.estimation.hazard import comparisons
from site_app.estimation.proportionality import trend
from site_app.estimation.site_models import SiteModels
from study_protocol.base.records import Array
from study_protocol.inference.arrays import empty
from study_protocol.inference.score_tests import Kind, ScoreTest, kinds_of
from study_protocol.inference.terms import LOG_HAZARD_RATIOS, OwnSums


def own_hazards(site: SiteModels) -> Array:
    """Estimate the hazard ratios that the study asks for, as `OwnEstimate.hazard` holds them."""
    kinds = kinds_of(site.study)
    if "proportional_hazards" not in kinds:
        return empty()
    pairs = comparisons(site)
    parts = [[pair.summary() for pair in pairs]]
    if "adjusted_log_rank" in kinds:
        parts.append([own.summary() for own in adjustments(site, pairs)])
    return np.hstack(parts)


def as_summed(hazards: Array) -> Array:
    """Return `own_hazards` as they count among all regions: unadjusted, where they must be."""
    unadjusted = np.tile(hazards[:, :4], hazards.shape[1] // 4)
    return np.where(np.isnan(hazards[:, -1:]), unadjusted, hazards)


def own_tests(site: SiteModels) -> tuple[ScoreTest, ...]:
    """Make the target's tests, kind by kind and then arm by arm."""
    kinds = kinds_of(site.study)
    pairs = comparisons(site) if kinds else []

    def scores(kind: Kind) -> list[tuple]:
        if kind == "adjusted_log_rank":
            return [(*own.summary()[2:], own.reason) for own in adjustments(site, pairs)]
        return [*map(gray if kind == "gray" else trend, pairs)]

    return tuple(
        ScoreTest.of(kind, arm, *found)
        for kind in kinds
        for arm, found in enumerate(scores(kind), 1)
    )


def with_hazard_terms(sums: OwnSums, site: SiteModels) -> OwnSums:
    """Return `sums` with the site's terms for the hazard ratios over all regions."""
    pairs = comparisons(site)
    scores = np.array([[*map(pair.score, LOG_HAZARD_RATIOS)] for pair in pairs])
    if "adjusted_log_rank" in kinds_of(site.study):
        terms = [(*own.terms, not own.reason) for own in adjustments(site, pairs)]
        sums = replace(sums, adjustment=np.array(terms))
    return replace(
        sums,
        score=scores[..., 0],
        information=scores[..., 1],
        log_rank=np.array([pair.log_rank for pair in pairs]),
        trend=np.array([(*found, not reason) for *found, reason in map(trend, pairs)]),
    )
