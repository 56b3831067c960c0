"""Put an error into words for the page."""

import traceback
from pathlib import Path

from study_protocol.base.errors import InputError, VeilsurvError, is_out_of_memory
from study_protocol.base.libraries import missing_library
from veilsurv.output.disk import file_problem


def problems_of(error: Exception) -> tuple[str, ...]:
    """Return each cause of an error. Of a fault in veilsurv, give only the kind and the place.

    People pass such a message on, and its text could quote a cell.
    """
    if isinstance(error, InputError):
        return error.problems
    if is_out_of_memory(error):
        return ("This machine ran out of memory. Close other programs, and try again.",)
    if isinstance(error, VeilsurvError):
        return (str(error),)
    if isinstance(error, OSError):
        return (file_problem(error, []) or type(error).__name__,)
    if isinstance(error, ModuleNotFoundError):
        return (missing_library(error.name, "This"),)
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    places = ", ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
    return (
        f"veilsurv itself failed, with {type(error).__name__} at {places}. This message holds none "
        "of your data, so you can pass it on to whoever supports you.",
    )
