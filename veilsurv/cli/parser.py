"""The commands and their options. Each sets `command` to "module.function" in this package."""

import argparse
from pathlib import Path
from typing import Any

from veilsurv import __version__

_DATA = "one file with a site column, or NAME=FILE for each site"


def _seconds(text: str) -> float:
    seconds = float(text)
    if not 0 < seconds < 1e9:
        raise argparse.ArgumentTypeError("expected a positive number of seconds")
    return seconds


def _command(group: Any, name: str, command: str, purpose: str) -> argparse.ArgumentParser:
    parser = group.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
    parser.set_defaults(command=command)
    return parser


def _add_data(parser: argparse.ArgumentParser, data_help: str) -> None:
    parser.add_argument("study", type=Path, metavar="STUDY.toml")
    parser.add_argument("data", nargs="+", metavar="DATA", help=data_help)
    parser.add_argument(
        "--mapping",
        action="append",
        default=[],
        metavar="NAME=FILE",
        help="a site's own column names and codes; may be repeated",
    )


def _add_simulation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--engine",
        choices=["local", "flower"],
        default="local",
        help="local (default): in this process; flower: Flower's simulation runtime, with Ray",
    )
    parser.add_argument(
        "--each-target", action="store_true", help="make every site the target in turn"
    )


def _add_site(group: Any) -> None:
    init = _command(group, "init", "site.init", "make a site folder: keys, policy and card")
    approve = _command(group, "approve", "site.approve", "review an invitation, and pin it")
    serve = _command(group, "serve", "site.serve", "take part in a run of an approved study")
    ledger = _command(group, "ledger", "site.ledger", "list what this site approved and released")
    renew = _command(group, "renew", "site.renew", "replace this site's keys and card")
    for parser in (init, approve, serve, ledger, renew):
        parser.add_argument("folder", type=Path, help="the site's folder")
    init.add_argument("--name", required=True, help="the site's name, as the study spells it")
    init.add_argument("--data", type=Path, required=True, help="the site's data file")
    approve.add_argument("invitation", type=Path, help="invitation.toml from the coordinator")
    approve.add_argument(
        "--fingerprint",
        help="approve without a prompt, if this is the study's fingerprint as confirmed elsewhere",
    )
    serve.add_argument("--forever", action="store_true", help="after a run, wait for the next")
    serve.add_argument(
        "--wait", type=_seconds, help="seconds to wait for the coordinator (default: no limit)"
    )
    serve.add_argument(
        "--timeout", type=_seconds, default=900, help="seconds between rounds (default: 900)"
    )


def _add_coordinator(group: Any) -> None:
    init = _command(group, "init", "coordinator.init", "make certificates and the invitation")
    run = _command(group, "run", "coordinator.run", "run the study with the sites")
    for parser in (init, run):
        parser.add_argument("folder", type=Path, help="the coordinator's folder")
    init.add_argument("study", type=Path, metavar="STUDY.toml")
    init.add_argument("cards", type=Path, nargs="+", metavar="CARD", help="each site's card.toml")
    init.add_argument("--address", required=True, metavar="HOST:PORT", help="where sites connect")
    init.add_argument("--listen", metavar="IP", help="the interface to listen on (default: all)")
    init.add_argument("--link-port", type=int, help="Flower's port on loopback (default: PORT + 1)")
    init.add_argument(
        "--tls",
        type=Path,
        nargs=3,
        default=(),
        metavar=("CERT", "KEY", "CA"),
        help="use an existing certificate, its key and its CA's certificate (PEM)",
    )
    run.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    run.add_argument(
        "--wait", type=_seconds, default=600, help="seconds for sites to connect (default: 600)"
    )
    run.add_argument(
        "--timeout", type=_seconds, default=300, help="seconds for each round (default: 300)"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "veilsurv",
        description="One region's treatment effect on survival, borrowing from other regions "
        "without pooling their rows.",
        epilog="Start with: veilsurv demo",
    )
    parser.add_argument("--version", action="version", version=f"veilsurv {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = _command(commands, "demo", "simulate.demo", "run an example, encrypted")
    demo.add_argument(
        "name",
        nargs="?",
        choices=["amp", "flchain"],
        default="amp",
        help="amp (default): a synthetic trial; flchain: a real cohort",
    )
    demo.add_argument(
        "--out", type=Path, default="veilsurv-out", metavar="DIR", help="default: veilsurv-out"
    )
    run = _command(commands, "run", "simulate.run", "run a study, encrypted, on this machine")
    _add_data(run, _DATA)
    run.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    for simulation in (demo, run):
        _add_simulation(simulation)
    check = _command(commands, "check", "check.check", "validate data; preview what would leave")
    _add_data(check, f"{_DATA}; one site's file is enough")

    for name, add, purpose in (
        ("site", _add_site, "take part in a study across machines"),
        ("coordinator", _add_coordinator, "lead a study across machines"),
    ):
        group = commands.add_parser(name, help=purpose)
        add(group.add_subparsers(required=True, metavar="COMMAND"))
    return parser
