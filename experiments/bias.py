"""Sources that are off by a given number of the target-only estimate's standard errors."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from experiments import designs
from site_app.estimation.site_models import SiteModels
from site_app.estimation.target import summarise_target

DAY = 60.0


@cache
def _standard_error(target: designs.Site) -> float:
    study = designs.study(times=[DAY], estimands=["survival_difference"])
    cohorts = (target.draw(np.random.default_rng([1, draw])) for draw in range(40))
    variances = [summarise_target(SiteModels(cohort, study))[0].variance for cohort in cohorts]
    return float(np.sqrt(np.mean(variances)))


def biased(target: designs.Site, rows: int, standard_errors: float) -> designs.Site:
    """A source whose survival difference at day 60 exceeds the target's by `standard_errors`."""
    x = target.covariates(np.random.default_rng(0), 200_000)
    hazard = target.event_rate(x, 1) * DAY**designs.SHAPE
    wanted = np.exp(-hazard).mean() + standard_errors * _standard_error(target)
    shift = brentq(lambda s: np.exp(-hazard * np.exp(s)).mean() - wanted, -10, 10)
    return replace(target, rows=rows, log_effect=round(shift, 4) + 0.0)
