"""Can an observer who knows all or some of the other rows tell whether a person is at a source?"""

from dataclasses import replace

import numpy as np
import pandas as pd

from experiments import designs
from experiments.privacy import views
from experiments.runner import Options, parse_options, run
from site_app.cohort import Cohort, Covariate, stack
from site_app.estimation.discrepancy import Counterpart, discrepancy
from site_app.estimation.site_models import SiteModels
from site_app.estimation.source import MIN_EFFECTIVE_SIZE, compare
from site_app.privacy.noise import noise_scale
from site_app.privacy.release import from_sums
from site_app.privacy.sums import arm_sums
from study_protocol.base.records import Array
from study_protocol.inference.briefing import Briefing
from study_protocol.inference.terms import Discrepancy
from study_protocol.plan.layout import Layout
from study_protocol.plan.study import Study
from veilsurv.local.pipeline import Pipeline

STUDY = designs.study(estimands=["survival_control", "survival_treated", "rmst_treated"])
PRIVATE = views.private(STUDY)
FALSE_POSITIVES = 0.01
LACKING = (0.01, 0.1, 0.5)  # the share of every source's rows that an observer does not have
PEOPLE = ("typical row", "extreme row")
NOISELESS = (views.PLAIN, views.SUMMED)


def _released(study: Study, briefing: Briefing, cohorts: list[Cohort]) -> list[Discrepancy]:
    return [compare(SiteModels(cohort, study), briefing) for cohort in cohorts]


def _expected(study: Study, briefing: Briefing, cohorts: list[Cohort]) -> list[Discrepancy]:
    """Compute, as the observer would, what private sources release without their noise."""
    scale, layout = noise_scale(views.EPSILON, views.DELTA), Layout.of(study)
    sums = (arm_sums(cohort, study, briefing) for cohort in cohorts)
    found = (from_sums(total, scale, layout, briefing, MIN_EFFECTIVE_SIZE) for total in sums)
    return [discrepancy(study, briefing, Counterpart(*parts)) for parts in found]


def _person(time: float, event: bool, *x: float) -> Cohort:
    covariates = (Covariate(n, np.array([v])) for n, v in zip(designs.COVARIATES, x, strict=True))
    return Cohort("", np.array([time]), np.array([event]), np.array([1]), tuple(covariates))


def _candidates(extreme: bool, rng: np.random.Generator) -> list[Cohort]:
    """Draw the person in question, and the one who is there otherwise."""
    typical = [designs.Site(1).draw(rng) for _ in range(2)]
    # An early event at the lowest risk, against survival at the highest.
    return (
        [_person(0.5, True, 25, 500, 2), _person(200, False, 25, -500, 2)] if extreme else typical
    )


def replicate(setting: tuple[int, bool], rng: np.random.Generator) -> Array:
    """Return the observer's score under noise, with the person in and with another instead.

    The score is how far the view lies from the second world's towards the first's. The observer
    knows every other row. Without noise its view would be one of the two, and it would never err.
    """
    count, extreme = setting
    target, victim, *others = designs.draw(designs.federation("homogeneous", 600, count), rng)
    worlds = [stack([victim, person]).canonical() for person in _candidates(extreme, rng)]
    briefing = Pipeline(PRIVATE, [target]).prepared[1]
    rest = _expected(PRIVATE, briefing, others)
    known = [[own, *rest] for own in _expected(PRIVATE, briefing, worlds)]
    seen = [_released(PRIVATE, briefing, [world, *others]) for world in worlds]
    inside, outside, *observed = (
        views.residuals(views.NOISY, PRIVATE, briefing, each)[0].ravel() for each in (*known, *seen)
    )
    direction = np.nan_to_num(inside - outside)
    direction /= np.linalg.norm(direction) or 1
    return np.nan_to_num(np.array(observed) - (inside + outside) / 2) @ direction


def partial_views(sources: int, rng: np.random.Generator) -> Array:
    """Both worlds' views, from all the rows and then from those left after each of `LACKING`.

    The shape is (1 + `LACKING`, `PEOPLE`, `NOISELESS`, 2 worlds, numbers seen).
    """
    target, *cohorts = designs.draw(designs.federation("homogeneous", 600, sources), rng)
    briefing = Pipeline(STUDY, [target]).prepared[1]
    pairs = [_candidates(extreme, rng) for extreme in (False, True)]
    orders = [rng.permutation(len(cohort)) for cohort in cohorts]

    def seen(lacking: float) -> list[list[list[Array]]]:
        victim, *others = (
            cohort.take(np.sort(order[round(lacking * len(cohort)) :]))
            for cohort, order in zip(cohorts, orders, strict=True)
        )
        rest, found = _released(STUDY, briefing, others), []
        for pair in pairs:
            worlds = _released(STUDY, briefing, [stack([victim, p]).canonical() for p in pair])
            found.append(
                [
                    [
                        views.residuals(design, STUDY, briefing, [w, *rest])[0].ravel()
                        for w in worlds
                    ]
                    for design in NOISELESS
                ]
            )
        return found

    return np.nan_to_num([seen(lacking) for lacking in (0, *LACKING)])


def likelihood_ratios(seen: Array, expected: Array) -> Array:
    """Score each world's view against what the observer expects from the rows that it has.

    Both are (replicates, 2 worlds, numbers). The rows that it lacks act as normal noise, whose
    covariance it learns from the other replicates.
    """
    noise, scores = (seen - expected)[:, 1], []
    for index, (views_seen, (inside, outside)) in enumerate(zip(seen, expected, strict=True)):
        others = np.delete(noise, index, axis=0)
        direction = np.linalg.pinv(others.T @ others / len(others)) @ (inside - outside)
        scores.append((views_seen - (inside + outside) / 2) @ direction)
    return np.array(scores)


def partial_knowledge(options: Options) -> pd.DataFrame:
    """Measure observers who lack some rows, on a quarter of the replicates."""
    fewer = replace(options, replicates=max(2, options.replicates // 4))
    (results,) = run(fewer, partial_views, {"4 sources": 4}).values()
    return pd.DataFrame(
        {"case": person, "design": design, "lacking": lacking}
        | measure(likelihood_ratios(results[:, 0, who, how], results[:, step, who, how]))
        for who, person in enumerate(PEOPLE)
        for how, design in enumerate(NOISELESS)
        for step, lacking in enumerate(LACKING, start=1)
    )


def measure(scores: Array) -> dict[str, float]:
    """Return the attack's AUC, and its true positives at 1% of false ones."""
    inside, outside = scores.T
    found = (inside > np.quantile(outside, 1 - FALSE_POSITIVES, method="higher")).mean()
    return {"auc": views.auc(inside, outside), "true_positives_at_1_percent": float(found)}


def main() -> None:
    """Run the attack on a typical and an extreme row, and save its table."""
    options = parse_options("privacy.membership", __doc__, replicates=1000)
    settings = {"typical row, 4 sources": (4, False), "extreme row, 1 source": (1, True)}
    bound = np.exp(views.EPSILON) * FALSE_POSITIVES + views.DELTA
    rows = [
        {"case": name, "design": views.NOISY, **measure(results), "bound": bound}
        for name, results in run(options, replicate, settings).items()
    ]
    options.save("privacy_membership", pd.DataFrame(rows))
    options.save("privacy_membership_partial", partial_knowledge(options))


if __name__ == "__main__":
    main()
