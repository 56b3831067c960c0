"""The commands and their options. Each sets `command` to "module.function" in this package."""

import argparse
from pathlib import Path

from veilsurv import __version__
from veilsurv.cli import file_options, kit_options, network_options, page_options, site_options
from veilsurv.cli.arguments import Files, add_command

_DATA = "one file with a site column, or NAME=FILE for each site"


def _add_data(parser: argparse.ArgumentParser, data_help: str, *, required: bool = True) -> None:
    parser.add_argument("study", type=Path, metavar="STUDY.toml")
    data = parser.add_argument("data", nargs="+", action=Files, metavar="DATA", help=data_help)
    data.required, data.default = required, []  # nargs="*" would take no file after an option
    file_options.add_accept(parser)
    parser.add_argument(
        "--mapping",
        action="append",
        default=[],
        metavar="[NAME=]FILE",
        help="a site's own column names and codes; may be repeated. A bare FILE applies to every "
        "site, or to one file that holds all sites",
    )
    parser.add_argument(
        "--subjects",
        action="append",
        default=[],
        metavar="[NAME=]FILE",
        help="a subject-level file, such as ADSL, to join by the identifier; may be repeated",
    )


def _add_simulation(parser: argparse.ArgumentParser, *, each_target: bool) -> None:
    parser.add_argument(
        "--engine",
        choices=["local", "flower"],
        default="local",
        help="local (default): in this process; flower: Flower's simulation runtime, with Ray",
    )
    if each_target:
        parser.add_argument(
            "--each-target", action="store_true", help="make every site the target in turn"
        )
    parser.add_argument(
        "--no-figures",
        dest="figures",
        action="store_false",
        help="write the tables and the report without figures",
    )


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("expected a whole number above 0")
    return int(text)


def _add_plan(plan: argparse.ArgumentParser) -> None:
    plan.add_argument(
        "design",
        nargs="?",
        type=Path,
        metavar="DESIGN.toml",
        help="without it, an example is written to DIR/design.toml and run",
    )
    plan.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    plan.add_argument(
        "--replicates",
        type=_count,
        metavar="N",
        help="trials in each scenario; default: the design's",
    )
    plan.add_argument(
        "--solve-size",
        action="store_true",
        help="first find the target's size that meets the design's goal; default: 80%% power and "
        "an 80%% chance of meeting method 1",
    )
    plan.add_argument("--jobs", type=_count, metavar="N", help="processes; default: every core")


def build_parser() -> argparse.ArgumentParser:
    """Build the parser of the whole command line."""
    parser = argparse.ArgumentParser(
        "veilsurv",
        description="One region's treatment effect on survival, borrowing from other regions "
        "without pooling their rows.",
        epilog="Start with: veilsurv demo",
    )
    parser.add_argument("--version", action="version", version=f"veilsurv {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = add_command(commands, "demo", "simulate.demo", "run an example, encrypted")
    demo.add_argument(
        "name",
        nargs="?",
        choices=["amp", "amp-doses", "flchain"],
        default="amp",
        help="amp (default): a synthetic trial; amp-doses: the same with three arms; "
        "flchain: a real cohort",
    )
    demo.add_argument(
        "--out", type=Path, default="veilsurv-out", metavar="DIR", help="default: veilsurv-out"
    )
    run = add_command(commands, "run", "simulate.run", "run a study, encrypted, on this machine")
    _add_data(run, _DATA)
    run.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    survey = add_command(commands, "survey", "simulate.survey", "describe the data, arms pooled")
    _add_data(survey, _DATA)
    survey.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    survey.set_defaults(each_target=False)
    for simulation in (demo, run, survey):
        _add_simulation(simulation, each_target=simulation is not survey)
    check = add_command(commands, "check", "check.check", "validate data; preview what would leave")
    _add_data(check, f"{_DATA}; one site's file is enough, and --site needs none", required=False)
    file_options.add_check_options(check)
    _add_plan(add_command(commands, "plan", "plan.plan", "simulate a design's power and errors"))

    sites, coordinators = (
        commands.add_parser(name, help=purpose).add_subparsers(required=True, metavar="COMMAND")
        for name, purpose in (
            ("site", "take part in a study across machines"),
            ("coordinator", "lead a study across machines"),
        )
    )
    page_options.add_commands(sites, coordinators)
    site_options.add_commands(sites)
    network_options.add_commands(sites, coordinators)
    file_options.add_commands(commands, sites, coordinators)
    kit_options.add_commands(commands)
    return parser
