"""What does the briefing tell a source about the target's participants, as `min_cell` varies?"""

from dataclasses import replace

import numpy as np
import pandas as pd

from experiments import designs
from experiments.privacy import views
from experiments.runner import parse_options, run
from site_app.cohort import Cohort, Covariate, stack
from site_app.estimation.site_models import SiteModels
from site_app.estimation.target import summarise_target
from study_protocol.base.records import Array
from study_protocol.inference.summaries import Briefing
from study_protocol.plan.study import Study

GROUPS = (1, 5, 10)  # people in the target who have a rare category
TARGET = designs.Site(designs.TARGET_ROWS)


def _brief(cohort: Cohort, study: Study) -> Briefing:
    return summarise_target(SiteModels(cohort.canonical(), study))[1]


def rare_category(study: Study, size: int, rng: np.random.Generator) -> tuple[bool, float]:
    """Whether one member of the group had the event, and the group's coefficient in their arm."""
    cohort = TARGET.draw(rng)
    members = rng.choice(len(cohort), size, replace=False)
    group = Covariate("group", np.isin(np.arange(len(cohort)), members) * 1.0, ("common", "rare"))
    cohort = replace(cohort, covariates=(*cohort.covariates, group))
    briefing = _brief(cohort, study.replace(covariates=[*study.covariates, "group"]))
    person, named = members[0], "group = rare" in briefing.encoding.columns
    had_event = cohort.event[person] and cohort.time[person] <= study.horizon
    return had_event, briefing.model[cohort.arm[person]].coefficients[-1] if named else 0.0


def event_days(study: Study, rng: np.random.Generator) -> float:
    """The AUC of the shared baseline hazard for the days of the control arm's (few) events."""
    site = SiteModels(replace(TARGET, log_rate=-2).draw(rng), study)
    model, outcome = summarise_target(site)[1].model[0], site.outcome.take(site.cohort.arm == 0)
    rate = model.rates[np.searchsorted(model.ends, np.arange(outcome.size))]
    happened = np.bincount(outcome.last, outcome.happened, outcome.size) > 0
    return views.auc(rate[happened], rate[~happened])


def membership(study: Study, rng: np.random.Generator) -> bool:
    """Whether someone who knows every other row can tell two candidates apart."""
    rest = TARGET.draw(rng)
    one, other = (_brief(stack([rest, designs.Site(1).draw(rng)]), study) for _ in range(2))
    return one.encoding != other.encoding


def replicate(study: Study, rng: np.random.Generator) -> Array:
    groups = [value for size in GROUPS for value in rare_category(study, size, rng)]
    return np.array([event_days(study, rng), membership(study, rng), *groups])


def main() -> None:
    options = parse_options("privacy.briefing", __doc__, replicates=300)
    cells = (1, 5) if options.quick else (1, 2, 5, 10, 20)
    rows = []
    for cell, results in run(
        options, replicate, {c: designs.study(min_cell=c) for c in cells}
    ).items():
        row = views.mean_and_error(["event_days_auc", "membership_told"], results[:, :2])
        for size, (had_event, score) in zip(
            GROUPS, results[:, 2:].T.reshape(len(GROUPS), 2, -1), strict=True
        ):
            row[f"outcome_auc_group_of_{size}"] = views.auc(
                score[had_event > 0], score[had_event == 0]
            )
        rows.append({"min_cell": cell, **row})
    options.save("privacy_briefing", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
