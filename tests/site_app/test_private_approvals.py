"""What a private source is charged, and what its approval may depend on."""

import pytest

from tests.site_folders import FRAME, Folders

PRIVATE = {"epsilon": 0.1, "delta": 1e-5}


@pytest.fixture
def folders(tmp_path):
    return Folders(tmp_path)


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
