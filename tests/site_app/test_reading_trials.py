"""Trials as they are run: several arms, competing events, strata, populations and regions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from site_app.cohort import stack
from site_app.custody.policy import Policy
from site_app.reading import SiteMapping, read_federation, read_site, selected_rows
from study_protocol.base.errors import DataError, InputError, StudyError
from study_protocol.plan.study import Study
from tests.helpers import ROOT, outside_data, study, trial

FRAME = trial((40, 40)).assign(id=range(80))
DOSES = FRAME.assign(arm=np.resize(["High", "Low", "Placebo", "Placebo"], 80))
THREE = {"arms": ["Low", "High"], "control": "Placebo"}


def read(frame, **changes):
    return read_federation(frame, study(**changes))


def test_arms_are_numbered_in_the_studys_order():
    target, _ = read(DOSES, **THREE)
    assert study(**THREE).arm_names == ("control", "Low", "High")
    for index, code in enumerate(["Placebo", "Low", "High"]):
        expected = DOSES[(DOSES.site == "A") & (DOSES.arm == code)].time
        assert sorted(target.time[target.arm == index]) == sorted(expected)


def test_a_source_may_lack_an_arm_but_not_misspell_one():
    source = read_site(DOSES[DOSES.arm != "Low"], study(**THREE), "B")
    assert np.bincount(source.arm).tolist() == [20, 0, 10]
    with pytest.raises(DataError, match="Did you mean 'Lwo'"):
        read_site(DOSES.replace("Low", "Lwo"), study(**THREE), "B")


@pytest.mark.parametrize(
    ("codes", "keys"),
    [
        ([0, 1, 2], {"competing_values": 2}),
        (["alive", "relapse", "dead"], {"event_values": "relapse", "competing_values": "dead"}),
        ([1, 0, 2], {"event": None, "censor_column": "event", "competing_values": 2}),
    ],
)
def test_competing_events_are_kept_apart(codes, keys):
    kind = np.resize([0, 1, 1, 2, 0], 80)
    target, source = read(FRAME.assign(event=np.array(codes)[kind]), **keys)
    assert sorted(target.time[target.event]) == sorted(FRAME.time[:40][kind[:40] == 1])
    assert sorted(target.time[target.competing]) == sorted(FRAME.time[:40][kind[:40] == 2])
    assert stack([target, source]).competing.sum() == 16
    assert target.digest() != replace(target, competing=~target.competing).digest()


def test_a_misspelt_competing_code_is_not_read_as_censoring():
    frame = FRAME.assign(event=np.resize(["alive", "relapse", "dead"], 80))
    with pytest.raises(DataError, match="Did you mean 'dead'"):
        read(frame, event_values="relapse", competing_values="daed")


def test_strata_are_categories_and_agree_between_files():
    frame = FRAME.assign(stage=[*np.resize([1, 2, 3], 40), *np.resize([2, 3], 40)])
    files = dict(iter(frame.groupby("site")))
    assert study(strata=["stage", "SEX"]).adjusted_for == ("age", "sex", "stage")
    everyone = stack(read(files, strata=["stage", "SEX"]))
    _, sex, stage = everyone.covariates
    assert stage.labels == ("1", "2", "3")
    assert [everyone.stratum_labels[at] for at in everyone.stratum] == [
        (stage.labels[int(a)], sex.labels[int(b)])
        for a, b in zip(stage.values, sex.values, strict=True)
    ]


def test_where_selects_rows_and_the_policy_sees_them():
    frame = FRAME.assign(ITTFL=np.resize(["Y", "y", "N", ""], 80))
    chosen = study(where={"ITTFL": "Y"})
    own = frame[frame.site == "B"]
    source = read_site(own, chosen, "B")
    assert source.digest() == read_site(own[own.ITTFL.isin(["Y", "y"])], study(), "B").digest()
    assert (len(source), source.file_rows) == (20, 40)
    assert selected_rows(own, chosen, "B") == {n for n in range(1, 41) if n % 4 in (1, 2)}
    assert "ITTFL" in chosen.columns
    breaches = Policy(min_rows=21, min_events=0).data_breaches(chosen, source, is_target=False)
    assert "min_rows" in {breach.code for breach in breaches}
    with pytest.raises(DataError, match="`where` keeps 0 rows"):
        read(frame, where={"ITTFL": "Yes"})


def test_regions_pool_sites_in_one_file_and_in_a_partys_own():
    frame = FRAME.assign(site=np.repeat(["SWED", "norw", "UK", "EIRE"], 20))
    pooled = study(target="Nordic", regions={"Nordic": ["SWED", "NORW"]})
    cohorts = read_federation(frame, pooled)
    assert [(c.name, len(c)) for c in cohorts] == [("Nordic", 40), ("EIRE", 20), ("UK", 20)]
    assert read_site(frame[:50], pooled, "Nordic").digest() == read(FRAME)[0].digest()
    with pytest.raises(DataError, match="part of the region 'Nordic'"):
        read_federation({"Nordic": frame, "SWED": frame}, pooled)


def test_the_stroke_trials_countries_pool_into_regions():
    path = outside_data("data/ist.csv")
    cohorts = read_federation(path, Study.load(ROOT / "examples/ist-regions.toml"))
    sizes = pd.read_csv(path).dropna(subset="TD").REGION.value_counts()
    found = {cohort.name: len(cohort) for cohort in cohorts}
    assert (len(found), sum(found.values())) == (9, sizes.sum())
    assert (found["Americas"], found["Nordic"]) == (sizes["Americas"], sizes["Nordic"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"arms": [1, 2]}, "needs `control`"),
        ({"arms": [1, 2], "control": 0, "treated": 3}, "either `treated`"),
        ({"arms": [1, 2, 3, 4, 5, 6], "control": 0}, "limit is 6 arms"),
        ({"arms": [1, 2], "control": 2}, "share a value"),
        ({"competing_values": 1}, "the event itself"),
        ({"strata": "site"}, "by site already"),
        ({"strata": "arm"}, "used twice"),
        ({"where": {"event": 1}}, "by outcome"),
        ({"where": {"flag": []}}, "at least one value"),
        ({"regions": {"X": ["B"], "Y": ["b"]}}, "one region"),
        ({"regions": {"X": ["A", "B"]}}, "part of the region 'X'"),
    ],
)
def test_impossible_designs_are_named(keys, message):
    with pytest.raises(StudyError, match=message):
        study(**keys)


def test_a_mistyped_mapping_key_is_our_error():
    with pytest.raises(InputError, match="Did you mean 'columns'"):
        SiteMapping(colums={})
