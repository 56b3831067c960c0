"""What the steward checks and records at each step, without the cryptography of a run."""

import shutil

import pytest

from site_app.contribution import Contribution
from site_app.custody.heads import head_file
from site_app.custody.state import Reply
from site_app.custody.steward import Steward
from site_app.estimation.source import compare
from site_app.estimation.target import summarise_target
from site_app.participant import RunState
from study_protocol.exchange.refusals import Refused
from tests.helpers import models
from tests.site_folders import FRAME, Folders


@pytest.fixture(scope="module")
def terms():
    target, source, _ = models(FRAME)
    return Contribution(comparisons={"": compare(source, summarise_target(target)[1])})


@pytest.fixture(scope="module")
def approved(tmp_path_factory):
    folders = Folders(tmp_path_factory.mktemp("approved"))
    folders.add_site("D", FRAME[FRAME.site == "C"])
    for hub, keys in (("exact", {}), ("private", {"epsilon": 2, "delta": 1e-6})):
        assert folders.invite("ABCD", hub, **keys) == 0
        assert [folders.approve(name, hub) for name in "AB"] == [0, 0]
    return folders, shutil.copytree(folders.root, tmp_path_factory.mktemp("copy") / "root")


@pytest.fixture
def folders(approved):
    folders, copy = approved
    for name in "AB":
        shutil.rmtree(folders.root / name)
        shutil.copytree(copy / name, folders.root / name)
        head_file(folders.site(name).ledger.path).unlink(missing_ok=True)
    shutil.copy(copy / "B.csv", folders.root)
    return folders


class Run:
    def __init__(self, folders, number, hub="exact", site="B", without=""):
        self.binding = folders.agreement(hub).leaving_out(without).binding(bytes([number] * 16))
        self.steward, self.ledger = Steward(folders.site(site)), folders.site(site).ledger

    def admit(self, briefing="first"):
        self.steward.admit(self.binding)
        if briefing:
            self.steward.accept(self.binding, briefing)
        return self

    def send(self, kind, terms=None, **fields):
        state = RunState(binding=self.binding, contribution=terms)
        self.steward.record(self.binding, Reply(step="", kind=kind, content=b"1", **fields), state)
        return self.ledger.entries()[-1]

    def contribute(self, terms):
        return self.send("ciphertext", self.steward.contribution(self.binding, lambda: terms))


def code_of(action, *arguments):
    with pytest.raises(Refused) as refused:
        action(*arguments)
    return refused.value.code


def test_each_line_says_what_left_to_whom_and_from_which_rows(folders, terms):
    run = Run(folders, 1, without="D").admit().admit()
    key, refusal = run.send("key", file="a"), run.send("refusal", code="order")
    assert (key.to, key.file, key.bytes, key.data, key.epsilon) == (("coordinator",), "a", 1, "", 0)
    assert (refusal.code, len(refusal.sha256), key.roster) == ("order", 64, run.binding.roster)
    line, rows = run.contribute(terms), run.ledger.entries()[0].data
    assert (line.to, line.sources, line.without) == (("coordinator", "A", "C"), ("B", "C"), ("D",))
    assert (line.data, line.briefing, line.epsilon, line.release) == (
        rows,
        "first",
        "unbounded",
        "",
    )
    assert folders.lines("B")[2:] == ["briefing", "key", "order", "ciphertext"]
    (trace,) = (folders.root / "B/traces").iterdir()
    assert trace.stem == f"{run.binding.study[:16]}-{rows[:16]}"
    summary = Run(folders, 1, "private", "A").admit("").send("summary")
    assert (summary.epsilon, summary.briefing) == ("unbounded", "")


def test_a_run_is_admitted_once_and_an_approval_takes_one_briefing(folders, terms):
    assert code_of(Run(folders, 1).contribute, terms) == "order"
    run = Run(folders, 1).admit()
    assert code_of(Run(folders, 2).admit, "second") == "changed_briefing"
    for kind, code in (("key", "order"), ("receipt", "replay")):
        run.send(kind)
        assert code_of(run.admit) == code
    Run(folders, 3).admit()  # the same briefing, in a new run


def test_another_set_of_sources_is_refused_on_arrival_and_on_leaving(folders, terms):
    ready = Run(folders, 1, without="D").admit()
    Run(folders, 2).admit().contribute(terms)
    assert code_of(ready.contribute, terms) == "other_sources"
    assert code_of(Run(folders, 3, without="C").admit) == "other_sources"


def test_only_the_kept_release_is_free(folders, terms):
    folders.set_policy("B", epsilon_budget=3)
    first = Run(folders, 1, "private").admit().contribute(terms)
    rerun = Run(folders, 2, "private", without="D").admit()
    other = Contribution(comparisons={})
    again = rerun.contribute(other)
    assert (first.epsilon, first.delta, again.epsilon, again.delta) == (2, 1e-6, 0, 0)
    assert first.release == again.release != ""
    assert code_of(rerun.send, "ciphertext", other) == "other_sources"
    assert not (folders.root / "B/traces").exists()


def test_a_new_release_is_charged_even_beside_one_that_is_paid(folders, terms):
    Run(folders, 1, "private").admit().contribute(terms)
    other = Contribution(comparisons={})
    assert Run(folders, 2, "private").admit().send("ciphertext", other).epsilon == 2


@pytest.mark.parametrize(
    ("site", "rules", "code"),
    [
        ("A", {"min_cell": 6}, "min_cell"),
        ("A", {"min_events": 500}, "min_events"),
        ("B", {"min_sources": 4}, "min_sources"),
        ("B", {"min_rows": 201}, "min_rows"),
        ("B", {"epsilon_budget": 1}, "privacy_budget"),
    ],
)
def test_the_policy_is_read_again_for_each_run(folders, site, rules, code):
    folders.set_policy(site, **rules)
    assert code_of(Run(folders, 1, "private", site).admit, "first" * (site == "B")) == code


def test_changed_rows_stop_a_run_and_so_does_approving_them(folders):
    run = Run(folders, 1).admit()
    FRAME[FRAME.site == "B"].iloc[1:].to_csv(folders.root / "B.csv")
    for read in (run.steward.check_rows, run.steward.cohort):
        assert code_of(read, run.binding) == "changed_data"
    assert folders.approve("B", "exact") == 0
    assert code_of(run.steward.check_rows, run.binding) == "newer_approval"
