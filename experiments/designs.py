"""The simulated federations and their true values.

The covariates, the propensity, the Weibull shape and scale and the last day follow the paper's
appendix. Source k has the appendix's γ = k under covariate shift, and likewise k times the other
shifts. Two things differ from what the appendix prints:

- Its hazards have no treatment effect at the target, which contradicts its stated true values. The
  ones here are from the authors' published scripts, and reproduce those values.
- Its propensity for poor overlap treats 99.8% of the target. We read the last two terms as
  exp(-6 + X2/4) + exp(-6 + X3), which gives propensities from about 0.1 to over 0.99.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.special import expit

from site_app.cohort import Cohort, Covariate
from study_protocol.base.records import Array
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

SHAPE, SCALE, LAST_DAY = 1.2, 0.6, 200.0
EARLY = (30.0, 60.0)
TARGET_ROWS = 300
COVARIATES = ("X1", "X2", "X3")
SHIFTS = {  # whether source k has covariate, outcome and censoring shift k
    "homogeneous": (0, 0, 0),
    "covariate shift": (1, 0, 0),
    "outcome shift": (0, 1, 0),
    "censoring shift": (0, 0, 1),
    "all shifts": (1, 1, 1),
}


@dataclass(frozen=True)
class Site:
    """How one site's rows arise."""

    rows: int
    covariate_shift: float = 0
    outcome_shift: float = 0
    censoring_shift: float = 0
    poor_overlap: bool = False
    log_rate: float = 0  # added to the log event rate of both arms
    log_effect: float = 0  # added to that of the treated arm
    no_effect: bool = False
    early_log_effect: float = 0  # likewise up to day 30; by day 60 the curve has caught up

    def covariates(self, rng: np.random.Generator, rows: int) -> Array:
        """Draw the three covariates of `rows` people."""
        k = self.covariate_shift
        x1 = 33 * rng.beta(1.1 - 0.05 * k, 1.1 + 0.2 * k, rows) + 9 + 2 * k
        x2 = 52 * rng.beta(1.5 + (x1 + 0.5 * k) / 20, 4 + 2 * k) + 7 + 2 * k
        x3 = (4 + 2 * k) * rng.beta(1.5 + np.abs(x1 - 50 + 3 * k) / 20, 3 + 0.1 * k)
        return np.array([x1, x2, x3])

    def propensity(self, x: Array) -> Array:
        """Return each person's chance of treatment."""
        x1, x2, x3 = x
        if self.poor_overlap:
            odds = 0.3 + np.exp(-120 + x1) + np.exp(-6 + x2 / 4) + np.exp(-6 + x3)
        else:
            odds = 1.3 + np.exp(-12 + x1 / 10) + np.exp(-2 + x2 / 12) + np.exp(-2 + x3 / 3)
        return expit(-1.05 + np.log(odds))

    def event_rate(self, x: Array, arm: Array | int) -> Array:
        """Return the rate of each person's Weibull event time."""
        x1, x2, x3, d = x[0] - 25, x[1] - 25, x[2] - 2, self.outcome_shift
        base = -5.02 + 0.1 * x1 - 0.1 * x2 + 0.05 * x3 - 0.03 * d * (x[2] - x[0] + 20)
        effect = -0.36 - 0.1 * x1 + 0.05 * x2 + 0.05 * x3 + 0.02 * d * (x[0] + x[2] - 25)
        effect = (not self.no_effect) * effect + self.log_effect
        return SCALE * np.exp(base + self.log_rate + arm * effect)

    def censoring_rate(self, x: Array, arm: Array) -> Array:
        """Return the rate of each person's Weibull censoring time."""
        common = 0.01 * (x[0] - 25) - 0.02 * (x[1] - 25) + 0.01 * (x[2] - 2)
        e = 0.025 * self.censoring_shift
        treated = -0.4 + common - e * (x.sum(axis=0) - 50)
        return SCALE * np.exp(-4.87 + common - e * (x[1] - 25) + arm * treated)

    def draw(self, rng: np.random.Generator, name: str = "site") -> Cohort:
        """Draw one cohort from this site."""
        x = self.covariates(rng, self.rows)
        arm = (rng.random(self.rows) < self.propensity(x)).astype(int)
        event, censoring = (
            (rng.exponential(size=self.rows) / rate) ** (1 / SHAPE)
            for rate in (self.event_rate(x, arm), self.censoring_rate(x, arm))
        )
        if self.early_log_effect:
            knots = np.array([0, *EARLY]) ** SHAPE
            warped = knots * np.exp([0, self.early_log_effect, 0])
            early = (arm == 1) & (event < EARLY[1])
            event[early] = np.interp(event[early] ** SHAPE, warped, knots) ** (1 / SHAPE)
        censoring = np.minimum(censoring, LAST_DAY)
        covariates = tuple(map(Covariate, COVARIATES, x))
        time = np.minimum(event, censoring)
        return Cohort(name, time, event <= censoring, arm, covariates).canonical()


def federation(scenario: str, rows: int = 600, sources: int = 4) -> tuple[Site, ...]:
    """Return the target, then the sources, under one of `SHIFTS`."""
    covariate, outcome, censoring = SHIFTS[scenario]
    shifted = (Site(rows, k * covariate, k * outcome, k * censoring) for k in range(1, sources + 1))
    return (Site(TARGET_ROWS), *shifted)


def draw(sites: tuple[Site, ...], rng: np.random.Generator) -> list[Cohort]:
    """Draw a cohort from each site."""
    return [site.draw(rng, f"site {index}") for index, site in enumerate(sites)]


def study(**keys: Any) -> Study:
    """Return the simulated study: default settings, days 30, 60 and 90."""
    columns = {"time": "time", "event": "event", "treatment": "arm", "covariates": COVARIATES}
    return Study(**{"target": "site 0", "horizon": 90, "times": (30, 60, 90), **columns, **keys})


@cache
def true_curves(site: Site, times: tuple[float, ...], horizon: float) -> Array:
    """Compute a target's survival and RMST (2, times + 1) from 2,000,000 rows."""
    x = site.covariates(np.random.default_rng(0), 2_000_000)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    curves = []
    for arm in (0, 1):
        rate = site.event_rate(x, arm)
        at = [np.exp(-rate * t**SHAPE).mean() for t in (*times, *(horizon * (nodes + 1) / 2))]
        curves.append([*at[: len(times)], weights @ at[len(times) :] / 2])
    return np.array(curves)


def truth(site: Site, study: Study) -> Array:
    """Return the true value of each of the study's quantities, on the reported scale."""
    quantities = Quantities.of(study)
    value, _ = quantities.linearise(
        true_curves(site, tuple(quantities.layout.times), study.horizon)
    )
    return quantities.reported(value)
