"""Arrays that travel in the encrypted sum as one flat vector."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from study_protocol.base.records import Array
from study_protocol.inference.arrays import empty
from study_protocol.plan.study import Study

LARGEST_TERM = 3e13  # within the encrypted sum's range; no real study comes near it
DIGITS = 2.0 ** np.arange(80, -81, -40)  # the place values of a number that has a unit


def in_digits(values: Array) -> Array:
    """Write numbers of any scale as whole digits along a new first axis.

    The sum is of fixed-point numbers, which cannot hold both a count of cells and a concentration.
    Digits can be added one by one, and rounding them removes the encryption's error.
    """
    digits = []
    for place in DIGITS:
        digits.append(np.round(values / place))
        values = values - digits[-1] * place
    return np.array(digits)


def from_digits(digits: Array) -> Array:
    """Return the numbers that `in_digits` wrote, or their sums."""
    return np.array(sum(place * digit for place, digit in zip(DIGITS, digits, strict=True)))


@dataclass(frozen=True)
class Segment:
    """The place of one array, of shape (*leading, len(sent)), in the flat vector.

    Entries that are not `sent` read as 0.
    """

    leading: tuple[int, ...]
    sent: Array

    @cached_property
    def length(self) -> int:
        """The number of entries that are sent."""
        return math.prod(self.leading) * int(self.sent.sum())


class Vector:
    """A dataclass of arrays that travels as one flat vector."""

    @staticmethod
    def segments(study: Study) -> dict[str, Segment]:
        """Declare the segment of each field, in the order of the vector."""
        raise NotImplementedError

    @classmethod
    def length(cls, study: Study) -> int:
        """Return the length of the flat vector in this study."""
        return sum(segment.length for segment in cls.segments(study).values())

    @classmethod
    def blank(cls, study: Study) -> Self:
        """Return the vector with every entry 0."""
        return cls.read(study, np.zeros(cls.length(study)))

    def flat(self, study: Study) -> Array:
        """Write the fields as one flat vector, within the encrypted sum's range."""
        segments = self.segments(study).items()
        parts = [getattr(self, name)[..., s.sent].ravel() for name, s in segments if s.length]
        return np.clip(np.concatenate([empty(), *parts]), -LARGEST_TERM, LARGEST_TERM)

    @classmethod
    def read(cls, study: Study, flat: Array) -> Self:
        """Read the fields back from a flat vector."""
        arrays, start = {}, 0
        for name, segment in cls.segments(study).items():
            part, start = flat[start : start + segment.length], start + segment.length
            arrays[name] = np.zeros((*segment.leading, len(segment.sent)))
            arrays[name][..., segment.sent] = part.reshape(*segment.leading, segment.sent.sum())
        return cls(**arrays)
