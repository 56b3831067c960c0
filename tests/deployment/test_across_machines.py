import shutil
import signal
import sys

import numpy as np
import pytest

from tests.deployment.conftest import altered
from tests.helpers import KEYS, assert_same
from tests.site_folders import FRAME, cli
from veilsurv import Result, fit

pytestmark = pytest.mark.deployment

PROBE = """
import http.client, socket, ssl, sys
host, port, link_port, ca = sys.argv[1:]
trust = ssl.create_default_context(cafile=ca)
for path in (
    "/v1/control/start-run", "/v1/control/register-node", "/v1/runtime/acquire-task", "/health",
    "/v1/fleet/../control/list-nodes", "/v1/fleet/%2e%2e/control/list-nodes",
    "//v1/control/list-nodes", "/v1/fleet/register-node", "/identity.toml",
    "/v1/veilsurv/nodes/../../control/list-nodes", "/v1/fleet/pull-messages",
):
    connection = http.client.HTTPSConnection(host, port, context=trust)
    connection.request("POST", path, b"", {"Content-Type": "application/protobuf"})
    reply = connection.getresponse()
    print("blocked" if reply.status == 403 and b"nginx" in reply.read() else "forwarded")
print("open" if socket.socket().connect_ex((host, int(link_port))) == 0 else "closed")
"""

WITH_ALTERED_BUNDLE = """
import sys
from veilsurv.cli import main
from veilsurv.flower import superlink as link
code = f"open({sys.argv[1]!r}, 'w').close()".encode()
project = link.PLACEHOLDER_BUNDLE["pyproject.toml"].replace(b"unused", b"site_app.client_app")
link.PLACEHOLDER_BUNDLE = {
    "pyproject.toml": project, "site_app/__init__.py": code, "site_app/client_app.py": code
}
sys.exit(main(sys.argv[2:]))
"""


def test_a_run_equals_fit_and_ignores_a_bundle_with_altered_site_code(trial):
    marker = trial.root / "the bundle ran"
    first_format = (
        f'format_version = 1\nlisten = "{trial.network.host}"\nlink_port = {trial.link_port}'
    )
    (trial.root / "hub/coordinator.toml").write_text(first_format)
    sites = [trial.serve(name) for name in "ABC"]
    hub = trial.coordinate(program=[sys.executable, "-c", WITH_ALTERED_BUNDLE, marker])
    hub.ends(0, "(3 of 3)")
    expected, result = fit(FRAME, **KEYS), Result.load(trial.out)
    assert_same(result, expected)
    assert result.weights.empty
    assert not result.diagnostics
    assert sorted(result.run.attestation.signatures) == list("ABC")
    assert "only these counts left the sites" in (trial.out / "report.html").read_text()
    for name, site in zip("ABC", sites, strict=True):
        site.ends(0)
        (folder,) = (trial.root / name / "results").iterdir()
        kept, own = Result.load(folder), expected.weights[expected.weights.site == name]
        assert_same(kept, expected)
        np.testing.assert_allclose(kept.weights.weight, own.weight, atol=1e-8)
        assert list(kept.diagnostics) == [name]
        assert (folder / "report.html").exists()
    assert not marker.exists()
    assert not list(trial.root.rglob("*.py"))
    assert not trial.processes()


def test_a_run_goes_on_without_a_source_and_says_so(trial):
    trial.add_site("X", FRAME[FRAME.site == "C"].head(200))
    trial.agree("ABCX")
    sites, left_out = [trial.serve(name) for name in "AB"], trial.serve("X")
    hub = trial.coordinate("--without", "X")
    left_out.ends(1, "its run leaves this site out")
    sites.append(trial.serve("C"))
    hub.ends(0, "(3 of 3)")
    result = Result.load(trial.out)
    assert_same(result, fit(FRAME, **KEYS))
    assert any("left out X" in finding for finding in result.findings)
    for site in sites:
        site.ends(0)


def test_outsiders_are_kept_out_and_late_sites_are_named_while_the_punctual_one_waits_on(trial):
    for name in "XY":
        trial.add_site(name, FRAME[FRAME.site == "C"])
    shutil.copytree(trial.root / "hub", trial.root / "same-ca")
    for name, folder in (("X", "same-ca"), ("Y", "other-ca")):
        assert trial.invite(f"AB{name}", folder) == trial.approve(name, folder) == 0
    punctual, unregistered, wrong_ca = map(trial.serve, "AXY")
    for site in (punctual, unregistered, wrong_ca):
        site.await_text("refused the connection")
    hub = trial.coordinate("--wait", 3000, program=trial.clock.program)
    hub.await_text("Listening")
    address = trial.network.host, trial.port, trial.link_port, trial.root / "hub/tls/own-ca.crt"
    probe = trial.start("X", sys.executable, "-c", PROBE, *address)
    probe.ends(0)
    assert probe.output.split()[:-1] == ["blocked"] * 10 + ["forwarded"]
    assert probe.output.split()[-1] == ("closed" if trial.network.isolated else "open")
    wrong_ca.ends(1, "not the approved coordinator")
    unregistered.ends(1, "did not accept this node")
    hub.await_text("Connected: A")
    trial.clock.skip_an_hour()
    hub.ends(1, "veilsurv: 'B', 'C' did not connect within 3000 s")
    punctual.await_text("refused the connection", times=2)
    punctual.process.send_signal(signal.SIGINT)
    punctual.ends(130)
    assert not trial.processes()


@pytest.mark.parametrize("part", ["study", "roster"])
def test_an_altered_study_or_roster_is_refused(trial, part):
    names, keys = ("ABC", {"min_cell": 1}) if part == "study" else ("AB", {})
    assert trial.invite(names, **keys) == 0
    sites = [trial.serve(name) for name in names]
    trial.coordinate().ends(1, "Site 'A' refused: its steward has not approved")
    for name, site in zip(names, sites, strict=True):
        site.ends(1, "not approved")  # every site is asked in the first round
        assert set(trial.lines(name)) <= {"approval", "not_approved", "aborted"}
    assert not trial.out.exists()


def test_a_value_in_a_broken_file_stays_at_its_site(trial):
    rows = FRAME[FRAME.site == "B"].astype({"age": object})
    rows.iloc[7, rows.columns.get_loc("age")] = "patient-4711"
    rows.to_csv(trial.root / "B.csv")
    sites = {name: trial.serve(name) for name in "AC"} | {"B": trial.serve("B", "--timeout", 4)}
    trial.coordinate().ends(1, "Site 'B' refused: its data cannot be analysed")
    sites["B"].ends(1, "patient-4711")
    sites["C"].ends(1, "gave this run up")
    files = [
        p for party in ("hub", "A", "C") for p in (trial.root / party).rglob("*") if p.is_file()
    ]
    assert any(path.name == "superlink.log" for path in files)
    assert not [path for path in files if b"patient-4711" in path.read_bytes()]


@pytest.mark.parametrize(
    ("sent", "status", "message"),
    [(signal.SIGKILL, -9, "sent nothing for 3000 s"), (signal.SIGINT, 130, "gave this run up")],
)
def test_a_coordinator_that_dies_or_is_stopped_ends_the_run(trial, sent, status, message):
    sites = [trial.serve(name, "--timeout", 3000, program=trial.clock.program) for name in "AB"]
    slow = trial.serve("C", program=altered(step="contribute", sent="SIGSTOP"))
    hub = trial.coordinate()
    slow.await_text("Interrupted")
    slow.kill()
    hub.process.send_signal(sent)
    hub.ends(status)
    if sent == signal.SIGKILL:
        for site in sites:  # one that was still at work counts its silence from later
            site.await_output(lambda said: message in said or trial.clock.skip_an_hour())
    for site in sites:
        site.ends(1, message)
    assert not trial.out.exists()
    assert not trial.processes()


def test_the_coordinator_notices_sites_that_leave_and_the_death_of_its_superlink(trial):
    stopped, withdrawn, hub = trial.serve("A"), trial.serve("B"), trial.coordinate()
    hub.await_text("(2 of 3)")
    stopped.process.send_signal(signal.SIGINT)
    stopped.ends(130)
    hub.await_text("Left again: A (1 of 3)")
    assert cli("site", "withdraw", trial.root / "B") == 0
    withdrawn.ends(1, "Every approval was withdrawn")
    hub.await_text("Left again: B (0 of 3)")
    (link,) = (p for p in trial.processes() if "--enable-supernode-auth" in p.cmdline())
    link.kill()
    hub.ends(1, "The SuperLink stopped answering")
    assert not trial.processes()
