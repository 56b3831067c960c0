"""The vector that each source adds to the encrypted sum, and how to read the total.

Everything is scaled by the briefing's b, so it is free of units before fixed-point encoding.
"""

import math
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


@dataclass(frozen=True)
class Sums:
    """One source's terms, or all sources' added up. `shapes` declares them."""

    weight: Array  # W
    shift: Array  # C
    variance: Array  # Q
    spread: Array  # D
    pooled_weight: Array  # Σ 1/v_k
    pooled_shift: Array  # Σ χ_k/v_k

    @classmethod
    def read(cls, study: Study, total: Array) -> Self:
        declared = shapes(study)
        parts = np.split(total, np.cumsum([math.prod(shape) for shape in declared.values()])[:-1])
        return cls(
            **{n: part.reshape(declared[n]) for n, part in zip(declared, parts, strict=True)}
        )


def shapes(study: Study) -> dict[str, tuple[int, ...]]:
    """The summed vector, block by block. A block that the study does not need is empty."""
    quantities = len(Quantities.of(study))
    chosen = len(inverse_tolerances(study)), quantities
    pooled = (quantities if study.interval == "guaranteed" else 0,)
    return {
        **dict.fromkeys(("weight", "shift"), (split_count(study), *chosen)),
        **dict.fromkeys(("variance", "spread"), chosen),
        **dict.fromkeys(("pooled_weight", "pooled_shift"), pooled),
    }


def term_count(study: Study) -> int:
    return sum(map(math.prod, shapes(study).values()))


def source_terms(study: Study, discrepancy: Discrepancy) -> Array:
    """One source's vector."""
    splits, inverse = range(split_count(study)), inverse_tolerances(study)[:, None]
    distance, precision = discrepancy.distance[0], discrepancy.precision[0]
    weight = np.array([discrepancy.raw_weight(inverse, split) for split in splits])
    own = Sums(
        weight=weight,
        shift=weight * discrepancy.distance[splits, None],
        variance=weight[0] ** 2 / np.where(precision > 0, precision, 1),
        spread=weight[0] * distance**2,
        pooled_weight=precision,
        pooled_shift=precision * distance,
    )
    sent = (name for name, shape in shapes(study).items() if math.prod(shape))
    return np.concatenate([getattr(own, name).ravel() for name in sent])
