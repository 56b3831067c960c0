"""Work out whose values would show, if sums without noise were made among other sets of sources."""

from collections.abc import Collection, Iterable

import numpy as np


def exposed(
    earlier: Iterable[Collection[str]], sources: Collection[str], public: Collection[str] = ()
) -> tuple[str, ...]:
    """Name the sites that a sum among `sources` would expose, beside the `earlier` sums.

    Those are the sites in which two sums differ, and any that three or more single out together.
    The values of the `public` sites are known anyway.

    >>> exposed([{"B", "C"}], {"B", "C", "D"})
    ('D',)
    >>> exposed([{"B", "C"}, {"B", "D"}], {"B", "C", "D"})  # the first two, less the third
    ('B', 'C', 'D')
    """
    new, *others = ({*members} - {*public} for members in (sources, *earlier))
    if not (shown := set[str]().union(*(new ^ other for other in others))):
        return ()
    names = sorted(new.union(*others))
    sums = np.array([[name in members for name in names] for members in (new, *others)], float)
    is_solved = np.diag(np.linalg.pinv(sums, 1e-9) @ sums) > 1 - 1e-9
    return tuple(name for at, name in enumerate(names) if name in shown or is_solved[at])
