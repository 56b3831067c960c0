"""What the coordinator sees under each of four designs.

It is always given the briefing too, as a colluding site would give it. Under veilsurv it gets the
plain sum, which the encrypted one equals to 2^-41 a source.
"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from experiments.encryption import decrypt_shared, encrypt_shared
from site_app.cohort import Cohort
from site_app.estimation.site_models import SiteModels
from site_app.estimation.source import compare
from study_protocol.base.records import Array
from study_protocol.inference.summaries import Briefing
from study_protocol.inference.terms import Discrepancy, Sums, source_terms
from study_protocol.plan.study import Study

DESIGNS = ("plain summaries", "shared key", "veilsurv", "veilsurv with DP")
EPSILON, DELTA = 3.0, 1e-5


def private(study: Study) -> Study:
    return study.replace(epsilon=EPSILON, delta=DELTA)


def releases(study: Study, briefing: Briefing, sources: Sequence[Cohort]) -> list[Discrepancy]:
    return [compare(SiteModels(cohort, study), briefing) for cohort in sources]


def _mean_distance(study: Study, terms: Array) -> Array:
    """C / W: the weighted mean of χ / √b. NaN where no source has weight."""
    sums = Sums.read(study, terms)
    weight, shift = sums.weight[0, 0], sums.shift[0, 0]
    return np.divide(shift, weight, out=np.full_like(shift, np.nan), where=weight > 1e-4)


def distances(design: str, study: Study, released: Sequence[Discrepancy]) -> Array:
    """The coordinator's best reading of each source's χ / √b, (sources, quantities)."""
    if design == "plain summaries":
        return np.array([source.distance[0] for source in released])
    terms = [source_terms(study, source) for source in released]
    if design == "shared key":
        return np.array([_mean_distance(study, decrypt_shared(encrypt_shared(t))) for t in terms])
    return np.tile(_mean_distance(study, np.sum(terms, axis=0)), (len(terms), 1))


def auc(positive: Array, negative: Array) -> float:
    """The chance that a positive scores above a negative, ties counting half."""
    if not len(positive) or not len(negative):
        return np.nan
    ranks = rankdata(np.concatenate([positive, negative]))[: len(positive)]
    return float((ranks.mean() - (len(positive) + 1) / 2) / len(negative))


def mean_and_error(names: Sequence[str], values: Array) -> dict[str, float]:
    """Each column's mean over replicates and its Monte Carlo error, skipping NaN."""
    row = {}
    for name, column in zip(names, values.T, strict=True):
        seen = column[np.isfinite(column)]
        row[name] = seen.mean() if len(seen) else np.nan
        row[f"{name}_mcse"] = seen.std() / np.sqrt(len(seen) - 1) if len(seen) > 1 else np.nan
    return row
