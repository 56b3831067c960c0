"""What a tally holds, and which differences between two cuts it counts."""

import hashlib
from dataclasses import replace

import pytest

from site_app.custody import tallies
from site_app.custody.tallies import ArmCounts, Tally
from site_app.reading import read_site
from tests.helpers import study, trial

ROWS = trial((600,)).drop(columns="site")
ROWS.loc[:3, ["time", "event", "arm"]] = [[60, 1, 1], [30, 0, 1], [30, 2, 0], [70, 1, 0]]
CODES = {"event_values": 1, "competing_values": 2}
STUDY = study(site=None, **CODES)
SURVEY = study(site=None, survey=True, levels={"sex": ["F", "M"]}, **CODES)
READING = (
    '[null, null, ["2"], null, null, null, "event", ["1"], 60.0, null, '
    'null, "time", null, null, "arm"]'
)
FEW = read_site(ROWS[:40], STUDY, "B")


def tally(count):
    return Tally.of(read_site(ROWS[:count], STUDY, "B"), STUDY)


def counts(rows):
    had = rows.event == 1
    return ArmCounts(rows=len(rows), events=had.sum(), by_horizon=had[rows.time <= 60].sum())


def changed(row, rows=ROWS, **values):
    """Return the tally of the first 40 rows, with other values in one of them."""
    rows = rows[:40].copy()
    rows.loc[row, list(values)] = list(values.values())
    return Tally.of(read_site(rows, STUDY, "B"), STUDY)


def test_counts_are_by_arm_and_for_a_survey_pooled():
    rows, by_arm, pooled = ROWS[:40], Tally.of(FEW, STUDY), Tally.of(FEW, SURVEY)
    assert by_arm.arms == {
        "control": counts(rows[rows.arm == 0]),
        "treated": counts(rows[rows.arm == 1]),
    }
    assert (pooled.arms, by_arm.total("events")) == ({"pooled": counts(rows)}, counts(rows).events)
    assert pooled.people_differing(by_arm) is None


def test_a_tally_that_was_stored_compares_with_one_made_today():
    made, prime = Tally.of(FEW, STUDY), 2**31 - 1
    assert made.reading == READING
    assert Tally.of(FEW, SURVEY).reading == READING[:-1] + ", true]"
    ending = ROWS.event[:40].map({0: 0.0, 1: 2.0, 2: 1.0}) * (ROWS.time[:40] <= 60)
    rows = list(zip(ROWS.time[:40].clip(upper=60), ending, ROWS.arm[:40] * 1.0, strict=True))
    texts = [f"({row}, {rows[:at].count(row)})".encode() for at, row in enumerate(rows)]
    hashes = [int.from_bytes(hashlib.sha256(text).digest()[:8], "little") for text in texts]
    assert made.outcomes == tuple(
        sum(pow(value % (prime - 1) + 1, power, prime) for value in hashes) % prime
        for power in range(1, 43)
    )


@pytest.mark.parametrize(("rows", "reach"), [(40, 20), (122, 30), (600, 128)])
def test_the_checksums_reach_a_quarter_of_the_rows_within_limits(rows, reach):
    made = tally(rows)
    assert len(made.outcomes) == len(made.values) == 2 * reach + 2


@pytest.mark.parametrize(
    ("row", "values", "people"),
    [
        (0, {"time": 59}, 1),
        (1, {"arm": 0}, 1),
        (3, {"time": 80, "event": 0}, 0),
        (1, {"event": 2}, 1),
        (2, {"event": 1}, 1),
    ],
)
def test_a_person_counts_if_their_arm_or_their_outcome_by_the_horizon_differs(row, values, people):
    assert changed(row, **values).people_differing(Tally.of(FEW, STUDY)) == people


def test_covariates_count_only_between_cuts_with_the_same_outcomes_and_covariates():
    before, older = Tally.of(FEW, STUDY), ROWS[:40].assign(age=ROWS.age + (ROWS.index < 3))
    cohort = read_site(older, STUDY, "B")
    assert Tally.of(cohort, STUDY).people_differing(before) == 3
    assert changed(0, older, arm=0).people_differing(before) == 1
    fewer = replace(cohort, covariates=cohort.covariates[:1])
    assert Tally.of(fewer, STUDY).people_differing(before) == 0


def test_beyond_the_checksums_reach_the_counts_still_give_a_lower_bound():
    assert tally(40).people_differing(tally(41)) == 1
    assert tally(40).people_differing(tally(122)) == 82
    nobody, all_early = (replace(FEW, event=FEW.arm > arm, time=FEW.time / 2) for arm in (1, -1))
    assert Tally.of(nobody, STUDY).people_differing(Tally.of(all_early, STUDY)) == 40
    apart = Tally.of(replace(FEW, time=FEW.time - 0.5 * (FEW.time <= 60)), STUDY)
    assert apart.people_differing(Tally.of(FEW, STUDY)) == 11


def test_people_who_were_added_and_people_who_were_corrected_add_up():
    assert changed(1, arm=0).people_differing(tally(43)) == 1 + 3


@pytest.mark.parametrize(("ours", "theirs"), [(0, 0), (1, 0), (0, 2), (3, 2), (4, 2), (9, 9)])
def test_differing_rows_are_counted_exactly_up_to_half_the_shorter_checksums(ours, theirs):
    one = tallies._checksums([[0, 0, *range(1, ours + 1)]], 12)
    other = tallies._checksums([[0, 0, *[0] * theirs]], 14)
    assert tallies._rows_differing(one, other) == min(ours + theirs, 6)
