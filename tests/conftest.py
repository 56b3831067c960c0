import os

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from study_protocol.offline import silence_flower

silence_flower()
threadpool_limits(1)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """With VEILSURV_REQUIRE_ALL set, as in CI, a skipped process test is a failure."""
    report = yield
    needed = any(item.get_closest_marker(name) for name in ("deployment", "simulation"))
    if report.skipped and needed and os.environ.get("VEILSURV_REQUIRE_ALL"):
        report.outcome = "failed"
    return report
