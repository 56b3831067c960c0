"""What people wait for, in today's code and in the last release, which take turns."""

import json
import sys
import tempfile
import tomllib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import tomli_w

from experiments.timing import workloads
from experiments.timing.meter import Figures, medians
from experiments.timing.versions import ROOT, Version, released_code
from veilsurv.jobs.processes import Child, free_port

Rows = Iterator[dict[str, Any]]


class Comparison:
    """The two versions. With `quick`, each part takes one turn at a small size."""

    def __init__(self, folder: Path, *, quick: bool) -> None:
        self.folder, self.quick = folder, quick
        release = Version(released_code(folder / "code"), folder / "release")
        self.versions = release, Version(ROOT, folder / "now")

    def rows(self, what: str, turns: int, measure: Callable[[Version], Figures]) -> Rows:
        """Measure the versions in turns, and yield a row for the medians of each figure."""
        turns = 1 if self.quick else turns
        found = [[measure(version) for version in self.versions] for _ in range(turns)]
        release, now = map(medians, zip(*found, strict=True))
        for unit in release:
            pair = {"release": release[unit], "now": now[unit], "ratio": now[unit] / release[unit]}
            yield {"what": what, "unit": unit, "turns": turns, **pair}


def _new_folder(version: Version) -> Path:
    return Path(tempfile.mkdtemp(dir=version.folder))


def plan(both: Comparison) -> Rows:
    """Time each version's own example of `veilsurv plan`, and check that they are one design."""
    fewer = ("--replicates", 10) if both.quick else ()
    yield from both.rows("plan", 1, lambda version: version.time("plan", "--out", "plan", *fewer))
    release, now = (
        tomllib.loads((v.folder / "plan/design.toml").read_text()) for v in both.versions
    )
    del release["study"]["grid_step"]  # it makes the release faster, and today changes nothing
    if release != now:
        raise SystemExit("The two versions' examples of `veilsurv plan` are different designs.")


def flchain(both: Comparison) -> Rows:
    """Measure `fit` on the flchain example. So short a call needs many turns to be steady."""
    work = workloads.flchain()
    path = work.write(both.folder)
    return both.rows("flchain", 45, lambda version: version.fit(path, work.keys))


def million(both: Comparison) -> Rows:
    """Measure `fit` on two sites of a million rows."""
    work = workloads.simulated(2000 if both.quick else 1_000_000)
    path = work.write(both.folder)
    return both.rows("million", 3, lambda version: version.fit(path, work.keys))


def sources(both: Comparison) -> Rows:
    """Measure `veilsurv run` with 50 sources of 100 rows, its report included."""
    work = workloads.simulated(100, sources=3 if both.quick else 50, horizon=90)
    (study := both.folder / "study.toml").write_text(tomli_w.dumps(work.keys))
    words = "run", study, work.write(both.folder), "--out"
    return both.rows("sources", 3, lambda v: v.time(*words, _new_folder(v) / "out", memory=True))


def demo(both: Comparison) -> Rows:
    """Time `veilsurv demo`, its report included."""
    return both.rows("demo", 5, lambda v: v.time("demo", "--out", _new_folder(v) / "out"))


def _invite(version: Version, *address: object) -> tuple[Path, list[Path]]:
    """Have the demo's four sites approve its study.

    Return the coordinator's folder and the sites' folders, the target's first.
    """
    home, demo = _new_folder(version), version.demo
    run = json.loads((demo / "run.json").read_text())
    names = sorted(run["sites"], key=lambda name: name != run["study"]["target"])
    hub, sites = home / "hub", [home / str(number) for number in range(len(names))]
    for site, name in zip(sites, names, strict=True):
        version.command("site", "init", site, "--name", name, "--data", demo / "data.csv")
    cards = (site / "card.toml" for site in sites)
    shown = version.command("coordinator", "init", hub, demo / "study.toml", *cards, *address)
    confirmed = "--fingerprint", shown.split("study and roster: ")[1].splitlines()[0]
    for site in sites:
        version.command("site", "approve", site, hub / "invitation.toml", *confirmed)
    return hub, sites


def steps(both: Comparison) -> Rows:
    """Time a source's step and the coordinator's while both wait for the target."""
    words: dict[tuple[str, Version], tuple[object, ...]] = {}
    for version in both.versions:
        hub, sites = _invite(version)
        mail = "--folder", hub.parent / "mail"
        words["site", version] = "site", "step", sites[-1], *mail
        words["coordinator", version] = "coordinator", "step", hub, *mail, "--out", hub / "out"
        version.command(*words["coordinator", version])  # this one writes the first request
    yield from both.rows("site step", 5, lambda v: v.time(*words["site", v]))
    yield from both.rows("coordinator step", 5, lambda v: v.time(*words["coordinator", v]))


def _deployed_rounds(version: Version) -> Figures:
    hub, sites = _invite(
        version, "--address", f"127.0.0.1:{free_port()}", "--link-port", free_port()
    )
    with ExitStack() as serving:
        for site in sites:
            words = [sys.executable, "-m", "veilsurv", "site", "serve", str(site)]
            serving.enter_context(Child(words, version.environment, site / "log"))
        version.command("coordinator", "run", hub, "--out", hub.parent / "out")
    rounds = json.loads((hub.parent / "out/run.json").read_text())["rounds"]
    return {"seconds": sum(round_["seconds"] for round_ in rounds)}


def deployed(both: Comparison) -> Rows:
    """Time the rounds of the demo's study, with its four sites on loopback. It needs nginx."""
    return both.rows("deployed", 3, _deployed_rounds)


PARTS = {part.__name__: part for part in (plan, flchain, million, sources, demo, steps, deployed)}
