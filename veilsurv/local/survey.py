"""A survey in one process with a plain sum, for someone who holds all rows."""

from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from site_app.cohort import Cohort
from site_app.description.survey import survey_terms
from study_protocol.inference.results import Fusion
from study_protocol.inference.survey import surveyed
from study_protocol.plan.study import Study
from veilsurv.local.federation import Federation
from veilsurv.output.run_record import RunRecord
from veilsurv.results.result import Result


def plain_survey(federation: Federation) -> Result:
    """Survey the federation's sites, and keep what reading their rows found."""
    found = survey_of(federation.study, federation.cohorts)
    return found.annotated(warnings=tuple(federation.reading_notes()))


def survey_of(study: Study, cohorts: Sequence[Cohort]) -> Result:
    """Add up the sites' terms in plain, as the encrypted sum would, and tabulate them."""
    with threadpool_limits(1):
        total = np.sum([survey_terms(cohort, study) for cohort in cohorts], axis=0)
        fusion = Fusion.of_survey(surveyed(study, total))
    return Result.assemble(RunRecord.of(study, "fit", [c.name for c in cohorts]), fusion, {})
