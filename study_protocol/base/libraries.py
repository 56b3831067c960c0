"""Naming a library that is not installed. A site may have only some of veilsurv's."""

import os
from collections.abc import Iterable
from importlib.util import find_spec

from study_protocol.base.errors import InputError
from study_protocol.base.kit_options import KIT_OPTIONS

# What pip calls a library, where that is not the name under which it is imported.
_PIP_NAMES = {
    "charset_normalizer": "charset-normalizer",
    "docx": "python-docx",
    "python_calamine": "python-calamine",
    "sklearn": "scikit-learn",
    "sksurv": "scikit-survival",
    "tomli_w": "tomli-w",
}


def missing_library(module: str | None, purpose: str) -> str:
    """Return the message that says that `purpose` needs the library that holds `module`."""
    top = (module or "").partition(".")[0]
    name = _PIP_NAMES.get(top, top)
    if "VEILSURV_KIT" not in os.environ:
        advice = "Install it as docs/installing.md says."
    elif options := [option for option, names in KIT_OPTIONS.items() if name in names]:
        advice = f"Ask whoever built this kit for one that is built `--with {options[0]}`."
    else:
        advice = "A kit holds only what a site needs to take part by files."
    return f"{purpose} needs the library {name}, which is not installed. {advice}"


def require_libraries(needs: Iterable[tuple[str, str]]) -> None:
    """Raise `InputError` for each (module, purpose) whose module is absent. Nothing is imported."""
    if problems := [missing_library(*need) for need in needs if find_spec(need[0]) is None]:
        raise InputError(*problems)
