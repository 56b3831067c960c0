"""What a survival learner takes and gives, and the simplest one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from site_app.models.folds import Folds
from site_app.models.follow_up import FollowUp
from study_protocol.base.records import Array


@dataclass(frozen=True, repr=False)
class Task:
    """Learn `follow_up` from the site's `rows`, and predict for every row of `x`."""

    x: Array
    folds: Folds
    rows: Array
    follow_up: FollowUp  # of `rows`


class Curves(Protocol):
    def survival(self, rows: Array, columns: Array | slice) -> Array:
        """Survival at the grid `columns`: (rows, columns), or (1, columns) if the same for all."""


Learner = Callable[[Task], Curves]


@dataclass(frozen=True, repr=False)
class MarginalCurve:
    curve: Array

    def survival(self, rows: Array, columns: Array | slice) -> Array:
        return self.curve[None, columns]


def kaplan_meier(task: Task) -> Curves:
    """One monotone curve cannot overfit, so it is not cross-fitted. Leaving a fold out would only
    add noise, most of all where few rows are still at risk."""
    return MarginalCurve(task.follow_up.kaplan_meier())
