"""Define the commands that exchange files or verify a result, and the options that check files."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from veilsurv.cli.arguments import add_command, add_names


def add_accept(parser: ArgumentParser) -> None:
    """Add the option that accepts a mismatch between the data and the study."""
    parser.add_argument(
        "--accept",
        action="append",
        default=[],
        metavar="CODE",
        help="accept the mismatch with the study that was shown with this code; may be repeated",
    )


def add_check_options(check: ArgumentParser) -> None:
    """Add what `check` offers a site's steward."""
    check.epilog = "STUDY.toml may also be an invitation."
    check.add_argument(
        "--site",
        type=Path,
        metavar="FOLDER",
        help="apply this site's policy, and take its name, data and mapping unless they are given",
    )
    check.add_argument(
        "--write-mapping",
        type=Path,
        metavar="FILE",
        help="in place of checking, write a mapping to start from; FILE must be new",
    )


def add_commands(commands: Any, sites: Any, coordinators: Any) -> None:
    """Add `site step`, `coordinator step` and `verify`."""
    site = add_command(sites, "step", "site_step.step", "answer the coordinator's files")
    site.add_argument("folder", type=Path, metavar="SITE", help="the site's folder")
    hub = add_command(coordinators, "step", "coordinator_step.step", "advance a study by files")
    hub.add_argument("folder", type=Path, metavar="HUB", help="the coordinator's folder")
    for parser in (site, hub):
        parser.add_argument(
            "--folder",
            dest="shared",
            type=Path,
            required=True,
            metavar="DIR",
            help="the shared or mailed folder of messages",
        )
    manner = site.add_mutually_exclusive_group()
    manner.add_argument(
        "--dry-run", action="store_true", help="show what would leave; send nothing"
    )
    for options in (manner, hub):
        options.add_argument("--watch", action="store_true", help="take each step as files arrive")
    hub.add_argument("--out", type=Path, required=True, metavar="RESULT", help="for the results")
    add_names(hub, "--without", "start again without this source, before any ciphertext has left")
    hub.add_argument("--restart", action="store_true", help="give the run up and start a new one")

    verify = add_command(commands, "verify", "verify.verify", "check the signatures of a result")
    verify.add_argument("result", type=Path, metavar="RESULT", help="the result's folder")
    verify.add_argument("--fingerprint", help="of the study and roster, as the sites approved it")
    add_names(verify, "--signed-by", "require this site's signature (default: every site's)")
