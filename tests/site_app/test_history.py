"""What a review says of a study beside those that the site approved and answered before."""

import re
import shutil

import pytest

from site_app.custody import history, review
from site_app.custody.tallies import Tally
from tests.lone_site import CARDS, HALF, PRIVATE, ROWS, STRANGERS, Site, card

FIRST = "One briefing from the target, and this site's answer to it."
NOTHING = "Nothing more than the approval that stands."
FURTHER = (
    "A further briefing from the target, after the {} that this site has taken. Each is a new "
    "question about your rows, and the answers can be compared."
)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def changes(site, *given, **keys):
    (amendment,) = site.review(*given, **keys).amendments
    return list(amendment.changes)


def differing(site, *given, **keys):
    """Return the numbers of people by which the review says that other studies differ."""
    warnings = " ".join(site.review(*given, **keys).warnings)
    return [int(count) for count in re.findall(r"differ by only (\d+) participant", warnings)]


def test_every_changed_setting_and_site_is_listed(site):
    site.approve(title="Old")
    invitation = site.invitation(subject="code", horizon=70)
    sites = CARDS["A"], site.folder.card, card("C"), CARDS["E"]
    site.export(ROWS.assign(code=range(len(ROWS))))
    assert sorted(changes(site, invitation.model_copy(update={"sites": sites}))) == [
        "The site C has new keys.",
        "The site D is no longer in the roster.",
        "The site E joins.",
        "horizon: from 60.0 to 70.0",
        "subject: from unset to code",
        "title: from Old to unset",
    ]


def test_another_coordinator_of_the_same_study_is_listed(site):
    site.approve()
    assert changes(site) == []
    online = site.invitation().model_copy(update={"address": "hub:1", "ca_certificate": "ca"})
    assert changes(site, online) == [
        "address: from none to hub:1",
        "The coordinator has another CA.",
    ]
    site.approve(online)
    assert changes(site, hub=2) == [
        "address: from hub:1 to none",
        "The coordinator has another CA.",
        "The coordinator has another key.",
    ]


def test_other_rows_another_file_another_reading_and_a_newer_protocol_are_listed(site):
    site.approve()
    file, mapping = site.export(ROWS.head(99), "new.csv"), site.write("m.toml", "decimal = '.'")
    assert changes(site, file=file, mapping=mapping) == [
        "The analysed rows differ: there were 120 and are 99.",
        f"The rows come from another file: {file}.",
        "The file is read in another way: see how the rows are read.",
    ]
    line = site.ledger.entries()[0].model_dump(include={"what", "study", "roster"})
    site.ledger.append(line)  # as the first release wrote it, without rows or mapping
    assert changes(site) == ["The protocol is newer than version 1: see what would leave."]


def test_a_source_is_told_of_each_further_briefing_that_it_would_allow(site):
    site.admit(site.approve(hub=2, seed=2))
    assert site.review().newly_allowed == ()
    approval = site.approve()
    assert site.review().newly_allowed == (NOTHING,)
    for keys in ({"seed": 1}, {"names": "ABC"}, {"file": site.export(STRANGERS, "new.csv")}):
        assert site.review(**keys).newly_allowed == (FIRST,)
    for count, briefing in ((1, "first"), (1, "first"), (2, "second")):
        site.admit(site.approve(), briefing=briefing)
        assert site.review().newly_allowed == (FURTHER.format(count),)
    review.withdraw(site.folder, approval)
    assert site.review().newly_allowed == (FURTHER.format(2),)


def test_a_private_source_is_told_what_a_new_release_would_cost(site):
    site.contribute(site.approve(**PRIVATE))
    assert site.review(epsilon=1, delta=2e-6).newly_allowed[1] == (
        "A new noisy release if the study, the rows or the briefing differ. It takes this site's "
        "epsilon from 2 to 3, and its delta from 1e-06 to 3e-06, if the budget allows."
    )


def test_the_target_is_told_that_summaries_can_be_compared(site):
    site.approve(target="B")
    assert site.review(target="B", **PRIVATE).newly_allowed == (
        "A summary and a briefing from these rows, which can be compared with earlier ones.",
    )


def test_other_columns_of_the_same_people_are_not_called_other_rows(site):
    site.contribute(site.approve())
    assert site.review(covariates=["age"]).warnings == ()
    site.export(ROWS.assign(time=ROWS.time.where(ROWS.index > 20, 3)))
    assert "another roster or other rows" in site.review(covariates=["age"]).warnings[0]


def test_an_earlier_answer_without_noise_is_held_against_each_new_study(site):
    site.ledger.append({"what": "ciphertext", "epsilon": "unbounded"})
    time = site.contribute(site.approve()).time
    assert site.review(seed=1).warnings == ()
    (other,) = (smaller := site.review(names="ABC")).warnings
    assert other == (
        f"This site answered before with another roster or other rows (last on {time}). Two "
        "results that differ by one site or one patient reveal that difference."
    )
    assert smaller.exposure.names == ("D",)
    assert (
        site.review(names="ABCE", target="B").warnings == site.review(**HALF).warnings == (other,)
    )
    assert site.review(**PRIVATE).warnings == (
        f"This site has answered without differential privacy (last on {time}). For the people in "
        "those rows no epsilon holds overall, whatever the budget says.",
    )


@pytest.mark.parametrize(("least", "warns"), [(60, False), (61, True), (120, True), (121, False)])
def test_a_private_source_is_warned_of_few_selected_rows_and_does_not_refuse(site, least, warns):
    site.set_policy(min_rows=least)
    warning = (
        f"The study selects 60 rows, and min_rows is {least}. With epsilon the site counts the "
        "whole file and will not refuse, because a refusal would tell the others about the "
        "selected rows. So would your declining for this reason."
    )
    assert site.review(**HALF, **PRIVATE).warnings == (warning,) * warns
    assert site.review(**HALF, **PRIVATE, target="B").warnings == ()


@pytest.mark.parametrize(("count", "said"), [(0, []), (1, [1]), (9, [9]), (10, [])])
def test_two_selections_that_differ_by_fewer_than_ten_people_are_warned_of(site, count, said):
    site.export(ROWS.assign(most=["N"] * count + ["Y"] * (len(ROWS) - count)))
    site.approve()
    assert differing(site, where={"most": "Y"}) == said


def test_rows_of_one_file_are_told_apart_even_if_their_values_are_equal(site):
    rows = ROWS.iloc[[0, *range(len(ROWS))]].rename(columns={"age": "Alter"})
    rows = rows.assign(one=["N"] + ["Y"] * 120, two=["Y", "N"] + ["Y"] * 119)
    file, mapping = site.export(rows, "own.csv"), site.write("de.toml", "columns.age = 'Alter'")
    label = site.approve(None, file, mapping, where={"one": "Y"}).label
    assert site.review(where={"two": "Y"}).warnings == (
        f"The rows of this study and of the approved study {label} may differ by only 2 "
        "participants. Subtracting the two results could reveal their outcomes.",
    )


def test_a_study_is_compared_with_those_that_were_answered_or_still_can_be(site):
    approval, fewer = site.approve(), site.export(ROWS.iloc[3:], "new.csv")
    assert (differing(site, file=fewer), differing(site, file=fewer, seed=1)) == ([], [3])
    review.withdraw(site.folder, approval)
    assert differing(site, file=fewer, seed=1) == []
    site.contribute(site.approve())
    assert differing(site, file=fewer) == [3]
    review.withdraw(site.folder, approval)
    assert differing(site, file=fewer) == [3]
    site.export(ROWS.iloc[5:])  # only the tally is left to compare
    assert (differing(site), differing(site, file=fewer)) == ([5], [3])
    shutil.rmtree(site.folder.path / "tallies")  # and then the counts, only in the same file
    assert (differing(site), differing(site, file=fewer)) == ([5], [])


@pytest.mark.parametrize(
    ("column", "value", "keys", "said"),
    [
        ("age", 33.33, {}, [1]),
        ("age", 33.33, {"covariates": ["sex"]}, []),
        ("time", 33.33, {"covariates": []}, [1]),
        ("arm", 1 - ROWS.arm[0], {}, [1]),
        ("age", 33.33, {"treated": 0, "control": 1}, [1]),
    ],
)
def test_two_files_are_compared_in_the_columns_that_both_studies_read_alike(
    site, column, value, keys, said
):
    site.approve()
    rows = ROWS.assign(**{column: [value, *ROWS[column][1:]]})
    assert differing(site, file=site.export(rows, "new.csv"), seed=1, **keys) == said


@pytest.mark.parametrize("target", "AB")
def test_other_rows_for_an_answered_invitation_ask_for_a_named_cut(site, target):
    def said(rows, **keys):
        file = site.export(rows, "new.csv")
        agreement = (found := site.review(file=file, target=target, **keys)).invitation.agreement()
        return list(history.unnamed_cut(site.folder, agreement, found.cohort))

    for rows in (ROWS.iloc[2:], ROWS.iloc[1:], ROWS):
        line = site.approve(file=site.export(rows), target=target).entry
        site.ledger.append(line.model_dump(include={"study", "data"}) | {"what": "x", "to": ["C"]})
    assert said(ROWS) == said(STRANGERS, seed=1) == []
    follows = {
        "A": "The two results would bear the same name.",
        "B": "Its briefing changes with them, and each source that took the earlier one will "
        "refuse until its steward approves again.",
    }
    assert said(STRANGERS) == [
        f"This site answered this invitation from other rows. {follows[target]} Better wait for a "
        f"new one. {history.NEW_CUT}."
    ]


def test_a_new_cut_is_counted_against_the_rows_of_the_approval_before(site):
    def change(rows):
        cohort = site.review(file=site.export(rows, "new.csv")).cohort
        after = Tally.of(cohort, old.agreement.study)
        found = history.count_change(site.folder, old, cohort, after)
        assert found is None or found.after == after
        return found and (bool(found.before), found.people, found.was_answered)

    site.admit(old := site.approve())
    assert (change(ROWS), change(ROWS.iloc[2:])) == (None, (True, 2, False))
    site.contribute(old)
    site.export(STRANGERS)
    assert change(ROWS.iloc[2:]) == (True, 2, True)
    shutil.rmtree(site.folder.path / "tallies")
    for rows, expected in ((STRANGERS, (False, None, True)), (ROWS, (True, 2, True))):
        site.export(rows)
        assert change(ROWS.iloc[2:]) == expected


def test_a_study_is_compared_though_its_approval_names_no_rows_or_its_file_is_gone(site):
    line = site.approve().entry.model_dump(include={"what", "study", "roster"})
    site.ledger.append(line)  # as the first release wrote it
    fewer = site.export(ROWS.iloc[3:], "new.csv")
    assert differing(site, file=fewer, seed=1) == [3]
    site.approve()
    (site.root / "B.csv").unlink()
    assert differing(site, file=fewer, seed=1) == [3]
