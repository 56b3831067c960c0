"""The vector that each source adds to the encrypted sum, and how to read the total.

Everything is scaled by the briefing's b, so it is free of units before fixed-point encoding.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from study_protocol.base.errors import ProtocolError
from study_protocol.base.records import Array, Floats, Record
from study_protocol.inference.summaries import Fusion, split_count
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

CANDIDATE_TOLERANCES = (0.25, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, np.inf)


def inverse_tolerances(study: Study) -> Array:
    """1 / c for each tolerance that the sources compute terms for."""
    return 1 / np.array(CANDIDATE_TOLERANCES if study.cross_validated else [study.tolerance])


class Discrepancy(Record):
    """How one source compares with the target; arrays are (splits, quantities).

    `distance` is χ_k / √b and `precision` is b / v_k, or 0 where the source has no information.
    """

    distance: Floats
    precision: Floats

    def raw_weight(self, inverse_tolerance: Array, split: int = 0) -> Array:
        """b w_k = max(0, 1 - χ_k² / (c b)) b / v_k."""
        agreement = np.maximum(0, 1 - self.distance[split] ** 2 * inverse_tolerance)
        return agreement * self.precision[split]

    def weights(self, study: Study, fusion: Fusion) -> Array:
        """This source's η_k = m w_k for each quantity of a published result."""
        if not np.isin(fusion.inverse_tolerance, inverse_tolerances(study)).all():
            raise ProtocolError("the result names a tolerance that the study does not have")
        return fusion.multiplier * self.raw_weight(fusion.inverse_tolerance)


def source_terms(study: Study, discrepancy: Discrepancy) -> Array:
    """One source's vector, in the order that `Sums.read` expects."""
    inverse = inverse_tolerances(study)[:, None]
    distance, precision = discrepancy.distance[0], discrepancy.precision[0]
    weight = discrepancy.raw_weight(inverse)
    variance = np.divide(weight**2, precision, out=np.zeros_like(weight), where=precision > 0)
    parts = [weight, weight * distance, variance, weight * distance**2]
    for split in range(1, split_count(study)):
        weight = discrepancy.raw_weight(inverse, split)
        parts += [weight, weight * discrepancy.distance[split]]
    if study.interval == "guaranteed":
        parts += [precision[None], (precision * distance)[None]]
    return np.concatenate(parts).ravel()


def term_count(study: Study) -> int:
    per_tolerance = 4 + 2 * (split_count(study) - 1)
    rows = per_tolerance * len(inverse_tolerances(study)) + 2 * (study.interval == "guaranteed")
    return rows * len(Quantities.of(study))


@dataclass(frozen=True)
class Sums:
    """The sources' terms added up."""

    weight: Array  # W, (splits, tolerances, quantities)
    shift: Array  # C, the same shape
    variance: Array  # Q, (tolerances, quantities)
    spread: Array  # D, the same shape
    pooled: Array  # Σ 1/v_k and Σ χ_k/v_k for the guaranteed interval, (2 or 0, quantities)

    @classmethod
    def read(cls, study: Study, total: Array) -> Self:
        rows = total.reshape(-1, len(Quantities.of(study)))
        end = len(rows) - 2 * (study.interval == "guaranteed")
        blocks = rows[:end].reshape(-1, len(inverse_tolerances(study)), rows.shape[1])
        paired = np.delete(blocks, [2, 3], axis=0)
        return cls(paired[0::2], paired[1::2], blocks[2], blocks[3], rows[end:])
