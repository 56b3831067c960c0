"""An approval from the page needs all that the command needs, and pins what was shown."""

import pytest

from tests.site_folders import FRAME, cli
from veilsurv.pages.app import site_page

APPROVE, SAVE = "Approve this study", "Save, and read the invitation"
ROWS = FRAME[FRAME.site == "B"].drop(columns="site")


@pytest.fixture
def steward(trial, client):
    return client(site_page(trial.root / "B"))


def read(steward, trial):
    return steward.invite(trial.root / "hub/invitation.toml").press(SAVE)


def approve(screen, trial, **fields):
    return screen.press(APPROVE, {"fingerprint": trial.agreement().fingerprint} | fields)


@pytest.mark.parametrize("keys", [{}, {"epsilon": 3, "delta": 1e-5}, {"subgroups": {"sex": []}}])
def test_it_writes_the_line_that_the_command_writes(trial, steward, keys):
    assert trial.invite(**keys) == 0
    assert "Approved the study" in approve(read(steward, trial), trial, by="The steward").text
    assert list((trial.root / "B/invitations").iterdir()) == []
    assert trial.approve("B", "hub", "--by", "The steward") == 0
    assert trial.lines("B") == ["approval"]  # any difference would have made a second line


def test_it_needs_the_fingerprint(trial, steward):
    trial.invite()
    screen = read(steward, trial)
    assert "Confirm the fingerprint" in screen.press(APPROVE).text
    assert "not the one given" in approve(screen, trial, compared="0000 1111").text
    assert trial.lines("B") == []
    approve(screen, trial, compared=trial.agreement().fingerprint.upper())
    assert trial.lines("B") == ["approval"]


@pytest.mark.parametrize("changed", ["rows", "mapping", "policy", "invitation"])
def test_whatever_changed_since_the_screen_is_shown_again(trial, steward, changed):
    trial.invite()
    screen, fingerprint = read(steward, trial), trial.agreement().fingerprint
    if changed == "rows":  # no count or mean on the screen shows this
        ROWS.assign(age=ROWS.age.to_numpy()[::-1]).to_csv(trial.root / "B.csv", index=False)
    elif changed == "mapping":
        trial.set_policy("B", mapping={"missing_values": {"age": [999]}})
    elif changed == "policy":
        trial.set_policy("B", allow_cv=True)
    else:
        trial.invite(options=("--deadline", "3d"))  # which keeps the fingerprint
        (kept,) = (trial.root / "B/invitations").iterdir()
        kept.write_bytes((trial.root / "hub/invitation.toml").read_bytes())
    again = screen.press(APPROVE, {"fingerprint": fingerprint})
    assert "changed after that screen was drawn" in again.text
    assert trial.lines("B") == []
    approve(again, trial)
    assert trial.lines("B") == ["approval"]


@pytest.mark.slow
def test_an_exposure_is_accepted_by_its_words_or_not_at_all(trial, steward):
    trial.add_site("D", ROWS.assign(site="D", age=ROWS.age + 1))
    trial.agree()
    hub, shared = trial.root / "hub", ("--folder", trial.root / "shared")
    for _ in range(2):
        cli("coordinator", "step", hub, *shared, "--out", trial.root / "out")
        for name in "ABC":
            cli("site", "step", trial.root / name, *shared)
    assert cli("coordinator", "amend", hub, "--add", trial.root / "D/card.toml") == 0
    assert "The shared folder is" in steward.get("/steps").text  # the one that the command used
    before = trial.lines("B")
    assert 'Type "show D"' in approve(read(steward, trial), trial, **{"consent-0": "yes"}).text
    assert trial.lines("B") == before
    for typed, exposes in (("", ()), ("Show d", ("D",))):
        said = approve(read(steward, trial), trial, **{"consent-0": typed}).text
        assert ("will refuse a run with this whole roster" in said) == (not exposes)
        assert trial.site("B").approvals.current()[0].entry.exposes == exposes


@pytest.mark.slow
@pytest.mark.parametrize("keep", [False, True])
def test_a_further_study_with_a_file_of_its_own(trial, steward, keep):
    trial.agree()
    ROWS.iloc[:120].rename(columns={"age": "Alter"}).to_csv(own := trial.root / "own.csv")
    trial.invite(horizon=40, times=[20, 40])
    policy = (trial.root / "B/policy.toml").read_bytes()
    asking = steward.invite(trial.root / "hub/invitation.toml").press("Use another for this study…")
    assert "There is nothing at" in asking.press("Use this path", {"path": f"{own}x"}).text
    assert "Give the whole path" in asking.press("Use this path", {"path": "own.csv"}).text
    screen = asking.press("Use this path", {"path": str(own)}).press(SAVE)
    approve(screen.press("Keep it") if keep else screen, trial)
    *earlier, new = trial.site("B").approvals.current()
    assert (len(earlier), new.entry.rows, new.export.file) == (keep, 120, own)
    assert new.export.fixed.columns == {"age": "Alter"}
    assert (trial.root / "B/policy.toml").read_bytes() == policy
    assert cli("check", trial.root / "hub/invitation.toml", "--site", trial.root / "B") == 0


def test_a_command_approves_an_invitation_that_waits_on_the_page(trial, steward):
    trial.invite()
    read(steward, trial)
    assert "Waits for your decision" in steward.get().text
    assert trial.approve("B", "hub", "--by", "=1+1") == 0
    assert "Waits for your decision" not in (overview := steward.get()).text
    assert trial.agreement().fingerprint in overview.follow("Read again").text
    assert ",'=1+1," in steward.http.get(f"{steward.root}/ledger/table").text
    head = {"head": trial.site("B").ledger.head().text}
    assert "has every line" in steward.get("/ledger").press("Check", head).text
