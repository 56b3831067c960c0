"""Cross-fitting, and simplex weights on the out-of-fold Brier loss."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from site_app.models.curves import Curves, Learner, kaplan_meier
from site_app.models.follow_up import FollowUp
from study_protocol.base.limits import FOLDS
from study_protocol.base.records import Array

FLOOR = 0.025  # of the propensity and of censoring survival
BLOCK_CELLS = 2**17  # rows times grid points held at once


def assign_folds(arm: Array, event: Array, seed: int) -> Array:
    """Random folds that share out each arm's events and non-events evenly."""
    shuffle = np.random.default_rng(seed).permutation(len(arm))
    folds = np.empty(len(arm), dtype=int)
    folds[np.lexsort([shuffle, event, arm])] = np.arange(len(arm)) % FOLDS
    return folds


def row_blocks(rows: Array, width: int) -> Iterator[Array]:
    """Split row indices so that a block times `width` columns stays small."""
    step = max(1, BLOCK_CELLS // width)
    return (rows[start : start + step] for start in range(0, len(rows), step))


def simplex_weights(gram: Array) -> Array:
    """The non-negative weights adding to 1 that minimise w' gram w."""
    size = len(gram)
    # The small ridge shares the weight evenly between learners that predict the same.
    root = np.linalg.cholesky(gram / (np.trace(gram) or 1.0) + 1e-10 * np.eye(size)).T
    weights, _ = nnls(np.vstack([root, np.ones(size)]), np.eye(size + 1)[-1])
    return weights / weights.sum()


@dataclass(frozen=True, repr=False)
class Ensemble:
    """One arm's learners, fitted once without each fold, and their weights."""

    names: tuple[str, ...]
    models: list[list[Curves]]  # by fold, then by learner
    weights: Array

    def survival(self, fold: int, x: Array, columns: Array | slice = slice(None)) -> Array:
        """Predictions for rows of `fold`, (rows, columns)."""
        pairs = zip(self.weights, self.models[fold], strict=True)
        first, *others = (w * model.survival(x, columns) for w, model in pairs if w > 0)
        total = sum(others, first)
        return np.broadcast_to(total, (len(x), total.shape[1]))


def fit_ensemble(
    learners: dict[str, Learner],
    x: Array,
    outcome: FollowUp,
    folds: Array,
    observable: Array,
    scored: Array,
) -> Ensemble:
    """Cross-fit `learners` to one arm and weigh them at the grid indices `scored`.

    `observable[j]` is the chance that the competing process lets a row be seen at grid point j.
    """
    if x.shape[1] == 0:
        learners = {"km": kaplan_meier}
    models: list[list[Curves]] = []
    gram = np.zeros((len(learners), len(learners)))
    for fold in range(FOLDS):
        training = np.flatnonzero((folds != fold) & (outcome.last >= 0))
        seen, features = outcome.take(training), x[training]
        usable = learners.values() if seen.happened.sum() > 1 else [kaplan_meier] * len(learners)
        models.append([learner(features, seen) for learner in usable])
        if len(learners) > 1:
            for rows in row_blocks(np.flatnonzero(folds == fold), len(scored)):
                gram += _brier_gram(models[fold], x[rows], outcome.take(rows), observable, scored)
    return Ensemble(tuple(learners), models, simplex_weights(gram))


def _brier_gram(
    models: list[Curves], x: Array, outcome: FollowUp, observable: Array, scored: Array
) -> Array:
    last = outcome.last[:, None]
    failed = outcome.happened[:, None] & (last <= scored)
    known = failed | (last >= scored)
    weight = np.sqrt(known / np.maximum(observable[np.minimum(last, scored)], FLOOR))
    errors = np.array([((m.survival(x, scored) - ~failed) * weight).ravel() for m in models])
    return errors @ errors.T
