"""The commands that keep a site's folder."""

from pathlib import Path
from typing import Any

from veilsurv.cli.arguments import add_command, add_names
from veilsurv.cli.file_options import add_accept


def add_commands(sites: Any) -> None:
    """Add the commands that make a site, review and approve studies, and list its ledger."""
    init = add_command(sites, "init", "site.init", "make a site folder: keys, policy and card")
    approve = add_command(sites, "approve", "approve.approve", "review an invitation, and pin it")
    statement = add_command(
        sites, "statement", "statement.statement", "write what would leave, for an ethics board"
    )
    withdraw = add_command(sites, "withdraw", "site.withdraw", "end the approval of a study")
    ledger = add_command(sites, "ledger", "site.ledger", "list what the site approved and released")
    renew = add_command(sites, "renew", "site.renew", "replace this site's keys and card")
    for parser in (init, approve, statement, withdraw, ledger, renew):
        parser.add_argument("folder", type=Path, help="the site's folder")
    ledger.add_argument("--head", help="check that no line was cut since this head was printed")
    ledger.add_argument(
        "--record-loss", action="store_true", help="go on after lines were lost from its end"
    )
    init.add_argument("--name", required=True, help="the site's name, as the study spells it")
    init.add_argument("--data", type=Path, required=True, help="the site's data file")
    _add_review(approve)
    _add_review(statement)
    statement.add_argument(
        "--out", type=Path, required=True, metavar="FILE.docx", help="the document to write"
    )
    approve.add_argument(
        "--fingerprint",
        help="approve without a prompt, if this is the study's fingerprint as confirmed elsewhere",
    )
    approve.add_argument(
        "--details", action="store_true", help="also show every setting, count and statistic"
    )
    approve.add_argument(
        "--by",
        metavar="NAME",
        help="who approves, for the ledger (default: ask, or the account's name)",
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
        "study", nargs="?", help="its title or its label; needed if several are approved"
    )


def _add_review(parser: Any) -> None:
    """Add what says which invitation to review, and with which rows."""
    parser.add_argument("invitation", type=Path, help="invitation.toml from the coordinator")
    add_accept(parser)
    parser.add_argument("--data", type=Path, help="this study's own file (default: the policy's)")
    parser.add_argument(
        "--mapping", type=Path, help="that file's column names and codes (default: the policy's)"
    )
    parser.add_argument(
        "--subjects", type=Path, help="a subject-level file, such as ADSL, to join to the data"
    )
    parser.add_argument(
        "--keep-earlier",
        action="store_true",
        help="do not end the approval of this coordinator's earlier study",
    )
