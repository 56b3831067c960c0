"""From noisy sums to a source's moments. Everything here is post-processing."""

import numpy as np

from site_app.cohort import Cohort
from site_app.models.follow_up import just_before
from site_app.privacy import sums
from site_app.privacy.noise import Noise
from study_protocol.base.limits import MIN_ARM
from study_protocol.base.records import Array
from study_protocol.inference.summaries import Briefing
from study_protocol.plan.grid import TimeGrid

_CENSORING_FLOOR = 0.1
_CLEAR = 3.0  # a noisy count is trusted to be positive this many standard deviations above 0


def censoring_curves(counts: Array, grid: TimeGrid, noise_sd: float) -> tuple[Array, Array]:
    """Each arm's actuarial G (2, grid), and where someone is clearly still followed."""
    cuts = grid.cuts(sums.STRETCHES)
    events, censored = np.maximum(counts[:, 0:-1:2], 0), np.maximum(counts[:, 1:-1:2], 0)
    remaining = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1][:, 2::2]  # after each stretch
    exposed = np.maximum(remaining, 1) + censored + events / 2
    log_survival = np.cumsum(np.log1p(-censored / exposed), axis=1)
    knots = np.append(0, grid.points[cuts])
    curves = np.exp([np.interp(grid.points, knots, np.append(0, arm)) for arm in log_survival])
    cells_left = 2 * np.arange(len(cuts))[::-1] + 1
    followed = remaining > _CLEAR * noise_sd * np.sqrt(cells_left)
    return np.maximum(curves, _CENSORING_FLOOR), followed[:, np.searchsorted(cuts, grid.needed)]


def clipping_units(censoring: Array, grid: TimeGrid) -> Array:
    """Scales under which the residuals of an event at any time have length at most about 1.

    An event at t_j leaves a residual of at most 1 / G(t_{j-1}) from then on. Clipping such rows
    would bias the mean, most of all when events are rare, so the bound is set to fit them.
    """
    before = just_before(censoring)
    spread = 1 / np.sqrt(grid.reduce(before))
    units = []
    for arm in (0, 1):
        starts = np.unique(np.append(0, grid.needed))
        jumps = (np.arange(grid.size) >= starts[:, None]) / before[arm, starts, None]
        units.append(spread[arm] * np.linalg.norm(grid.reduce(jumps) / spread[arm], axis=1).max())
    return np.array(units)


def tilt(total: Array, rows: float, noise_sd: float) -> Array:
    """γ for normal covariates: minus the mean offset, shrunk by the part that noise explains."""
    signal = max(0.0, 1 - len(total) * noise_sd**2 / max(float(total @ total), 1e-12))
    gamma = -signal * total * sums.covariate_radius(len(total)) / max(rows, 1)
    return gamma / max(1.0, float(np.linalg.norm(gamma)) / 3)


def private_moments(
    cohort: Cohort, grid: TimeGrid, briefing: Briefing, noise: Noise
) -> tuple[Array, Array, Array, Array]:
    """The arguments of `site_app.estimation.source.discrepancy`, from five noisy sums."""
    rows = sums.Rows.of(cohort, grid, briefing)
    counts = noise.release("counts", sums.count_sum(rows, grid))
    offsets = noise.release("covariates", sums.covariate_sum(rows))
    censoring, followed = censoring_curves(counts, grid, noise.scale["counts"])
    gamma = tilt(offsets, counts.sum(), noise.scale["covariates"])
    design = sums.Design(censoring, clipping_units(censoring, grid), gamma)
    totals = sums.moment_sums(rows, grid, briefing, design)
    noisy = {name: noise.release(name, total) for name, total in totals.items()}

    # Dividing by the arm's total weight stands in for 1 / π and for rescaling ω.
    least = max(MIN_ARM, _CLEAR * noise.scale["weights"])
    size = np.maximum(noisy["weights"], least)
    mean = noisy["first"] / size[:, None]
    sampling = np.maximum(noisy["second"], noise.scale["second"])
    added = noise.scale["first"] ** 2 + (mean * noise.scale["weights"]) ** 2
    variance = (sampling + added) * (design.unit / size[:, None]) ** 2
    covariance = np.eye(2)[:, :, None] * variance
    support = followed & (noisy["weights"] > least)[:, None]
    return (mean * design.unit)[None], covariance[None], size, support
