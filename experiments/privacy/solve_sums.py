"""Can the sums be solved for single sources' discrepancies, as the sources grow in number?"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import least_squares, linear_sum_assignment

from experiments import charts, designs
from experiments.privacy import views
from experiments.runner import parse_options, run
from site_app.estimation.site_models import SiteModels
from site_app.estimation.target import summarise_target
from study_protocol.base.records import Array
from study_protocol.inference.summaries import split_count
from study_protocol.inference.terms import Discrepancy, source_terms
from study_protocol.plan.study import Study

STUDY = designs.study(times=[60], estimands=["survival_difference"])
SUMS = {
    "veilsurv": STUDY,
    "veilsurv, guaranteed interval": STUDY.replace(interval="guaranteed"),
    "veilsurv, cv": STUDY.replace(tolerance="cv"),
}
ROWS = (*views.DESIGNS[:2], *SUMS, "veilsurv with DP", "guessing")
FIGURES = ("within_0.1_se", "within_0.001_se", "named_within_0.1_se")
SIZES = np.array([400, 1000, 600, 800, 300, 1200, 500, 900, 700, 1100])  # public
_STARTS = 3


def _terms(study: Study, distance: Array, precision: Array) -> Array:
    """The all-rows terms, (terms, sources). The sources pass as quantities, all in one call."""
    far, precise = (np.tile(values, (split_count(study), 1)) for values in (distance, precision))
    source = Discrepancy(distance=far, precision=precise)
    return source_terms(study, source).reshape(-1, len(distance))[:32]


def solve(study: Study, released: Sequence[Discrepancy], rng: np.random.Generator) -> Array:
    """The most plausible distances that reproduce the sums."""
    count = len(released)
    typical = SIZES[:count] / designs.TARGET_ROWS  # b / v_k, roughly
    true_values = np.array([[r.distance[0, 0], r.precision[0, 0]] for r in released]).T
    observed = _terms(study, *true_values).sum(axis=1)
    weight, shift = observed[: len(observed) // 4 * 4].reshape(4, -1)[:2, -1]  # at the widest c
    prior = np.repeat([shift / max(weight, 1e-9), 0], count)
    firmness = np.repeat([1, 1 / 0.15], count)

    def terms(guess: Array, nudge: float = 0) -> Array:
        distance, log_precision = guess.reshape(2, count)
        return _terms(study, distance + nudge, typical * np.exp(np.clip(log_precision, -9, 9)))

    def misfit(guess: Array, trust: float) -> Array:
        return np.append(trust * (terms(guess).sum(axis=1) - observed), firmness * (guess - prior))

    def slope(guess: Array, trust: float) -> Array:
        """A source's terms depend on its own distance, and are proportional to its precision."""
        here = terms(guess)
        by_distance = (terms(guess, 1e-7) - here) / 1e-7
        return np.vstack([trust * np.hstack([by_distance, here]), np.diag(firmness)])

    fits = []
    for _ in range(_STARTS):
        guess = prior + np.append(0.5 * rng.normal(size=count), np.zeros(count))
        for trust in (10, 300, 1e4):
            fit = least_squares(misfit, guess, slope, args=(trust,), method="lm", max_nfev=100)
            guess = fit.x
        fits.append(fit)
    return min(fits, key=lambda fit: fit.cost).x[:count]


def replicate(count: int, rng: np.random.Generator) -> Array:
    """(`ROWS`, `FIGURES`): the share of sources whose χ is recovered, under any name
    or under the right one. The sources' different sizes are what can give a name away."""
    sites = tuple(map(designs.Site, [designs.TARGET_ROWS, *SIZES[:count]]))
    target, *sources = designs.draw(sites, rng)
    _, briefing = summarise_target(SiteModels(target, STUDY))
    exact = views.releases(STUDY, briefing, sources)
    noisy = views.releases(views.private(STUDY), briefing, sources)
    truth, *guesses = (views.distances(d, STUDY, exact)[:, 0] for d in (ROWS[0], *ROWS[:2]))
    guesses += [solve(study, exact, rng) for study in SUMS.values()]
    guesses.append(solve(STUDY, noisy, rng))
    # A baseline: someone who is told the sources' mean, and adds their known sampling error.
    guesses.append(
        np.average(truth, weights=SIZES[:count])
        + (count > 1) * rng.normal(size=count) / np.sqrt(SIZES[:count] / len(target))
    )
    figures = []
    for guess in guesses:
        gaps = np.abs(np.nan_to_num(guess, nan=np.inf)[:, None] - truth)
        hits = (gaps < 0.1, gaps < 0.001)
        matched = [hit[linear_sum_assignment(hit, maximize=True)].mean() for hit in hits]
        figures.append([*matched, np.diag(hits[0]).mean()])
    return np.array(figures)


def main() -> None:
    options = parse_options("privacy.solve_sums", __doc__, replicates=100)
    counts = (1, 2) if options.quick else range(1, 11)
    table = pd.DataFrame(
        {"sources": count, "design": design, **views.mean_and_error(FIGURES, results[:, index])}
        for count, results in run(options, replicate, {count: count for count in counts}).items()
        for index, design in enumerate(ROWS)
    )
    options.save("privacy_solve_sums", table)
    names = ("Recovered within 0.1 SE", "Within 0.001 SE", "Within 0.1 SE, and named")
    titles = dict(zip(FIGURES, names, strict=True))
    figure = charts.lines(table, "sources", "design", titles, "Sources")
    options.save_figure("privacy_solve_sums", figure)


if __name__ == "__main__":
    main()
