"""What a source computes: how far it is from the target, and how precisely it knows."""

from dataclasses import dataclass

import numpy as np

from site_app.estimation.moments import SplitMoments
from site_app.estimation.site_models import SiteModels
from site_app.models.cox import CoxModel
from site_app.models.density_ratio import DensityRatio, fit_density_ratio
from site_app.models.encoding import check_types, encode
from site_app.models.shared import as_cox
from study_protocol.base.records import Array
from study_protocol.inference.summaries import Briefing
from study_protocol.inference.terms import Discrepancy
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

# Bounds that keep every term within the encrypted sum's range; no real study comes near them.
_MAX_PRECISION = 1e8
_MAX_DISTANCE = 500.0


@dataclass(frozen=True, repr=False)
class Alignment:
    """A source's rows in the target's terms."""

    basis: Array  # ψ
    usable: Array  # rows whose categories the target has too
    ratio: DensityRatio  # ω
    shared: list[CoxModel]  # S~ for each arm


def align(site: SiteModels, briefing: Briefing) -> Alignment:
    check_types(site.cohort, briefing.encoding)
    basis, usable = encode(site.cohort, briefing.encoding)
    ratio = fit_density_ratio(briefing.offset(basis), usable)
    shared = [as_cox(model, briefing.basis_mean, site.grid) for model in briefing.model]
    return Alignment(basis, usable, ratio, shared)


def compare(site: SiteModels, briefing: Briefing) -> Discrepancy:
    """χ_k = mean ξ - mean ωU and v_k = var(ωU) / n_k, with U under the target's shared model.

    With `epsilon` in the study, the moments come from noisy sums instead.
    """
    study = site.study
    if study.epsilon is not None and study.delta is not None:
        from site_app.privacy import noise, release  # OpenDP is slow to import

        budget = noise.Noise(study.epsilon, study.delta)
        noisy = release.private_moments(site.all_rows, site.grid, briefing, budget)
        return discrepancy(study, briefing, *noisy)
    alignment = align(site, briefing)
    omega = alignment.ratio.weights
    moments = SplitMoments(*site.layout.shape, site.validation_folds)
    for block in site.blocks():
        survival = alignment.shared[block.arm].survival(alignment.basis[block.rows])
        moments.add(site.augmentation(block, survival) * omega[block.rows, None], block.rows)
    parts = moments.kept
    return discrepancy(
        study,
        briefing,
        np.array([part.mean for part in parts]),
        np.array([part.covariance for part in parts]),
        site.effective_sizes(omega) if site.arms else np.ones(len(site.every_arm)),
        site.supported(alignment.usable),
    )


def discrepancy(
    study: Study, briefing: Briefing, means: Array, covariances: Array, sizes: Array, support: Array
) -> Discrepancy:
    """From each split's mean of ωU (2, times + 1) and that mean's covariance (2, 2, times + 1)."""
    quantities, contrast, b = Quantities.of(study), briefing.coefficients, briefing.anchor_variance
    informed = quantities.informed(contrast, support)
    chi = briefing.anchor - [quantities.combine(contrast, mean) for mean in means]
    v = np.maximum([quantities.covary(contrast, covariance) for covariance in covariances], 0)
    v += quantities.covary(contrast, quantities.layout.one_more_event(sizes))
    v = np.maximum(v, b / _MAX_PRECISION)
    distance = np.clip(chi / np.sqrt(b), -_MAX_DISTANCE, _MAX_DISTANCE)
    return Discrepancy(distance=informed * distance, precision=informed * b / v)
