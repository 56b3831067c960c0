"""Cross-fitted probabilities of a yes-or-no label: the arm, or being a row of the target."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import expit

from site_app.models.cox import RIDGE
from site_app.models.encoding import check_design, standardise
from site_app.models.ensemble import simplex_weights
from site_app.models.learners import Estimators, custom_estimator
from site_app.models.newton import minimise
from study_protocol.base.errors import StudyError
from study_protocol.base.limits import FOLDS
from study_protocol.base.records import Array
from study_protocol.plan.study import CUSTOM


@dataclass(frozen=True, repr=False)
class Propensity:
    """Each row's out-of-fold P(label = 1 | X), and the weight of each model in it."""

    probability: Array
    weights: dict[str, float]


def fit_logistic(design: Array, label: Array, start: Array) -> Array:
    """Coefficients for `design`, whose first column is the intercept and carries no ridge."""

    def objective(coefficients: Array) -> tuple[float, Array, Array]:
        score = design @ coefficients
        small = np.exp(-np.abs(score))  # one exponential serves the value and the chance
        chance = np.where(score > 0, 1, small) / (1 + small)
        value = np.log1p(small).sum() + np.maximum(score, 0).sum() - label @ score
        return value, (chance - label) @ design, (design.T * (chance * (1 - chance))) @ design

    return minimise(objective, start, np.append(1e-8, np.full(len(start) - 1, RIDGE)))


def _logistic(x: Array, label: Array, folds: Array) -> Array:
    centre, spread = standardise(x)
    design = np.vstack([np.ones(len(x)), ((x - centre) / spread).T])
    probability, coefficients = np.empty(len(x)), np.zeros(len(design))
    for fold in range(FOLDS):
        held = folds == fold
        coefficients = fit_logistic(design.compress(~held, axis=1).T, label[~held], coefficients)
        probability[held] = expit(coefficients @ design[:, held])
    return probability


def _with_interactions(x: Array) -> Array:
    width = x.shape[1]
    check_design(len(x), width * (width + 1) // 2)
    return np.column_stack([x, *(x[:, i] * x[:, j] for i, j in combinations(range(width), 2))])


def _classifier(
    name: str, estimators: Estimators, x: Array, y: Array, f: Array, seed: int
) -> Array:
    from site_app.models.external import fit_seeded  # scikit-learn takes a second to import

    estimator, probability = custom_estimator(name, estimators), np.empty(len(x))
    if not hasattr(estimator, "predict_proba"):
        raise StudyError("`propensity` must be a classifier with predict_proba.")
    for fold in np.unique(f):
        fitted = fit_seeded(estimator, x[f != fold], y[f != fold].astype(int), seed)
        probability[f == fold] = fitted.predict_proba(x[f == fold])[:, 1]
    return probability


def fit_propensity(
    model: str | float, x: Array, label: Array, folds: Array, estimators: Estimators, seed: int
) -> Propensity:
    """Cross-fit `model`, a value of the study's `propensity` key."""
    label = label.astype(float)
    if label.min() == label.max():
        return Propensity(label, {"one arm": 1.0})
    if not isinstance(model, str):
        return Propensity(np.full(len(x), model), {"known": 1.0})
    outside = len(x) - np.bincount(folds, minlength=FOLDS)
    share = ((label.sum() - np.bincount(folds, label, FOLDS)) / outside)[folds]
    if x.shape[1] == 0:
        return Propensity(share, {"share": 1.0})
    if model.startswith(CUSTOM):
        return Propensity(_classifier(model, estimators, x, label, folds, seed), {model: 1.0})
    logistic = _logistic(_with_interactions(x) if model == "interactions" else x, label, folds)
    if model != "ensemble":
        return Propensity(logistic, {model: 1.0})
    candidates = np.array([share, logistic])
    weights = simplex_weights((candidates - label) @ (candidates - label).T)
    return Propensity(weights @ candidates, {"share": weights[0], "logistic": weights[1]})
