"""A site's estimated curves, and the critical values of their simultaneous bands."""

from functools import lru_cache

import numpy as np
import scipy
from scipy.special import ndtri

from site_app.estimation.moments import Moments
from site_app.estimation.site_models import SiteModels
from site_app.models.ensemble import FLOOR
from site_app.models.follow_up import just_before
from study_protocol.base.records import Array
from study_protocol.inference.curves import CurveEstimate
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

BAND_DRAWS = 5000
_FOLLOWED_STEPS = 20  # the share still followed is rounded down, so that it shows nobody's exit


def curve_estimate(site: SiteModels, moments: Moments, sizes: Array) -> CurveEstimate:
    """Estimate the curves and their covariance from the moments of each arm's influence values."""
    layout, arms = site.layout, [site.of_arm(arm) for arm in site.every_arm]
    followed = site.grid.reduce(np.array([just_before(a.censoring().kaplan_meier()) for a in arms]))
    followed = np.maximum(np.floor(followed * _FOLLOWED_STEPS + 1e-6) / _FOLLOWED_STEPS, FLOOR)
    extinct = np.zeros(layout.shape)
    extinct[:, : layout.readouts] = (
        site.grid.reduce(np.array([a.kaplan_meier() for a in arms])) == 0
    )
    covariance = moments.covariance
    diagonal = np.einsum("iip->ip", covariance)[:, : layout.shape[1]]
    np.maximum(diagonal, 0, out=diagonal)
    return CurveEstimate(
        value=moments.mean - site.thinning_error,
        covariance=covariance + layout.one_more_event(sizes),
        sizes=sizes,
        followed=layout.for_each_curve(followed),
        extinct=extinct,
    )


def own_curves(site: SiteModels, moments: Moments) -> CurveEstimate:
    """Return the site's own curves, θ0 = mean φ. Without covariates they are Kaplan-Meier's, or
    with competing events Aalen-Johansen's."""
    return curve_estimate(site, moments, site.effective_sizes())


@lru_cache(maxsize=1)
def _draws(seed: int, times: int) -> Array:
    return np.random.default_rng(seed).standard_normal((times, BAND_DRAWS), np.float32)


def _quantile_of_largest(root: Array, draws: Array, level: float) -> float:
    """Return the `level` quantile of max |root @ draws|.

    Single precision ranks the paths, and the two at the quantile are then computed in double, so
    that the result does not depend on the processor.
    """
    paths = scipy.linalg.blas.strmm(1.0, root.T.astype(np.float32), draws.T, side=1)
    position = (len(paths) - 1) * level
    ranks = [int(position), int(position) + 1]
    around = np.argpartition(np.abs(paths, out=paths).max(axis=1), ranks)[ranks]
    return float(np.interp(position, ranks, np.abs(root @ draws[:, around]).max(axis=0)))


def band_critical_values(study: Study, moments: Moments, sizes: Array) -> Array:
    """Return each banded quantity's quantile of max |Z| over its estimand's reporting times."""
    quantities = Quantities.of(study)
    critical, times = np.zeros(len(quantities)), len(study.times)
    draws, covariance = _draws(study.seed, times), moments.covariance_across
    for _, rows in quantities.series(lambda entry: entry.banded):
        first, columns = rows[0], quantities.column[0, rows]
        arms = np.bincount(quantities.term_arm[:, first], quantities.sign[:, first], len(sizes))
        matrix = (arms @ np.tensordot(arms, covariance, 1))[np.ix_(columns, columns)]
        matrix += np.eye(times) * (((arms / sizes) ** 2).sum() + 1e-14)
        root = np.linalg.cholesky(matrix) / np.sqrt(np.diag(matrix))[:, None]
        alpha = quantities.alpha[first]
        critical[rows] = max(_quantile_of_largest(root, draws, 1 - alpha), -ndtri(alpha / 2))
    return critical
