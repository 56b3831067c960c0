"""scikit-survival and scikit-learn estimators as learners on the time grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sksurv.ensemble import RandomSurvivalForest
from sksurv.util import Surv

from site_app.models.cox import CoxModel, fit_cox
from site_app.models.curves import Curves, MarginalCurve, Task
from site_app.models.exponentials import Reader, whole
from site_app.models.follow_up import FollowUp
from study_protocol.base.errors import StudyError
from study_protocol.base.limits import FOLDS
from study_protocol.base.records import Array

KNOTS = 64  # a forest stores a curve in every node, so it gets at most this many event times


class Model(Protocol):
    """A fitted estimator, which predicts survival from covariates."""

    def survival(self, x: Array, columns: Array | slice, /) -> Array:
        """Predict survival at the grid `columns`, for covariates `x`."""


@dataclass(frozen=True, repr=False)
class _OutOfFold:
    """Each row's curve, averaged over the models that did not see it."""

    x: Array
    deals: Array  # (repeats, rows)
    models: list[list[Model]]  # by repeat and fold

    def survival(self, rows: Array, columns: Array | slice, read: Reader = whole) -> Array:
        order, parts = [], []
        for deal, models in zip(self.deals[:, rows], self.models, strict=True):
            for fold in np.unique(deal):
                held = np.flatnonzero(deal == fold)
                curves = models[fold].survival(self.x[rows[held]], columns)
                order.append(held)
                parts.append(np.broadcast_to(curves, (len(held), curves.shape[1])))
        total = np.zeros((len(rows), parts[0].shape[1]))
        for held, curves in zip(order, parts, strict=True):
            total[held] += curves
        return read(total / len(self.deals))


def cross_fit(fit: Callable[[Array, FollowUp], Model], task: Task, repeats: int) -> Curves:
    """Call `fit` once for each fold left out, and predict each row from the fits without it."""
    deals = task.folds.of_row[:repeats]
    models = [
        [
            fit(task.x[task.rows[seen]], task.follow_up.take(seen))
            for seen in (deal[task.rows] != fold for fold in range(FOLDS))
        ]
        for deal in deals
    ]
    return _OutOfFold(task.x, deals, models)


@dataclass(frozen=True, repr=False)
class _PredictedCurves:
    estimator: Any
    step: Array  # for each grid point, the time that the estimator knows it by

    def survival(self, x: Array, columns: Array | slice) -> Array:
        curves = self.estimator.predict_survival_function(x, return_array=True)
        times = _last_step(self.estimator).unique_times_
        index = np.searchsorted(times, self.step[columns], side="right")
        return np.column_stack([np.ones(len(x)), np.clip(curves, 0, 1)])[:, index]


@dataclass(frozen=True, repr=False)
class _CalibratedScore:
    """An estimator that gives only a score, turned into curves by a Cox model on that score."""

    estimator: Any
    calibration: CoxModel

    def survival(self, x: Array, columns: Array | slice) -> Array:
        return self.calibration.survival(_score(self.estimator, x), columns)


def _last_step(estimator: Any) -> Any:
    return _last_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def _score(estimator: Any, x: Array) -> Array:
    if hasattr(estimator, "predict_proba"):
        return estimator.predict_proba(x)[:, 1:]
    return np.asarray(estimator.predict(x), dtype=float).reshape(-1, 1)


def fit_seeded(estimator: Any, x: Array, y: Array, seed: int) -> Any:
    """Fit a copy, with the study's seed wherever the estimator has none of its own."""
    try:
        copy = clone(estimator)
        unseeded = [k for k, v in copy.get_params().items() if "random_state" in k and v is None]
        return copy.set_params(**dict.fromkeys(unseeded, seed)).fit(x, y)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise StudyError(
            f"{type(estimator).__name__} could not be fitted to a fold of {len(x)} rows ({error}). "
            "Regularise it or choose another estimator."
        ) from error


def fit_estimator(estimator: Any, x: Array, follow_up: FollowUp, seed: int) -> Model:
    """Fit any estimator. One from scikit-learn learns who has the event before the horizon."""
    final = _last_step(estimator)
    if not any(cls.__module__.startswith("sksurv") for cls in type(final).__mro__):
        if follow_up.happened.all():
            return MarginalCurve(follow_up.kaplan_meier())
        y = follow_up.happened.astype(int if is_classifier(final) else float)
        fitted = fit_seeded(estimator, x, y, seed)
    else:
        knots = np.unique(follow_up.last[follow_up.happened])
        knots = knots[np.unique(np.linspace(len(knots) - 1, 0, KNOTS).astype(int))]
        step = 1.0 + np.searchsorted(knots, np.arange(follow_up.size), side="right")
        next_knot = 2.0 + np.searchsorted(knots, follow_up.last)
        time = np.where(follow_up.happened, next_knot, step[follow_up.last])
        fitted = fit_seeded(estimator, x, Surv.from_arrays(follow_up.happened, time), seed)
        if (
            hasattr(fitted, "predict_survival_function")
            and getattr(final, "fit_baseline_model", True)
            and getattr(final, "loss", "coxph") == "coxph"
        ):
            return _PredictedCurves(fitted, step)
    return _CalibratedScore(fitted, fit_cox(_score(fitted, x), follow_up))


def fit_forest(x: Array, follow_up: FollowUp, seed: int) -> Model:
    """Fit a random survival forest."""
    forest = RandomSurvivalForest(
        n_estimators=50, min_samples_leaf=max(15, len(x) // 50), max_samples=min(len(x), 5000)
    )
    return fit_estimator(forest, x, follow_up, seed)
