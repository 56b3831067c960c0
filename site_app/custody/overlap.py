"""Tell whether sums over overlapping groups can be combined into a sum over a few members."""

from collections.abc import Sequence

import numpy as np

from study_protocol.base.records import Array

_ROUNDING = 1e-9


class Overlap:
    """Groups of people, or of sites, each given by its members' numbers.

    Members who are in the very same groups form a cell, and only the cells' sizes matter.
    """

    def __init__(self, groups: Sequence[Array]) -> None:
        everyone = np.unique(np.concatenate([np.arange(0), *groups]))
        places = [np.searchsorted(everyone, group) for group in groups]
        cell = np.zeros(len(everyone), dtype=int)
        for members in places:
            cell *= 2
            cell[members] += 1
            cell = (np.cumsum(np.bincount(cell) > 0) - 1)[cell]
        self._sizes = np.bincount(cell)
        self._member = np.zeros((len(self._sizes), len(groups)))  # (cells, groups)
        for index, members in enumerate(places):
            self._member[cell[members], index] = 1

    def _leverages(self, chosen: Sequence[int]) -> Array:
        """Return, for each cell, how much of one member's value the sums give away (0 to 1)."""
        weighted = self._member[:, list(chosen)] * np.sqrt(self._sizes)[:, None]
        if not weighted.any():
            return np.zeros(len(self._sizes))
        directions, lengths, _ = np.linalg.svd(weighted, full_matrices=False)
        return (directions[:, lengths > _ROUNDING * lengths[0]] ** 2).sum(axis=1) / self._sizes

    def isolates(self, known: Sequence[int], added: Sequence[int], fewest: int) -> bool:
        """Tell whether the `added` sums, with the `known` ones, could single out under `fewest`.

        If some combination of sums holds only a set of members, their leverages add up to 1 or
        more. So the test never misses one, and also catches a combination that nearly does. Sums
        that follow from the known ones add nothing, and always pass.
        """
        before, after = self._leverages(known), self._leverages([*known, *added])
        if np.allclose(before, after, rtol=0, atol=_ROUNDING):
            return False
        by_member = np.repeat(after, np.minimum(self._sizes, fewest))
        return bool(np.sort(by_member)[::-1][: fewest - 1].sum() >= 1 - _ROUNDING)
