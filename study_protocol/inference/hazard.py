"""Cox's hazard ratio with the log-rank test: one site's, or stratified by site from sums.

An array of *hazards* has a row for each treated arm: the log hazard ratio, its variance, the
log-rank score and its variance. Where a study asks for the adjusted ratio, its four follow.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide
from study_protocol.inference.intervals import Inference
from study_protocol.inference.score_tests import SUMMED, ScoreTest, kinds_of
from study_protocol.inference.terms import LOG_HAZARD_RATIOS, OwnSums
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

_NO_SCORE = 1e-6


def stratified(sums: OwnSums) -> Array:
    """Solve for the hazards stratified by site, unadjusted and then adjusted.

    The summed score is the stratified model's, so sites count by their information, and one without
    events in an arm counts correctly. Each site adjusts its own score, with its own slopes. The
    adjusted ratio is empty if none could.
    """
    adjusted = _solved(sums, sums.adjustment[:, :4])
    adjusted[sums.adjustment[:, 4] < 0.5] = np.nan
    return np.hstack([_solved(sums, np.zeros_like(adjusted)), adjusted])


def _solved(sums: OwnSums, taken_off: Array) -> Array:
    """Solve for each arm's hazards, with these amounts taken off its scores and their variances."""
    solved = np.full((len(sums.score), 2), np.nan)
    for arm, (shift, explained) in enumerate(taken_off[:, :2]):
        score = sums.score[arm] - shift
        if score[0] > _NO_SCORE and score[-1] < -_NO_SCORE:
            from scipy.interpolate import CubicHermiteSpline  # slow, and seldom needed

            spline = CubicHermiteSpline(LOG_HAZARD_RATIOS, score, -sums.information[arm])
            root = spline.roots(extrapolate=False)[0]
            unadjusted = divide(1, -spline(root, 1), np.nan)
            solved[arm] = root, unadjusted * (1 - explained * unadjusted)
    return np.hstack([solved, sums.log_rank - taken_off[:, 2:]])


def summed_tests(study: Study, of_all: OwnSums, of_sources: OwnSums) -> tuple[ScoreTest, ...]:
    """Make the tests over all regions and over the other regions, as far as the study has those.

    That of proportional hazards adds up the sites' scores for a slope, each taken at the site's own
    ratio. So regions whose ratios differ, but stay constant, do not count against it. It is
    not R's `cox.zph` on pooled rows, whose one curve would need the sites' event times.
    """
    found = []
    for method, sums in zip(SUMMED, (of_all, of_sources), strict=True):
        log_rank = np.hstack([sums.log_rank - sums.adjustment[:, 2:4], sums.adjustment[:, 4:]])
        scores = {"adjusted_log_rank": log_rank, "proportional_hazards": sums.trend}
        for kind in kinds_of(study) if method in study.methods else ():
            for arm, (score, variance, regions) in enumerate(scores.get(kind, ()), 1):
                test = ScoreTest.of(
                    kind, arm, score, variance, "" if regions > 0.5 else "no_region"
                )
                counted = {"method": method, "regions": max(round(regions), 0)}
                found.append(test.model_copy(update=counted))
    return tuple(found)


def by_quantity(quantities: Quantities, hazard: Array) -> Array:
    """Pick each quantity's four numbers from an array of hazards, as (4, quantities).

    They mean nothing for a quantity that is no hazard ratio.
    """
    kinds = hazard.reshape(len(hazard), -1, 4)
    return kinds[quantities.arm - 1, quantities.each(lambda entry: int(entry.adjusted))].T


def covariance_with_overall(quantities: Quantities, own: Array, sums: OwnSums) -> Array:
    """Return the covariance of the target's log hazard ratios, `own`, with the overall ones.

    The target weighs in with its share of the information, whatever adjusting takes off variances.
    """
    share = divide(stratified(sums)[:, 1], np.nan_to_num(own[:, 1]), np.nan)
    return by_quantity(quantities, own)[1] * share[quantities.arm - 1]


def with_hazard_ratios(inference: Inference, hazard: Array) -> Inference:
    """Return `inference` with its hazard ratios filled in: Wald's limits, and the
    log-rank p-value.
    """
    quantities = inference.quantities
    rows = quantities.each(lambda entry: entry.reads("hazard"))
    if not rows.any():
        return inference
    value, variance, score, spread = by_quantity(quantities, hazard)
    tested = np.where(spread > 0, 2 * ndtr(-np.sqrt(divide(score**2, spread))), np.nan)
    inference = replace(inference, log_rank=np.where(rows, tested, np.nan))
    rows &= np.isfinite(value) & (variance > 0)
    half = -ndtri(quantities.alpha / 2) * np.sqrt(np.abs(variance))
    filled = {
        "value": value,
        "variance": variance,
        "lower": value - half,
        "upper": value + half,
        "p_value": tested,
    }
    changes = {name: np.where(rows, new, getattr(inference, name)) for name, new in filled.items()}
    return replace(inference, estimable=inference.estimable | rows, **changes)
