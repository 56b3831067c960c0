"""The tests that stand beside the estimates, and why one may be left empty.

They are the covariate-adjusted log-rank test, the check of proportional hazards and Gray's test.
Each compares one treated arm with the control, on one degree of freedom.

The `reason` for an empty test is one of these:

- "few_events": there are fewer than `FEWEST_EVENTS`.
- "many_covariates": the covariates are too many for an arm's rows, or explain nearly everything.
- "heavy_ties": all events are at one time, or ties alone would move the statistic.
- "no_information": the arms' events do not overlap in time within any stratum.
- "no_region": no region could add to a test over several regions.
"""

from collections.abc import Sequence
from typing import Literal, Self

from pydantic import Field

from study_protocol.base import limits
from study_protocol.base.errors import ProtocolError
from study_protocol.base.records import Record
from study_protocol.plan.study import Study

Kind = Literal["adjusted_log_rank", "proportional_hazards", "gray"]
Reason = Literal["", "few_events", "many_covariates", "heavy_ties", "no_information", "no_region"]
SUMMED = ("overall", "others")  # the methods whose tests come from sums
# The fewest events of interest: in each arm for proportional hazards, and otherwise in the two.
FEWEST_EVENTS: dict[Kind, int] = {"adjusted_log_rank": 10, "proportional_hazards": 5, "gray": 10}
ROWS_FOR_A_COLUMN = 5  # the fewest in each arm, beyond one in each stratum, to adjust for a column
_NO_VARIANCE = 1e-9  # above the rounding of the encrypted sum


class ScoreTest(Record):
    """One test's statistic, or else the `reason` why it has none."""

    kind: Kind
    method: Literal["target", "overall", "others"] = "target"
    arm: int = Field(ge=1, lt=limits.MAX_ARMS)
    chi_square: float | None = Field(ge=0, lt=1e20)
    reason: Reason = ""
    regions: int = Field(ge=0, le=limits.MAX_SOURCES + 1)  # that are checked, or adjusted

    @classmethod
    def of(cls, kind: Kind, arm: int, score: float, variance: float, reason: Reason) -> Self:
        """Make the target's test from its score and the variance of that."""
        reason = reason or ("" if variance > _NO_VARIANCE else "no_information")
        chi_square = None if reason else float(score**2 / variance)
        return cls(
            kind=kind, arm=arm, chi_square=chi_square, reason=reason, regions=int(not reason)
        )


def kinds_of(study: Study) -> list[Kind]:
    """Return the tests that a study calls for."""
    asked: dict[Kind, bool] = {
        "adjusted_log_rank": any(entry.adjusted for entry in study.entries),
        "proportional_hazards": any(entry.reads("hazard") for entry in study.entries),
        "gray": bool(study.competing_values),
    }
    return [kind for kind, wanted in asked.items() if wanted]


def check_tests(study: Study, tests: Sequence[ScoreTest], *, overall: bool) -> None:
    """Raise `ProtocolError` unless these are the study's tests, each with a value or a reason.

    The target's come first, and then with `overall` those that come from sums.
    """
    kinds, arms = kinds_of(study), range(1, len(study.arm_names))
    expected = [("target", kind, arm) for kind in kinds for arm in arms]
    summed = [method for method in SUMMED if overall and method in study.methods]
    expected += [(m, kind, arm) for m in summed for _, kind, arm in expected if kind != "gray"]
    if [(test.method, test.kind, test.arm) for test in tests] != expected or any(
        (test.chi_square is None) != bool(test.reason) for test in tests
    ):
        raise ProtocolError("the tests are not those that the study calls for")
