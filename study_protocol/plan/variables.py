"""The study's data dictionary: what each column is called, and what its values should look like."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from study_protocol.base.labels import label_key
from study_protocol.base.records import Name, Record
from study_protocol.plan.codes import listed
from study_protocol.plan.keys import Number, Words


def _pair(value: Any) -> Any:
    ends = listed(value)
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ValueError("expected two numbers in brackets, the lowest and the highest")
    return ends


def _ascending(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] >= ends[1]:
        raise ValueError("the first number must be below the second")
    return ends


def _probabilities(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] < 0 or ends[1] > 1:
        raise ValueError("expected probabilities from 0 to 1, such as [0.1, 0.4] for 10% to 40%")
    return ends


Range = Annotated[tuple[Number, Number], BeforeValidator(_pair), AfterValidator(_ascending)]
RiskRange = Annotated[Range, AfterValidator(_probabilities)]


class Variable(Record):
    """What the study says about one column. Every part is optional.

    `label` and `unit` are words for reports. `range` holds the lowest and the highest plausible
    value in that unit, both included.
    """

    label: Words | None = None
    unit: Name | None = None
    range: Range | None = None

    def title(self, column: str) -> str:
        """Return the label, or else the name of the `column`, followed by the unit.

        >>> Variable(label="Systolic pressure", unit="mmHg").title("SBP"), Variable().title("SBP")
        ('Systolic pressure (mmHg)', 'SBP')
        """
        return (self.label or column) + (f" ({self.unit})" if self.unit else "")


def _each_once(variables: Mapping[str, Variable]) -> Mapping[str, Variable]:
    keys = [label_key(name) for name in variables]
    for name, key in zip(variables, keys, strict=True):
        if keys.count(key) > 1:
            raise ValueError(f"{name!r} is described twice; describe each column once")
    return variables


Variables = Annotated[Mapping[Name, Variable], AfterValidator(_each_once)]


def described(variables: Mapping[str, Variable] | None, column: str) -> Variable:
    """Return the entry for `column` in any letter case, or an empty one if there is none."""
    entries = (variables or {}).items()
    return next((v for name, v in entries if label_key(name) == label_key(column)), Variable())
