"""A site's description in a run: its participants, and what weighting does to them.

The target chooses a source's weights. An exact weighted mean, less the plain one, could then be one
person's values. So weighting shows only as a shift of each mean, in steps of several people.
"""

import numpy as np

from site_app.cohort import Cohort
from site_app.description.participants import (
    categories,
    count_baseline,
    count_follow_up,
    count_rows,
)
from site_app.estimation.site_models import SiteModels
from site_app.models.density_ratio import STANDS_OUT, DensityRatio
from site_app.models.dominance import tamed
from study_protocol.base.records import Array
from study_protocol.inference.description import Description, described_columns
from study_protocol.inference.participants import Means
from study_protocol.inference.vectors import in_digits
from study_protocol.plan.study import Study

FINEST_STEP = 0.02  # standard deviations


def describe_target(site: SiteModels) -> Array:
    """Return the target's description, as a flat vector."""
    found = _unweighted(site)
    _weigh_arms(found, site)
    found.sizes[:] = _rounded_sizes(site, 1.0)
    return found.flat(site.study)


def describe_source(site: SiteModels, ratio: DensityRatio | None) -> Array:
    """Return a source's description, as a flat vector. A withheld one has no density `ratio`."""
    found, study = _unweighted(site), site.study
    found.tallies[1:3] = ratio is None, bool(ratio and ratio.flattened)
    if study.describe == "by_site":
        _weigh_arms(found, site)
    if ratio is not None:
        found.sizes[:] = _rounded_sizes(site, ratio.weights)
        means = Means.of(study, found)
        # A whole step is `min_cell` people changing category, or moving two standard deviations.
        unit = np.where(means.is_share, 1, 2 * np.nan_to_num(means.spread))
        step = study.min_cell * unit / np.maximum(means.count, 1)
        found.target_shifts[:] = _shifts(site.cohort, study, ratio.weights, means, step)
    return found.flat(study)


def _unweighted(site: SiteModels) -> Description:
    found, study = Description.blank(site.study), site.study
    cohort = count_rows(found, site.all_rows, study)
    count_baseline(found, cohort, study, cohort.arm)
    count_follow_up(found, cohort, study, cohort.arm)
    ended_early = not site.supported()[site.arms].all()
    found.tallies[:] = 1, 0, 0, ended_early, not site.has_every_arm
    return found


def _rounded_sizes(site: SiteModels, ratio: Array | float) -> Array:
    fewest = site.study.min_cell
    sizes = site.effective_sizes(ratio) * np.isin(site.every_arm, site.arms)
    return (sizes + 1e-6) // fewest * fewest


def _weigh_arms(found: Description, site: SiteModels) -> None:
    for arm in site.arms:
        rows, means = np.flatnonzero(site.cohort.arm == arm), Means.of(site.study, found, arm)
        own, weights = site.cohort.take(rows), site.arm_weight[rows]
        found.arm_shifts[:, arm] = _shifts(own, site.study, weights, means, 0.0)


def _shifts(
    cohort: Cohort, study: Study, weights: Array, means: Means, step: Array | float
) -> Array:
    """Return how far `weights` move each column's sum, in digits.

    The steps and the numbers of rows come from the description, so they tell nothing new. A column
    that it shows as constant does not move. With a `step`, nor does one that a single person with
    an outlying value could have moved that far.
    """
    shifts = np.zeros(len(means.mean))
    for column in described_columns(study):
        if column.levels is None:
            values = tamed(cohort.column(column.name).numbers(), study.min_cell)
            if weights[seen := ~np.isnan(values)].any():
                deviations = values[seen] - values[seen].mean()
                shift = np.average(deviations, weights=weights[seen])
                by_one = STANDS_OUT * np.abs(deviations).max() / seen.sum() if np.any(step) else 0
                shifts[column.means] = shift * (abs(shift) > by_one)
        else:
            excess = weights / weights.sum() - 1 / len(weights)
            moved = np.bincount(categories(cohort, column), excess, column.width)
            shifts[column.means] = moved[: column.width]
    varies = means.spread > 0
    step = np.where(varies, np.maximum(step, FINEST_STEP * means.spread), 1)
    return in_digits(np.where(varies, np.round(shifts / step) * step * means.count, 0))
