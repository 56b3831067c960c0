"""The target's primary result if the treated participants who dropped out had another risk."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from study_protocol.base import limits
from study_protocol.base.errors import ProtocolError
from study_protocol.base.records import FloatsWithGaps, Record
from study_protocol.inference.arrays import require_shapes
from study_protocol.plan.dropouts import LARGEST_FACTOR
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study


class Dropouts(Record):
    """How many of a treated arm dropped out before the primary time, and what the finding bears.

    `count` is None if fewer than the study's `min_cell` would be varied, and none then is.
    `held` is the factor farthest from 1 up to which the finding at 1 holds, or None if there is no
    finding. It is `LARGEST_FACTOR`, or its inverse, if the finding holds that far.
    """

    count: int | None = Field(ge=0, le=limits.MAX_ROWS)
    held: float | None = Field(None, ge=1 / LARGEST_FACTOR, le=LARGEST_FACTOR)


class DropoutResult(Record):
    """One treated arm's primary result at each of the study's `dropout_hazards`."""

    dropouts: Dropouts
    estimate: FloatsWithGaps
    lower: FloatsWithGaps
    upper: FloatsWithGaps


def check_dropout(study: Study, by_arm: Sequence[DropoutResult]) -> None:
    """Raise `ProtocolError` unless the results have the study's shapes and possible values."""
    factors = study.dropout_hazards or ()
    require_shapes((np.zeros(len(by_arm)), (len(study.arm_names) - 1 if factors else 0,)))
    for own in by_arm:
        arrays, quantities = (own.estimate, own.lower, own.upper), Quantities.tipped(study)
        require_shapes(*((array, (len(factors),)) for array in arrays))
        lowest, highest = (quantities.reported(np.array(end))[0] for end in (-np.inf, np.inf))
        values = np.array(arrays)
        if ((values < lowest) | (values > highest)).any() or (
            (own.lower > own.estimate) | (own.estimate > own.upper)
        ).any():
            raise ProtocolError("the results for dropouts hold impossible values")
