"""Studies that finish although sites, coordinators and the network between them fail."""

import signal

import pytest

from study_protocol.exchange.schedule import SOURCE, steps_of
from tests.deployment.conftest import altered
from tests.helpers import KEYS, assert_same
from tests.site_folders import FRAME
from veilsurv import Result, fit
from veilsurv.jobs.processes import free_port

pytestmark = pytest.mark.deployment


def test_a_run_behind_a_forwarder_and_a_proxy_outlasts_restarts_an_outage_and_a_pause(trial):
    inner, proxy_port, host = free_port(), free_port(), trial.network.host
    trial.agree(options=("--listen-port", inner))
    forwarder = trial.middlebox(trial.port, inner)
    proxy = trial.middlebox(proxy_port, trial.port, trial.address, "nurse:s3cret")
    through_proxy = {"https_proxy": f"http://nurse:s3cret@{host}:{proxy_port}"}
    a, b = trial.serve("A", **through_proxy), trial.serve("B", program=altered(ahead=8))
    b.await_text("the TLS handshake failed")

    hub = trial.coordinate()
    hub.await_text("(2 of 3)")
    doctor = trial.start("B", *altered(ahead=-3600), "site", "doctor", trial.root / "B")
    doctor.ends(0, "s behind the coordinator's")
    hub.kill()
    b.await_text("the TLS handshake failed", times=2)
    hub = trial.coordinate()
    hub.await_text("(2 of 3)")

    a.kill()  # the SuperLink still counts it as present
    a = trial.serve("A", **through_proxy)
    a.await_text("Connected; waiting")
    c = trial.serve("C", program=altered(step="contribute", sent="SIGSTOP"))
    c.await_text("Interrupted")
    hub.process.send_signal(signal.SIGSTOP)
    forwarder.kill()
    c.process.send_signal(signal.SIGCONT)  # its ciphertext is now made, and cannot be sent
    for site in (b, c):
        site.await_text("refused the connection")
    link = trial.watch_link()
    link.await_text("Every node is offline")
    trial.middlebox(trial.port, inner)
    for site in (a, b, c):
        site.await_text("going on with the run")
    link.ends(0, "The run has expired")
    hub.process.send_signal(signal.SIGCONT)

    hub.ends(0)
    assert_same(Result.load(trial.out), fit(FRAME, **KEYS))
    assert (trial.root / "hub/run/superlink.log").read_text().count("Created run") == 2
    for site in (a, b, c):
        site.ends(0)
    assert c.output.count("Released: ciphertext") == 1
    assert "s3cret" not in a.output
    assert ("through" in proxy.output) == trial.network.isolated  # loopback is never proxied


def test_a_source_killed_in_every_round_costs_no_result(trial):
    sites = [trial.serve(name) for name in "AB"]
    hub = trial.coordinate("--timeout", 3000, program=trial.clock.program)
    for step in steps_of(SOURCE):
        trial.serve("C", program=altered(step=step.name)).ends(-signal.SIGKILL, "Interrupted")
    for site in sites:
        site.await_text("Released: receipt")
    hub.await_output(lambda said: said.count("Lost contact with C") > said.count("C is back"))
    trial.clock.skip_an_hour()
    hub.ends(0, "Starting again with new keys")
    expected, result = fit(FRAME, **KEYS), Result.load(trial.out)
    assert_same(result, expected)
    assert any("C" in finding and "has not signed" in finding for finding in result.findings)
    for name, site in zip("AB", sites, strict=True):
        site.ends(0)
        (folder,) = (trial.root / name / "results").iterdir()
        assert_same(Result.load(folder), expected)
    assert not trial.processes()


def test_sites_serve_two_coordinators_at_once_and_one_study_only_to_its_own(trial):
    sites = [trial.serve(name, "--forever") for name in "ABC"]
    sites[0].await_text("refused the connection")
    first = trial.address
    trial.address, trial.link_port = f"{trial.network.host}:{free_port()}", free_port()
    assert trial.invite(folder="other", horizon=50, times=[25, 50]) == 0
    assert [trial.approve(name, "other") for name in "ABC"] == [0, 0, 0]  # while they serve
    hubs = [trial.coordinate(), trial.coordinate(folder="other")]
    for hub in hubs:
        hub.ends(0)
    assert_same(Result.load(trial.out), fit(FRAME, **KEYS))
    other = fit(FRAME, **KEYS | {"horizon": 50, "times": [25, 50]})
    assert_same(Result.load(trial.root / "other/out"), other)

    assert trial.invite(folder="other") == 0  # the first coordinator's study and roster
    trial.coordinate(folder="other").ends(1, "its steward has not approved")
    for name, site in zip("ABC", sites, strict=True):
        site.await_text("This site's result", times=2)
        assert len(list((trial.root / name / "results").iterdir())) == 2
        assert f"[{first}] Released" in site.output
        site.process.send_signal(signal.SIGINT)
        site.ends(130)
    assert not trial.processes()
