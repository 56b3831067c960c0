"""The interface of a survival learner, and Kaplan-Meier's curve as the simplest one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from site_app.models.exponentials import Reader, whole
from site_app.models.folds import Folds
from site_app.models.follow_up import FollowUp
from study_protocol.base.records import Array


@dataclass(frozen=True, repr=False)
class Task:
    """A learner's task: to learn `follow_up` from `rows`, and to predict for every row of `x`."""

    x: Array
    folds: Folds
    rows: Array
    follow_up: FollowUp  # of `rows`


class Curves(Protocol):
    """A fitted learner, which predicts the survival of the site's rows."""

    def survival(self, rows: Array, columns: Array | slice, read: Reader = whole) -> Array:
        """Predict survival at the grid `columns`, and return what `read` makes of it.

        The result has a single row if it is the same for all.
        """


Learner = Callable[[Task], Curves]


@dataclass(frozen=True, repr=False)
class MarginalCurve:
    """One survival curve that stands for every row, whatever its covariates."""

    curve: Array

    def survival(self, rows: Array, columns: Array | slice, read: Reader = whole) -> Array:
        """Return the curve at the grid `columns`, as a single row."""
        return read(self.curve[None, columns])


def kaplan_meier(task: Task) -> Curves:
    """Fit Kaplan-Meier's curve as a learner.

    One monotone curve cannot overfit, so it is not cross-fitted. Leaving a fold out would only add
    noise, most of all where few rows are still at risk.
    """
    return MarginalCurve(task.follow_up.kaplan_meier())
