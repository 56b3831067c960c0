"""The primary results of many trials at once, for an estimand that is smooth in the curves.

Confidence limits take most of the fusion's time, and their code already handles any number of
quantities side by side. So each trial is fused on its own, and the trials' primary quantities are
then given to that code as if they were one study's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from study_protocol.base.records import Array
from study_protocol.inference.bounded import bounded, bounded_loan
from study_protocol.inference.fusion import Fuser
from study_protocol.inference.intervals import Inference, QuantityEstimate
from study_protocol.inference.lean import guaranteed
from study_protocol.inference.overall import overall_curves, retained_share, same_direction
from study_protocol.inference.results import Estimates
from study_protocol.plan.layout import Layout
from study_protocol.plan.quantities import Quantities
from veilsurv.planning.scenarios import primary_rows

ByQuantity = TypeVar("ByQuantity")


def numbers(found: Estimates) -> Array:
    """Return what a plan keeps of a method's results, (4, quantities)."""
    return np.array([found.estimate, found.lower, found.upper, found.borrowed])


def _side_by_side(parts: Sequence[ByQuantity], rows: Array) -> ByQuantity:
    """Join the quantities `rows` of all `parts`, whose arrays have the quantities last."""
    first: Any = parts[0]
    if isinstance(first, np.ndarray):
        first = np.stack(parts, axis=-2)[..., rows].reshape(*first.shape[:-1], -1)  # type: ignore[arg-type]
    elif isinstance(first, tuple):
        first = tuple(first[row] for row in rows) * len(parts)
    elif is_dataclass(first) and not isinstance(first, Layout | type):
        each = {
            field.name: [getattr(part, field.name) for part in parts] for field in fields(first)
        }
        first = replace(first, **{name: _side_by_side(own, rows) for name, own in each.items()})
    return first


def _limits(parts: Sequence[tuple[QuantityEstimate, Array]], rows: Array) -> Inference:
    """Compute the limits of each trial's estimates, which come with their shares borrowed."""
    scores, shares = zip(*parts, strict=True)
    return _side_by_side(scores, rows).inference(_side_by_side(shares, rows), tested=False)


def _fed(fusers: Sequence[Fuser], rows: Array) -> Inference:
    found = _limits([(fuser.borrowed.quantities, fuser.borrowed.share) for fuser in fusers], rows)
    if fusers[0].study.interval != "guaranteed":
        return found
    return guaranteed(found, _side_by_side([fuser.lean for fuser in fusers], rows))


def _bounded(fuser: Fuser) -> tuple[QuantityEstimate, Array]:
    study, quantities = fuser.study, Quantities.of(fuser.study)
    assert study.bias_bound is not None
    loan = bounded_loan(study, fuser.channels, study.bias_bound)
    return bounded(loan, fuser.own, study.bias_bound)[1], loan.borrowed(quantities)


def _overall(fuser: Fuser) -> QuantityEstimate:
    quantities = Quantities.of(fuser.study)
    curves = overall_curves(quantities.layout, fuser.own_sums, fuser.summary.own.curves)
    return QuantityEstimate.of(quantities, curves)


def primary_results(
    fusers: Sequence[Fuser], names: Sequence[str]
) -> Iterator[tuple[dict[str, Array], Array]]:
    """Yield each trial's primary result by the methods `names`, as `numbers` by treated arm; and
    with them the share retained and the regions that point the overall way, (2, treated arms)."""
    quantities, rows = Quantities.of(fusers[0].study), primary_rows(fusers[0].study)
    wholes, none = [*map(_overall, fusers)], np.zeros(len(quantities))
    found = {
        "target": _limits([(fuser.own, none) for fuser in fusers], rows),
        "overall": _limits([(whole, none + np.nan) for whole in wholes], rows),
    }
    if "fed" in names:
        found["fed"] = _fed(fusers, rows)
    if "bounded" in names:
        found["bounded"] = _limits([*map(_bounded, fusers)], rows)
    shape = 4, len(fusers), len(rows)
    by_method = {name: numbers(own.reported()).reshape(shape) for name, own in found.items()}
    for at, (fuser, overall) in enumerate(zip(fusers, wholes, strict=True)):
        part, whole = (np.where(own.estimable, own.value, np.nan) for own in (fuser.own, overall))
        sums = fuser.own_sums
        together = retained_share(quantities, part, whole, sums), same_direction(whole, sums)
        yield {name: own[:, at] for name, own in by_method.items()}, np.array(together)[:, rows]
