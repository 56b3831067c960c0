"""What does the briefing tell a source about the target's participants, as `min_cell` varies?"""

from dataclasses import replace

import numpy as np
import pandas as pd

from experiments import designs
from experiments.privacy import views
from experiments.runner import parse_options, run
from site_app.cohort import Cohort, Covariate
from site_app.estimation.site_models import SiteModels
from site_app.estimation.target import summarise_target
from study_protocol.base.records import Array
from study_protocol.inference.briefing import Briefing
from study_protocol.plan.study import Study

GROUPS = (1, 5, 10)  # people in the target who have a rare category
UNKNOWN = (1, 30, 299)  # of the target's other rows, to an observer of membership
TARGET = designs.Site(designs.TARGET_ROWS)
# The attacks read the encoding and the shared model. Neither depends on the target's own working
# models, so those are the cheapest that there are.
STUDY = designs.study(learners=["km"], propensity=0.5, repeats=1)


def _brief(cohort: Cohort, study: Study) -> Briefing:
    return summarise_target(SiteModels(cohort.canonical(), study))[1]


def rare_category(study: Study, size: int, rng: np.random.Generator) -> tuple[bool, float]:
    """Return whether one member of the group had the event, and the group's coefficient in their
    arm.
    """
    cohort = TARGET.draw(rng)
    members = rng.choice(len(cohort), size, replace=False)
    group = Covariate("group", np.isin(np.arange(len(cohort)), members) * 1.0, ("common", "rare"))
    cohort = replace(cohort, covariates=(*cohort.covariates, group))
    briefing = _brief(cohort, study.replace(covariates=[*study.covariates, "group"]))
    person, columns = members[0], briefing.encoding.columns
    had_event = cohort.event[person] and cohort.time[person] <= study.horizon
    coefficients = dict(
        zip(columns, briefing.model[cohort.arm[person]][0].coefficients, strict=True)
    )
    return had_event, coefficients.get("group = rare", 0.0)


def event_days(study: Study, rng: np.random.Generator) -> float:
    """Return the AUC of the shared baseline hazard for the days of the control arm's
    (few) events.
    """
    site = SiteModels(replace(TARGET, log_rate=-2).draw(rng), study)
    model, days = summarise_target(site)[1].model[0][0], np.arange(1, study.horizon + 1)
    ends, rows = site.layout.grid.points[list(model.ends)], site.cohort
    rate = model.rates[np.searchsorted(ends, days - 1e-9)]
    happened = np.isin(days, np.ceil(rows.time[rows.event & (rows.arm == 0)]))
    return views.auc(rate[happened], rate[~happened])


def membership(study: Study, rng: np.random.Generator) -> list[float]:
    """Return a member's and an outsider's score, for an observer who does not know each of
    `UNKNOWN` of the other rows.

    It asks how far the covariates' means lean towards that person.
    """
    cohort, population = TARGET.draw(rng), TARGET.covariates(rng, 20_000)
    rows = rng.permutation(np.column_stack([covariate.values for covariate in cohort.covariates]))
    total = len(rows) * np.array([code.centre for code in _brief(cohort, study).encoding.codes])
    mean, inverse, scores = population.mean(axis=1), np.linalg.inv(np.cov(population)), []
    for unknown in UNKNOWN:
        unexplained = total - rows[1 + unknown :].sum(axis=0) - unknown * mean
        for person in (rows[0], population[:, 0]):
            apart, usual = unexplained - person, unexplained - mean
            scores.append(
                usual @ inverse @ usual / (unknown + 1) - apart @ inverse @ apart / unknown
            )
    return scores


def replicate(study: Study, rng: np.random.Generator) -> Array:
    """Run each attack on one target's briefing."""
    groups = [value for size in GROUPS for value in rare_category(study, size, rng)]
    return np.array([event_days(study, rng), *groups, *membership(study, rng)])


def main() -> None:
    """Run the attacks at each `min_cell`, and save their table."""
    options = parse_options("privacy.briefing", __doc__, replicates=300)
    cells = (1, 5) if options.quick else (1, 2, 5, 10, 20)
    rows = []
    for cell, results in run(
        options, replicate, {c: STUDY.replace(min_cell=c) for c in cells}
    ).items():
        row = views.mean_and_error(["event_days_auc"], results[:, :1])
        pairs = results[:, 1:].T.reshape(-1, 2, len(results))
        for size, (had_event, score) in zip(GROUPS, pairs, strict=False):
            row[f"outcome_auc_group_of_{size}"] = views.auc(
                score[had_event > 0], score[had_event == 0]
            )
        for unknown, scores in zip(UNKNOWN, pairs[len(GROUPS) :], strict=True):
            row[f"membership_auc_{unknown}_unknown"] = views.auc(*scores)
        rows.append({"min_cell": cell, **row})
    options.save("privacy_briefing", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
