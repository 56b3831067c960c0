"""Cross-fitted probabilities of a label: the arm, or being a row of the target."""

from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from scipy.special import expit

from site_app.models.cox import RIDGE
from site_app.models.encoding import check_design, standardise
from site_app.models.ensemble import simplex_weights
from site_app.models.folds import Folds
from site_app.models.learners import Estimators, custom_estimator, slow_repeats
from site_app.models.newton import Squares, minimise_each
from study_protocol.base.errors import StudyError
from study_protocol.base.records import Array
from study_protocol.plan.keys import CUSTOM
from study_protocol.plan.study import Study

_CACHED_CELLS = 2**15  # fits times rows that stay in the processor's cache
_LARGEST_SCORE = 700.0  # beyond it the odds overflow


@dataclass(frozen=True, repr=False)
class Propensity:
    """Each row's out-of-fold chance of each label (rows, labels), and each model's weight in it."""

    probability: Array
    weights: dict[str, float]

    def of(self, label: Array) -> Array:
        """Return each row's chance of its own `label`."""
        return self.probability[np.arange(len(label)), label]


def fit_logistic(design: Array, label: Array, included: Array) -> Array:
    """Fit logistic coefficients (fits, columns) for `design` (columns, rows), one fit for each row
    of `included`.

    The first column is the intercept, and carries no ridge.
    """

    against, squares = 1 - 2.0 * label, Squares(design)

    def of_rows(points: Array, included: Array, rows: slice) -> tuple[Array, Array, Array]:
        x, weight = design[:, rows], included[:, rows]
        score = points @ x
        score *= against[rows]  # the log odds of the other label
        capped = np.minimum(score, _LARGEST_SCORE)
        odds = np.exp(capped)  # one exponential serves the value and the chance
        total = 1 + odds
        loss = np.log(total) + (score - capped)
        wrong = odds / total * weight
        value = np.einsum("fn,fn->f", weight, loss)
        return value, wrong @ (x * against[rows]).T, squares(wrong / total, rows)

    def objective(points: Array, included: Array) -> tuple[Array, Array, Array]:
        step = max(_CACHED_CELLS // len(points), len(design))
        value, gradient, hessian = of_rows(points, included, slice(step))
        for first in range(step, len(label), step):
            more = of_rows(points, included, slice(first, first + step))
            value, gradient, hessian = value + more[0], gradient + more[1], hessian + more[2]
        return value, gradient, hessian

    ridge = np.append(1e-8, np.full(len(design) - 1, RIDGE))
    return minimise_each(
        lambda rows: partial(objective, included=rows * 1.0), included, len(design), ridge
    )


def _logistic(x: Array, members: Array, folds: Folds) -> Array:
    """Fit each label against the rest, and scale the chances to add up to 1."""
    centre, spread = standardise(x)
    design = np.ones((1 + x.shape[1], len(x)))
    design[1:] = ((x - centre) / spread).T
    chances = np.zeros(members.shape, order="F")
    first, *others = np.flatnonzero(members.any(axis=0))
    for label in others if len(others) == 1 else (first, *others):
        coefficients = fit_logistic(design, members[:, label], folds.training())
        chances[:, label] = expit(folds.out_of_fold(design.T, coefficients))
    if len(others) == 1:
        chances[:, first] = 1 - chances[:, others[0]]
    return chances / np.maximum(chances.sum(axis=1, keepdims=True), 1e-300)


def _with_interactions(x: Array) -> Array:
    width = x.shape[1]
    check_design(len(x), width * (width + 1) // 2)
    return np.column_stack([x, *(x[:, i] * x[:, j] for i, j in combinations(range(width), 2))])


def _classifier(estimator: object, x: Array, members: Array, folds: Folds, study: Study) -> Array:
    from site_app.models.external import fit_seeded  # scikit-learn takes a second to import

    if not hasattr(estimator, "predict_proba"):
        raise StudyError("`propensity` must be a classifier with predict_proba.")
    label, chances = members.argmax(axis=1), np.zeros(members.shape)
    deals = folds.of_row[: slow_repeats(study)]
    for deal in deals:
        for held in (deal == fold for fold in np.unique(deal)):
            fitted = fit_seeded(estimator, x[~held], label[~held], study.seed)
            chances[np.ix_(held, fitted.classes_)] += fitted.predict_proba(x[held])
    return chances / len(deals)


def fit_propensity(
    model: str, x: Array, members: Array, folds: Folds, study: Study, estimators: Estimators
) -> Propensity:
    """Cross-fit one named `model`. `members` (rows, labels) marks each row's label."""
    share = np.broadcast_to(members.mean(axis=0), members.shape)
    if members.any(axis=0).sum() == 1:
        return Propensity(share, {"one arm": 1.0})
    if x.shape[1] == 0:
        return Propensity(share, {"share": 1.0})
    if model.startswith(CUSTOM):
        estimator = custom_estimator(model, estimators)
        return Propensity(_classifier(estimator, x, members, folds, study), {model: 1.0})
    logistic = _logistic(_with_interactions(x) if model == "interactions" else x, members, folds)
    return Propensity(logistic, {model: 1.0})


def mixed_with_share(found: Propensity, members: Array) -> Propensity:
    """Mix the `logistic` model with the observed shares, which gives the `ensemble` model."""
    if "logistic" not in found.weights:
        return found
    share, logistic = np.broadcast_to(members.mean(axis=0), members.shape), found.probability
    errors = [(chances - members).ravel("F") for chances in (share, logistic)]
    plain, fitted = simplex_weights(np.array([[a @ b for a in errors] for b in errors]))
    del errors
    return Propensity(plain * share[0] + fitted * logistic, {"share": plain, "logistic": fitted})
