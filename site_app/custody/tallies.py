"""A tally lets a site say how a new data cut differs from rows whose file has been replaced.

It holds each arm's counts, and checksums over all rows with nothing for a single person. Others
may read the ledger, and two cuts' counts can show one person's outcome, so a tally is kept apart,
in a file that only its owner can read.

The checksums are the power sums of the rows' hashes, modulo a prime. Rows that two cuts share
cancel, and the shortest linear recurrence of what remains is as long as there are differing rows.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Literal, Self

import numpy as np

from site_app.cohort import Cohort
from site_app.custody.row_notes import RowNote
from study_protocol.base.records import Record
from study_protocol.plan.study import Study

_PRIME = 2**31 - 1
_FEWEST, _MOST = 20, 128  # differing rows that can be counted: a quarter of all, within these
# The study keys that decide each of a cohort's columns.
DECIDED_BY = {
    "time": ("time", "start", "end", "parameter"),
    "event": ("event", "censor_column", "event_values", "competing_values", "parameter"),
    "arm": ("treatment", "treated", "control", "arms"),
}


class ArmCounts(Record):
    """One arm's rows, its events, and those of its events that came by the horizon."""

    rows: int
    events: int
    by_horizon: int


class Tally(RowNote):
    """What a site keeps of the rows that it approved for one study.

    `outcomes` has the checksums of arms and outcomes up to the horizon, and `values` those of the
    covariates as well. Two tallies' checksums compare only if their `reading` is the same.
    """

    kept_in = "tallies"

    format_version: Literal[1] = 1
    arms: dict[str, ArmCounts]
    reading: str
    covariates: tuple[str, ...]
    outcomes: tuple[int, ...]
    values: tuple[int, ...]

    @classmethod
    def of(cls, cohort: Cohort, study: Study) -> Self:
        """Make the tally of these rows."""
        in_time, settings = cohort.time <= study.horizon, study.settings()
        marks = {"events": cohort.event, "by_horizon": cohort.event & in_time}
        arms = {}
        by_arm = {name: cohort.arm == arm for arm, name in enumerate(study.arm_names)}
        for name, ours in ({"pooled": cohort.arm >= 0} if study.survey else by_arm).items():
            counts = {key: int(marked[ours].sum()) for key, marked in marks.items()}
            arms[name] = ArmCounts(rows=int(ours.sum()), **counts)
        keys = sorted({"horizon", "time_unit", "convert_time"}.union(*DECIDED_BY.values()))
        keys += ["survey"] if study.survey else []  # which reads no arms
        ending = (cohort.ended.astype(int) + cohort.event) * in_time
        columns = np.minimum(cohort.time, study.horizon), ending, cohort.arm
        outcomes = [column.astype(float).tolist() for column in columns]
        count = 2 * min(max(len(cohort) // 4, _FEWEST), _MOST) + 2
        return cls(
            arms=arms,
            reading=json.dumps([settings.get(key) for key in keys]),
            covariates=tuple(covariate.name for covariate in cohort.covariates),
            outcomes=_checksums(outcomes, count),
            values=_checksums([*outcomes, *(c.cells() for c in cohort.covariates)], count),
        )

    def total(self, count: str) -> int:
        """Add up one of the fields of `ArmCounts` over the arms."""
        return sum(getattr(arm, count) for arm in self.arms.values())

    def people_differing(self, other: Self) -> int | None:
        """Return the fewest people who can make up the difference, if the tallies compare.

        Those are the people whose arm or outcome differs or, if there are none, whose covariates
        do. A person who was replaced by another counts as one, like a row that was corrected.
        """
        if self.reading != other.reading:
            return None
        rows = _rows_differing(self.outcomes, other.outcomes)
        if not rows and self.covariates == other.covariates:
            rows = _rows_differing(self.values, other.values)
        net = abs(self.total("rows") - other.total("rows"))
        events = abs(self.total("by_horizon") - other.total("by_horizon"))
        return max((rows + net + 1) // 2, net, events)


def _checksums(columns: Iterable[Sequence[object]], count: int) -> tuple[int, ...]:
    """Return the first `count` power sums of the rows' hashes. Equal rows are numbered apart."""
    digests = b"".join(
        hashlib.sha256(ascii((row, copy)).encode()).digest()[:8]
        for row, copies in Counter(zip(*columns, strict=True)).items()
        for copy in range(copies)
    )
    hashes = np.frombuffer(digests, "<u8") % (_PRIME - 1) + 1
    sums, powers = [], hashes
    for _ in range(count):
        sums.append(int(powers.sum()) % _PRIME)
        powers = powers * hashes % _PRIME
    return tuple(sums)


def _rows_differing(ours: Sequence[int], theirs: Sequence[int]) -> int:
    """Count the rows in one set alone, up to half as many as there are checksums.

    This is the Berlekamp-Massey algorithm, of which only the recurrence's length is needed.
    """
    sums = [(a - b) % _PRIME for a, b in zip(ours, theirs, strict=False)]
    rule, before, length, shift, last = [1], [1], 0, 1, 1
    for at in range(len(sums)):
        if miss := sum(c * s for c, s in zip(rule, sums[at::-1], strict=False)) % _PRIME:
            factor = miss * pow(last, -1, _PRIME)
            mended = rule + [0] * (len(before) + shift - len(rule))
            for place, c in enumerate(before, shift):
                mended[place] = (mended[place] - factor * c) % _PRIME
            if 2 * length <= at:
                before, length, shift, last = rule, at + 1 - length, 0, miss
            rule = mended
        shift += 1
    return min(length, len(sums) // 2)
