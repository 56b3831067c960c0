"""The options of `veilsurv kit`."""

from pathlib import Path
from typing import Any

from study_protocol.base.kit_options import KIT_OPTIONS
from veilsurv.cli.arguments import add_command


def add_commands(commands: Any) -> None:
    """Add `kit` to the commands."""
    kit = add_command(commands, "kit", "kit.kit", "download a folder that runs a site offline")
    kit.add_argument(
        "--platform",
        choices=["windows", "linux"],
        required=True,
        help="windows: with its own Python; linux: wheels for the site's Python",
    )
    kit.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="a new folder, or a new .zip file"
    )
    kit.add_argument(
        "--with",
        dest="options",
        action="append",
        default=[],
        choices=list(KIT_OPTIONS),
        help="add Parquet files, a source's differential privacy, or the learner forest; may be "
        "repeated",
    )
    python = kit.add_mutually_exclusive_group()
    python.add_argument(
        "--python",
        type=Path,
        metavar="DIR",
        help="the folder of a Python for Windows; default: conda-forge's, fetched by micromamba",
    )
    python.add_argument("--python-version", metavar="3.N", help="default: 3.11")
    kit.add_argument(
        "--constraints",
        type=Path,
        metavar="FILE",
        help="the libraries' versions, as pip reads them; default: those that were tested",
    )
