"""What the target computes: its own estimate, and the briefing for the sources."""

import numpy as np

from site_app.cohort import Cohort
from site_app.estimation.estimate import Estimate, band_critical_values
from site_app.estimation.moments import Moments, SplitMoments
from site_app.estimation.site_models import SiteModels
from site_app.models.encoding import encode, learn_encoding, standardise
from site_app.models.follow_up import FollowUp
from site_app.models.shared import as_cox, fit_arm_model
from study_protocol.base.errors import DataError
from study_protocol.base.limits import MIN_ARM
from study_protocol.inference.summaries import Briefing, Encoding, TargetSummary
from study_protocol.plan.grid import TimeGrid
from study_protocol.plan.layout import Layout
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study


def check_target(cohort: Cohort, study: Study) -> None:
    """Raise `DataError` unless `cohort` can be the study's target."""
    grid = TimeGrid.of(study)
    outcome = FollowUp.on(grid, cohort.time, cohort.event)
    problems, ends = [], []
    for arm, name in enumerate(Layout.of(study).arms):
        rows = cohort.arm == arm
        if rows.sum() < MIN_ARM:
            problems.append(
                f"The target {cohort.name!r} has {rows.sum()} rows in the {name} arm (column "
                f"{study.treatment!r}) and needs at least {MIN_ARM} in each. Check `treated` and "
                "`control`, or choose another target."
            )
        elif outcome.take(rows).reach() < grid.size - 1:
            ends.append((cohort.time[rows].max(), name))
    if ends:
        end, name = min(ends)
        problems.append(
            f"The horizon {study.horizon:g} is past the follow-up of the target {cohort.name!r}: "
            f"0 rows of its {name} arm get that far (column {study.time_column!r}). The "
            f"last supported time is {end:g}; lower `horizon` and `times` to that or less."
        )
    if problems:
        raise DataError(*problems)


def shared_encoding(cohort: Cohort, study: Study) -> Encoding:
    """The covariate encoding as the briefing discloses it."""
    return learn_encoding(
        cohort,
        min_cell=study.min_cell,
        quadratic=study.basis == "quadratic",
        impute=study.missing == "impute",
    )


def summarise_target(site: SiteModels) -> tuple[TargetSummary, Briefing]:
    """θ0 = mean φ and V0 = var(φ) / n0; with ξ = S~ - φ, b = var(ξ) / n0, g = -cov(φ, ξ) / n0."""
    study, cohort, grid = site.study, site.cohort, site.grid
    check_target(site.all_rows, study)
    encoding = shared_encoding(cohort, study)
    basis, _ = encode(cohort, encoding)
    mean, spread = standardise(basis)
    models = tuple(
        fit_arm_model(basis[rows] - mean, site.outcome.take(rows), grid, study.min_cell)
        for rows in (cohort.arm == arm for arm in site.arms)
    )
    shared = [as_cox(model, mean, grid) for model in models]

    arms, columns = site.layout.shape
    moments = SplitMoments(2 * arms, columns, site.validation_folds)
    own = Moments.empty(arms, columns, band=True)
    for block in site.blocks():
        phi = np.subtract(*site.predictions_and_augmentation(block))
        xi = np.array([grid.reduce(model.survival(basis[block.rows])) for model in shared]) - phi
        moments.add(np.concatenate([phi, xi]), block.rows)
        own.add(phi)

    sizes, quantities = site.effective_sizes(), Quantities.of(study)
    estimate = Estimate.of(study, own, sizes, site.extinct())
    parts, contrast = moments.kept, estimate.coefficients

    def value_in(some: list[Moments]) -> list[np.ndarray]:
        return [
            estimate.value + quantities.combine(contrast, m.mean[:arms] - own.mean) for m in some
        ]

    b = [quantities.covary(contrast, part.covariance[arms:, arms:]) for part in parts]
    g = [-quantities.covary(contrast, part.covariance[:arms, arms:]) for part in parts]
    summary = TargetSummary(
        estimable=estimate.estimable,
        estimate=np.array(value_in(parts)),
        variance=estimate.variance,
        anchor_variance=np.maximum(b, 0) + estimate.extra,
        covariance=np.array(g) + estimate.extra,
        held_out=np.array(value_in(moments.held_out)),
        band_critical=band_critical_values(study, own, sizes),
    )
    # A ratio borrows by a first-order step from the target's own estimate. Once the logarithm's
    # standard error passes 1 that step can land anywhere, so the sources are not asked.
    too_vague = quantities.is_ratio & (estimate.variance > 1)
    briefing = Briefing(
        encoding=encoding,
        basis_mean=mean,
        basis_spread=spread,
        model=models,
        coefficients=contrast * ~too_vague,
        anchor=np.array([quantities.combine(contrast, part.mean[arms:]) for part in parts]),
        anchor_variance=summary.anchor_variance,
    )
    return summary, briefing
