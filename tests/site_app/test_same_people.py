"""Each way in which a source recognises people whom it has added to a sum, on its own."""

import shutil

import pandas as pd
import pytest

from study_protocol.exchange.refusals import Refused
from tests.lone_site import HALF, OTHER_HALF, PRIVATE, ROWS, STRANGERS, Site

CHOSEN = ROWS[ROWS.half == "Y"]
CORRECTED = ROWS.assign(age=ROWS.age + 1, time=ROWS.time[::-1].to_numpy())  # no group is as it was
GERMAN = {"age": "Alter"}


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.fixture
def answered(site):
    """The site after it added half of its people to a sum among B, C and D."""
    site.contribute(site.approve(**HALF))
    return site


def refusal(site, without="D", **keys):
    """Approve another study, and return why the site refuses a run of it, if it does."""
    approval = site.approve(**{"title": "Next"} | keys)
    try:
        site.admit(approval, without)
    except Refused as refused:
        if refused.code != "other_sources":
            raise
        return str(refused)
    return None


def forget_traces(site):
    """Leave the folder as a release that kept no traces would have."""
    shutil.rmtree(site.folder.path / "traces")


def test_the_refusal_names_the_earlier_sum_and_the_ways_on(answered):
    line = answered.ledger.entries()[-1]
    assert refusal(answered, **HALF) == (
        f"on {line.time} this site contributed these people, or some of them, to the study "
        f"{line.study[:8]} among another set of sources (B, C, D), and two sums would subtract. "
        "Ask for a run with that set, or for a new study with epsilon. No consent covers a run "
        "that leaves a source of the roster out"
    )


@pytest.mark.parametrize(
    ("keys", "refused"),
    [
        ({"without": ""}, False),
        ({"names": "ABCDE", "without": "E"}, False),
        ({"names": "ABCDE", "without": "D"}, True),
        ({"names": "ABCDE", "without": "", "target": "E"}, False),  # both targets are public
        ({"names": "BCD", "without": "", "target": "D"}, False),
        (PRIVATE, False),
    ],
)
def test_only_a_source_that_is_in_one_exact_sum_alone_counts(answered, keys, refused):
    assert bool(refusal(answered, **HALF, **keys)) == refused


@pytest.mark.parametrize(
    ("without", "names", "amended", "refused"),
    [
        ("", "ABCD", False, False),
        ("D", "ABCD", False, True),
        ("E", "ABCDE", False, False),
        ("D", "ABCDE", False, True),
        ("", "ABCDE", True, True),  # nothing shows any more who the sources were
    ],
)
def test_a_line_that_lists_no_sources_stands_for_its_whole_roster(
    site, without, names, amended, refused
):
    line = site.approve().entry.model_dump(include={"study", "roster", "data"})
    site.ledger.append(
        line | {"what": "ciphertext", "to": ["A"], "briefing": "first", "epsilon": "unbounded"}
    )
    if amended:
        site.approve(names="ABCDE")
    said = refusal(site, without, names=names)
    assert bool(said) == refused
    assert not said or ("(the whole roster of that time)" if amended else "(B, C, D)") in said


def test_a_briefing_or_a_targets_summary_is_no_contribution(site):
    site.admit(site.approve(seed=1))
    site.send(site.admit(site.approve(target="B"), briefing=""), "summary")
    assert refusal(site) is None


def test_every_earlier_sum_counts_and_not_only_the_first(site):
    site.contribute(site.approve(**OTHER_HALF), without="D")
    site.contribute(site.approve(**HALF))
    assert "(B, C, D)" in refusal(site)


def test_noise_protects_a_sum_from_later_studies_but_not_from_a_second_draw(site):
    site.contribute(approval := site.approve(**PRIVATE))
    shutil.rmtree(site.folder.path / "releases")
    site.admit(approval)
    with pytest.raises(Refused, match="would subtract"):
        site.admit(approval, without="D")
    assert refusal(site, **PRIVATE) is refusal(site) is None


@pytest.mark.parametrize("has_trace", [True, False])
@pytest.mark.parametrize(
    ("rows", "name", "keys", "refused"),
    [
        (ROWS, "B.csv", OTHER_HALF, False),
        (ROWS, "B.csv", {"where": {"sex": "F"}}, True),
        (ROWS, "B.csv", OTHER_HALF | {"parameter": "OS"}, True),
        (CORRECTED, "B.csv", HALF, True),
        (STRANGERS.drop(columns="half"), "B.csv", {}, True),
        (STRANGERS.drop(columns="half"), "new.csv", {}, False),
        (STRANGERS, "new.csv", HALF, False),
        (ROWS.iloc[2:], "new.csv", HALF, True),
        (ROWS.iloc[2:], "new.csv", OTHER_HALF, False),
        (CHOSEN[["time", "event", "arm"]], "new.csv", {"covariates": []}, True),
    ],
)
def test_the_same_people_are_known_by_place_groups_or_outcomes(
    answered, rows, name, keys, refused, has_trace
):
    if not has_trace:
        forget_traces(answered)
    assert bool(refusal(answered, file=answered.export(rows, name), **keys)) == refused


def test_without_a_trace_rows_that_have_moved_are_known_by_their_digest(answered):
    forget_traces(answered)
    answered.export(STRANGERS)
    assert refusal(answered, file=answered.export(ROWS, "moved.csv"))
    assert refusal(answered, **OTHER_HALF) is None
    assert refusal(answered, file=answered.export(STRANGERS, "new.csv")) is None


def test_a_file_is_remembered_though_the_policy_now_names_another(answered):
    answered.set_policy(data=str(answered.export(STRANGERS, "new.csv")))
    assert refusal(answered, **HALF) is None
    assert refusal(answered, file=answered.export(CORRECTED), **HALF)


@pytest.mark.slow
def test_without_a_trace_the_file_is_that_of_the_last_approval_before_the_answer(site):
    for name in ("first.csv", "second.csv", "third.csv"):
        approval = site.approve(file=site.export(ROWS, name))
    site.approve(file=site.export(ROWS, "other.csv"), hub=2, seed=1)
    site.contribute(approval)
    site.approve(file=site.export(ROWS, "later.csv"))
    forget_traces(site)
    site.export(CORRECTED, "third.csv")
    for name in ("second.csv", "other.csv", "later.csv", "third.csv"):
        assert bool(refusal(site, file=site.export(CORRECTED, name))) == (name == "third.csv")


def test_a_new_file_is_read_with_its_own_mapping_and_with_the_earlier_one(site):
    german, fewer = site.write("de.toml", "columns.age = 'Alter'"), ROWS.iloc[2:]
    site.contribute(site.approve(None, site.export(ROWS.rename(columns=GERMAN)), german, **HALF))
    renamed = site.export(fewer.rename(columns={"age": "Jahre"}), "renamed.csv")
    assert refusal(site, file=renamed, mapping=site.write("new.toml", "columns.age = 'Jahre'"))
    again = site.export(fewer.rename(columns=GERMAN), "again.csv")
    assert refusal(site, file=again, hub=2, covariates=["sex"])


def test_only_this_sites_rows_of_a_pooled_file_are_compared(site):
    site.export(pd.concat([STRANGERS.assign(site="C"), ROWS.assign(site="B")]))
    site.contribute(site.approve(**HALF))
    assert refusal(site, **OTHER_HALF) is None
    assert refusal(site)


@pytest.mark.parametrize("shared", [True, False])
def test_two_selections_of_rows_are_the_same_people_if_they_share_an_identifier(site, shared):
    rows = ROWS.assign(id=[f"P{n // 2 if shared else n}" for n in range(len(ROWS))], all="Y")
    site.export(pd.concat([rows, rows.assign(half="in neither study")]))
    site.contribute(site.approve(where={"half": "Y", "all": "Y"}))
    assert bool(refusal(site, where={"half": "N", "PARAMCD": "OS"})) == shared


def test_a_sum_whose_study_is_gone_counts_against_any_rows(answered):
    assert refusal(answered, file=answered.export(STRANGERS, "new.csv")) is None
    shutil.rmtree(answered.folder.path / "withdrawn")
    assert refusal(answered)
