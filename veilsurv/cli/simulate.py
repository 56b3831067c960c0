"""`veilsurv demo` and `veilsurv run`."""

from argparse import Namespace
from collections.abc import Mapping

import tomli_w

from study_protocol.plan.study import Study
from veilsurv import demo as demos
from veilsurv import storage
from veilsurv.cli import say
from veilsurv.federation import Federation
from veilsurv.progress import counting
from veilsurv.regions import Regions
from veilsurv.result import Result


def demo(options: Namespace) -> None:
    example = demos.load(options.name)
    keys = example.study.model_dump(exclude_defaults=True, exclude={"times"})
    inputs = {
        storage.STUDY_FILE: tomli_w.dumps(keys).encode(),
        storage.DATA_FILE: example.frame.to_csv(index=False).encode(),
    }
    _simulate(Federation(example.study, example.frame), options, example.caption, inputs)


def run(options: Namespace) -> None:
    federation = Federation.from_arguments(Study.load(options.study), options.data, options.mapping)
    _simulate(federation, options, "", {})


def _simulate(
    federation: Federation, options: Namespace, caption: str, inputs: Mapping[str, bytes]
) -> None:
    storage.check_destination(options.out)
    say(f"Read {sum(map(len, federation.cohorts)):,} rows at {len(federation.cohorts)} sites")
    if options.engine == "flower":
        from veilsurv.flower.runtime import run_on_flower as engine
    else:
        from veilsurv.flower.local import run_locally as engine

    result: Result | Regions
    if options.each_target:
        with counting("Targets", len(federation.cohorts)) as work:

            def analyse(turn: Federation) -> Result:
                found = engine(turn, lambda text: work.status(f"{turn.study.target}: {text}"))
                work.advance()
                return found.annotated(caption=caption)

            result = Regions.analyse(federation, analyse)
            work.advance(len(result.skipped))
    else:
        with counting("Running", None) as work:
            result = engine(federation, work.say).annotated(caption=caption)
    say("Drawing the report")
    storage.write_folder(options.out, {**result.files(), **inputs})
    print(f"\n{result.summary()}\n\nOpen {options.out / 'report.html'}")
