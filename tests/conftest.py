import gc
import os
from functools import cache

import pytest
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

from site_app.estimation.source import compare
from site_app.estimation.target import summarise_target
from study_protocol.base.offline import silence_flower
from study_protocol.inference.borrowing import source_terms
from tests.helpers import NOT_DISTRIBUTED, models, study, trial
from veilsurv.cli.parser import build_parser

silence_flower()
threadpool_limits(1)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.register_profile("unshrunk", settings.get_profile("seeded"), phases=[Phase.generate])
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """With VEILSURV_REQUIRE_ALL set, as in CI, a process test may skip only for want of data."""
    report = yield
    needed = any(map(item.get_closest_marker, ("browser", "deployment", "kit", "simulation")))
    unexcused = report.skipped and NOT_DISTRIBUTED not in str(report.longrepr)
    if needed and unexcused and os.environ.get("VEILSURV_REQUIRE_ALL"):
        report.outcome = "failed"
    return report


@pytest.fixture(scope="session", autouse=True)
def _ledger_heads(tmp_path_factory):
    """Keep the heads of the tests' ledgers out of the home folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VEILSURV_LEDGER_HEADS", str(tmp_path_factory.mktemp("heads")))
        yield


@pytest.fixture(scope="session", autouse=True)
def _less_overhead():
    """Spare this process three costs that no test is about. Processes that it starts pay them."""
    gc.freeze()  # the imported libraries need not be searched for garbage again and again
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("veilsurv.cli.build_parser", cache(build_parser))
        patch.setattr(os, "fsync", os.fstat)  # no test cuts the power
        yield


@pytest.fixture(scope="module")
def clear():
    """The summary, briefing and terms of `trial()`, computed apart from any run."""
    target, *sources = models(trial())
    summary, briefing = summarise_target(target)
    return summary, briefing, [source_terms(study(), compare(s, briefing)) for s in sources]
