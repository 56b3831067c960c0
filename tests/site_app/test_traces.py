"""What a trace recognises, what it never holds, and that a stored one keeps its meaning."""

import hashlib
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from site_app.cohort import Cohort, Covariate
from site_app.custody.traces import Trace, group_digests, outcome_digest

HORIZON = 60


def cohort(count):
    """Rows that all differ, with follow-up before, at and after the horizon."""
    n = np.arange(count)
    return Cohort("B", 10.0 * (n % 9 + 1), n % 4 > 0, n % 2, (Covariate("age", n * 1.0),))


def trace(rows):
    return Trace.of(rows, HORIZON, Path("B.csv"))


def test_digests_are_those_that_stored_traces_hold():
    rows, groups = cohort(40), {}
    for n in range(40):
        time = 10.0 * (n % 9 + 1)
        text = f"({min(time, 60.0)}, {float(n % 4 > 0 and time <= 60)}, {n % 2}.0, '{n}')"
        mark = hashlib.sha256(text.encode()).hexdigest()
        groups.setdefault(int(mark[:16], 16) % 4, []).append(mark)
    joined = (bytes.fromhex("".join(sorted(marks))) for marks in groups.values() if len(marks) > 4)
    outcomes = struct.pack("<40q", *sorted(2 * (n % 9) + (n % 4 > 0) for n in range(40)))
    assert trace(rows) == Trace(
        file=str(Path.cwd() / "B.csv"),
        outcomes=hashlib.sha256(outcomes).hexdigest(),
        count=4,
        groups=sorted(hashlib.sha256(marks).hexdigest()[:16] for marks in joined),
    )


@pytest.mark.parametrize(("rows", "groups"), [(9, 1), (19, 1), (20, 2), (5200, 512)])
def test_a_group_has_about_ten_rows_until_there_are_512(rows, groups):
    assert trace(cohort(rows)).count == groups


def test_no_digest_is_of_fewer_than_five_different_rows():
    assert [len(trace(cohort(count)).groups) for count in (4, 5)] == [0, 1]
    assert trace(cohort(4).take(np.arange(16) % 4)).groups == ()


def test_a_changed_row_alters_two_groups_at_most_and_later_follow_up_none():
    rows = cohort(200)
    kept, late = trace(rows), rows.time > HORIZON
    followed = replace(rows, time=np.where(late, 500, rows.time), event=rows.event ^ late)
    assert trace(followed).groups == kept.groups
    corrected = replace(rows, event=rows.event ^ (np.arange(200) == 5))  # at the horizon
    assert 1 <= len(set(kept.groups) - group_digests(corrected, HORIZON, kept.count)) <= 2
    assert kept.shares_a_group(corrected, HORIZON)
    assert not kept.shares_a_group(replace(rows, arm=1 - rows.arm), HORIZON)


def test_outcomes_are_known_in_any_unit_and_whichever_event_is_of_interest():
    rows = cohort(40)
    reworded = Cohort("B", (rows.time + 1) / 7, rows.event & False, rows.arm, competing=rows.event)
    assert outcome_digest(reworded) == outcome_digest(rows)
    assert outcome_digest(replace(rows, event=~rows.event)) != outcome_digest(rows)


def test_a_trace_is_found_by_its_study_and_rows_in_the_place_where_it_was_stored(tmp_path):
    (kept := trace(cohort(20))).store(tmp_path, "a" * 64, "b" * 64)
    assert (tmp_path / "traces" / f"{'a' * 16}-{'b' * 16}.json").exists()
    found = [Trace.load(tmp_path, study * 64, rows * 64) for study, rows in ("ab", "ac", "cb")]
    assert found == [kept, None, None]
