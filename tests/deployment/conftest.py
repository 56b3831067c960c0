"""Real processes for each party, each in its own network namespace where the machine allows it."""

import os
import secrets
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from study_protocol.base.waiting import polling
from tests.helpers import PATIENCE, VEILSURV
from tests.site_folders import Folders
from veilsurv.jobs.processes import free_port, search_path

PARTIES = ("hub", "A", "B", "C", "X", "Y")
HUB = "10.77.0.1"
# The command line, with a clock that is off, or with a signal to itself on reading a request.
ALTERED = """
import os, signal, sys, time
ahead, step, sent = sys.argv[1:4]
true_time = time.time
time.time = lambda: true_time() + float(ahead)
from site_app.runner import Runner
from study_protocol.exchange.wire import Envelope
from veilsurv.cli import main
handle = Runner.receive
def interrupted(self, request):
    if Envelope.from_bytes(request).kind == step:
        Runner.receive = handle  # a request that is sent again goes through
        print("Interrupted", flush=True)
        os.kill(os.getpid(), signal.Signals[sent])
    return handle(self, request)
Runner.receive = interrupted
sys.exit(main(sys.argv[4:]))
"""
# The command line, for which an hour passes with each byte that is added to a file.
HURRIED = """
import os, queue, subprocess, sys, threading, time  # these keep the true clock
true_clock = time.monotonic
time.monotonic = lambda: true_clock() + 3600 * os.path.getsize(sys.argv[1])
from veilsurv.cli import main
sys.exit(main(sys.argv[2:]))
"""


def altered(ahead=0, step="", sent="SIGKILL"):
    return [sys.executable, "-c", ALTERED, ahead, step, sent]


class Clock:
    """The commands that `program` starts reach their time limits when the test says so."""

    def __init__(self, file):
        self.file, self.program = file, [sys.executable, "-c", HURRIED, file]
        file.touch()

    def skip_an_hour(self):
        with self.file.open("ab") as hours:
            hours.write(b".")


class Network:
    """The hub's namespace has a link to each other party's, and none has one to the machine's."""

    def __init__(self):
        self.ip = shutil.which("ip", path=search_path())
        self.names = {party: f"veilsurv-{secrets.token_hex(4)}-{party}" for party in PARTIES}
        self.isolated = bool(self.ip) and self._build()
        self.host = HUB if self.isolated else "127.0.0.1"

    def _build(self):
        hub, *others = self.names.values()
        steps = [f"netns add {name}" for name in self.names.values()]
        steps += [f"-n {name} link set lo up" for name in self.names.values()]
        steps.append(f"-n {hub} address add {HUB}/32 dev lo")
        for n, name in enumerate(others, 1):
            steps += [
                f"-n {hub} link add to{n} type veth peer name hub netns {name}",
                f"-n {hub} address add 10.77.{n}.1/24 dev to{n}",
                f"-n {name} address add 10.77.{n}.2/24 dev hub",
                f"-n {hub} link set to{n} up",
                f"-n {name} link set hub up",
                f"-n {name} route add {HUB}/32 via 10.77.{n}.1",
                f"netns exec {name} true",
            ]
        return all(self._ip(step) for step in steps)

    def _ip(self, step):
        return subprocess.run([self.ip, *step.split()], capture_output=True).returncode == 0

    def inside(self, party):
        return [self.ip, "netns", "exec", self.names[party]] if self.isolated else []

    def remove(self):
        for name in self.names.values() if self.ip else ():
            self._ip(f"netns delete {name}")


class Party:
    """One command, with its output in a file."""

    def __init__(self, words, log, environment):
        self.log = log
        with log.open("wb") as output:
            self.process = subprocess.Popen(
                list(map(str, words)), stdout=output, stderr=subprocess.STDOUT, env=environment
            )

    @property
    def output(self):
        return self.log.read_text()

    def await_output(self, is_ready):
        for _ in polling(PATIENCE, every=0.05):
            alive = self.process.poll() is None
            if is_ready(self.output):
                return
            assert alive, self.output
        pytest.fail(f"What was awaited did not appear in:\n{self.output}")

    def await_text(self, text, times=1):
        self.await_output(lambda output: output.count(text) >= times)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def ends(self, status, text=""):
        assert self.process.wait(PATIENCE) == status, self.output
        assert text in self.output, self.output
        assert "Traceback" not in self.output


class Trial(Folders):
    def __init__(self, root, network):
        self.network, self.parties, self.port, self.link_port = (
            network,
            [],
            free_port(),
            free_port(),
        )
        super().__init__(root, f"{network.host}:{self.port}")
        self.out, self.clock = root / "hub" / "out", Clock(root / "hours")
        clean = {name: v for name, v in os.environ.items() if not name.lower().endswith("_proxy")}
        self.environment = clean | {"VEILSURV_TEST": str(root), "OPENBLAS_NUM_THREADS": "1"}

    def invite(self, names="ABC", folder="hub", options=(), **keys):
        if self.address:
            options = ("--listen", self.network.host, "--link-port", self.link_port, *options)
        return super().invite(names, folder, options, **keys)

    def start(self, party, *words, **variables):
        log = self.root / party / f"{len(self.parties)}.log"
        words = [*self.network.inside(party), *words]
        self.parties.append(Party(words, log, self.environment | variables))
        return self.parties[-1]

    def serve(self, name, *options, program=VEILSURV, **variables):
        return self.start(name, *program, "site", "serve", self.root / name, *options, **variables)

    def coordinate(self, *options, program=VEILSURV, folder="hub"):
        words = ("coordinator", "run", self.root / folder, "--out", self.root / folder / "out")
        return self.start("hub", *program, *words, *options)

    def middlebox(self, port, target_port, *as_proxy):
        addresses = (f"{self.network.host}:{number}" for number in (port, target_port))
        script = Path(__file__).with_name("middlebox.py")
        box = self.start("hub", sys.executable, script, *addresses, *as_proxy)
        box.await_text("ready")
        return box

    def watch_link(self):
        script, certificate = Path(__file__).with_name("await_link.py"), "hub/run/link-ca.crt"
        return self.start("hub", sys.executable, script, self.link_port, self.root / certificate)

    def processes(self):
        """What is still alive of everything that this test started, nginx included."""
        ours = str(self.root)
        return [
            process
            for process in psutil.process_iter(["environ", "cmdline", "status"])
            if process.info["status"] != psutil.STATUS_ZOMBIE
            and (
                (process.info["environ"] or {}).get("VEILSURV_TEST") == ours
                or f"-p {ours}/hub" in " ".join(process.info["cmdline"] or ())
            )
        ]


@pytest.fixture(scope="session")
def network():
    if not shutil.which("nginx", path=search_path()):
        pytest.skip("nginx is not installed")
    built = Network()
    yield built
    built.remove()


@pytest.fixture
def trial(tmp_path, network):
    deployed = Trial(tmp_path, network)
    deployed.agree()
    yield deployed
    for party in deployed.parties:
        party.kill()
    for process in deployed.processes():  # what Flower's own commands started
        with suppress(psutil.Error):
            process.kill()
