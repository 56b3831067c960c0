"""Can an observer who knows every other row tell whether one person is at a source?"""

import numpy as np
import pandas as pd

from experiments import designs
from experiments.privacy import views
from experiments.runner import parse_options, run
from site_app.cohort import Cohort, Covariate, stack
from site_app.estimation.site_models import SiteModels
from site_app.estimation.source import discrepancy
from site_app.estimation.target import summarise_target
from site_app.privacy.noise import Noise
from site_app.privacy.release import private_moments
from study_protocol.base.records import Array
from study_protocol.inference.summaries import Briefing
from study_protocol.inference.terms import Discrepancy
from study_protocol.plan.grid import TimeGrid

STUDY = designs.study(estimands=["survival_control", "survival_treated", "rmst_treated"])
FALSE_POSITIVES = 0.01


class _NoNoise(Noise):
    """For the observer's own calculation of what each world would release on average."""

    def release(self, name: str, total: Array) -> Array:
        return total


def _expected(cohort: Cohort, briefing: Briefing) -> Discrepancy:
    noise = _NoNoise(views.EPSILON, views.DELTA)
    moments = private_moments(cohort, TimeGrid.of(STUDY), briefing, noise)
    return discrepancy(STUDY, briefing, *moments)


def _person(time: float, event: bool, *x: float) -> Cohort:
    covariates = (Covariate(n, np.array([v])) for n, v in zip(designs.COVARIATES, x, strict=True))
    return Cohort("", np.array([time]), np.array([event]), np.array([1]), tuple(covariates))


def replicate(setting: tuple[int, bool], rng: np.random.Generator) -> Array:
    """(designs, 2): the observer's score when the person is in, and when another is instead.

    The score is how far the view lies from the second world's towards the first's.
    """
    count, extreme = setting
    target, victim, *others = designs.draw(designs.federation("homogeneous", 600, count), rng)
    people = [designs.Site(1).draw(rng) for _ in range(2)]
    if extreme:  # an early event at the lowest risk, against survival at the highest
        people = [_person(0.5, True, 25, 500, 2), _person(200, False, 25, -500, 2)]
    worlds = [stack([victim, person]).canonical() for person in people]
    _, briefing = summarise_target(SiteModels(target, STUDY))
    rest = views.releases(STUDY, briefing, others)
    exact = [[*views.releases(STUDY, briefing, [world]), *rest] for world in worlds]
    scores = []
    for design in views.DESIGNS:
        known = seen = exact
        if design == "veilsurv with DP":
            known = [[_expected(site, briefing) for site in (world, *others)] for world in worlds]
            seen = [views.releases(views.private(STUDY), briefing, [w, *others]) for w in worlds]
        inside, outside, *observed = (
            views.distances(design, STUDY, released)[0] for released in (*known, *seen)
        )
        direction = np.nan_to_num(inside - outside)
        direction /= np.linalg.norm(direction) or 1
        scores.append(
            [np.nan_to_num(view - (inside + outside) / 2) @ direction for view in observed]
        )
    return np.array(scores)


def measure(scores: Array) -> dict[str, float]:
    inside, outside = scores.T
    found = (inside > np.quantile(outside, 1 - FALSE_POSITIVES, method="higher")).mean()
    return {"auc": views.auc(inside, outside), "true_positives_at_1_percent": float(found)}


def main() -> None:
    options = parse_options("privacy.membership", __doc__, replicates=1000)
    settings = {"typical row, 4 sources": (4, False), "extreme row, 1 source": (1, True)}
    bound = np.exp(views.EPSILON) * FALSE_POSITIVES + views.DELTA
    rows = [
        {"case": name, "design": design, **measure(results[:, index])}
        | {"bound": bound if design == "veilsurv with DP" else 1}
        for name, results in run(options, replicate, settings).items()
        for index, design in enumerate(views.DESIGNS)
    ]
    options.save("privacy_membership", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
