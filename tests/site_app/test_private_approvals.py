"""What a private source is charged, and what its approval may depend on."""

import pytest

from tests.site_folders import FRAME, Folders

PRIVATE = {"epsilon": 0.1, "delta": 1e-5}


@pytest.fixture
def folders(tmp_path):
    return Folders(tmp_path)


@pytest.mark.slow
def test_equal_releases_of_two_draws_are_each_charged(folders):
    folders.set_policy("B", min_effective_size=1e6)  # so every release is all zeros
    for seed in (1, 2):
        folders.agree(seed=seed, **PRIVATE)
        folders.run()
    assert folders.site("B").ledger.spent()[0] == pytest.approx(0.2)
    folders.run()
    assert folders.site("B").ledger.spent()[0] == pytest.approx(0.2)
    for path in (folders.root / "B/releases").iterdir():
        path.unlink()
    folders.run()
    assert folders.site("B").ledger.spent()[0] == pytest.approx(0.3)


@pytest.mark.parametrize(("chosen", "event"), [("Y", 0), ("Y", 1), ("N", 1)])
def test_approval_does_not_turn_on_the_one_selected_row(folders, capsys, chosen, event):
    rows = FRAME[FRAME.site == "B"].drop(columns="site").assign(chosen="N")
    rows.loc[rows.index[0], ["chosen", "event"]] = chosen, event
    rows.to_csv(folders.root / "B.csv", index=False)
    assert folders.invite(where={"chosen": "Y"}, event_values=[1], **PRIVATE) == 0
    assert folders.approve("B") == 0
    assert "and min_rows is 50" in " ".join(capsys.readouterr().out.split())
    assert len(folders.site("B").approved_rows(folders.agreement())) == (chosen == "Y")


SELECTIONS = {
    "where": ({"where": {"chosen": "Y"}}, "chosen"),
    "regions": ({"site": "chosen", "regions": {"B": ["Y"]}}, "chosen"),
    "parameter": ({"parameter": "Y"}, "PARAMCD"),
    "arms": ({"treatment": "chosen", "treated": "Y", "control": "Z"}, "chosen"),
    "missing": (
        {"covariates": ["chosen"], "missing": "drop", "missing_values": {"chosen": ["N"]}},
        "chosen",
    ),
}


@pytest.mark.parametrize("way", SELECTIONS)
def test_no_way_of_selecting_one_row_lets_it_decide_the_approval(folders, way):
    keys, column = SELECTIONS[way]
    assert folders.invite(event_values=[1], **keys, **PRIVATE) == 0
    seen = []
    for cells in (("Y", 0, 5), ("Y", 1, 5), ("N", 1, 5), ("Y", 1, -5), ("Y", 1, None)):
        rows = FRAME[FRAME.site == "B"].drop(columns="site").assign(**{column: "N"})
        rows.loc[rows.index[0], [column, "event", "time"]] = cells
        rows.to_csv(folders.root / "B.csv", index=False)
        assert folders.approve("B") == 0
        cohort = folders.site("B").approved_rows(folders.agreement())
        seen.append((len(cohort), cohort.coding, cohort.file_rows))
    assert [count for count, *_ in seen] == [1, 1, 0, 0, 0]
    assert len({tuple(public) for _, *public in seen}) == 1


@pytest.mark.parametrize(
    "keys", [{"missing_values": {"age": [123]}}, {"levels": {"sex": ["F", "M"]}}]
)
def test_a_fault_in_one_row_is_shown_to_the_steward_and_refuses_nothing(folders, capsys, keys):
    rows = FRAME[FRAME.site == "B"].copy()
    rows.loc[rows.index[0], ["age", "sex"]] = 123, "X"
    rows.to_csv(folders.root / "B.csv", index=False)
    assert folders.invite(**keys, **PRIVATE) == folders.approve("B") == 0
    assert "does not refuse over the faults above" in " ".join(capsys.readouterr().out.split())
    assert len(folders.site("B").approved_rows(folders.agreement())) == len(rows) - 1
