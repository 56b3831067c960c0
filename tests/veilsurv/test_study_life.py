"""New data cuts, sites that join and leave, and deadlines, by files and over a network."""

import io
import shlex
from datetime import timedelta

import pandas as pd
import pytest

from site_app.custody import vault
from study_protocol.exchange import deadline
from study_protocol.exchange.invitation import Invitation
from tests.helpers import KEYS, assert_same
from tests.site_folders import FRAME, cli
from tests.veilsurv.test_coordinator_run import Network
from tests.veilsurv.test_file_exchange import Exchange
from veilsurv import Result, fit

D_ROWS = FRAME[FRAME.site == "C"].head(120).assign(site="D")
NEW_CUT = "coordinator amend HUB --data-cut NAME"


class Life(Exchange):
    def say(self, *words, status=0):
        return " ".join(self._shown(status, *words).split())

    def amend(self, *options, status=0):
        return self.say("coordinator", "amend", self.root / "hub", *options, status=status)

    def join(self, name, *options, status=0):
        """Approve the present invitation, and take the first step."""
        invitation = self.root / "hub/invitation.toml"
        words = ("--fingerprint", self.agreement().fingerprint, "--folder", self.shared, *options)
        return self.say("site", "approve", self.root / name, invitation, *words, status=status)

    def until(self, text, names="ABC"):
        """Take steps until the coordinator says `text`, and count those of each site."""
        for count in range(9):
            if text in self.hub():
                return count
            for name in names:
                self.answer(name)
        raise AssertionError(f"The coordinator never said {text!r}.")

    def export(self, name, rows):
        rows[rows.site == name].drop(columns="site").to_csv(self.root / f"{name}.csv", index=False)


@pytest.fixture
def trial(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("VEILSURV_STEP_KEYS", str(tmp_path / "step-keys"))
    monkeypatch.setattr(Result, "files", Result.data_files)  # drawing takes seconds
    monkeypatch.setattr(Result, "summary", lambda result: "The summary.")
    return Life(tmp_path, capsys)


@pytest.fixture
def wait_days(monkeypatch):
    def wait(days):
        later = deadline.now() + timedelta(days=days)
        for module in (deadline, vault):
            monkeypatch.setattr(module, "now", lambda: later)

    return wait


@pytest.mark.slow
def test_changed_rows_are_explained_to_all_and_one_command_starts_the_new_cut(trial):
    trial.agree(data_cut="June")
    trial.until("Open")
    trial.export("A", rows := FRAME.iloc[3:])
    assert NEW_CUT in trial.join("A")
    assert "--data-cut NAME" in trial.hub(status=1)
    assert "a source will refuse unless" in trial.hub("--restart")
    trial.until("(contribute)")
    assert NEW_CUT in trial.answer("B", status=1)
    advice = trial.hub(status=1).partition("veilsurv: ")[2]
    assert "when the rows of A change" in advice
    assert "--restart" not in advice
    assert "--without" not in advice
    for name in "AC":
        assert "a site's rows have changed. The coordinator names" in trial.answer(name)
    trial.say(*shlex.split(advice.splitlines()[-1].replace("NAME", "December"))[1:])
    trial.hub()
    assert all("data_cut: from June to December" in trial.join(name, "--details") for name in "ABC")
    assert trial.until("Finished") <= 3  # commands at each site, after its approval
    assert_same(result := Result.load(trial.out), fit(rows, **KEYS))
    assert result.study.data_cut == "December"
    assert "the data cut December" in trial.say("site", "ledger", trial.root / "B")


@pytest.mark.slow
def test_a_site_joins_and_another_leaves_once_every_steward_has_accepted_it(trial, monkeypatch):
    trial.add_site("D", D_ROWS)
    trial.agree(sources=["B", "C"])
    trial.until("Open")
    shown = trial.amend("--add", trial.root / "D/card.toml", "--remove", "c")
    assert "would show the values of C, D" in shown
    assert "A site that has left is not asked" in shown
    trial.hub()
    assert "An earlier total" not in trial.join("A")  # the target is in no sum
    for name in "BD":
        assert "--accept-exposure=C --accept-exposure=D" in trial.join(name)
        assert trial.lines(name)[-1] == "approval"  # no step, which would have been a refusal
        assert "accept that the values of C, D show" in trial.answer(name, status=1)
    assert "has not accepted" in trial.hub(status=1)
    assert "has not accepted" in trial.answer("A")
    trial.hub("--restart")
    trial.join("B", "--accept-exposure", "C", "--accept-exposure", "D")
    command = ("site", "approve", trial.root / "D", trial.root / "hub/invitation.toml")
    for typed, status, exposes in (("yes", 2, ()), ("", 0, ()), ("Show c d", 0, ("C", "D"))):
        monkeypatch.setattr("sys.stdin", io.StringIO(f"yes\n{typed}\n"))
        trial.say(*command, status=status)
        assert trial.site("D").approvals.current()[0].entry.exposes == exposes
    trial.until("Finished", "ABD")
    assert_same(Result.load(trial.out), fit(pd.concat([FRAME[FRAME.site != "C"], D_ROWS]), **KEYS))
    assert "show the values of C, D" in trial.say("site", "ledger", trial.root / "B")


@pytest.mark.slow
def test_a_site_that_was_left_out_comes_back(trial):
    trial.add_site("D", D_ROWS)
    trial.agree("ABCD")
    trial.hub("--without", "D")
    trial.until("Open")
    trial.amend("--add", trial.root / "D/card.toml")
    assert "waiting for A, B, C, D" in trial.hub()
    for name in "ABCD":
        trial.join(name, "--accept-exposure", "D")
    trial.until("Open", "ABCD")
    assert Result.load(trial.out).run.sites == tuple("ABCD")


@pytest.fixture
def network(trial, monkeypatch):
    online = Network.__new__(Network)
    online.root, trial.address = trial.root, "127.0.0.1:9443"
    monkeypatch.setattr("veilsurv.deploy.coordinate.services", online.services)
    monkeypatch.setattr("veilsurv.deploy.coordinate.SteadyGrid", online.grid)
    trial.add_site("D", D_ROWS)
    return online


@pytest.mark.slow
def test_over_a_network_the_advice_for_a_lost_source_and_a_new_cut_works(trial, network):
    trial.agree("ABCD")
    run = ("coordinator", "run", trial.root / "hub", "--out", trial.out)
    network.silent = ("query.contribute", 5)
    advice = trial.say(*run, "--timeout", 1, status=1)
    assert "--without" not in advice
    trial.say(*shlex.split(advice.rpartition(": veilsurv ")[2].replace("NAME", "D")))
    assert [trial.approve(name) for name in "ABC"] == [0, 0, 0]
    assert "has not accepted" in trial.say(*run, status=1)
    assert [trial.approve(name, "hub", "--accept-exposure=D") for name in "BC"] == [0, 0]
    trial.say(*run)
    trial.export("A", rows := FRAME.iloc[30:])
    assert trial.approve("A") == 0
    assert "when the rows of A change" in trial.say(*run, status=1)
    trial.amend("--data-cut", "2026-12-31")
    assert [trial.approve(name, "hub", "--accept-exposure=D") for name in "ABC"] == [0, 0, 0]
    trial.say(*run)
    assert_same(Result.load(trial.out), fit(rows, **KEYS))


def test_over_a_network_both_sides_keep_the_deadline(trial, network, wait_days):
    trial.agree("ABCD", options=("--deadline", "3d"))
    wait_days(4)
    run = ("coordinator", "run", trial.root / "hub", "--out", trial.out)
    assert "--deadline DATE" in trial.say(*run, status=1)
    assert network.runs == 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("veilsurv.deploy.serve.Connection", None)  # it must not get as far as one
        assert "--deadline DATE" in trial.say("site", "serve", trial.root / "B", status=1)
    trial.amend("--deadline", "3d")
    assert "'B' refused: the deadline that its steward approved" in trial.say(*run, status=1)
    assert trial.lines("B") == ["approval", "deadline", "aborted"]


@pytest.mark.slow
def test_a_deadline_needs_the_policy_and_keeps_a_key_share_that_long(trial, wait_days):
    assert trial.invite(options=("--deadline", "21d")) == 0
    trial.hub()
    assert "Raise max_key_days to 21 in" in trial.join("B", status=2)
    assert trial.lines("B") == []
    for name in "ABC":
        trial.set_policy(name, max_key_days=30)
        until = deadline.readable(Invitation.load(trial.root / "hub/invitation.toml").deadline)
        assert f"Deadline: {until}" in (shown := trial.join(name))
    assert f"Its key share lasts until {until}" in shown
    wait_days(20)
    fingerprint = trial.agreement().fingerprint
    assert "goes on" in trial.amend("--deadline", "7d")
    assert [trial.approve(name) for name in "ABC"] == [0, 0, 0]
    wait_days(6)
    trial.until("Open")
    assert (trial.agreement().fingerprint, trial.lines("B").count("key")) == (fingerprint, 1)
    wait_days(2)
    trial.until("Finished")  # signatures need no key share


@pytest.mark.slow
@pytest.mark.parametrize("extended", ["before it", "after it"])
def test_past_the_deadline_nothing_leaves_until_a_later_one_is_approved(trial, wait_days, extended):
    trial.agree(options=("--deadline", "3d"))
    trial.until("(contribute)")
    lines, keys = trial.lines("B"), len(list(vault.key_folder().iterdir()))
    if extended == "before it":
        trial.amend("--deadline", "10d")
    wait_days(3.01)
    assert "amend HUB --deadline DATE" in trial.answer("B", status=1)
    assert (trial.lines("B"), len(list(vault.key_folder().iterdir()))) == (lines, keys - 2)
    if extended == "after it":
        assert "has passed" in trial.join("B", status=2)
        for options in ((), ("--restart",)):
            assert "--deadline DATE" in trial.hub(*options, status=1)
        assert "Add --deadline" in trial.amend("--data-cut", "x", status=2)
        trial.amend("--deadline", "7d")
        assert "Starting a new run" in trial.hub()
    assert [trial.approve(name) for name in "ABC"] == [0, 0, 0]
    if extended == "before it":
        assert "expired" in trial.answer("B", status=1)
        assert "Starting again with new keys" in trial.hub()
    trial.until("Open")
    assert_same(Result.load(trial.out), fit(FRAME, **KEYS))


def test_an_amendment_keeps_all_else_and_refuses_what_cannot_be_meant(trial):
    trial.address = "127.0.0.1:9443"
    assert trial.invite(options=("--deadline", "3d"), propensity=dict.fromkeys("ABC", 0.5)) == 0
    trial.add_site("D", D_ROWS)
    before = Invitation.load(path := trial.root / "hub/invitation.toml")
    for options, cause in [
        ((), "Say what changes"),
        (("--remove", "A"), "is the target"),
        (("--remove", "BB"), "Did you mean 'B'"),
        (("--remove", "B", "--remove", "C"), "1 to 50 sources"),
        (("--add", trial.root / "D/card.toml"), "`propensity` lists no site 'D'"),
        (("--add", trial.root / "nothing"), "Cannot read"),
        (("--data-cut", ""), "data_cut"),
        (("--deadline", "soon"), "not a deadline"),
    ]:
        assert cause in trial.amend(*options, status=2)
    assert Invitation.load(path) == before
    trial.amend("--data-cut", "June")
    assert "said that already" in trial.amend("--data-cut", "June")
    assert Invitation.load(path) == before.model_copy(
        update={"study": before.study | {"data_cut": "June"}}
    )
    trial.amend("--deadline", "none")
    assert "deadline" not in path.read_text()


def test_approving_checks_the_folder_of_messages_first(trial):
    assert trial.invite() == 0
    assert "is not a folder" in trial.join("B", status=2)
    assert trial.approve("B", "hub", "--watch") == 2
    assert trial.lines("B") == []
    assert cli("coordinator", "amend", trial.root / "B", "--data-cut", "x") == 2
