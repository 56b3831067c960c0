"""Can the sums behind `shrunk` be solved for each source's own estimate and variance?

As a function of τ², the matrix of Σ w, Σ w θ and Σ w θ² is a sum of fractions, with a pole at minus
each source's variance and that source's estimate in the residue. The attack finds the poles as the
eigenvalues of a Loewner pencil, and polishes them by least squares. It reads no other sums.
"""

import numpy as np
import pandas as pd
from scipy.optimize import least_squares, linear_sum_assignment

from experiments import designs
from experiments.privacy import views
from experiments.runner import parse_options, run
from secure_agg.ring import FRACTION_BITS
from site_app.estimation.own import own_terms
from site_app.estimation.site_models import SiteModels
from study_protocol.base.records import Array
from study_protocol.inference.shrinkage import random_effects_terms
from study_protocol.inference.terms import BETWEEN_VARIANCES, OwnSums

STUDY = designs.study(
    covariates=(), times=[90], estimands=["survival_difference"], methods=["shrunk"]
)
SIZES = {"150 to 1,500 rows": (150, 1500), "600 rows each": (600, 600)}  # public
COUNTS = (2, 3, 4, 5, 7, 10, 12, 15, 20, 50)
FIGURES = ("solved", "named", "any_solved", "any_by_chance")
CLOSE = 0.01  # of the standard error for an estimate, and of itself for a variance


def _poles(sums: Array, count: int) -> tuple[Array, Array]:
    """Return the estimates and variances of as many of `count` sources as the `sums` tell apart."""
    weight, weighted, squared = sums[:3]
    unit, centre = count / weight[0], weighted[0] / weight[0]
    first = (weighted - centre * weight) * np.sqrt(unit)
    second = squared - 2 * centre * weighted + centre**2 * weight
    values = np.array([[weight * unit, first], [first, second]]).transpose(2, 0, 1)
    points = (BETWEEN_VARIANCES / unit)[:, None, None]
    left, right, at_left, at_right = (
        points[::2, None],
        points[1::2],
        values[::2, None],
        values[1::2],
    )
    trust = np.minimum(right, 1) ** 0.75 * np.maximum(right, 1) ** 0.25  # evens out the rounding
    loewner, shifted = (
        (top / (left - right) * trust[:, None] * trust).swapaxes(1, 2).reshape(len(points), -1)
        for top in (at_right - at_left, left * at_left - right * at_right)
    )
    u, size, vt = np.linalg.svd(loewner)
    rank = min(count, (size > 1e-14 * size[0]).sum())
    u, v = (side[:, :rank] / np.sqrt(size[:rank]) for side in (u, vt.T))
    poles, vectors = np.linalg.eig(u.T @ shifted @ v)
    residues = np.hstack(list(at_right * trust)) @ v @ vectors
    return centre + np.sqrt(unit) * (residues[1] / residues[0]).real, np.abs(poles) * unit


def solve(sums: Array, count: int) -> tuple[Array, Array]:
    """Return a guess at the sources' estimates and variances, from their `sums` (4, grid)."""
    value, variance = _poles(sums, count)
    if len(value) < count:
        return value, variance
    rounding = np.sqrt(count) * 2.0 ** -(FRACTION_BITS + 1) + 4e-16 * np.abs(sums)

    def unpacked(flat: Array) -> tuple[Array, Array]:
        return flat[:count], np.exp(flat[count:].clip(-40, 9))

    def misfit(flat: Array) -> Array:
        return ((random_effects_terms(*unpacked(flat)).sum(axis=-1) - sums) / rounding).ravel()

    def slope(flat: Array) -> Array:
        value, variance = unpacked(flat)
        w, weighted, squared, _ = random_effects_terms(value, variance)
        by_value = np.array([0 * w, w, 2 * weighted, 0 * w])
        by_variance = -variance * w * np.array([w, weighted, squared, np.ones_like(w)])
        both = np.concatenate([by_value, by_variance], axis=-1) / rounding[..., None]
        return both.reshape(-1, 2 * count)

    start, tolerances = np.append(value, np.log(variance)), {"xtol": 1e-15, "ftol": 1e-15}
    fit = least_squares(misfit, start, slope, method="lm", max_nfev=60, x_scale="jac", **tolerances)
    return unpacked(fit.x) if fit.cost < sums.size else (value, variance)


def _matches(guess: tuple[Array, Array], value: Array, variance: Array) -> Array:
    """Mark which of the guesses are `CLOSE` to which source's values, (guesses, sources)."""
    near = np.abs(guess[0][:, None] - value) < CLOSE * np.sqrt(variance)
    return near & (np.abs(guess[1][:, None] / variance - 1) < CLOSE)


def replicate(setting: tuple[tuple[int, int], tuple[int, ...]], rng: np.random.Generator) -> Array:
    """Draw the sources, attack the sums of the first few, and return (counts, `FIGURES`).

    A source is solved if some guess has its values, and named if that guess is also the one whose
    variance its size points to. By chance is how often a guess fits a redrawn estimate.
    """
    sizes, counts = setting
    rows = np.exp(rng.uniform(np.log(sizes[0]), np.log(sizes[1]), max(counts))).round().astype(int)
    sites = (SiteModels(designs.Site(size).draw(rng), STUDY) for size in rows)
    sent = (np.ldexp(np.rint(np.ldexp(own_terms(s), FRACTION_BITS)), -FRACTION_BITS) for s in sites)
    terms = np.array([OwnSums.read(STUDY, flat).random_effects[..., 0] for flat in sent])
    value, variance, figures = terms[:, 1, 0] / terms[:, 0, 0], 1 / terms[:, 0, 0], []
    redrawn = rng.normal(np.average(value, weights=1 / variance), np.sqrt(variance))
    for count in counts:
        sums = terms[:count].sum(axis=0)
        guess = solve(sums, count)
        right = _matches(guess, value[:count], variance[:count])
        expected = rows[:count].sum() / sums[0, 0] / rows[:count]
        # Sizes that tie are put in a random order, which then tells the attacker nothing.
        expected = expected * rng.uniform(1, 1 + 1e-6, count)
        named = right[linear_sum_assignment(np.log(guess[1][:, None] / expected) ** 2)]
        lucky = _matches(guess, redrawn[:count], variance[:count]).any()
        figures.append([right.any(axis=0).mean(), named.sum() / count, right.any(), lucky])
    return np.array(figures)


def main() -> None:
    """Run the attack for each number of sources, and save its table."""
    options = parse_options("privacy.shrinkage", __doc__, replicates=50)
    counts = COUNTS[:5] if options.quick else COUNTS
    settings = {case: (sizes, counts) for case, sizes in SIZES.items()}
    table = pd.DataFrame(
        {"sizes": case, "sources": count} | views.mean_and_error(FIGURES, results[:, index])
        for case, results in run(options, replicate, settings).items()
        for index, count in enumerate(counts)
    )
    options.save("privacy_shrinkage", table)


if __name__ == "__main__":
    main()
