"""Awkward exports and slips, from which the lists and buttons alone must lead out."""

import json

import pytest

from site_app.custody.approval import Export
from site_app.reading import SiteMapping
from tests.site_folders import FRAME
from veilsurv.pages.app import coordinator_page, site_page

ROWS = FRAME[FRAME.site == "B"].drop(columns="site").reset_index(drop=True)
SAVE, UPDATE = "Save, and read the invitation", "Update the counts"


@pytest.fixture
def steward(trial, client):
    return client(site_page(trial.root / "B"))


def invited(trial, steward, **keys):
    assert trial.invite(**keys) == 0
    return steward.invite(trial.root / "hub/invitation.toml")


def choice(screen, label, words):
    """Return what a browser sends for the option with these words, in the list with this label."""
    (listing,) = screen.tree.xpath("//select[@aria-label = $label]", label=label)
    (option,) = listing.xpath("option[contains(., $words)]", words=words)
    return {listing.name: option.get("value")}


def rows_read(trial):
    return len(trial.site("B").read_data(trial.agreement(), Export()).time)


@pytest.mark.parametrize("has_labels", [False, True])
def test_a_code_can_mean_missing(trial, steward, has_labels):
    sex = ROWS.sex.mask(ROWS.index < 3, "unknown")
    if has_labels:
        coded = ROWS.assign(sex=sex.map({"F": 1, "M": 2, "unknown": 9}).astype("int8"))
        labels = {"sex": {1: "F", 2: "M", 9: "unknown"}}
        coded.to_stata(trial.root / "B.dta", write_index=False, value_labels=labels)
        trial.set_policy("B", data=str(trial.root / "B.dta"))
    else:
        ROWS.assign(sex=sex).to_csv(trial.root / "B.csv", index=False)
    label = "sex: 9 (unknown)" if has_labels else "sex: unknown"
    screen = invited(trial, steward, levels={"sex": ["F", "M"]}, missing="drop")
    screen = screen.press(SAVE, choice(screen, label, "Missing")).follow("1 Match")
    assert rows_read(trial) == len(ROWS) - 3
    screen = screen.press(SAVE).follow("1 Match")  # the list shows what was saved
    assert rows_read(trial) == len(ROWS) - 3
    screen.press(SAVE, choice(screen, label, "F ("))
    assert rows_read(trial) == len(ROWS)
    assert not trial.site("B").policy.mapping.missing_values


def test_a_code_for_missing_may_be_one_of_the_studys(trial, steward):
    arm = (ROWS.arm + 1).mask(ROWS.index < 3, 0)
    ROWS.assign(arm=arm).to_csv(trial.root / "B.csv", index=False)
    screen, chosen = invited(trial, steward, missing="drop"), {}
    for code, words in enumerate(("Missing", "0 (control)", "1 (treated)")):
        chosen |= choice(screen, f"arm: {code}", words)
    screen = screen.press(SAVE, chosen).follow("1 Match")
    assert chosen.items() <= screen.form(SAVE)[1].items()
    assert "not saved yet" not in screen.press(UPDATE).text
    found = trial.site("B").read_data(trial.agreement(), Export()).arm
    assert sorted(found) == sorted(ROWS.arm[3:])


def test_codes_for_missing_do_not_follow_to_another_column(trial, steward):
    ROWS.assign(planned=ROWS.arm).to_csv(trial.root / "B.csv", index=False)
    trial.set_policy("B", mapping={"columns": {"arm": "planned"}, "missing_values": {"arm": ["0"]}})
    invited(trial, steward).press(SAVE, {json.dumps(["columns", "arm"]): ""})
    assert trial.site("B").policy.mapping == SiteMapping()


def test_the_sites_own_code_is_chosen_from_a_list(trial, steward):
    centres = FRAME.site.map({"A": "01", "B": "K-07", "C": "12"})
    FRAME.assign(site=centres).to_csv(trial.root / "B.csv", index=False)
    screen = invited(trial, steward)
    assert "Match yours under Codes" in screen.text
    assert "Your decision" in screen.press(SAVE, choice(screen, "site: K-07", "this site")).text
    assert rows_read(trial) == len(ROWS)


def test_choices_outlast_a_visit_to_the_policy(trial, steward):
    ROWS.assign(arm=ROWS.arm.map({1: "V", 0: "P"})).to_csv(trial.root / "B.csv", index=False)
    screen = invited(trial, steward)
    chosen = choice(screen, "arm: V", "treated") | choice(screen, "arm: P", "control")
    screen = screen.press(UPDATE, chosen)
    steward.get("/policy").press("Save the policy", {"min_rows": "60"})
    again = steward.get().follow("Open")
    assert chosen.items() <= again.form(SAVE)[1].items()
    assert "not saved yet" in again.text
    assert not chosen.items() & again.press("Undo what is not saved").form(SAVE)[1].items()
    assert trial.site("B").policy.mapping == SiteMapping()
    assert "Your decision" in screen.press(SAVE).text  # as from a tab that stayed open
    assert (trial.site("B").policy.min_rows, rows_read(trial)) == (60, len(ROWS))


def test_choices_give_way_to_a_mapping_that_was_saved_since(trial, steward):
    screen = invited(trial, steward)
    screen.press(UPDATE, {json.dumps(["decimal"]): ","})
    trial.set_policy("B", mapping={"decimal": "."})
    screen = steward.get().follow("Open")
    assert screen.form(SAVE)[1][json.dumps(["decimal"])] == "."
    screen.press(UPDATE, {json.dumps(["decimal"]): ","})
    screen.press(SAVE)
    assert "not saved yet" not in steward.get().follow("Open").text


@pytest.mark.parametrize("key", ["min_rows", "min_effective_size"])
def test_a_thousand_with_a_point_is_not_saved_as_one(trial, steward, key):
    before = trial.site("B").policy
    screen = steward.get("/policy").press("Save the policy", {key: "1.000"})
    assert trial.site("B").policy == before
    assert "1000" in screen.text
    screen.press("Save the policy", {key: "1000", "max_delta": "0.001", "max_epsilon": "1.125"})
    found = trial.site("B").policy
    assert (getattr(found, key), found.max_delta, found.max_epsilon) == (1000, 0.001, 1.125)


def test_a_misspelt_name_is_corrected_until_the_ledger_has_a_line(trial, client):
    steward = client(site_page(site := trial.root / "D"))
    screen = steward.get().press("Make the site", {"name": "Dd", "data": str(trial.root / "B.csv")})
    assert "give the site's name" in screen.press("Change the name", {"name": " "}).text.lower()
    assert "Send the new card" in screen.press("Change the name", {"name": "D"}).text
    assert [path.name for path in site.glob("card-*")] == ["card-D.toml"]
    trial.set_policy("D", min_sources=2)
    trial.agree("ACD")
    assert "Change the name" not in steward.get().text
    assert "cannot change" in screen.press("Change the name", {"name": "E"}).text
    assert trial.site("D").card.name == "D"


@pytest.mark.parametrize(("make", "own"), [(site_page, "B"), (coordinator_page, "hub")])
def test_the_folder_with_the_keys_is_not_taken_for_the_shared_one(trial, client, make, own):
    trial.agree()
    party = client(make(trial.root / own))
    asking = party.get("/steps" if own == "B" else "/").press("Through a shared folder…")
    assert "secret keys" in asking.press("Use this path", {"path": str(trial.root / own)}).text
    (shared := trial.root / "shared").mkdir()
    assert "The shared folder is" in asking.press("Use this path", {"path": str(shared)}).text
