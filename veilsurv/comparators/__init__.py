"""The comparators. They need every site's rows in one place, so they never run across machines."""

from collections.abc import Sequence

import numpy as np

from site_app.estimation.site_models import SiteModels
from study_protocol.base.records import Array
from study_protocol.inference.intervals import report
from study_protocol.inference.summaries import Estimates
from veilsurv.comparators.doubly_robust import Pool, inverse_variance, pooled_estimates
from veilsurv.comparators.stratified_cox import stratified_cox


def compare_methods(
    target: SiteModels, sources: Sequence[SiteModels]
) -> tuple[dict[str, Estimates], dict[str, Array]]:
    """The study's comparators by name, and the bands' critical values for those with bands."""
    study = target.study
    if not study.comparators:
        return {}, {}
    pool = Pool.of(target, sources)
    found, critical = {}, {}
    if {"ccod", "pool"} & set(study.comparators):
        found["ccod"], found["pool"], critical["ccod"] = pooled_estimates(pool)
    if "ivw" in study.comparators:
        found["ivw"] = inverse_variance([target, *sources])
    if "clcox" in study.comparators:
        found["clcox"] = stratified_cox(pool)
    results = {}
    for name in study.comparators:
        estimate = found[name]
        no_weights = np.full_like(estimate.value, np.nan)
        results[name] = report(
            study, estimate.value, estimate.variance, estimate.estimable, no_weights
        )
    return results, {name: values for name, values in critical.items() if name in results}
