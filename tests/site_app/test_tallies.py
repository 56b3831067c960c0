"""Counting the people in whom two data cuts differ, against a count from the rows themselves."""

import json
import shutil
from collections import Counter

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from site_app.custody import tallies
from site_app.custody.tallies import ArmCounts
from tests.lone_site import ROWS, STRANGERS, Site
from veilsurv.approval.amendments import amendment_section
from veilsurv.approval.text import section_text

rows = st.lists(st.integers(0, 30), max_size=25)  # with many equal ones


@given(rows, rows, rows)
def test_checksums_count_the_differing_rows_exactly_as_far_as_they_reach(shared, ours, theirs):
    one, other = Counter(shared + ours), Counter(shared + theirs)
    sums = (tallies._checksums([[*side.elements()]], 42) for side in (one, other))
    assert tallies._rows_differing(*sums) == min(((one - other) + (other - one)).total(), 21)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def next_cut(site, rows, **keys):
    """Replace the file, and return the review's comparison with the first cut."""
    site.export(rows)
    (amendment,) = site.review(data_cut="second", **keys).amendments
    return amendment.counts, " ".join(section_text(amendment_section(amendment)).split())


EARLY = ROWS.index[ROWS.time < 50]
CUTS = {
    "added": (pd.concat([ROWS, STRANGERS.head(17)]), 17),
    "removed": (ROWS.iloc[2:], 2),
    "outcomes corrected": (ROWS.assign(time=ROWS.time.mask(ROWS.index.isin(EARLY[:6]), 59.5)), 6),
    "a covariate corrected": (ROWS.assign(age=[1.5, *ROWS.age[1:]]), 1),
    "followed past the horizon": (ROWS.assign(time=ROWS.time.mask(ROWS.time > 60, 200)), 0),
    "too many to count": (STRANGERS, 16),
}


@pytest.mark.parametrize("cut", CUTS)
def test_a_new_cut_is_compared_with_rows_that_are_gone(site, cut):
    site.contribute(site.approve(data_cut="first"))
    rows, people = CUTS[cut]
    counts, _ = next_cut(site, rows)
    assert (counts.people, counts.was_answered) == (people, True)
    for tally, frame in ((counts.before, ROWS), (counts.after, rows)):
        treated = frame[frame.arm == 1]
        in_time = treated.event[treated.time <= 60].sum()
        assert tally.arms["treated"] == ArmCounts(
            rows=len(treated), events=treated.event.sum(), by_horizon=in_time
        )
    warnings = " ".join(site.review(data_cut="second").warnings)
    assert (f"differ by only {people} participant" in warnings) == (0 < people < 10)


def test_the_steward_reads_the_counts_and_what_a_subtraction_would_expose(site):
    approval, events = site.approve(data_cut="first"), ROWS.event.sum()
    fewer = ROWS.drop(ROWS.index[ROWS.event == 1][:3])
    assert "Nothing has left from the earlier ones" in next_cut(site, fewer)[1]
    site.export(ROWS)
    site.contribute(approval)
    assert "rows are the same as then" in next_cut(site, ROWS)[1]
    shown = next_cut(site, fewer)[1]
    assert "data_cut: from first to second" in shown
    assert f"all 120 to 117 (-3) {events} to {events - 3} (-3)" in shown
    assert "at least 3 participants. Subtracting the two results would expose those" in shown
    assert "cannot be matched" in next_cut(site, fewer, horizon=70)[1]
    shutil.rmtree(site.folder.path / "tallies")
    assert "before counts were kept" in next_cut(site, fewer)[1]


def test_rows_that_were_answered_count_although_others_were_approved_since(site):
    site.contribute(site.approve())
    site.export(ROWS.iloc[40:])
    site.approve()
    site.export(ROWS.iloc[1:])
    assert "differ by only 1 participant" in " ".join(site.review().warnings)


def test_events_and_checksums_stay_out_of_the_ledger(site):
    site.approve(data_cut="first")
    (path,) = (site.folder.path / "tallies").iterdir()
    assert path.stat().st_mode & 0o777 == 0o600
    line = json.loads(site.ledger.path.read_text())
    assert line["data_cut"] == "first"
    assert {key for key in line if isinstance(line[key], int)} == {
        "format_version",
        "protocol",
        "rows",
    }
