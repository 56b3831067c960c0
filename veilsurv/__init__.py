"""One region's treatment effect on survival, borrowing from other regions without their rows."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from site_app.reading import SiteMapping
    from study_protocol.base.errors import (
        DataError,
        InputError,
        RunError,
        StudyError,
        VeilsurvError,
    )
    from study_protocol.plan.study import Study
    from veilsurv.local.analysis import fit, fit_each_target, survey
    from veilsurv.planning.result import PlanResult, plan
    from veilsurv.results.regions import Regions
    from veilsurv.results.result import Result

__version__ = "0.3.0"
__all__ = [
    "DataError",
    "InputError",
    "PlanResult",
    "Regions",
    "Result",
    "RunError",
    "SiteMapping",
    "Study",
    "StudyError",
    "VeilsurvError",
    "fit",
    "fit_each_target",
    "plan",
    "survey",
]
_MODULES = {
    "PlanResult": "veilsurv.planning.result",
    "Regions": "veilsurv.results.regions",
    "Result": "veilsurv.results.result",
    "SiteMapping": "site_app.reading",
    "Study": "study_protocol.plan.study",
    "fit": "veilsurv.local.analysis",
    "fit_each_target": "veilsurv.local.analysis",
    "plan": "veilsurv.planning.result",
    "survey": "veilsurv.local.analysis",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `veilsurv --help` does not wait for the numerical stack."""
    if name not in __all__:
        raise AttributeError(f"module 'veilsurv' has no attribute {name!r}")
    return getattr(import_module(_MODULES.get(name, "study_protocol.base.errors")), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
