"""A deployed site's folder, policy and ledger."""

import io

import pytest

from fl_strategy.coordinator import Coordinator
from site_app.custody.folder import SiteFolder
from site_app.custody.policy import Policy
from study_protocol.base.errors import InputError, RunError
from tests.federated import advance, refusal, step
from tests.helpers import study
from tests.site_folders import FRAME, Folders, cli
from veilsurv.deploy import certificates

PRIVATE = {"epsilon": 2, "delta": 1e-6}


@pytest.fixture
def folders(tmp_path):
    return Folders(tmp_path)


def test_a_new_folder_has_private_keys_and_the_default_policy(folders, capsys):
    assert (
        cli("site", "init", folders.root / "new", "--name", "B", "--data", folders.root / "B.csv")
        == 0
    )
    site = SiteFolder(folders.root / "new")
    assert {path.stat().st_mode & 0o777 for path in (site.path / "keys").iterdir()} == {0o600}
    assert site.policy == Policy(data=str(folders.root / "B.csv"))
    assert site.identity.secret.hex() not in (site.path / "card.toml").read_text()
    assert (site.path / "card-B.toml").read_text() == (site.path / "card.toml").read_text()
    assert cli("site", "init", site.path, "--name", "B", "--data", folders.root / "B.csv") == 2
    (site.path / "keys" / "identity.toml").chmod(0o644)
    with pytest.raises(InputError, match="Others can read"):
        _ = site.identity


def test_approval_shows_everything_and_needs_a_yes(folders, capsys, monkeypatch):
    folders.invite()
    words = ("site", "approve", folders.root / "B", folders.root / "hub/invitation.toml")
    monkeypatch.setattr("sys.stdin", io.StringIO("no\ndetails\nyes\n"))
    assert cli(*words) == cli(*words, "--fingerprint", "0000") == 2
    assert not SiteFolder(folders.root / "B").ledger.entries()
    capsys.readouterr()
    assert cli(*words) == 0
    shown = capsys.readouterr().out
    for text in (
        "horizon = 60",
        folders.agreement().fingerprint,
        "What would leave",
        "Every site checks the result",
    ):
        assert text in shown


@pytest.mark.parametrize(
    ("site", "rules", "keys", "code"),
    [
        ("B", {"min_sources": 3}, {}, "min_sources"),
        ("B", {"min_rows": 201}, {}, "min_rows"),
        ("B", {"min_events": 199}, {}, "min_events"),
        ("A", {"min_cell": 6}, {}, "min_cell"),
        ("B", {"max_parameters_per_row": 0.001}, {}, "max_parameters_per_row"),
        ("B", {"max_times": 2}, {}, "max_times"),
        ("B", {"min_time_gap": 0.5}, {}, "min_time_gap"),
        ("B", {"allowed_columns": ["time", "event", "arm", "age"]}, {}, "allowed_columns"),
        ("B", {"allow_publish_weights": False}, {"publish_weights": True}, "allow_publish_weights"),
        ("B", {"allow_cv": False}, {"tolerance": "cv"}, "allow_cv"),
        ("B", {"allow_overall": False}, {"methods": ["overall"]}, "allow_overall"),
        ("B", {"allow_overall": False}, {"methods": ["ivw"]}, "allow_overall"),
        ("B", {"max_times": 3}, {"estimands": ["median_difference"]}, "max_times"),
        ("B", {"require_privacy": True}, {}, "require_privacy"),
        ("B", {"epsilon_budget": 5}, {}, "require_privacy"),
        ("A", {"require_privacy": True}, PRIVATE, "require_privacy"),
        ("B", {"max_epsilon": 5}, {}, "require_privacy"),
        ("B", {"max_epsilon": 1.9}, PRIVATE, "max_epsilon"),
        ("B", {"max_delta": 1e-7}, PRIVATE, "max_delta"),
        ("B", {"epsilon_budget": 1}, PRIVATE, "privacy_budget"),
        ("B", {"delta_budget": 1e-7}, PRIVATE, "privacy_budget"),
    ],
)
def test_each_rule_refuses_by_name_at_approval_and_in_a_run(folders, site, rules, keys, code):
    for name in "ABC":
        folders.set_policy(name, allow_cv=True, allow_overall=True, allow_publish_weights=True)
    if "tolerance" in keys:
        folders.set_policy("A", min_events=1)  # a fifth of its arms has only a few
    folders.agree(**keys)
    folders.set_policy(site, **rules)
    assert folders.approve(site) == 2
    with pytest.raises(RunError) as error:
        folders.run()
    assert folders.lines(site)[-1] == code
    assert str(error.value) == (
        f"Site {site!r} refused: the study does not meet the rule `{code}` of its policy."
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"tolerance": "cv"},
        {"publish_weights": True},
        {"methods": ["overall"]},
        {"times": list(range(1, 61))},
        {"times": [30, 31]},
    ],
)
def test_the_defaults_refuse_what_discloses_more(folders, keys):
    assert folders.invite(**keys) == 0
    assert folders.approve("B") == 2


@pytest.mark.parametrize(
    ("sources", "rules"), [(1, ["min_sources"]), (2, ["min_sources"]), (3, [])]
)
def test_by_default_a_site_wants_three_sources(sources, rules):
    assert [b.code for b in Policy().study_breaches(study(), sources, is_target=False)] == rules


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"methods": ["ccod"]}, "need pooled rows"),
        ({"penalty": 1}, "only veilsurv.fit"),
        ({"target": "Z"}, "no card"),
    ],
)
def test_what_cannot_run_across_machines_is_refused(folders, capsys, keys, message):
    assert folders.invite(**keys) == 2
    assert message in capsys.readouterr().err
    assert not (folders.root / "hub").exists()


@pytest.mark.slow
def test_the_same_study_is_answered_again_only_with_the_same_data(folders, capsys):
    folders.agree()
    first = folders.run()
    rows = FRAME[FRAME.site == "B"]
    rows.iloc[::-1].to_csv(folders.root / "B.csv", sep=";")
    assert folders.run().fusion.fed.estimate.tolist() == first.fusion.fed.estimate.tolist()
    rows.iloc[1:].to_csv(folders.root / "B.csv")
    with pytest.raises(RunError, match="'B' refused: its data changed"):
        folders.run()
    capsys.readouterr()
    assert folders.approve("B") == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert "answered before with another roster or other rows" in shown
    assert "there were 200 and are 199" in shown
    assert "differ by only 1 participant" in shown
    assert folders.run().fusion.fed.estimate.tolist() != first.fusion.fed.estimate.tolist()


@pytest.mark.parametrize("site", "AB")
def test_an_approval_pins_the_rows_before_any_answer(folders, site):
    folders.agree()
    FRAME[FRAME.site == site].head(99).to_csv(folders.root / f"{site}.csv")
    with pytest.raises(RunError, match=f"'{site}' refused: its data changed"):
        folders.run()
    assert not [entry for entry in folders.site(site).ledger.entries() if entry.is_answer]


@pytest.mark.slow
def test_sources_do_not_answer_a_second_briefing_for_one_approval(folders):
    folders.agree()
    folders.run()
    FRAME[FRAME.site == "A"].iloc[1:].to_csv(folders.root / "A.csv")
    folders.approve("A")
    with pytest.raises(RunError, match="briefing changed"):
        folders.run()


@pytest.mark.slow
def test_another_roster_needs_a_new_approval_which_ends_the_old_one(folders):
    old = folders.agree()
    folders.add_site("D", FRAME[FRAME.site == "C"].head(99))
    folders.invite("ABCD")
    with pytest.raises(RunError, match="'A' refused: its steward has not approved"):
        folders.run("ABCD")
    folders.agree("ABCD")
    assert folders.run("ABCD").fusion.fed.borrowed.any()
    assert (
        refusal(folders.participants()["A"].handle(Coordinator(old).requests["A"]))
        == "not_approved"
    )


@pytest.mark.slow
def test_a_run_is_not_accepted_twice_even_after_a_restart(folders):
    folders.agree()
    request = folders.run(until="prepare").requests["B"]
    codes = [refusal(folders.participants()["B"].handle(request)) for _ in range(2)]
    assert codes == [None, "order"]  # which has the coordinator start again
    request = (finished := folders.run(until="prepare")).requests["B"]
    participants = folders.participants()
    while not finished.finished:
        step(finished, participants)
    assert refusal(folders.participants()["B"].handle(request)) == "replay"


@pytest.mark.slow
def test_a_source_under_its_policys_effective_size_has_no_weight_and_does_not_refuse(folders):
    for name in "ABC":
        folders.set_policy(name, allow_publish_weights=True)
    folders.agree(publish_weights=True)
    assert folders.run().weights["B"].any()
    folders.set_policy("B", min_effective_size=500)
    run = folders.run()
    assert (run.weights["B"].any(), run.weights["C"].any(), len(run.signatures)) == (False, True, 3)


def test_no_key_share_is_written_to_disk(folders):
    participants = folders.participants()
    advance(folders.agree(), participants, "decrypt")
    share = participants["B"].store.state().secrets[-2000:-1960]
    assert "secrets" not in repr(participants["B"].store.state())
    for path in (path for path in folders.root.rglob("*") if path.is_file()):
        assert share not in path.read_bytes()
        assert path.stat().st_size < 20_000


@pytest.mark.slow
def test_renewed_keys_keep_the_ledger_and_need_new_approvals(folders):
    folders.agree()
    assert cli("site", "renew", folders.root / "B") == 0
    with pytest.raises(RunError, match="site 'B' was rejected"):
        folders.run()
    assert folders.approve("B") == 2
    authority = (folders.root / "hub/tls/own-ca.crt").read_text()
    folders.agree()
    assert folders.run().fusion.fed.borrowed.any()
    assert (folders.root / "hub/tls/own-ca.crt").read_text() == authority
    assert folders.lines("B")[:4] == ["approval", "renewal", "verification", "approval"]


def test_existing_certificates_are_taken_if_they_fit_the_address(folders, capsys):
    authority = certificates.new_authority()
    for host, status in (("other.example", 2), ("127.0.0.1", 0)):
        files = [folders.root / name for name in ("cert", "key", "ca")]
        contents = (*certificates.new_server(authority, host), b"".join(authority))
        for path, content in zip(files, contents, strict=True):
            path.write_bytes(content)
        assert folders.invite(options=("--tls", *files)) == status
    assert "not valid for 127.0.0.1" in capsys.readouterr().err
    assert "PRIVATE" not in (folders.root / "hub/invitation.toml").read_text()


@pytest.mark.parametrize(
    "options", [("--address", "a; b:1"), ("--listen", "1.2.3.4; }"), ("--address", "x")]
)
def test_no_text_reaches_the_proxys_configuration(folders, options):
    assert folders.invite(options=options) == 2
