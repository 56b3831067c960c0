"""The size at which a chance that can only be simulated reaches a goal, with its Monte Carlo error.

A chance of success is close to a straight line on the probit scale against the root of the size.
That line only guides the steps: the answer rests on trials of nearly the size that is found.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.special import ndtri

from study_protocol.base.records import Array

_GLANCE = 100  # trials at a size, before it is worth the full number
_SPANS = (2, 6)  # the factors around a size over which a slope is sought
_CLEAR = 3.5  # standard errors by which the chance must rise over them
_ROUNDS = 4
# The size was found; the smallest will do; no size tried will; or the trials cannot tell.
Outcome = Literal["found", "smallest", "not reached", "unclear"]


@dataclass(frozen=True)
class Tally:
    """How many of some trials of one size succeeded."""

    size: int
    trials: int
    successes: int

    @property
    def chance(self) -> float:
        """The share that succeeded, or NaN if no trial counted."""
        return self.successes / self.trials if self.trials else math.nan

    @property
    def error(self) -> float:
        """Its standard error, with one more trial of each kind so that it is never 0."""
        share = (self.successes + 1) / (self.trials + 2)
        return math.sqrt(share * (1 - share) / self.trials) if self.trials else math.nan

    @property
    def probit(self) -> float:
        """The normal quantile of the chance, kept finite by half a trial of each kind."""
        return float(ndtri((self.successes + 0.5) / (self.trials + 1)))

    @property
    def probit_variance(self) -> float:
        """The variance of `probit`, by the delta method."""
        share = (self.successes + 0.5) / (self.trials + 1)
        return share * (1 - share) / (self.trials + 1) * 2 * math.pi * math.exp(self.probit**2)


@dataclass(frozen=True)
class Solution:
    """What a search found. The size and its standard error are NaN where there is none."""

    outcome: Outcome
    size: float = math.nan
    error: float = math.nan


@dataclass
class Search:
    """One search for the size at which the chance is `goal`, from `smallest` to `largest`.

    `simulate`(size, count) runs that many new trials, and says for each one that counts whether it
    succeeded. `tallies` keeps all that were run.
    """

    simulate: Callable[[int, int], Array]
    goal: float
    smallest: int
    largest: int
    replicates: int
    tallies: list[Tally] = field(default_factory=list)

    def solve(self) -> Solution:
        """Double the size until it reaches the goal, and then close in on where it does."""
        below, size = None, self.smallest
        while not (tally := self._glance(size)).chance >= self.goal:
            if size == self.largest:
                return Solution("not reached")
            below, size = tally, min(2 * size, self.largest)
        if below is None:
            return Solution("smallest", size)
        share = (ndtri(self.goal) - below.probit) / max(tally.probit - below.probit, 1e-9)
        return self._close_in(np.interp(share, [0, 1], np.sqrt([below.size, size])) ** 2)

    def _run(self, size: float, count: int) -> Tally:
        whole = int(np.clip(round(size), self.smallest, self.largest))
        successes = self.simulate(whole, count)
        self.tallies.append(Tally(whole, len(successes), int(successes.sum())))
        return self.tallies[-1]

    def _glance(self, size: int) -> Tally:
        """Run a few trials of this size, and the rest only if it may reach the goal."""
        first = self._run(size, min(_GLANCE, self.replicates))
        if self.replicates <= _GLANCE or first.chance + 3 * first.error < self.goal:
            return first
        more = self._run(size, self.replicates - _GLANCE)
        self.tallies[-2:] = [
            Tally(size, first.trials + more.trials, first.successes + more.successes)
        ]
        return self.tallies[-1]

    def _close_in(self, guess: float) -> Solution:
        """Take the slope from sizes around the `guess`, and then Newton's steps from it.

        Each step starts from the mean of all the rounds so far, so the error falls with each.
        """
        for apart in _SPANS:
            low, high = (self._run(guess * apart**side, self.replicates) for side in (-1, 1))
            rise, rise_variance = (
                high.probit - low.probit,
                high.probit_variance + low.probit_variance,
            )
            # A chance that levels off just short of the goal passes it now and then by luck.
            passes = high.chance - 2 * high.error > self.goal
            if passes and high.size > low.size and rise > _CLEAR * math.sqrt(rise_variance):
                break
        else:
            return Solution("unclear")
        slope, root, near = rise / (high.size**0.5 - low.size**0.5), guess**0.5, []
        for _ in range(_ROUNDS):
            near.append(self._run(root**2, self.replicates))
            step = (ndtri(self.goal) - np.mean([tally.probit for tally in near])) / slope
            root = max(np.mean([tally.size**0.5 for tally in near]) + step, 0)
        if root**2 > self.largest:
            return Solution("not reached")
        if root**2 <= self.smallest:
            return Solution("smallest", self.smallest)
        variance = sum(tally.probit_variance for tally in near) / (_ROUNDS * slope) ** 2
        variance += step**2 * rise_variance / rise**2
        return Solution("found", math.ceil(root**2), 2 * root * math.sqrt(variance))
