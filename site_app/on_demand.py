"""pandas, imported when it is first used.

A step with nothing to do reads no rows, and importing pandas would be a third of its time. For the
same reason, this package and `study_protocol` reach `scipy.optimize` through `import scipy`, which
loads it on demand.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["pd"]


class _Pandas:
    # importlib's LazyLoader is not safe with threads before Python 3.12, and the pages use them.
    def __getattr__(self, name: str) -> Any:
        setattr(self, name, found := getattr(import_module("pandas"), name))
        return found


if TYPE_CHECKING:
    import pandas as pd
else:
    pd = _Pandas()
