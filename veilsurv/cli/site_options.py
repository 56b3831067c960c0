"""The commands that keep a site's folder."""

from pathlib import Path
from typing import Any

from veilsurv.cli.arguments import add_command


def add_commands(sites: Any) -> None:
    init = add_command(sites, "init", "site.init", "make a site folder: keys, policy and card")
    approve = add_command(sites, "approve", "site.approve", "review an invitation, and pin it")
    ledger = add_command(sites, "ledger", "site.ledger", "list what the site approved and released")
    renew = add_command(sites, "renew", "site.renew", "replace this site's keys and card")
    for parser in (init, approve, ledger, renew):
        parser.add_argument("folder", type=Path, help="the site's folder")
    init.add_argument("--name", required=True, help="the site's name, as the study spells it")
    init.add_argument("--data", type=Path, required=True, help="the site's data file")
    approve.add_argument("invitation", type=Path, help="invitation.toml from the coordinator")
    approve.add_argument(
        "--fingerprint",
        help="approve without a prompt, if this is the study's fingerprint as confirmed elsewhere",
    )
