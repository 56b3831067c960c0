"""A trace lets a site recognise rows that it has contributed, after their file has changed.

It holds digests of groups of rows and none of a single person. It stays out of the ledger, in a
file that only its owner can read.
"""

import hashlib
from collections import defaultdict
from pathlib import Path
from typing import Literal, Self

import numpy as np

from site_app.cohort import Cohort
from site_app.custody.row_notes import RowNote

ROWS_PER_GROUP = 10  # on average
FEWEST_IN_GROUP = 5  # different rows
MOST_GROUPS = 512


class Trace(RowNote):
    """What a source keeps of the rows that one study took from `file`.

    `outcomes` is their `outcome_digest`. `groups` are their `group_digests` for `count` groups.
    """

    kept_in = "traces"

    format_version: Literal[1] = 1
    file: str
    outcomes: str
    count: int
    groups: tuple[str, ...]

    @classmethod
    def of(cls, cohort: Cohort, horizon: float, file: Path) -> Self:
        """Make the trace of these rows."""
        count = min(max(len(cohort) // ROWS_PER_GROUP, 1), MOST_GROUPS)
        groups = tuple(sorted(group_digests(cohort, horizon, count)))
        return cls(
            file=str(file.resolve()), outcomes=outcome_digest(cohort), count=count, groups=groups
        )

    def shares_a_group(self, cohort: Cohort, horizon: float) -> bool:
        """Tell whether a whole group of the rows is in `cohort`, which the same study has read."""
        return not group_digests(cohort, horizon, self.count).isdisjoint(self.groups)


def outcome_digest(cohort: Cohort) -> str:
    """Digest the order in which people left follow-up, and who left with an event.

    No covariate, arm, unit of time or first day changes it.
    """
    ranks = np.unique(cohort.time, return_inverse=True)[1]
    return hashlib.sha256(np.sort(2 * ranks + cohort.ended).astype("<i8").tobytes()).hexdigest()


def group_digests(cohort: Cohort, horizon: float, count: int) -> set[str]:
    """Deal the rows into `count` groups by their content, and digest those that are large enough.

    A changed row alters two groups at most. What happened after the horizon alters none.
    """
    columns = [np.minimum(cohort.time, horizon), cohort.event & (cohort.time <= horizon)]
    cells = [values.astype(float).tolist() for values in (*columns, cohort.arm)]
    groups = defaultdict[int, list[bytes]](list)
    for row in zip(*cells, *(covariate.cells() for covariate in cohort.covariates), strict=True):
        mark = hashlib.sha256(ascii(row).encode()).digest()
        groups[int.from_bytes(mark[:8]) % count].append(mark)
    large = (marks for marks in groups.values() if len(set(marks)) >= FEWEST_IN_GROUP)
    return {hashlib.sha256(b"".join(sorted(marks))).hexdigest()[:16] for marks in large}
