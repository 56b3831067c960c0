"""Can the sums be solved for single sources' discrepancies, as the sources grow in number?"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from experiments import charts, designs
from experiments.bias import biased
from experiments.privacy import views
from experiments.runner import parse_options, run
from study_protocol.base.records import Array
from study_protocol.inference.borrowing import source_terms
from study_protocol.inference.borrowing.curve import PRIVATE_SLACK
from study_protocol.inference.terms import Discrepancy, Sums
from study_protocol.plan.study import Study
from veilsurv.local.pipeline import Pipeline

STUDY = designs.study()
OBSERVERS = ("coordinator or target", "a source", "coordinator, with DP", "guessing")
FIGURES = ("named_within_0.1_se", "one_exact")
SIZES = np.array([400, 1000, 600, 800, 300, 1200, 500, 900, 700, 1100])  # public
TARGET = designs.Site(designs.TARGET_ROWS)
FAR = -5.0  # standard errors, for sources that disagree
_EFFECT, _DAY_60, _READOUTS = 1, 1, 4
_STARTS = 3
# What the attacker expects: a source's distances go together over the readouts.
_WHITEN = np.linalg.inv(np.linalg.cholesky(0.7 + 0.3 * np.eye(_READOUTS)))


def _observed(study: Study, released: Sequence[Discrepancy]) -> Array:
    """Return the effect channel's sums, as the product computes them."""
    sums = Sums.read(study, np.sum([source_terms(study, source) for source in released], axis=0))
    single = [block[_EFFECT, :1] for block in (sums.weight, sums.variance, sums.pooled_weight)]
    by_readout = [block[_EFFECT] for block in (sums.shift, sums.spread, sums.pooled_shift)]
    return np.concatenate([*single, *by_readout])


def _terms(distance: Array, precision: Array, tolerance: float) -> Array:
    """Compute the attacker's model of those sums, (..., sources, terms)."""
    disagreement = (distance**2).mean(axis=-1, keepdims=True) * 2 * precision / (1 + precision)
    w = np.maximum(0, 1 - disagreement / tolerance) * precision
    blocks = w, w**2 / precision, precision, w * distance, w * distance**2, precision * distance
    return np.concatenate(blocks, axis=-1)


def solve(study: Study, observed: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """Find the most plausible distances at day 60 that reproduce the sums."""
    count, width = len(sizes), _READOUTS + 1
    typical = (sizes * observed[2] / sizes.sum())[:, None]
    tolerance = float(study.tolerance) * (PRIVATE_SLACK if study.private else 1)
    prior = np.tile(np.append(observed[-_READOUTS:] / observed[2], 0), (count, 1))
    own = np.zeros((width, width))
    own[:-1, :-1], own[-1, -1] = _WHITEN / 2, 1 / 0.1
    firmness, nudges = np.kron(np.eye(count), own), 1e-7 * np.eye(width + 1, width)[:, None]

    def terms(guess: Array) -> Array:
        return _terms(guess[..., :-1], typical * np.exp(guess[..., -1:].clip(-9, 9)), tolerance)

    def misfit(flat: Array, trust: float) -> Array:
        total = terms(flat.reshape(count, width)).sum(axis=0)
        return np.append(trust * (total - observed), firmness @ (flat - prior.ravel()))

    def slope(flat: Array, trust: float) -> Array:
        """Nudge all sources at once, since each one's terms depend on its own values alone."""
        found = terms(flat.reshape(count, width) + nudges)  # the last one is not nudged
        nudged = found[:-1] - found[-1]
        return np.vstack([trust * 1e7 * nudged.T.reshape(len(observed), -1), firmness])

    fits = []
    for _ in range(_STARTS):
        guess = (prior + rng.normal(size=(count, 1)) * np.append([0.7] * _READOUTS, 0)).ravel()
        for trust in (10, 300, 1e4):
            fit = least_squares(misfit, guess, slope, args=(trust,), method="lm", max_nfev=60)
            guess = fit.x
        fits.append(fit)
    return min(fits, key=lambda fit: fit.cost).x.reshape(count, width)[:, _DAY_60]


def replicate(
    setting: tuple[tuple[designs.Site, ...], tuple[int, ...]], rng: np.random.Generator
) -> Array:
    """Draw the sources, and `attack` the sums of the first few, for each count."""
    sources, counts = setting
    cohorts = designs.draw((TARGET, *sources), rng)
    exact, noisy = Pipeline(STUDY, cohorts), Pipeline(views.private(STUDY), cohorts)
    return np.array([attack(exact, noisy, count, rng) for count in counts])


def attack(exact: Pipeline, noisy: Pipeline, count: int, rng: np.random.Generator) -> Array:
    """Attack the sums of the first `count` sources, and return (`OBSERVERS`, `FIGURES`).

    They are the share of the other sources whose χ is recovered under the right name, and whether
    some source's is recovered to a thousandth of a standard error.
    """
    sizes = SIZES[:count]
    truth = np.array([source.distance[_EFFECT, _DAY_60] for source in exact.discrepancies[:count]])
    figures = np.full((len(OBSERVERS), len(FIGURES)), np.nan)
    # The last source is the observer: it subtracts its own terms.
    for row, (seen, others) in enumerate([(exact, None), (exact, -1), (noisy, None)]):
        if len(sizes[:others]):
            observed = _observed(seen.study, seen.discrepancies[:count][:others])
            guess = solve(seen.study, observed, sizes[:others], rng)
            weighted_mean = observed[3 + _DAY_60] / max(observed[0], 1e-12)
            nearest = np.abs(np.append(guess, weighted_mean)[:, None] - truth[:others]).min()
            figures[row] = (np.abs(guess - truth[:others]) < 0.1).mean(), nearest < 0.001
    # A baseline: someone who is told the sources' mean, and adds their known sampling error.
    spread = rng.normal(size=len(sizes)) / np.sqrt(sizes / TARGET.rows)
    guess = np.average(truth, weights=sizes) + spread
    figures[-1] = (np.abs(guess - truth) < 0.1).mean(), np.abs(guess[:, None] - truth).min() < 0.001
    return figures


def main() -> None:
    """Run the attack for each number of sources, and save its table and figure."""
    options = parse_options("privacy.solve_sums", __doc__, replicates=100)
    counts = (1, 2) if options.quick else (1, 2, 3, 4, 5, 7, 10)
    agreeing, far = (
        tuple(replace(site, rows=int(rows)) for rows in SIZES[: max(counts)])
        for site in (TARGET, biased(TARGET, 0, FAR))
    )
    settings = {
        "all agree": (agreeing, counts),
        "only one agrees": ((agreeing[0], *far[1:]), counts[1:]),
    }
    table = pd.DataFrame(
        {"case": case, "sources": count, "observer": observer}
        | views.mean_and_error(FIGURES, results[:, place, index])
        for case, results in run(options, replicate, settings).items()
        for place, count in enumerate(settings[case][1])
        for index, observer in enumerate(OBSERVERS)
    )
    options.save("privacy_solve_sums", table)
    titles = dict(zip(FIGURES, ("Named, within 0.1 SE", "One source within 0.001 SE"), strict=True))
    figure = charts.lines(
        table[table.case == "all agree"], "sources", "observer", titles, "Sources"
    )
    options.save_figure("privacy_solve_sums", figure)


if __name__ == "__main__":
    main()
