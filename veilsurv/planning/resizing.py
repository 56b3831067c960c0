"""A design with another size of its target, and the sizes that it can have."""

import math

import numpy as np

from site_app.estimation.source import MIN_EFFECTIVE_SIZE
from study_protocol.base.errors import InputError
from veilsurv.planning.design import MAX_SIZE, Design
from veilsurv.planning.goal import Goal

_MOST_GROWTH = 10  # times the whole planned trial, unless the goal names its own `largest`


def _least_size(design: Design, name: str) -> int:
    """Return the size from which on every arm of a region is large enough."""
    shares = design.allocation_of(name)
    return math.ceil(MIN_EFFECTIVE_SIZE * sum(shares) / min(shares) - 1e-9)


def size_range(design: Design) -> tuple[int, int]:
    """Return the smallest and the largest size of the target that a search tries."""
    goal, (target, *sources) = design.goal or Goal(), design.names
    rest = sum(design.regions[name].size for name in sources)
    total, smallest = rest + design.regions[target].size, _least_size(design, target)
    possible, usual = MAX_SIZE - rest, _MOST_GROWTH * total
    if goal.keep == "total":
        shrinks = max(_least_size(design, name) / design.regions[name].size for name in sources)
        possible = total - math.ceil(shrinks * rest)
    if (largest := min(goal.largest or usual, possible)) <= smallest:
        why = "goal.largest" if largest == goal.largest else "The other regions' size"
        raise InputError(
            f"{why} leaves the target no sizes to try: it needs at least {smallest:,} "
            f"participants, and could have at most {largest:,}."
        )
    return smallest, largest


def with_target_size(design: Design, size: int) -> Design:
    """Return the design with `size` participants in the target.

    If its goal keeps the total, the other regions share the rest in their planned proportions.
    """
    sizes = np.array([design.regions[name].size for name in design.names])
    if design.goal and design.goal.keep == "total":
        shared = np.cumsum(sizes[1:]) * (sizes.sum() - size) // sizes[1:].sum()
        sizes[1:] = np.diff(shared, prepend=0)
    sizes[0] = size
    new = dict(zip(design.names, sizes.tolist(), strict=True))
    regions = {
        name: own.model_copy(update={"size": new[name]}) for name, own in design.regions.items()
    }
    return design.model_copy(update={"regions": regions})
