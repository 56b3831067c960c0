"""The survival learners, behind one small interface."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from site_app.models.cox import CoxModel, fit_cox
from site_app.models.curves import Learner, kaplan_meier
from site_app.models.follow_up import FollowUp
from study_protocol.base.errors import StudyError
from study_protocol.base.records import Array
from study_protocol.plan.study import Study

Estimators = Mapping[str, Any]  # the objects behind a study's "custom:" names


class CoxLearner:
    """Cox regression that starts from its previous fit, which saves half of the steps."""

    def __init__(self) -> None:
        self._start: Array | None = None

    def __call__(self, x: Array, outcome: FollowUp) -> CoxModel:
        model = fit_cox(x, outcome, start=self._start)
        self._start = model.coefficients
        return model


def custom_estimator(name: str, estimators: Estimators) -> Any:
    if name not in estimators:
        raise StudyError(f"{name!r} stands for a Python object; pass the object to veilsurv.fit.")
    return estimators[name]


def make_learner(name: str, study: Study, estimators: Estimators) -> Learner:
    if name == "km":
        return kaplan_meier
    if name == "cox":
        return CoxLearner()
    from site_app.models import external  # scikit-learn takes a second to import

    if name == "forest":
        return partial(external.fit_forest, seed=study.seed)
    return partial(external.fit_estimator, custom_estimator(name, estimators), seed=study.seed)
