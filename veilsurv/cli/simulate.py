"""The commands `veilsurv demo` and `veilsurv run`, which simulate every site on this machine.

The numerical stack is imported only once the renderer is open, so that its workers load matplotlib
on another core meanwhile.
"""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING

from veilsurv.cli import say, seldom_collecting
from veilsurv.jobs.progress import counting
from veilsurv.report.renderer import Renderer

if TYPE_CHECKING:
    from veilsurv import Regions, Result
    from veilsurv.local.federation import Federation


@contextmanager
def _renderer(options: Namespace) -> Iterator[Renderer | None]:
    """Start the workers that draw the figures, if there are to be any."""
    with seldom_collecting(), Renderer() if options.figures else nullcontext() as renderer:
        yield renderer


def demo(options: Namespace) -> None:
    """Run one of the examples, and save its study and data beside the result."""
    with _renderer(options) as renderer:
        from veilsurv import demo as demos
        from veilsurv.local.federation import Federation
        from veilsurv.output import storage

        example = demos.load(options.name)
        inputs = {
            storage.STUDY_FILE: example.study_file(),
            storage.DATA_FILE: example.frame.to_csv(index=False).encode(),
        }
        result = _simulate(Federation(example.study, example.frame), options, example.caption)
        _deliver(result, options, renderer, inputs)


def survey(options: Namespace) -> None:
    """Run the survey of the user's study, encrypted, with every site on this machine."""
    from study_protocol.plan.describing import AS_A_SURVEY

    run(options, **AS_A_SURVEY)


def run(options: Namespace, **changes: object) -> None:
    """Run the user's study, encrypted, with every site on this machine."""
    with _renderer(options) as renderer:
        from site_app.review.expectations import require_as_expected
        from study_protocol.plan.study import Study
        from veilsurv.local.federation import Federation

        study = Study.load(options.study, **changes)
        federation = Federation.from_arguments(
            study, options.data, options.mapping, options.subjects
        )
        require_as_expected(federation.cohorts, study, options.accept)
        _deliver(_simulate(federation, options, ""), options, renderer, {})


def _simulate(federation: "Federation", options: Namespace, caption: str) -> "Result | Regions":
    from veilsurv.output import storage

    storage.check_destination(options.out)
    say(f"Read {sum(map(len, federation.cohorts)):,} rows at {len(federation.cohorts)} sites")
    if options.engine == "flower":
        from veilsurv.flower.runtime import run_on_flower as engine
    else:
        from veilsurv.flower.local import run_locally as engine

    with counting("Running", None) as work:

        def analyse(turn: "Federation") -> "Result":
            return engine(turn, work.say).annotated(caption=caption)

        return federation.each_target(analyse) if options.each_target else analyse(federation)


def _deliver(
    result: "Result | Regions",
    options: Namespace,
    renderer: Renderer | None,
    inputs: Mapping[str, bytes],
) -> None:
    """Save the tables and print the answer, and only then draw the report."""
    from veilsurv.output import storage

    storage.write_folder(options.out, {**result.data_files(), **inputs})
    with suppress(BrokenPipeError):  # as with `| head`, which must not cost the report
        print(f"\n{result.summary()}\n", flush=True)
    say("Writing the report")
    storage.write_folder(options.out, {**result.files_from(renderer), **inputs})
    print(f"Open {options.out / 'report.html'}")
