"""The analysis in one process with a plain sum, for someone who holds all rows."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError
from threadpoolctl import threadpool_limits

from fl_strategy.program import borrow_at_penalty
from site_app.estimation.site_models import SiteModels
from site_app.estimation.source import compare
from site_app.estimation.target import summarise_target
from site_app.models.learners import Estimators
from site_app.reading import Data, SiteMapping
from site_app.review.findings import review
from study_protocol.base.errors import InputError, explain
from study_protocol.inference.fusion import fuse
from study_protocol.inference.terms import source_terms, term_count
from study_protocol.plan.study import CUSTOM, Study
from veilsurv.comparators import compare_methods
from veilsurv.federation import Federation
from veilsurv.regions import Regions
from veilsurv.result import Result
from veilsurv.run_record import RunRecord

StudyLike = Study | str | os.PathLike[str] | None
Mappings = Mapping[str, SiteMapping | Mapping[str, Any]] | None


def fit(
    frame: Data | Mapping[str, Data],
    study: StudyLike = None,
    *,
    mappings: Mappings = None,
    **keys: Any,
) -> Result:
    """Estimate the target's survival curves and contrasts, borrowing from the other sites.

    `frame` is a DataFrame or file with a site column, or a mapping from each site's name to its
    own. `keys` are the study's keys, and override those of `study` (a `Study` or a file).
    `learners` and `propensity` also take scikit-survival and scikit-learn estimators.
    `mappings` gives a site's own column names and codes. Raises `InputError` for a mistake.

    >>> from veilsurv.demo import synthetic_amp
    >>> result = fit(synthetic_amp(), target="South Africa", site="region", time="days",
    ...              event="hiv", treatment="antibody", covariates=["age"], horizon=601)
    >>> list(result.estimates.method.unique())
    ['fed', 'target']
    """
    return analyse(*_prepare(frame, study, mappings, keys))


def fit_each_target(
    frame: Data | Mapping[str, Data],
    study: StudyLike = None,
    *,
    mappings: Mappings = None,
    **keys: Any,
) -> Regions:
    """`fit` with every site as the target in turn, starting with the study's `target`."""
    federation, estimators = _prepare(frame, study, mappings, keys)
    return Regions.analyse(federation, lambda turn: analyse(turn, estimators))


def analyse(federation: Federation, estimators: Estimators | None = None) -> Result:
    federation.check()
    study = federation.study
    target, *sources = (SiteModels(cohort, study, estimators) for cohort in federation.cohorts)
    with threadpool_limits(1):  # the matrices are small, and threads only slow them down
        summary, briefing = summarise_target(target)
        discrepancies = [compare(source, briefing) for source in sources]
        total = sum((source_terms(study, d) for d in discrepancies), np.zeros(term_count(study)))
        if study.penalty is None:
            fusion = fuse(study, summary, total)
            weights = np.array([d.weights(study, fusion) for d in discrepancies])
        else:
            borrowing, weights = borrow_at_penalty(
                summary, discrepancies, study.penalty, study.max_borrow
            )
            fusion = fuse(study, summary, total, borrowing)
        names = [cohort.name for cohort in federation.cohorts]
        return Result.assemble(
            RunRecord.of(study, "fit", names),
            fusion,
            dict(zip(names[1:], weights, strict=True)),
            [review(site, briefing, is_target=site is target) for site in (target, *sources)],
            compare_methods(target, sources),
        )


def _prepare(
    frame: Data | Mapping[str, Data], study: StudyLike, mappings: Mappings, keys: dict[str, Any]
) -> tuple[Federation, Estimators]:
    estimators: dict[str, Any] = {}

    def named(value: Any) -> Any:
        """The study stays plain data: it records an estimator by name."""
        if not hasattr(value, "fit"):
            return value
        name = CUSTOM + type(value).__name__
        name += f" {len(estimators) + 1}" * (name in estimators)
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
    return Federation(study, frame, checked), estimators
