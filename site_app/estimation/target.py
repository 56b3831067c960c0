"""What the target computes: its own estimate, and the briefing for the sources."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, Context

import numpy as np

from site_app.cohort import Cohort
from site_app.estimation.comparing import own_tests
from site_app.estimation.curves import band_critical_values
from site_app.estimation.description import describe_target
from site_app.estimation.dropout import dropout_results
from site_app.estimation.moments import Moments, SplitMoments
from site_app.estimation.own import own_estimate, own_terms
from site_app.estimation.site_models import SiteModels, by_name
from site_app.models.encoding import encode, learn_encoding, standardise
from site_app.models.own_grid import followed_until, reaching_horizon
from site_app.models.score import with_score
from site_app.models.shared import SharedModel, fit_arm_model
from site_app.privacy import bounded_residual
from study_protocol.base.errors import DataError
from study_protocol.base.limits import MIN_ARM
from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide, empty
from study_protocol.inference.borrowing import rule_of
from study_protocol.inference.briefing import LEAST_SPREAD, Briefing, Encoding, PrivateComparison
from study_protocol.inference.summaries import TargetSummary
from study_protocol.plan.grid import ROUNDING
from study_protocol.plan.layout import Layout, transform
from study_protocol.plan.study import Study


def check_target(cohort: Cohort, study: Study, *, at_site: bool = False) -> None:
    """Raise `DataError` unless `cohort` can be the study's target.

    `at_site`, the advice is for a steward, who can change the mapping but not the study.
    """
    layout, cohort = Layout.of(study), reaching_horizon(cohort, study.horizon)
    problems, ends = [], []
    for arm, name in enumerate(layout.arms):
        rows = cohort.arm == arm
        if rows.sum() < MIN_ARM:
            key = "arms" if study.arms else "treated"
            advice = (
                "the arms' codes, and recode them under [codes] in the mapping if need be"
                if at_site
                else f"`{key}` and `control`, or choose another target"
            )
            problems.append(
                f"The target {cohort.name!r} has {rows.sum()} rows in the {name} arm (column "
                f"{study.treatment!r}) and needs at least {MIN_ARM} in each. Check {advice}."
            )
        elif (end := followed_until(cohort, rows)) < study.horizon * (1 - ROUNDING):
            ends.append((end, name))
    if ends:
        end, name = min(ends)
        advice = (
            f". If the times are not in {study.time_unit or 'the unit of the horizon'}, give their "
            f"{'`time_unit`' if study.time_unit else '`scale`'} in the mapping. If they are, tell "
            "the coordinator"
            if at_site
            else "; lower `horizon` and `times` to that or less"
        )
        problems.append(
            f"The horizon {study.horizon:g} is past the follow-up of the target {cohort.name!r}: "
            f"0 rows of its {name} arm get that far (column {study.time_column!r}). The "
            f"last supported time is {_rounded_up(end)}{advice}."
        )
    if problems:
        raise DataError(*problems)


def _rounded_up(time: float) -> str:
    """Write `time` so that, used as the horizon, it keeps the events at that very time."""
    if abs(float(short := f"{time:g}") - time) <= ROUNDING * time / 2:
        return short
    return f"{Context(prec=6, rounding=ROUND_CEILING).create_decimal(time):f}"


def shared_encoding(cohort: Cohort, study: Study) -> Encoding:
    """Return the covariate encoding as the briefing discloses it."""
    return learn_encoding(
        by_name(with_score(cohort, study)),
        min_cell=study.min_cell,
        quadratic=study.basis == "quadratic",
        impute=study.missing == "impute",
    )


@dataclass(frozen=True)
class _Reference:
    """The target's reference statistic ξ, which each source's `Counterpart` is compared with.

    The first four arrays have a leading axis of splits, and the covariances still lack one more
    event.
    """

    mean: Array
    covariance: Array  # b
    cross: Array  # g = -cov(φ, ξ)
    miss: Array
    sizes: Array
    private: PrivateComparison | None = None


def summarise_target(site: SiteModels) -> tuple[TargetSummary, Briefing]:
    """Compute the target's summary for the coordinator, and its briefing for the sources.

    The estimate is θ0 = mean φ with V0 = var(φ) / n0. Also b = var(ξ) / n0 and g = -cov(φ, ξ) / n0.
    """
    study, layout = site.study, site.layout
    check_target(site.all_rows, study)
    encoding = shared_encoding(site.cohort, study)
    basis, _ = encode(site.cohort, encoding)
    mean, spread = standardise(basis)
    spread = np.maximum(spread, LEAST_SPREAD)
    models = tuple(
        tuple(
            fit_arm_model(
                basis[site.cohort.arm == arm] - mean,
                spread,
                cause,
                site.grid,
                layout.grid,
                study.min_cell,
            )
            for cause in site.of_arm(arm).causes()
        )
        for arm in site.arms
    )
    moments = Moments.empty(layout, band=True)
    reference = (_private_reference if study.private else _reference)(
        site, SharedModel(models, mean, layout.grid), basis, moments
    )
    own = own_estimate(site, moments)
    extra = layout.one_more_event(own.curves.sizes)
    summary = TargetSummary(
        own=own,
        reference_covariance=reference.covariance + extra,
        cross_covariance=reference.cross + extra,
        miss=reference.miss,
        sizes=reference.sizes,
        band_critical=band_critical_values(study, moments, own.curves.sizes),
        description=describe_target(site) if study.describe else empty(),
        own_terms=own_terms(site, own) if study.shares_own_estimates else empty(),
        tests=own_tests(site),
        dropout=dropout_results(site, own.curves),
    )
    gradient, variance = rule_of(study).briefing(summary)
    briefing = Briefing(
        encoding=encoding,
        coding=site.cohort.coding,
        basis_mean=mean,
        basis_spread=spread,
        model=models,
        sizes=reference.sizes,
        reference=reference.mean,
        channel_variance=layout.variances(
            transform(layout.to_channels, summary.reference_covariance[0])
        ),
        gradient=gradient,
        quantity_variance=variance,
        private=reference.private,
    )
    return summary, briefing


def _reference(site: SiteModels, shared: SharedModel, basis: Array, own: Moments) -> _Reference:
    """Compute the reference statistic ξ = S~ - φ, and add φ to `own` on the way."""
    moments, arms = SplitMoments(site.layout, site.validation_folds, per_arm=2), len(site.arms)
    for block in site.blocks():
        phi = site.influence(block)
        both, psi = np.concatenate([phi, -phi]), basis[block.rows]
        for arm in site.arms:
            both[arms + arm] += shared.columns(arm, psi)
        moments.add(both, block.rows)
        own.add(phi)
    means, covariances = (
        np.array([getattr(part, name) for part in moments.kept]) for name in ("mean", "covariance")
    )
    return _Reference(
        mean=means[:, arms:] + site.thinning_error,
        covariance=covariances[:, arms:, arms:],
        cross=-covariances[:, :arms, arms:],
        miss=means[:, :arms] - [part.mean[:arms] for part in moments.held_out],
        sizes=site.followed_sizes(),
    )


def _private_reference(
    site: SiteModels, shared: SharedModel, basis: Array, own: Moments
) -> _Reference:
    """Compute the reference statistic under differential privacy, and add φ to `own` on the way.

    Here ξ is each arm's mean of z, times the slope of -φ on it.
    """
    layout, arm, rows = site.layout, site.cohort.arm, len(site.cohort)
    censoring = bounded_residual.coarse_censoring([site.of_arm(a) for a in site.arms], site.grid)
    z = bounded_residual.row_values(layout, shared, censoring, site.cohort, basis)
    counts = np.bincount(arm)
    means = np.bincount(arm, z) / counts
    variance = np.bincount(arm, (z - means[arm]) ** 2) / (counts - 1) + 0.25 / counts
    with_z = np.zeros((len(counts), *layout.shape))  # cov(mean z of an arm, θ0)
    for block in site.blocks():
        phi = site.influence(block)
        with_z[block.arm] += (z[block.rows] - means[block.arm]) @ phi / counts[block.arm] / rows
        own.add(phi)
    slope = -divide(np.einsum("aam->am", with_z), (variance / counts)[:, None])
    left, right = layout.pairs
    return _Reference(
        mean=(slope * means[:, None])[None],
        covariance=(layout.outer(slope) * np.diag(variance / counts)[:, :, None])[None],
        cross=(-with_z.swapaxes(0, 1)[:, :, left] * slope[None, :, right])[None],
        miss=np.zeros((1, *layout.shape)),
        sizes=counts * 1.0,
        private=PrivateComparison(censoring=censoring, variance=variance, slope=slope),
    )
