"""What the commands' definitions share."""

import argparse
from typing import Any


def duration(text: str) -> float:
    seconds = float(text)
    if not 0 < seconds < 1e9:
        raise argparse.ArgumentTypeError("expected a positive number of seconds")
    return seconds


def add_names(parser: argparse.ArgumentParser, option: str, purpose: str) -> None:
    """An option that names a site each time that it is given."""
    parser.add_argument(
        option, action="append", default=[], metavar="NAME", help=f"{purpose}; may be repeated"
    )


def add_command(group: Any, name: str, command: str, purpose: str) -> argparse.ArgumentParser:
    parser = group.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
    parser.set_defaults(command=command)
    return parser
