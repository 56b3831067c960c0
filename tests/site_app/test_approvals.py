"""Several studies at one site, amendments, and withdrawals."""

from typing import get_args

import pytest

from fl_strategy.conduct import conduct
from site_app.custody import disclosure, review
from site_app.custody.approval import Export
from study_protocol.base.errors import InputError, RunError
from study_protocol.exchange.invitation import Invitation
from tests.federated import advance
from tests.helpers import KEYS, assert_same
from tests.site_folders import FRAME, Folders, cli
from veilsurv import fit
from veilsurv.approval.disclosure import WORDS
from veilsurv.results.run_results import coordinator_result

B_ROWS = FRAME[FRAME.site == "B"].drop(columns="site")


@pytest.fixture
def folders(tmp_path):
    folders = Folders(tmp_path)
    folders.agree()
    return folders


def shown_at_approval(folders, capsys, *options, folder="hub"):
    capsys.readouterr()
    assert folders.approve("B", folder, *options) == 0
    return " ".join(capsys.readouterr().out.split())


@pytest.mark.slow
def test_two_coordinators_studies_run_on_their_own_files_under_one_ledger(folders):
    B_ROWS.head(120).rename(columns={"age": "Alter"}).to_csv(other := folders.root / "other.csv")
    (mapping := folders.root / "mapping.toml").write_text("columns.age = 'Alter'")
    assert folders.invite(folder="second", seed=1) == 0
    assert [folders.approve(name, "second") for name in "AC"] == [0, 0]
    assert folders.approve("B", "second", "--data", other, "--mapping", mapping) == 0
    assert folders.approve("B", "second") == 0  # approving again keeps the study's own files
    mapping.write_text("columns.age = 'time'")  # the approval holds the mapping as it was
    assert len(folders.site("B").approvals.usable()) == 2
    for hub, frame, seed in (("hub", FRAME, 0), ("second", FRAME.drop(B_ROWS.index[120:]), 1)):
        result = coordinator_result(conduct(folders.run(folder=hub), None, print))
        assert_same(result, fit(frame, **KEYS, seed=seed))
    assert folders.lines("B").count("ciphertext") == 2


@pytest.mark.parametrize("options", [(), ("--keep-earlier",)])
def test_an_amendment_shows_what_changed_and_ends_the_old_approval(folders, capsys, options):
    old = folders.agreement()
    folders.add_site("D", FRAME[FRAME.site == "C"])
    assert folders.invite("ABCD", covariates=["age"]) == 0
    shown = shown_at_approval(folders, capsys, *options)
    assert "covariates: from ['age', 'sex'] to ['age'] - The site D joins." in shown
    assert "horizon:" not in shown
    assert ("Approving ends that approval" in shown) == (not options)
    if options:
        assert advance(old, folders.participants()).finished
    else:
        with pytest.raises(RunError, match="'B' refused: its steward has not approved"):
            advance(old, folders.participants())


def test_a_withdrawn_study_is_refused_even_if_its_file_comes_back(folders, capsys):
    site, label = folders.root / "B", folders.agreement().study_digest[:8]
    assert folders.invite(folder="second", seed=1) == folders.approve("B", "second") == 0
    assert cli("site", "withdraw", site) == cli("site", "withdraw", site, "x") == 2
    assert label in capsys.readouterr().err
    assert cli("site", "withdraw", site, label) == 0
    (kept,) = (site / "withdrawn").iterdir()
    kept.rename(site / "approved" / kept.name)
    with pytest.raises(RunError, match="'B' refused: its steward has not approved"):
        folders.run()
    assert cli("site", "withdraw", site) == 0
    with pytest.raises(InputError, match="approved no study"):
        folders.site("B").approvals.usable()


@pytest.mark.slow
def test_approval_warns_of_a_study_that_differs_by_a_few_people(folders, capsys):
    rows = B_ROWS.assign(all="Y", most=["N"] * 3 + ["Y"] * 197, half=["Y", "N"] * 100)
    rows.to_csv(folders.root / "B.csv")
    for column, warns in (("all", False), ("half", False), ("most", True)):
        assert folders.invite(folder=column, where={column: "Y"}) == 0
        shown = shown_at_approval(folders, capsys, folder=column)
        assert ("differ by only" in shown) == ("only 3 participants" in shown) == warns
    swapped = B_ROWS.copy()
    swapped.iloc[0] = FRAME.drop(columns="site").iloc[0]  # as many rows, in another file
    swapped.to_csv(other := folders.root / "other.csv")
    assert folders.invite(folder="swapped", seed=1) == 0
    shown = shown_at_approval(folders, capsys, "--data", other, folder="swapped")
    assert "only 1 participant" in shown  # as a corrected row would be


def test_a_review_changes_nothing_and_cannot_be_approved_against_the_policy(folders):
    assert folders.invite(methods=["overall"], estimands=["hazard_ratio"]) == 0
    invitation = Invitation.load(folders.root / "hub/invitation.toml")
    found = review.review(folders.site("B"), invitation, Export())
    assert {"estimates", "cox_scores", "counts"} <= set(found.disclosure.summed)
    assert found.disclosure.risks == (
        "two_sources",
        "zero_weights",
        "overall_subset",
        "hazard_subset",
        "summed_event_days",
        "no_noise",
    )
    assert [amendment.ends for amendment in found.amendments] == [True]
    with pytest.raises(InputError, match="allow_overall is false"):
        review.approve(found)
    assert folders.lines("B") == ["approval"]


@pytest.mark.parametrize(
    ("least", "said", "unsaid"),
    [(3, "may cut a run to 3", "no single party"), (8, "no single party", "may cut a run")],
)
def test_the_preview_counts_the_fewest_sources_of_a_run(folders, capsys, least, said, unsaid):
    for name in "DEFGHI":
        folders.add_site(name, FRAME[FRAME.site == "C"])
    folders.set_policy("B", min_sources=least)
    assert folders.invite("ABCDEFGHI") == 0
    shown = shown_at_approval(folders, capsys)
    assert (said in shown, unsaid in shown) == (True, False)
    assert ("With only 3 sources, every party" in shown) == (least == 3)


@pytest.mark.slow
def test_approving_again_says_what_it_newly_allows(folders, capsys):
    folders.agree(epsilon=2, delta=1e-6)
    assert "newly allows: - Nothing more than" in shown_at_approval(folders, capsys)
    folders.run()
    for withdrawn in (False, True):
        if withdrawn:
            assert cli("site", "withdraw", folders.root / "B") == 0
        shown = shown_at_approval(folders, capsys)
        assert "A further briefing from the target, after the 1 that" in shown
        assert "epsilon from 2 to 4, and its delta from 1e-06 to 2e-06" in shown
        assert "None." not in shown


def test_the_terminal_has_words_for_all_that_a_disclosure_can_hold():
    kinds = disclosure.Estimate, disclosure.Briefed, disclosure.Risk
    assert sorted(WORDS) == sorted(item for kind in kinds for item in get_args(kind))
