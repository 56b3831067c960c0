"""Can an observer of the sums tell on which days a source had events, and which source it was?"""

from dataclasses import replace

import numpy as np
import pandas as pd

from experiments import designs
from experiments.privacy import views
from experiments.runner import parse_options, run
from site_app.estimation.site_models import SiteModels
from study_protocol.base.records import Array
from study_protocol.plan.study import Study
from veilsurv.local.pipeline import Pipeline

DAYS = 100
STEPS = {"daily": 1, "every 2 days": 2, "every 5 days (default)": 5, "every 25 days": 25}
FIGURES = ("days_found", "days_by_chance", "auc", "source_named")
SITES = tuple(replace(site, log_rate=-3.2) for site in designs.federation("homogeneous"))


def _event_days(site: SiteModels) -> Array:
    return np.isin(np.arange(1, DAYS + 1), np.ceil(site.cohort.time[site.cohort.event]))


def replicate(study: Study, rng: np.random.Generator) -> Array:
    """Attack one federation's sums, and return (designs, `FIGURES`).

    An event makes mean U jump, so days are ranked by that jump.

    The attacker is told how many days to name. `days_found` and `auc` are about days with an
    event at any source; `source_named` is about days with an event at exactly one.
    """
    cohorts = designs.draw(SITES, rng)
    exact, noisy = Pipeline(study, cohorts), Pipeline(views.private(study), cohorts)
    truth = np.array([_event_days(site) for site in exact.sites[1:]])
    anywhere, once = truth.sum(axis=0) > 0, truth.sum(axis=0) == 1
    figures = []
    for design in views.DESIGNS:
        seen = noisy if design == views.NOISY else exact
        mean_u = views.residuals(design, seen.study, seen.prepared[1], seen.discrepancies)[..., :-1]
        jumps = np.nan_to_num(np.diff(mean_u, prepend=0)).max(axis=1)
        score = np.repeat(jumps, DAYS // len(study.times), axis=1)
        score += 1e-12 * rng.random(score.shape)  # ties fall at random
        best = score.max(axis=0)
        figures.append(
            [
                anywhere[np.argsort(-best)[: anywhere.sum()]].mean(),
                anywhere.mean(),
                views.auc(best[anywhere], best[~anywhere]),
                (score.argmax(axis=0) == truth.argmax(axis=0))[once].mean(),
            ]
        )
    return np.array(figures)


def main() -> None:
    """Run the attack for each spacing of the times, and save its table."""
    options = parse_options("privacy.event_days", __doc__, replicates=200)
    curves = ["survival_control", "survival_treated"]
    settings = {
        name: designs.study(horizon=DAYS, times=np.arange(step, DAYS + 1, step), estimands=curves)
        for name, step in STEPS.items()
    }
    rows = [
        {"times": name, "design": design, **views.mean_and_error(FIGURES, results[:, index])}
        for name, results in run(options, replicate, settings).items()
        for index, design in enumerate(views.DESIGNS)
    ]
    options.save("privacy_event_days", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
