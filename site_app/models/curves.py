"""What a survival learner gives, and the simplest one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from site_app.models.follow_up import FollowUp
from study_protocol.base.records import Array


class Curves(Protocol):
    def survival(self, x: Array, columns: Array | slice) -> Array:
        """Survival at the grid `columns`: (rows, columns), or (1, columns) if the same for all."""


Learner = Callable[[Array, FollowUp], Curves]


@dataclass(frozen=True, repr=False)
class MarginalCurve:
    curve: Array

    def survival(self, x: Array, columns: Array | slice) -> Array:
        return self.curve[None, columns]


def kaplan_meier(x: Array, outcome: FollowUp) -> Curves:
    return MarginalCurve(outcome.kaplan_meier())
