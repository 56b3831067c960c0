"""Lines cut from a ledger's end show against a head that is kept outside the site's folder."""

import re
import shutil

import pytest

from site_app.custody.heads import head_file
from study_protocol.base.errors import InputError, RunError
from tests.site_folders import FRAME, Folders, cli


@pytest.fixture
def folders(tmp_path):
    return Folders(tmp_path)


@pytest.fixture
def ledger(folders):
    ledger = folders.site("B").ledger
    for epsilon in (1, 2, "unbounded"):
        ledger.append({"what": "ciphertext", "epsilon": epsilon, "delta": 1e-6})
    return ledger


def cut(ledger, kept):
    ledger.path.write_text("".join(ledger.path.read_text().splitlines(keepends=True)[:kept]))


@pytest.mark.slow
def test_a_restored_folder_does_not_get_its_budget_back(folders):
    folders.set_policy("B", epsilon_budget=3)
    folders.agree(epsilon=2, delta=1e-6)
    backup = shutil.copytree(site := folders.root / "B", folders.root / "backup")
    folders.run(until="decrypt")
    shutil.rmtree(site)
    shutil.copytree(backup, site)
    with pytest.raises(RunError, match="'B' refused"):
        folders.run()
    assert cli("site", "ledger", site, "--record-loss") == 0
    with pytest.raises(RunError, match="privacy_budget"):
        folders.run()


@pytest.mark.parametrize("kept", [0, 1, 2])
def test_cut_lines_stop_the_site_until_their_loss_is_recorded(ledger, kept):
    assert not ledger.record_loss()
    cut(ledger, kept)
    for use in (ledger.entries, lambda: ledger.append({"what": "key"})):
        with pytest.raises(InputError, match="cut short or replaced: it lacks the line 3"):
            use()
    assert ledger.record_loss()
    assert [entry.what for entry in ledger.entries()] == ["ciphertext"] * kept + ["loss"] * 2
    assert (ledger.spent(), len(ledger.unbounded())) == (pytest.approx((3, 2e-6)), 1)


def test_a_head_kept_elsewhere_shows_the_cut_after_the_note_is_gone(ledger, capsys):
    site = ledger.path.parent
    assert cli("site", "ledger", site) == 0
    head = re.search(r"Head: (3-\w+)", capsys.readouterr().out)[1]
    ledger.append({"what": "key"})
    assert cli("site", "ledger", site, "--head", head) == 0
    assert "not noted" not in capsys.readouterr().out
    cut(ledger, 2)
    head_file(ledger.path).unlink()
    assert cli("site", "ledger", site) == 0
    assert "not noted" in capsys.readouterr().out
    for _ in range(2):  # too short, and then as long again with other lines
        assert cli("site", "ledger", site, "--head", head) == 2
        assert "does not have the line 3" in capsys.readouterr().err
        ledger.append({"what": "key"})
    assert cli("site", "ledger", site, "--head", "3-") == 2
    assert "is not a head" in capsys.readouterr().err


def test_a_new_site_in_an_old_place_starts_afresh(folders, ledger):
    shutil.rmtree(folders.root / "B")
    folders.add_site("B", FRAME)
    assert folders.lines("B") == []


def test_a_site_that_cannot_note_its_head_goes_on(folders, ledger, monkeypatch):
    monkeypatch.setenv("VEILSURV_LEDGER_HEADS", str(folders.root / "B.csv" / "heads"))
    ledger.append({"what": "key"})
    assert len(ledger.entries()) == 4
