"""The analysis in one process with a plain sum, for someone who holds all rows."""

import os
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

from pydantic import ValidationError
from threadpoolctl import threadpool_limits

from site_app.reading import EVERY_SITE, Data, SiteMapping
from site_app.review.expectations import require_as_expected
from study_protocol.base.errors import InputError, explain
from study_protocol.base.records import Array
from study_protocol.plan.analyses import releases_per_row
from study_protocol.plan.codes import listed
from study_protocol.plan.describing import AS_A_SURVEY
from study_protocol.plan.keys import CUSTOM
from study_protocol.plan.study import Study
from veilsurv.local.federation import Federation, with_subjects
from veilsurv.local.pipeline import Pipeline
from veilsurv.local.survey import plain_survey
from veilsurv.output.run_record import RunRecord
from veilsurv.results.regions import Regions
from veilsurv.results.result import Local, Result

Tables = Data | Mapping[str, Data]
StudyLike = Study | str | os.PathLike[str] | None
Mappings = Mapping[str, SiteMapping | Mapping[str, Any]] | None


def fit(
    frame: Tables,
    study: StudyLike = None,
    *,
    mappings: Mappings = None,
    subjects: Tables | None = None,
    accept: str | Collection[str] = (),
    **keys: Any,
) -> Result:
    """Estimate the target's survival curves and contrasts, borrowing from the other sites.

    Parameters
    ----------
    frame
        A DataFrame or file with a site column, or a mapping from each site's name to its own.
    study
        A `Study`, or the path of a study file.
    mappings
        For any site, its own column names and codes: a `SiteMapping` or its keys.
    subjects
        A subject-level table, such as CDISC's ADSL, to join by the identifier: one for all
        sites, or a mapping from a site's name to its own.
    accept
        The codes of mismatches with `variables` or `expected_risk` to go on with. The error gives
        each one's code.
    **keys
        The study's keys, which override those of `study`. `learners` and `propensity` also take
        scikit-survival and scikit-learn estimators.

    Returns
    -------
    Result
        The estimates, weights, bands, tipping table and each site's diagnostics. With `targets`,
        `subgroups` or `analyses` in the study, its `analyses` hold a `Result` for each.

    Raises
    ------
    InputError
        For a mistake in the study or the data. Its `problems` lists each cause.

    References
    ----------
    Liu, Levis, Zhu, Yang, Gilbert and Han, "Targeted Data Fusion for Region-Specific Survival
    Effects in the AMP HIV Prevention Trials". docs/method.md lists where veilsurv departs from it.

    Examples
    --------
    >>> from veilsurv.demo import synthetic_amp
    >>> result = fit(synthetic_amp(), target="South Africa", site="region", time="days",
    ...              event="hiv", treatment="antibody", covariates=["age"], horizon=601)
    >>> list(result.estimates.method.unique())
    ['fed', 'target']
    """
    return analyse(_prepare(frame, study, mappings, subjects, accept, keys))


def fit_each_target(
    frame: Tables,
    study: StudyLike = None,
    *,
    mappings: Mappings = None,
    subjects: Tables | None = None,
    accept: str | Collection[str] = (),
    **keys: Any,
) -> Regions:
    """Run `fit` with every site as the target in turn, starting with the study's `target`.

    It takes the same arguments, and returns `Regions`: each target's `Result`, and the reason for
    any site that cannot be a target.
    """
    return _prepare(frame, study, mappings, subjects, accept, keys).each_target(analyse)


def survey(
    frame: Tables,
    study: StudyLike = None,
    *,
    mappings: Mappings = None,
    subjects: Tables | None = None,
    accept: str | Collection[str] = (),
    **keys: Any,
) -> Result:
    """Describe the participants with their arms pooled, and estimate no effect.

    It takes the arguments of `fit`, and needs no `target`. The result has `participants` and a
    prognostic `score`, and its report says which horizons, covariates and subgroups the sites can
    support. If there is a `target`, the score is fitted without it.

    Examples
    --------
    >>> from veilsurv.demo import synthetic_amp
    >>> found = survey(synthetic_amp(), site="region", time="days", event="hiv",
    ...                treatment="antibody", covariates=["age"], horizon=601)
    >>> list(found.score)
    ['age']
    """
    if not isinstance(study, Study | None):
        study = Study.load(study, **AS_A_SURVEY)
    return analyse(_prepare(frame, study, mappings, subjects, accept, AS_A_SURVEY | keys))


def analyse(federation: Federation) -> Result:
    """Check the federation's data, and compute its result with a plain sum."""
    federation.check()
    if federation.study.survey:
        return plain_survey(federation)
    study, plan, local = federation.study, federation.plan, federation.unfit()
    sites, estimators = federation.sites, federation.estimators
    fusions, weights = {}, defaultdict[str, dict[str, Array]](dict)
    with threadpool_limits(1):  # the matrices are small, and threads only slow them down
        for name, analysis in plan.running.items():
            cohorts = [sites[site].cohort(analysis) for site in analysis.sites]
            models = [sites[site].models(analysis) for site in analysis.sites]
            pipeline = Pipeline(
                analysis.study, cohorts, estimators, models, releases_per_row(study)
            )
            fusions[name], found = pipeline.fusion()
            for site, own in zip(analysis.sources, found, strict=True):
                weights[site][name] = own
            local[name] = Local(pipeline.diagnostics(), pipeline.comparators())
        return Result.assemble(
            RunRecord.of(study, "fit", list(sites)),
            plan.gathered(fusions, {}),
            {site: plan.joined_weights(own) for site, own in weights.items()},
            local=local,
        )


def _prepare(
    frame: Tables,
    study: StudyLike,
    mappings: Mappings,
    subjects: Tables | None,
    accept: str | Collection[str],
    keys: dict[str, Any],
) -> Federation:
    estimators: dict[str, Any] = {}

    def named(value: Any) -> Any:
        """Replace an estimator by a name, so that the study stays plain data."""
        if not hasattr(value, "fit"):
            return value
        name = CUSTOM + type(value).__name__
        if name in estimators:
            name += f" {len(estimators) + 1}"
        estimators[name] = value
        return name

    for key in keys.keys() & {"learners", "propensity"}:
        value = keys[key]
        keys[key] = [*map(named, value)] if isinstance(value, list | tuple) else named(value)
    if study is None:
        study = Study(**keys)
    else:
        study = (study if isinstance(study, Study) else Study.load(study)).replace(**keys)
    try:
        checked = {name: SiteMapping.model_validate(m) for name, m in (mappings or {}).items()}
    except ValidationError as error:
        raise InputError(*explain(error, SiteMapping.model_fields)) from None
    if subjects is not None:
        by_site = subjects if isinstance(subjects, Mapping) else {EVERY_SITE: subjects}
        checked = with_subjects(checked, by_site)
    federation, codes = Federation(study, frame, checked, estimators), listed(accept)
    require_as_expected(federation.cohorts, study, codes, 'accept=["{}"]')
    return federation
