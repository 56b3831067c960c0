"""One run across machines, from the coordinator's side."""

import os
import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from fl_strategy.server_app import Outcome, Plan, make_server_app
from fl_strategy.strategy import Progress
from study_protocol.base.errors import InputError
from study_protocol.base.files import exclusively, read_settings, require_private, write_atomically
from study_protocol.base.offline import bypass_proxies, private_home
from study_protocol.exchange.invitation import Invitation, split_address
from veilsurv.deploy import certificates
from veilsurv.deploy.coordinator_folder import Settings, read_bytes
from veilsurv.flower import link as flower_link
from veilsurv.flower.tasks import RuntimeApi
from veilsurv.processes import Child, find_program, listening
from veilsurv.result import Result
from veilsurv.run_record import RunRecord


def coordinate(folder: Path, progress: Progress, *, wait: float, timeout: float) -> Result:
    """Start the SuperLink and nginx, run the invitation's study, and stop them."""
    if not (folder / "coordinator.toml").is_file():
        raise InputError(f"{folder} is no coordinator's folder. Run `veilsurv coordinator init`.")
    invitation = Invitation.load(folder / "invitation.toml")
    agreement, outcomes = invitation.agreement(), list[Outcome]()
    keys = {n: certificates.node_key_as_pem(c.node_key, n) for n, c in agreement.cards.items()}
    with exclusively(folder), _services(folder.absolute(), invitation, keys) as (link, nodes):
        progress(
            f"Listening at {invitation.address}; waiting up to {wait:g} s for {len(nodes)} sites"
        )
        plan = Plan(agreement, progress, nodes, wait, timeout)
        with link.new_run(flower_link.PLACEHOLDER_BUNDLE) as grid:
            context = flower_link.context_for(flower_link.COORDINATOR_NODE)
            make_server_app(plan, outcomes.append)(grid, context)
    (outcome,) = outcomes
    run = RunRecord.of(agreement.study, "coordinator", agreement.sites, rounds=outcome.rounds)
    return Result.assemble(run, outcome.fusion, outcome.weights)


@contextmanager
def _services(
    folder: Path, invitation: Invitation, node_keys: Mapping[str, bytes]
) -> Iterator[tuple[flower_link.Link, dict[str, int]]]:
    """The SuperLink with the roster's nodes registered, and then nginx in front of it."""
    nginx = find_program("nginx", "Install it; on Debian: apt-get install nginx-light.")
    settings = read_settings(folder / "coordinator.toml", Settings)
    host, port = split_address(invitation.address)
    server = (
        read_bytes(folder / "tls/server.crt"),
        read_bytes(require_private(folder / "tls/server.key")),
    )
    certificates.check_server(server, invitation.ca_certificate.encode(), host)
    own_address = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.listen, settings.listen)
    for address in ((own_address, port), ("127.0.0.1", settings.link_port)):
        if listening(*address):
            raise InputError(
                f"Port {address[1]} is in use. Stop what listens there, or run `veilsurv "
                "coordinator init` again with another --address or --link-port."
            )
    run = folder / "run"
    run.mkdir(mode=0o700, exist_ok=True)
    authority, secret = certificates.new_authority(), os.urandom(32)
    certificate, key = certificates.new_server(authority, "localhost", "127.0.0.1")
    options = {
        "--ssl-ca-certfile": ("link-ca.crt", authority[0]),
        "--ssl-certfile": ("link.crt", certificate),
        "--ssl-keyfile": ("link.key", key),
        "--superexec-auth-secret-file": ("link.secret", secret),
    }
    command = [find_program("flower-superlink"), "--enable-supernode-auth"]
    command += ["--isolation", "process", "--host", "127.0.0.1", "--port", str(settings.link_port)]
    for option, (name, content) in options.items():
        write_atomically(run / name, content, private=True)
        command += [option, str(run / name)]
    bypass_proxies()
    environment = private_home(run / "home")
    with Child(command, environment, run / "superlink.log", when_orphaned=signal.SIGKILL) as child:
        child.await_port("127.0.0.1", settings.link_port)
        link = flower_link.Link(RuntimeApi(f"127.0.0.1:{settings.link_port}", secret, authority[0]))
        nodes = {site: link.register(public_key) for site, public_key in node_keys.items()}
        command = [nginx, "-p", f"{folder}/", "-c", "nginx.conf", "-e", "stderr"]
        with Child(command, {}, run / "nginx.log") as front:
            front.await_port(own_address, port)
            yield link, nodes
