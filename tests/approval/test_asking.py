"""The terminal asks who approves, keeps the details one step away, and calls studies by title."""

import io

import pytest

from tests.lone_site import Site
from tests.site_folders import cli
from veilsurv.deploy.certificates import new_authority
from veilsurv.deploy.serve import Service
from veilsurv.deploy.site_session import Timeouts


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr("getpass.getuser", lambda: "steward1")
    return Site(tmp_path)


@pytest.fixture
def say(site, capsys, monkeypatch):
    def command(name, *words, typed="", status=0):
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        assert cli("site", name, site.folder.path, *words) == status
        return " ".join("".join(capsys.readouterr()).split())

    return command


def invite(site, **keys):
    invitation = site.invitation(**keys)
    path = site.write("invitation.toml", invitation.text())
    return path, "--fingerprint", invitation.agreement().fingerprint


def test_the_details_come_only_when_asked_for(site, say):
    path, *confirmed = invite(site)
    assert "horizon = 60" in say("approve", path, typed="details\nno\n", status=2)
    assert site.lines() == []
    assert "horizon = 60" not in say("approve", path, *confirmed)
    assert "horizon = 60" in say("approve", path, *confirmed, "--details")


@pytest.mark.parametrize(
    ("options", "typed", "shown"),
    [
        ((), "yes\n  Zoë   Steward \n", "Zoë Steward (self-declared)"),
        (("--by", "Given"), "yes\nTyped\n", "Given (self-declared)"),
        ((), "yes\n", "the account steward1 (no name was given)"),
    ],
)
def test_the_ledger_records_who_approved(site, say, options, typed, shown):
    assert shown in say("approve", invite(site)[0], *options, typed=typed)
    assert f"approved by {shown}" in say("ledger")
    assert site.ledger.entries()[-1].account == "steward1"


def test_a_script_is_asked_nothing_and_a_bad_name_approves_nothing(site, say):
    for name in ("x" * 101, "a\x1b[2J"):
        assert "printable" in say("approve", *invite(site), "--by", name, status=2)
    assert site.lines() == []
    say("approve", *invite(site), typed="Not read\n")
    assert site.ledger.entries()[-1].by == ""


def test_a_study_goes_by_its_title_wherever_a_steward_sees_it(site, say):
    shown = say("approve", *invite(site, title="Aspirin trial"))
    name = f'"Aspirin trial" ({site.approvals.current()[0].label})'
    assert f"Approved the study {name}" in shown
    assert f"Study {name}: waiting" in say("step", "--folder", site.root)
    assert f"This site approved the study {name}" in say("approve", *invite(site, seed=1))
    assert f"withdrawal {name}" in say("ledger")


def test_a_title_or_a_label_names_the_study_to_withdraw(site, say):
    first, second = (site.approve(hub=hub, seed=hub, title="Same") for hub in (1, 2))
    third = site.approve(hub=3, title="Heparin trial")
    mimic = site.approve(hub=4, title=first.label)
    listed = say("withdraw", "same", status=2)
    assert all(f'"Same" ({own.label})' in listed for own in (first, second))
    say("withdraw", "Heparin", status=2)
    assert f"approval of {third.name}" in say("withdraw", "heparin  TRIAL")
    say("withdraw", first.label)
    say("withdraw", f"Same ({second.label})")
    assert site.approvals.current() == [mimic]


def test_the_service_names_each_study_once_as_it_is_approved(site, monkeypatch):
    monkeypatch.setattr(Service, "_attend", lambda self, endpoint: None)  # so it connects nowhere
    service = Service(site.folder, (said := []).append, Timeouts(1, 1))
    online = {"address": "127.0.0.1:9443", "ca_certificate": new_authority()[0].decode()}
    names = []
    for hub in (1, 2):
        invitation = site.invitation(hub=hub, title=f"Trial {hub}").model_copy(update=online)
        names.append(f'"Trial {hub}" ({site.approve(invitation).label})')
        service._follow_approvals(forever=True)
    assert said == [f"Serving the study {name}" for name in names]
