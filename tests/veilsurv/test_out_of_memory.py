"""Running out of memory is named as such, under a real limit."""

import subprocess
import sys

import pytest

from tests.helpers import trial, write_study

# The limit comes once the rows are read, so that it is the analysis that meets it.
LIMITED = """
import resource, sys, psutil
from veilsurv.cli import main
from veilsurv.local.federation import Federation
import veilsurv.flower.local

check = Federation.check

def limited(self):
    check(self)
    room = psutil.Process().memory_info().vms + 2**22
    resource.setrlimit(resource.RLIMIT_AS, (room, room))

Federation.check = limited
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_run_says_that_memory_ran_out(tmp_path):
    trial().to_csv(data := tmp_path / "data.csv", index=False)
    keys = write_study(tmp_path / "study.toml", covariates=[], times=[*range(1, 61)])
    words = ["run", keys, data, "--out", tmp_path / "out", "--no-figures"]
    done = subprocess.run([sys.executable, "-c", LIMITED, *words], capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert "ran out of memory" in done.stderr
