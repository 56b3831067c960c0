"""Mixing learners by simplex weights on their Brier loss."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from site_app.models.curves import Curves, Learner, Task, kaplan_meier
from site_app.models.exponentials import Reader, whole
from site_app.models.folds import row_blocks
from site_app.models.follow_up import FollowUp, just_before
from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide

FLOOR = 0.025  # of the propensity and of censoring survival
_FEWEST_EVENTS = 3  # so that every fit has two to learn from


def simplex_weights(gram: Array) -> Array:
    """Return the non-negative weights adding to 1 that minimise w' gram w."""
    size = len(gram)
    # The small ridge shares the weight evenly between learners that predict the same.
    root = np.linalg.cholesky(gram / (np.trace(gram) or 1.0) + 1e-10 * np.eye(size)).T
    weights, _ = scipy.optimize.nnls(np.vstack([root, np.ones(size)]), np.eye(size + 1)[-1])
    return weights / weights.sum()


@dataclass(frozen=True, repr=False)
class Ensemble:
    """A weighted mix of learners, for the events or the censoring of one arm."""

    names: tuple[str, ...]
    models: list[Curves]
    weights: Array

    def survival(
        self, rows: Array, columns: Array | slice = slice(None), read: Reader = whole
    ) -> Array:
        """Predict these rows' survival (rows, columns), and return what `read` makes of it."""

        def weighted(weight: float, curves: Array) -> Array:
            return weight * read(curves)

        pairs = zip(self.weights, self.models, strict=True)
        parts = (model.survival(rows, columns, partial(weighted, w)) for w, model in pairs if w > 0)
        total, *others = sorted(parts, key=len, reverse=True)
        for part in others:
            total += part
        shape = len(rows), total.shape[1]
        return total if total.shape == shape else np.broadcast_to(total, shape)


def fit_ensemble(
    learners: dict[str, Learner], task: Task, observable: Array | None, scored: Array
) -> Ensemble:
    """Cross-fit `learners`, and weigh them at the grid indices `scored`.

    `observable[j]` is the chance that other processes let a row be seen at grid point j. With
    None they are scored stretch by stretch, which stays fair when that chance depends on X.
    """
    if task.x.shape[1] == 0 or task.follow_up.happened.sum() < _FEWEST_EVENTS:
        learners = {"km": kaplan_meier}
    models, gram = [learner(task) for learner in learners.values()], np.zeros((len(learners),) * 2)
    if len(models) > 1:
        for at in row_blocks(np.arange(len(task.rows)), len(scored)):
            predicted = [model.survival(task.rows[at], scored) for model in models]
            follow_up = task.follow_up.take(at)
            if observable is None:
                errors = _life_table_errors(predicted, follow_up, scored)
            else:
                errors = _weighted_errors(predicted, follow_up, observable, scored)
            gram += [[np.vdot(one, other) for one in errors] for other in errors]
    return Ensemble(tuple(learners), models, simplex_weights(gram))


def _weighted_errors(
    predicted: list[Array], follow_up: FollowUp, observable: Array, scored: Array
) -> list[Array]:
    """Return the errors in predicting who is event-free, (scored, rows), among those known."""
    last, scored = follow_up.last, scored[:, None]
    failed = follow_up.happened & (last <= scored)
    weight = np.maximum(observable, FLOOR) ** -0.5
    weight = np.where(last >= scored, weight[scored], weight[last] * follow_up.happened)
    return [(survival.T - ~failed) * weight for survival in predicted]


def _life_table_errors(predicted: list[Array], follow_up: FollowUp, scored: Array) -> list[Array]:
    """Return the errors in predicting who gets through each stretch, among the rows that enter it.

    One lost on the way counts for the share that it saw.
    """
    last, starts = follow_up.last[:, None], np.append(-1, scored[:-1])
    failed = follow_up.happened[:, None] & (starts < last) & (last <= scored)
    weight = np.sqrt(np.where(failed, 1, np.clip((last - starts) / (scored - starts), 0, 1)))
    return [(divide(s, just_before(s)) - ~failed) * weight for s in predicted]
