"""The pool of worker processes, and stopping a command that uses it."""

import multiprocessing
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from study_protocol.base.errors import InputError, RunError
from study_protocol.base.waiting import polling
from tests.helpers import PATIENCE
from veilsurv import Study
from veilsurv.jobs.workers import Workers

# These trials cannot be computed as a batch, and take minutes.
SLOW_DESIGN = f"""
replicates = 100
factors = {[1 + step / 100 for step in range(1, 16)]}
study = {{ target = "A", horizon = 12, times = [12], tolerance = "cv" }}
regions.A = {{ size = 50000, control_risk = 0.5, hazard_ratio = 0.7 }}
regions.B = {{ size = 50000, control_risk = 0.5, hazard_ratio = 0.7 }}
"""


def test_results_keep_their_order_and_the_process_is_left_as_it_was():
    def state():
        return dict(os.environ), sys.modules["__main__"], multiprocessing.get_start_method(True)

    before = state()
    with Workers(2) as workers:
        assert state() == before
        assert list(workers.map(abs, range(0, -50, -1))) == list(range(50))
        assert workers.submit(os.getpid).result() in {each.pid for each in workers.processes}


def test_a_workers_error_arrives_whole_and_its_death_is_named():
    with pytest.raises(InputError) as here:
        Study.load("absent.toml")
    with Workers(1) as workers:
        there = workers.submit(Study.load, "absent.toml").exception()
        assert (type(there), there.problems) == (here.type, here.value.problems)
        with pytest.raises(RunError, match="worker process was ended"):
            workers.submit(os._exit, 1).result()


def last_words(plan, allowed):
    """Read until the last worker ends. `allowed` has the CPU seconds by which each must."""
    for _ in polling(PATIENCE):
        with suppress(subprocess.TimeoutExpired):
            return plan.communicate(timeout=0.1)[1]
        for worker, seconds in allowed.items():
            with suppress(psutil.NoSuchProcess):
                assert worker.cpu_times().user < seconds
    pytest.fail("The plan or a worker did not end.")


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_plan_does_not_wait_for_its_workers_or_leave_any(stop, tmp_path):
    (tmp_path / "design.toml").write_text(SLOW_DESIGN)
    words = ["plan", tmp_path / "design.toml", "--out", tmp_path / "plan", "--jobs", "2"]
    with subprocess.Popen(
        [sys.executable, "-m", "veilsurv", *words], stderr=subprocess.PIPE, start_new_session=True
    ) as plan:
        try:
            for _ in polling(PATIENCE):
                children = psutil.Process(plan.pid).children()
                if sum(child.cpu_times().user > 2 for child in children) == 2:
                    break
                assert plan.poll() is None
            allowed = {child: child.cpu_times().user + 10 for child in children}
            # A terminal sends Ctrl-C to the workers too.
            (os.killpg if stop == signal.SIGINT else os.kill)(plan.pid, stop)
            said = last_words(plan, allowed)
        except BaseException:
            os.killpg(plan.pid, signal.SIGKILL)
            raise
    said = re.sub(rb"Simulated trials: .*\n", b"", said)  # on a busy machine there is time for that
    expected = (130, b"veilsurv: stopped.\n") if stop == signal.SIGINT else (-stop, b"")
    assert (plan.returncode, said) == expected
