"""Define the commands that set up and run a study over the network."""

from pathlib import Path
from typing import Any

from veilsurv.cli.arguments import Files, add_command, add_names, duration


def add_commands(sites: Any, coordinators: Any) -> None:
    """Add `site serve`, `site doctor`, and the coordinator's `init`, `amend` and `run`."""
    serve = add_command(sites, "serve", "serve.serve", "take part in a run of an approved study")
    doctor = add_command(sites, "doctor", "serve.doctor", "check that the site can take part")
    for parser in (serve, doctor):
        parser.add_argument("folder", type=Path, help="the site's folder")
    serve.add_argument("--forever", action="store_true", help="after a run, wait for the next")
    serve.add_argument(
        "--wait",
        type=duration,
        help="seconds to wait for the coordinator (default: no limit)",
    )
    serve.add_argument(
        "--timeout",
        type=duration,
        default=1800,  # the target hears nothing while the sources have their rounds
        help="seconds of silence that end a run (default: 1800)",
    )

    init = add_command(coordinators, "init", "coordinator.init", "make the invitation and keys")
    amend = add_command(
        coordinators, "amend", "coordinator.amend", "invite to a new data cut, deadline or roster"
    )
    run = add_command(coordinators, "run", "coordinator.run", "run the study with the sites")
    for parser in (init, amend, run):
        parser.add_argument("folder", type=Path, help="the coordinator's folder")
    init.add_argument("study", type=Path, metavar="STUDY.toml")
    init.add_argument(
        "cards", type=Path, nargs="+", action=Files, metavar="CARD", help="each site's card"
    )
    init.add_argument(
        "--address",
        default="",
        metavar="HOST:PORT",
        help="where sites connect; without it, they exchange files",
    )
    init.add_argument("--listen", metavar="IP", help="the interface to listen on (default: all)")
    init.add_argument(
        "--listen-port",
        type=int,
        metavar="PORT",
        help="the port to listen on, behind a forwarder (default: that of --address)",
    )
    init.add_argument(
        "--link-port",
        type=int,
        metavar="PORT",
        help="Flower's port on loopback (default: the next)",
    )
    init.add_argument(
        "--tls",
        type=Path,
        nargs=3,
        action=Files,
        default=(),
        metavar=("CERT", "KEY", "CA"),
        help="use an existing certificate, its key and its CA's certificate (PEM)",
    )
    deadline = "for the last round: a day, a time (UTC unless it has an offset), or days as in 21d"
    init.add_argument("--deadline", metavar="DATE", help=deadline)
    amend.add_argument("--data-cut", metavar="NAME", help="a date, or a few words")
    amend.add_argument("--deadline", metavar="DATE", help=f"{deadline}; or none")
    amend.add_argument(
        "--add",
        type=Path,
        action="append",
        default=[],
        metavar="CARD",
        help="a site that joins, comes back or has new keys; may be repeated",
    )
    add_names(amend, "--remove", "take this source out of the roster")
    run.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    add_names(run, "--without", "leave this source out, before any ciphertext has left")
    run.add_argument(
        "--restart",
        action="store_true",
        help="run among other sources than before, because they now hold other people",
    )
    run.add_argument(
        "--wait",
        type=duration,
        default=600,
        help="seconds for sites to connect (default: 600)",
    )
    run.add_argument(
        "--timeout",
        type=duration,
        default=300,
        help="seconds for each round (default: 300)",
    )
