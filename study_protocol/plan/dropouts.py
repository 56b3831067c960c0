"""The study's keys for dropouts at another risk, and which studies may have them."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import AfterValidator

from study_protocol.base.labels import NO, YES, label_key
from study_protocol.plan.catalogue import Estimand
from study_protocol.plan.codes import at_most
from study_protocol.plan.columns import Columns
from study_protocol.plan.keys import Times

LARGEST_FACTOR = 100.0  # on the dropouts' hazard; its inverse is the smallest
MOST_FACTORS = 12  # each one tells a little more of when the dropouts left


def _factors(factors: tuple[float, ...]) -> tuple[float, ...]:
    if not factors or not all(1 / LARGEST_FACTOR <= own <= LARGEST_FACTOR for own in factors):
        raise ValueError(
            f"expected factors from {1 / LARGEST_FACTOR:g} to {LARGEST_FACTOR:g}, as in [1, 1.5, 2]"
        )
    return tuple(sorted(set(factors)))


Factors = Annotated[Times, AfterValidator(_factors), at_most(MOST_FACTORS, "factors")]


def estimand_problems(primary: Estimand, benefit: int) -> Iterator[str]:
    """Yield why `dropout_hazards` cannot vary this primary estimand, if it cannot."""
    if not primary.is_contrast:
        yield "`dropout_hazards` varies a contrast; name one as `primary_estimand`."
    elif not primary.is_smooth:
        other = "average_hazard_ratio" if primary.reads("hazard") else "rmst_difference"
        yield (
            f"`dropout_hazards` does not cover the primary estimand {primary.name}. It covers "
            f"whatever is read from the curves at fixed times or as areas, such as {other}; make "
            "one of those the `primary_estimand` of a study for this purpose."
        )
    elif not benefit:
        yield (
            f"`dropout_hazards` does not cover {primary.name} here, since it counts the wanted "
            "event and the competing ones alike. Make a contrast of incidences the "
            "`primary_estimand`."
        )


def code_problems(study: Columns) -> Iterator[str]:
    """Yield what is wrong with `dropout_values`, which must be codes of censoring."""
    if study.dropout_values is None:
        return
    codes = set(map(label_key, study.dropout_values))
    events = (
        *(study.event_values or (NO if study.censor_column else YES)),
        *(study.competing_values or ()),
    )
    if not codes:
        yield "`dropout_values` needs at least one value if it is given."
    elif codes & set(map(label_key, events)):
        yield "`dropout_values` lists the code of an event. List only codes that mean censoring."
    elif study.censored_values and codes - set(map(label_key, study.censored_values)):
        yield "A dropout is a censoring, so list each of `dropout_values` in `censored_values` too."
