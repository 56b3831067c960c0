"""Does one study with a whole analysis plan take less CPU time than its analyses one by one?

Five sites each are the target in turn, with three subgroup variables and two sensitivity analyses.
Every command runs in this process and draws no figure. That spares the separate runs, which have
many more commands and reports, most of their cost.
"""

import contextlib
import io
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import tomli_w

from experiments.runner import parse_options
from study_protocol.exchange.invitation import Invitation
from study_protocol.plan.analyses import MAIN, expand
from study_protocol.plan.study import Study
from veilsurv import Result, fit
from veilsurv.cli import main as command

SITES = "ABCDE"
PLAN: dict[str, Any] = {
    **{"target": "A", "site": "site", "time": "days", "event": "died", "treatment": "arm"},
    **{"covariates": ["age", "pressure"], "horizon": 180, "targets": "all"},
    "subgroups": {"sex": ["F", "M"], "age": [60, 70], "diabetes": ["N", "Y"]},
    "analyses": [
        {"name": "Per protocol", "where": {"protocol": "Y"}},
        {"name": "Unadjusted", "covariates": []},
    ],
}


def draw(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a trial with `rows` people at each site."""
    total = rows * len(SITES)
    frame = pd.DataFrame({"site": np.repeat(list(SITES), rows), "arm": rng.integers(0, 2, total)})
    frame["age"], frame["pressure"] = rng.normal([[65], [140]], [[10], [20]], (2, total)).round(1)
    for name, codes, share in (
        ("sex", "FM", 0.5),
        ("diabetes", "YN", 0.4),
        ("protocol", "NY", 0.2),
    ):
        frame[name] = np.where(rng.random(total) < share, codes[0], codes[1])
    days = np.ceil(rng.exponential(400 / np.exp((frame.age - 65) / 20 - 0.3 * frame.arm)))
    followed = np.ceil(rng.uniform(100, 400, total))
    return frame.assign(days=np.minimum(days, followed), died=(days <= followed).astype(int))


def _do(*words: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        if command([str(word) for word in words]):
            raise RuntimeError(f"This command failed: {words}")


def by_fit(study: Study, data: Path, work: Path) -> None:
    """Analyse with a plain sum."""
    fit(data, study)


def by_run(study: Study, data: Path, work: Path) -> None:
    """Analyse with simulated sites, encrypted."""
    (work / "study.toml").write_text(tomli_w.dumps(study.settings()))
    _do("run", work / "study.toml", data, "--out", work / "out", "--no-figures")


def by_files(study: Study, data: Path, work: Path) -> None:
    """Take the study from its invitation to every signature, among sites with their own folders."""
    (work / "study.toml").write_text(tomli_w.dumps(study.settings()))
    for site in SITES:
        _do("site", "init", work / site, "--name", site, "--data", data)
    cards = [work / site / "card.toml" for site in SITES]
    _do("coordinator", "init", work / "hub", work / "study.toml", *cards)
    invitation, mail = work / "hub" / "invitation.toml", ("--folder", work / "mail")
    fingerprint = Invitation.load(invitation).agreement().fingerprint
    _do("coordinator", "step", work / "hub", *mail, "--out", work / "out")
    for further_command in range(4):
        for site in SITES:
            if further_command:
                _do("site", "step", work / site, *mail)
            else:
                _do("site", "approve", work / site, invitation, "--fingerprint", fingerprint, *mail)
        _do("coordinator", "step", work / "hub", *mail, "--out", work / "out")
    _do("verify", work / "out", "--fingerprint", fingerprint)


def seconds(way: Callable[[Study, Path, Path], None], study: Study, data: Path) -> float:
    """Return the CPU seconds that one study takes in this way."""
    with tempfile.TemporaryDirectory() as work:
        start = time.process_time()
        way(study, data, Path(work))
        return time.process_time() - start


def main() -> None:
    """Time the plan and its analyses one by one, in each way of running them."""
    options = parse_options("whole_plan", __doc__)
    whole = Study(**PLAN)
    if options.quick:
        whole = whole.replace(targets=None, analyses=None, subgroups={"sex": ["F"]})
    separate = [own.study for name, own in expand(whole, SITES).items() if name != MAIN]
    separate.append(whole.overriding({}))
    rows = []
    no_figures = mock.patch.object(Result, "files", lambda result: result.files_from(None))
    with tempfile.TemporaryDirectory() as folder, no_figures:
        os.environ["VEILSURV_STEP_KEYS"] = os.environ["VEILSURV_LEDGER_HEADS"] = folder
        draw(600, np.random.default_rng(options.seed)).to_csv(data := Path(folder) / "trial.csv")
        for way in (by_fit,) if options.quick else (by_fit, by_run, by_files):
            seconds(way, separate[-1], data)  # so that neither side pays for imports
            together = seconds(way, whole, data)
            apart = sum(seconds(way, study, data) for study in separate)
            found = {"together": together, "apart": apart, "ratio": together / apart}
            rows.append({"way": way.__name__, "analyses": len(separate), **found})
    options.save("whole_plan", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
