import os

import pytest
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

from study_protocol.base.offline import silence_flower
from tests.helpers import NOT_DISTRIBUTED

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
    needed = any(item.get_closest_marker(name) for name in ("deployment", "simulation"))
    unexcused = report.skipped and NOT_DISTRIBUTED not in str(report.longrepr)
    if needed and unexcused and os.environ.get("VEILSURV_REQUIRE_ALL"):
        report.outcome = "failed"
    return report
