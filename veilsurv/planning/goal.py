"""What `veilsurv plan --solve-size` aims for: the table [goal] of a design."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from study_protocol.base.records import Record
from study_protocol.plan.keys import Count, Number

USUAL_CHANCE = 0.8


def _chance(value: float) -> float:
    if not 0.5 <= value <= 0.99:
        raise ValueError("expected a probability from 0.5 to 0.99, such as 0.8 for 80%")
    return value


Chance = Annotated[Number, AfterValidator(_chance)]


class Goal(Record):
    """The chances that the target's size must give, and how the trial changes with that size."""

    power: Chance | None = None
    method_1: Chance | None = None
    method_1_given_overall: Chance | None = None
    method: Literal["target", "fed", "bounded"] = "target"  # whose power it is
    keep: Literal["sources", "total"] = "sources"  # which stays as it is
    largest: Count | None = Field(None, ge=1)

    @property
    def chances(self) -> dict[str, float]:
        """Each stated chance by its name. With none, they are the usual power and method 1."""
        stated = self.model_dump(exclude={"method", "keep", "largest"}, exclude_none=True)
        return stated or {"power": USUAL_CHANCE, "method_1": USUAL_CHANCE}
