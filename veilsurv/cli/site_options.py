"""The commands that keep a site's folder."""

from pathlib import Path
from typing import Any

from veilsurv.cli.arguments import add_command, add_names
from veilsurv.cli.file_options import add_accept


def add_commands(sites: Any) -> None:
    """Add `init`, `approve`, `withdraw`, `ledger` and `renew` to the site's commands."""
    init = add_command(sites, "init", "site.init", "make a site folder: keys, policy and card")
    approve = add_command(sites, "approve", "approve.approve", "review an invitation, and pin it")
    withdraw = add_command(sites, "withdraw", "site.withdraw", "end the approval of a study")
    ledger = add_command(sites, "ledger", "site.ledger", "list what the site approved and released")
    renew = add_command(sites, "renew", "site.renew", "replace this site's keys and card")
    for parser in (init, approve, withdraw, ledger, renew):
        parser.add_argument("folder", type=Path, help="the site's folder")
    ledger.add_argument("--head", help="check that no line was cut since this head was printed")
    ledger.add_argument(
        "--record-loss", action="store_true", help="go on after lines were lost from its end"
    )
    init.add_argument("--name", required=True, help="the site's name, as the study spells it")
    init.add_argument("--data", type=Path, required=True, help="the site's data file")
    approve.add_argument("invitation", type=Path, help="invitation.toml from the coordinator")
    approve.add_argument(
        "--fingerprint",
        help="approve without a prompt, if this is the study's fingerprint as confirmed elsewhere",
    )
    approve.add_argument(
        "--details", action="store_true", help="also show every setting, count and statistic"
    )
    add_accept(approve)
    approve.add_argument("--data", type=Path, help="this study's own file (default: the policy's)")
    approve.add_argument(
        "--mapping", type=Path, help="that file's column names and codes (default: the policy's)"
    )
    approve.add_argument(
        "--subjects", type=Path, help="a subject-level file, such as ADSL, to join to the data"
    )
    approve.add_argument(
        "--keep-earlier",
        action="store_true",
        help="do not end the approval of this coordinator's earlier study",
    )
    approve.add_argument(
        "--folder",
        dest="shared",
        type=Path,
        metavar="DIR",
        help="by files: take the first step at once, in this folder of messages",
    )
    approve.add_argument("--watch", action="store_true", help="and the later ones as files arrive")
    add_names(approve, "--accept-exposure", "accept that two results show this site's values")
    withdraw.add_argument(
        "study", nargs="?", help="as `site ledger` names it; needed if several are approved"
    )
