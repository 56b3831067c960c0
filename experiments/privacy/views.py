"""What an observer of the sums sees under each of three designs.

It always has the briefing too, as every site does. Under veilsurv it gets the plain sum, which the
encrypted one equals to 2^-41 a source. Encryption under one key that all sites share needs no view
of its own: a site that colludes with the coordinator decrypts the plain summaries.
"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide
from study_protocol.inference.borrowing import source_terms
from study_protocol.inference.briefing import Briefing
from study_protocol.inference.terms import Discrepancy, Sums
from study_protocol.plan.layout import Layout
from study_protocol.plan.study import Study
from veilsurv.planning import monte_carlo

DESIGNS = PLAIN, SUMMED, NOISY = "plain summaries", "veilsurv", "veilsurv with DP"
EPSILON, DELTA = 3.0, 1e-5


def private(study: Study) -> Study:
    """Return the study under differential privacy."""
    return study.replace(epsilon=EPSILON, delta=DELTA)


def _pooled(study: Study, terms: Array) -> Array:
    """Return the mean of χ / √b over the sources that `terms` adds up.

    NaN where none has information.
    """
    sums = Sums.read(study, terms)
    return divide(
        sums.pooled_shift, np.where(sums.pooled_weight > 1e-4, sums.pooled_weight, 0), np.nan
    )


def residuals(
    design: str, study: Study, briefing: Briefing, released: Sequence[Discrepancy]
) -> Array:
    """Return the observer's best reading of each source's mean ωU, (sources, arms, columns)."""
    if design == PLAIN:
        distances = [source.distance for source in released]
    else:
        terms = [source_terms(study, source) for source in released]
        distances = [_pooled(study, np.sum(terms, axis=0))] * len(terms)
    chi = Layout.of(study).to_arms @ (np.array(distances) * np.sqrt(briefing.channel_variance))
    return briefing.reference[0] - chi


def auc(positive: Array, negative: Array) -> float:
    """Return the chance that a positive scores above a negative, ties counting half."""
    if not len(positive) or not len(negative):
        return np.nan
    ranks = rankdata(np.concatenate([positive, negative]))[: len(positive)]
    return float((ranks.mean() - (len(positive) + 1) / 2) / len(negative))


def mean_and_error(names: Sequence[str], values: Array) -> dict[str, float]:
    """Return each column's mean over replicates and its Monte Carlo error, skipping NaN."""
    row = {}
    for name, column in zip(names, values.T, strict=True):
        row[name], row[f"{name}_mcse"] = map(float, monte_carlo.mean_and_error(column))
    return row
