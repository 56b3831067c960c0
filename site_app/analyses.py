"""One site's rows and models for each analysis of a study. What analyses share is made once."""

import json
from collections.abc import Sequence

from site_app.cohort import Cohort
from site_app.estimation.site_models import SiteModels
from site_app.estimation.target import check_target
from site_app.models.learners import Estimators
from site_app.reading import categories_of, narrowed
from site_app.reading.column import code_key
from site_app.review.readiness import check_rows
from study_protocol.base.errors import DataError, ProtocolError
from study_protocol.base.limits import MIN_ARM
from study_protocol.inference.analysis_plan import AnalysisPlan
from study_protocol.inference.results import Skip
from study_protocol.plan.analyses import MAIN, Analysis, open_variables
from study_protocol.plan.overrides import alone
from study_protocol.plan.study import Study

# The keys that no working model depends on, once the rows are chosen. Any other key may matter.
_BESIDE_THE_MODELS = {
    *("target", "sources", "where", "title", "endpoint", "population", "arm_labels"),
    *("methods", "level", "multiplicity", "margin", "event_is", "min_cell", "basis"),
    *("borrowing", "tolerance", "penalty", "max_borrow", "interval", "bias_bound"),
}


def check_analysis(analysis: Analysis, cohorts: Sequence[Cohort]) -> None:
    """Raise `DataError` unless these rows, the target's first, can answer one analysis."""
    if not analysis.narrowing:
        check_rows(cohorts, analysis.study)
        return
    try:  # the codes were checked on all rows, and a part of them may well lack one
        check_target(cohorts[0], analysis.study)
    except DataError:
        raise DataError(
            f"Its target has fewer than {MIN_ARM} rows in an arm, or followed none of an arm to "
            "the horizon."
        ) from None


def check_disjoint(plan: AnalysisPlan) -> None:
    """Raise `ProtocolError` if two categories of a subgroup variable are one to this site.

    Under `epsilon` the same people would then be in more noisy releases than were paid for.
    """
    levels = [(a.variable, code_key(a.level)) for a in plan.analyses.values() if a.variable]
    if len(set(levels)) < len(levels):
        raise ProtocolError("two categories of a subgroup variable are spellings of one")


class SiteAnalyses:
    """A site's part in a study's analyses. `rows` are as they were read for the whole study."""

    def __init__(self, rows: Cohort, estimators: Estimators | None = None) -> None:
        self.rows, self._estimators = rows, estimators
        self._cohorts: dict[str, Cohort] = {}
        self._models: dict[str, SiteModels] = {}  # by analysis
        self._alike: dict[tuple[str, str], SiteModels] = {}  # the latest, by rows and settings

    def categories(self, study: Study, most: int | None = None) -> dict[str, tuple[str, ...]]:
        """Find, at the target, the categories of each subgroup variable that lists none.

        A category with fewer than `min_cell` people is not even named. A source, which only
        shows its own to its steward, asks for `most` of each.
        """
        variables = open_variables(study)
        return {name: categories_of(self.rows, name, study.min_cell)[:most] for name in variables}

    def cohort(self, analysis: Analysis) -> Cohort:
        """Return the rows of one analysis."""
        if analysis.study.survey:  # which counts the subgroups, and so needs their columns
            return self.rows
        if (name := analysis.name) not in self._cohorts:
            is_read = name in self.rows.others
            self._cohorts[name] = (
                self.rows.others[name] if is_read else narrowed(self.rows, analysis.narrowing)
            )
        return self._cohorts[name]

    def unsupported(self, plan: AnalysisPlan) -> dict[str, Skip]:
        """List the further analyses with this site as the target that its rows cannot support."""
        skipped: dict[str, Skip] = {}
        for name, analysis in plan.running.items():
            if name != MAIN and analysis.target == self.rows.name:
                try:
                    check_analysis(analysis, [self.cohort(analysis)])
                except DataError:
                    skipped[name] = "data"
        return skipped

    def models(self, analysis: Analysis) -> SiteModels:
        """Return the models of one analysis, which an earlier one may have fitted already."""
        study, cohort = analysis.study, self.cohort(analysis)
        if analysis.name == MAIN and not study.has_further and MAIN not in self._models:
            self._models[MAIN] = SiteModels(cohort, study, self._estimators)
        if analysis.name not in self._models:
            settings = {
                k: v for k, v in alone(study.settings()).items() if k not in _BESIDE_THE_MODELS
            }
            if study.score:  # its guards depend on these
                settings["guards"] = [cohort.name == analysis.target, study.min_cell, study.basis]
            key = cohort.digest(), json.dumps(settings, sort_keys=True)
            if earlier := self._alike.get(key):
                self._alike[key] = earlier.for_study(study)
            else:
                self._alike[key] = SiteModels(cohort, study, self._estimators)
            self._models[analysis.name] = self._alike[key]
        return self._models[analysis.name]
