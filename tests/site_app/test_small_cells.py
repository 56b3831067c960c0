"""Attempts to get a small cell out of a description: those that fail, and those that work."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import veilsurv
from site_app.description.cells import in_batches, protected, running_totals
from site_app.description.survey import survey_terms
from site_app.estimation.description import describe_source, describe_target
from site_app.models.density_ratio import DensityRatio
from study_protocol.inference.participants import participants
from study_protocol.inference.survey import ScoreSums
from study_protocol.inference.vectors import from_digits
from tests.helpers import KEYS, models, trial
from veilsurv.local.federation import Federation
from veilsurv.results import tables

FEWEST = 5
TIMES = [5, 10, 15, 20, 30, 40, 50, 60]
STAGES = ["I", "II", "III", "IV"]
DESCRIBED = {
    "covariates": ["age", "stage", "flag"],
    "levels": {"stage": STAGES},
    "times": TIMES,
    "missing": "impute",
    "event_values": 1,
    "competing_values": 2,
}
COUNTS = st.sampled_from([0, 0, 1, 2, 3, 4, 5, 6, 9, 14, 40])


def is_small(counts):
    counts = np.abs(np.round(counts, 6))
    return (counts > 0) & (counts < FEWEST)


@seed(1)
@settings(max_examples=400, deadline=None)
@given(
    arrays(int, st.tuples(st.integers(1, 3), st.integers(1, 4)), elements=COUNTS, fill=st.nothing())
)
def test_any_table_leaves_as_one_without_small_cells_would(table):
    table = table * (table.sum(axis=1, keepdims=True) >= FEWEST)
    shown, lower, upper = found = protected(table, FEWEST)
    assert not is_small(shown).any()
    assert (shown.sum(axis=1) == table.sum(axis=1)).all()
    assert ((lower <= table) & (table <= upper)).all()
    assert (protected(shown, FEWEST) == found).all()
    assert is_small(table).any() or (shown == table).all()


@seed(1)
@settings(max_examples=200, deadline=None)
@given(arrays(int, st.integers(1, 8), elements=COUNTS, fill=st.nothing()))
def test_any_exits_leave_as_exits_in_batches_would(counts):
    counts = counts * (counts.sum() >= FEWEST)
    batches = in_batches(counts, FEWEST)
    _, lower, upper = running_totals(batches, FEWEST)
    assert not is_small(batches).any()
    assert batches.sum() == counts.sum()
    assert ((lower <= counts.cumsum()) & (counts.cumsum() <= upper)).all()
    assert (in_batches(batches, FEWEST) == batches).all()


def small_site(number, rows=70):
    rng, frame = np.random.default_rng(number), trial((rows,), seed=number)
    frame["stage"] = rng.choice([*STAGES, None], rows, p=[0.62, 0.2, 0.1, 0.03, 0.05])
    frame["flag"] = (rng.random(rows) < 0.1) * 1
    frame.loc[rng.random(rows) < 0.1, "age"] = np.nan
    frame.loc[rng.random(rows) < 0.08, "event"] = 2
    return frame


def alone(frame, **keys):
    """All that leaves one site, as if it were the only one in the sum."""
    (site,) = models(frame, **DESCRIBED | {"describe": True} | keys)
    own = describe_target(site)
    table = tables.participants(participants(site.study, own, own * 0))
    return table[table.group == "target"]


def picked(table, **where):
    return table[(table[list(where)] == pd.Series(where)).all(axis=1)]


def truth(frame, row):
    """The count that a row of the table stands for, straight from the rows."""
    rows = frame[frame.arm == ["control", "treated"].index(row.arm)] if row.arm else frame
    marks = {
        "events": lambda: (rows.event == 1) & (rows.time <= np.nan_to_num(row.time, nan=60)),
        "competing": lambda: (rows.event == 2) & (rows.time <= 60),
        "at_risk": lambda: rows.time >= row.time,
        "missing": lambda: rows[row.variable].isna(),
        "imputed": lambda: rows[["age", "stage"]].isna().any(axis=1),
        "dropped": lambda: rows.time.isna(),
        "rows": lambda: rows[row.variable] == row.level if row.variable else rows.time > 0,
    }
    return marks.get(row.statistic, lambda: rows.time > 0)().sum()


@pytest.mark.parametrize("number", range(8))
def test_no_total_or_neighbour_gives_a_small_cell_and_the_limits_hold(number):
    frame = small_site(number)
    table = alone(frame)
    surveyed = veilsurv.survey(frame, **KEYS | DESCRIBED).participants
    surveyed = surveyed[surveyed.group == "target"]
    for row in pd.concat([table, surveyed]).dropna(subset="lower").itertuples():
        assert row.lower <= truth(frame, row) <= row.upper, row
        assert not is_small(row.value), row
    assert is_small(pd.crosstab(frame.arm, frame.stage)).any(axis=None)
    for arm, name in enumerate(["control", "treated"]):
        own, exact = picked(table, arm=name), (frame.arm == arm).sum()
        at_risk, outcomes = picked(own, statistic="at_risk").value, picked(own, section="outcomes")
        ones = picked(own, variable="flag", statistic="mean").value * exact
        assert picked(own, section="baseline", variable="stage").value.sum() == exact
        assert not is_small(
            [*np.diff([exact, *at_risk]), exact - outcomes.value.sum(), *ones]
        ).any()
        assert not is_small(exact - picked(own, variable="age", statistic="values").value).any()
    at_risk, events = (
        picked(surveyed, section="follow_up", statistic=name).value
        for name in ("at_risk", "events")
    )
    assert not is_small([*np.diff(at_risk), *np.diff(events)]).any()


def with_stages(control, treated):
    """A site whose arms have these numbers in the stages II and III, and the rest in I."""
    frame = trial((160,)).assign(arm=np.arange(160) // 80, flag=0)
    stages = [np.repeat(STAGES[:3], [80 - sum(own), *own]) for own in (control, treated)]
    return frame.assign(stage=np.concatenate(stages))


def stages_of(frame, **keys):
    return picked(alone(frame, **keys), section="baseline", variable="stage")


def test_the_exact_total_over_the_arms_gives_no_arms_cell():
    """The target's briefing and a survey both have that total."""
    shown = [stages_of(with_stages((20, 23 - few), (20, few))) for few in range(FEWEST)]
    for other in shown[1:]:
        pd.testing.assert_frame_equal(other, shown[0])
    assert picked(shown[0], level="III").value.tolist() == [23, 0]


def test_the_total_stays_exact_when_the_commonest_category_is_small_in_an_arm():
    none, two = (stages_of(with_stages((10 + few, 0), (45 - few, 35))) for few in (0, 2))
    pd.testing.assert_frame_equal(two, none)
    assert picked(two, level="I").value.tolist() == [70, 0]


def by_stage(events, others):
    """A site whose stages have these numbers with an event, and without."""
    stage = np.repeat(STAGES[: len(events)] * 2, [*events, *others])
    rows = np.arange(len(stage))
    had = rows < sum(events)
    frame = trial((len(stage),)).assign(stage=stage, arm=rows % 2, event=had * 1)
    frame["time"] = np.where(had, 1 + rows % 50, 60)
    return frame


def surveyed_stages(frame):
    keys = {"covariates": ["stage"], "levels": {"stage": STAGES}, "subgroups": {"stage": []}}
    return veilsurv.survey(frame, **KEYS | keys | {"target": None})


@pytest.mark.parametrize(
    ("events", "others"),
    [((2, 12), (60, 20)), ((1, 3, 12), (60, 30, 20)), ((2, 9), (60, 5)), ((3, 8, 1), (4, 1, 1))],
)
def test_a_subgroups_rows_less_the_same_baseline_category_give_no_small_cell(events, others):
    table = surveyed_stages(by_stage(events, others)).participants
    rows, had = (picked(table, section="subgroups", statistic=s) for s in ("rows", "events"))
    assert rows.value.tolist() == picked(table, section="baseline", statistic="rows").value.tolist()
    assert not is_small([*had.value, *(rows.value.values - had.value.values)]).any()
    for found, true in ((had, events), (rows, np.add(events, others))):
        assert (found.lower.values[: len(true)] <= true).all()
        assert (found.upper.values[: len(true)] >= true).all()


@pytest.mark.parametrize("label", ["III", None])
def test_the_scores_sums_do_not_show_how_one_person_in_a_rare_category_fared(label):
    """The other categories' flags add up to 1 for everybody else."""
    frame, sums = by_stage((15, 25), (60, 30)), []
    for person in (None, 0, 40):  # nobody, one who had the event, and one who did not
        marked = frame.assign(stage=frame.stage.where(frame.index != person, label))
        keys = {"covariates": ["stage"], "levels": {"stage": STAGES}, "missing": "impute"}
        federation = Federation(
            veilsurv.Study(**KEYS | keys | {"target": None}, survey=True), marked
        )
        study = federation.study
        sent = survey_terms(federation.cohorts[0], study)
        own = ScoreSums.read(study, sent[-ScoreSums.length(study) :])
        sums.append([*from_digits(own.slope), *from_digits(own.information)])
    np.testing.assert_allclose(sums[1:], [sums[0]] * 2, atol=1e-8)


def test_all_less_the_target_is_what_the_others_gave():
    frame = pd.concat([small_site(n).assign(site=name) for n, name in enumerate("AB")])
    table = veilsurv.fit(frame, **KEYS | DESCRIBED, describe=True).participants.dropna(
        subset="lower"
    )
    target, others, both = (
        picked(table, group=g).value.values for g in ("target", "others", "all")
    )
    assert (both - target == others).all()
    assert not is_small(others).any()


def test_an_outlier_does_not_show_in_the_mean():
    means = []
    for value in (1e4, 1e7):
        frame = with_stages((20, 20), (20, 20))
        frame.loc[0, "age"] = value
        means.append(picked(alone(frame), variable="age", statistic="mean").value.tolist())
    assert means[0] == means[1]


def test_three_times_the_weight_on_one_person_shows_none_of_their_values():
    (site,) = models(small_site(0, 300).fillna({"age": 60}), **DESCRIBED, describe=True)
    even, shown = describe_source(site, DensityRatio(np.ones(300), 0)), 0
    for person in range(0, 300, 5):
        weights = 1 + 2 * (np.arange(300) == person)
        rows = participants(site.study, even, describe_source(site, DensityRatio(weights, 0)))
        shown += any(row.value for row in rows if row.section == "target_balance")
    assert shown == 0


# These two work, and docs/survey.md says so.
def test_two_columns_that_overlap_do_subtract():
    frame = with_stages((20, 3), (20, 0))
    frame["late"] = np.where(frame.stage == "I", "N", "Y")
    keys = {"covariates": ["stage", "late"], "levels": {"stage": STAGES, "late": ["N", "Y"]}}
    control = picked(alone(frame, **keys), section="baseline", arm="control").set_index("level")
    assert (control.value["III"], control.value["Y"] - control.value["II"]) == (0, 3)


def test_two_studies_with_other_times_do_subtract():
    frame = with_stages((20, 20), (20, 20))
    earlier, later = (
        picked(alone(frame, times=[time, 60]), statistic="at_risk", time=time).value.values
        for time in (20, 22)
    )
    left = frame[frame.time.between(20, 21)].groupby("arm").size().reindex([0, 1], fill_value=0)
    assert (is_small(left) & (earlier - later == left)).any()
