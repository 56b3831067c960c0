"""Define the commands that open a page in the browser."""

import argparse
from pathlib import Path
from typing import Any

from veilsurv.cli.arguments import add_command


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**16:
        raise argparse.ArgumentTypeError("expected a whole number up to 65535")
    return int(text)


def add_commands(sites: Any, coordinators: Any) -> None:
    """Add `site page` and `coordinator page`."""
    site = add_command(sites, "page", "page.site", "do all of a steward's work in the browser")
    site.add_argument("folder", type=Path, help="the site's folder, which may be still to make")
    hub = add_command(coordinators, "page", "page.coordinator", "follow a run in the browser")
    hub.add_argument("folder", type=Path, help="the coordinator's folder")
    hub.add_argument(
        "--out", type=Path, metavar="RESULT", help="default: latest-result in that folder"
    )
    for parser in (site, hub):
        parser.add_argument(
            "--folder",
            dest="shared",
            type=Path,
            metavar="DIR",
            help="the shared folder of messages (default: choose on the page)",
        )
        parser.add_argument(
            "--port", type=_port, default=0, help="on loopback (default: any free one)"
        )
        parser.add_argument(
            "--no-browser", dest="browser", action="store_false", help="only print the address"
        )
