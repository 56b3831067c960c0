"""Mixing learners by simplex weights on their Brier loss."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from site_app.models.curves import Curves, Learner, Task, kaplan_meier
from site_app.models.folds import row_blocks
from site_app.models.follow_up import FollowUp
from study_protocol.base.records import Array

FLOOR = 0.025  # of the propensity and of censoring survival
_FEWEST_EVENTS = 3  # so that every fit has two to learn from


def simplex_weights(gram: Array) -> Array:
    """The non-negative weights adding to 1 that minimise w' gram w."""
    size = len(gram)
    # The small ridge shares the weight evenly between learners that predict the same.
    root = np.linalg.cholesky(gram / (np.trace(gram) or 1.0) + 1e-10 * np.eye(size)).T
    weights, _ = nnls(np.vstack([root, np.ones(size)]), np.eye(size + 1)[-1])
    return weights / weights.sum()


@dataclass(frozen=True, repr=False)
class Ensemble:
    """The learners of one process in one arm, and their weights."""

    names: tuple[str, ...]
    models: list[Curves]
    weights: Array

    def survival(self, rows: Array, columns: Array | slice = slice(None)) -> Array:
        """Predictions for these rows of the site, (rows, columns)."""
        pairs = zip(self.weights, self.models, strict=True)
        parts = (w * model.survival(rows, columns) for w, model in pairs if w > 0)
        total, *others = sorted(parts, key=len, reverse=True)
        for part in others:
            total += part
        return np.broadcast_to(total, (len(rows), total.shape[1]))


def fit_ensemble(
    learners: dict[str, Learner], task: Task, observable: Array, scored: Array
) -> Ensemble:
    """Cross-fit `learners`, and weigh them at the grid indices `scored`.

    `observable[j]` is the chance that other processes let a row be seen at grid point j.
    """
    if task.x.shape[1] == 0 or task.follow_up.happened.sum() < _FEWEST_EVENTS:
        learners = {"km": kaplan_meier}
    models, gram = [learner(task) for learner in learners.values()], np.zeros((len(learners),) * 2)
    if len(models) > 1:
        for at in row_blocks(np.arange(len(task.rows)), len(scored)):
            gram += _brier_gram(models, task.rows[at], task.follow_up.take(at), observable, scored)
    return Ensemble(tuple(learners), models, simplex_weights(gram))


def _brier_gram(
    models: list[Curves], rows: Array, follow_up: FollowUp, observable: Array, scored: Array
) -> Array:
    last = follow_up.last[:, None]
    failed = follow_up.happened[:, None] & (last <= scored)
    known = failed | (last >= scored)
    weight = np.maximum(observable, FLOOR) ** -0.5
    weight, alive = np.where(known, weight[np.minimum(last, scored)], 0), 1.0 - failed
    errors = [(model.survival(rows, scored) - alive) * weight for model in models]
    return np.array([[np.vdot(one, other) for one in errors] for other in errors])
