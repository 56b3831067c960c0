"""The command `veilsurv plan`, which simulates trials of a design."""

from argparse import Namespace
from pathlib import Path

from study_protocol.base.errors import InputError
from study_protocol.base.files import write_atomically
from veilsurv.cli import say
from veilsurv.planning import output, result
from veilsurv.planning.example import EXAMPLE


def plan(options: Namespace) -> None:
    """Simulate the design's trials, print how each method performs, and write the report."""
    output.check_destination(options.out, sized=options.solve_size)
    changes = {} if options.replicates is None else {"replicates": options.replicates}
    design = options.design or _write_example(options.out)
    found = result.plan(design, solve_size=options.solve_size, jobs=options.jobs, **changes)
    print(found.summary())
    found.save(options.out)
    say(f"\nWrote {options.out / 'report.html'}")


def _write_example(folder: Path) -> Path:
    """Write the example design into `folder`, and return its path.

    It is the user's to edit, so it is not among the files that a later plan replaces.
    """
    path = folder / "design.toml"
    if path.exists() and path.read_bytes() != EXAMPLE.encode():
        raise InputError(f"{path} is not the example. To run it, name it before --out.")
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(path, EXAMPLE)
    say(f"Running the example design in {path}. Edit it, and name it to run your own.")
    return path
