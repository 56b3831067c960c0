"""Today's code and release 0.2.0, each run in processes of its own and used as a user would."""

import io
import json
import subprocess
import sys
import tarfile
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from experiments.timing import meter
from experiments.timing.meter import Figures
from study_protocol.base.offline import SWITCHES

RELEASE = "c8541c0"
ROOT = Path(__file__).resolve().parents[2]
_PACKAGES = ("veilsurv", "site_app", "fl_strategy", "study_protocol", "secure_agg")
# It runs under either version, so it cannot use `meter`. The release loads scipy.optimize with
# `fit`, and today's code at its first use.
_FIT = """
import json, os, sys, time, scipy.optimize, veilsurv
cpu = lambda: time.process_time() + sum(os.times()[2:4])
fit, started = veilsurv.fit, cpu()
result = fit(sys.argv[1], **json.loads(sys.argv[2]))
ended = cpu()
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
print(json.dumps({"cpu_s": ended - started, "cpu_s_with_imports": ended, "peak_mb": peak}))
result.estimates.to_csv("estimates.csv")
"""


class Version:
    """The version of veilsurv in the folder `code`, which works in a new `folder`."""

    def __init__(self, code: Path, folder: Path) -> None:
        self.folder = folder
        self.environment = {
            **SWITCHES,
            "PYTHONPATH": str(code),
            "PYTHONSAFEPATH": "1",  # the working folder may be a checkout of another version
            "PYTHONDONTWRITEBYTECODE": "",
            "VEILSURV_STEP_KEYS": str(folder / "step-keys"),
            "VEILSURV_LEDGER_HEADS": str(folder / "ledger-heads"),
        }
        folder.mkdir()
        self._python("-m", "compileall", "-q", *(code / name for name in _PACKAGES))

    def _python(self, *words: object, memory: bool = False) -> tuple[str, Figures]:
        return meter.run([sys.executable, *words], self.folder, self.environment, memory=memory)

    def command(self, *words: object) -> str:
        """Run a `veilsurv` command, and return what it prints."""
        return self._python("-m", "veilsurv", *words)[0]

    def time(self, *words: object, memory: bool = False) -> Figures:
        """Measure a `veilsurv` command from its start to its end."""
        return self._python("-m", "veilsurv", *words, memory=memory)[1]

    def fit(self, path: Path, keys: Mapping[str, Any]) -> Figures:
        """Measure one call of `fit` in a new process. It leaves estimates.csv in the folder."""
        return dict(json.loads(self._python("-c", _FIT, path, json.dumps(keys))[0]))

    @cached_property
    def demo(self) -> Path:
        """The folder of a finished demo, which holds its study and rows."""
        self.command("demo", "--out", "demo")
        return self.folder / "demo"


def released_code(folder: Path) -> Path:
    """Unpack the release from the checkout's history into `folder`, and return that."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"This part needs a checkout whose history has the commit {RELEASE}.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder
