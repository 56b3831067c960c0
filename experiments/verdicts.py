"""Whether each interval and p-value of one result is right about the truth of its shape."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from experiments.shapes import DAYS_IN, Shape
from experiments.truths import largest_bias, truth
from study_protocol.plan.catalogue import CATALOGUE
from veilsurv.results.result import Result

RIGHT, WRONG, WITHHELD = 1, 0, -1
TIPPING_ROWS = ("first true bound", "middle true bound", "last true bound")
_ROUNDING = 1e-9


class Claim(NamedTuple):
    """One thing that a report can print."""

    kind: str  # interval, band, retained, interaction, tipping, dropout or p-value
    method: str
    estimand: str
    arm: int  # 0 for the control's own
    at: str  # the day, or which row of a tipping table; a band has none


def _sources_agree(shape: Shape) -> bool:
    return largest_bias(shape) == 0


def _same_effects(shape: Shape) -> bool:
    return all(region.effect == 1 for region in shape.regions)


def _regions_are_alike(shape: Shape) -> bool:
    return _sources_agree(shape) and all(region.older == 0 for region in shape.regions)


def _regions_have_one_effect(shape: Shape) -> bool:
    """Say whether the regions that have every arm are alike. The others have no contrast."""
    complete = tuple(region for region in shape.regions if not region.control_only)
    return _regions_are_alike(replace(shape, regions=complete))


# Whether a method promises its level in a shape. `bounded` is always given a true bound.
ASSUMPTIONS: dict[str, Callable[[Shape], bool]] = {
    "target": lambda shape: True,
    "fed": lambda shape: True,
    "bounded": lambda shape: True,
    "overall": lambda shape: True,
    "others": lambda shape: True,
    "shrunk": _regions_have_one_effect,
    "ccod": _sources_agree,
    "pool": _regions_are_alike,
    "ivw": _regions_are_alike,
    "clcox": _same_effects,
}


def verdicts(shape: Shape, result: Result) -> dict[Claim, int]:
    """Judge every claim in `result` that has a true value as RIGHT, WRONG or WITHHELD."""
    parts = (_intervals, _bands, _retained, _interaction, _tipping, _dropout, _p_values, _checks)
    return {claim: verdict for part in parts for claim, verdict in part(shape, result)}


def holds(lower: float, upper: float, value: float) -> int:
    """Judge one interval. If it lacks only one limit, it is open on that side."""
    if np.isnan(lower) and np.isnan(upper):
        return WITHHELD
    return WRONG if lower > value + _ROUNDING or upper < value - _ROUNDING else RIGHT


def _rows(shape: Shape, table: pd.DataFrame) -> Iterator[tuple[Any, int, float]]:
    """Yield each row of a result's table, with the number of its arm and its time in days."""
    columns = list(table.columns)
    for values in table.to_numpy(object):  # which is many times faster than `itertuples`
        row = SimpleNamespace(**dict(zip(columns, values, strict=True)))
        name = getattr(row, "arm", shape.arms[1])
        arm = shape.arms.index(name) if CATALOGUE[row.estimand].involves_treated else 0
        yield row, arm, round(row.time * DAYS_IN[shape.unit], 6)


def _truth_of(shape: Shape, row: Any, arm: int, day: float) -> float:
    if row.method == "others":
        return _truth_of_others(shape, row.estimand, arm, day)
    return truth(shape, row.estimand, arm, day, overall=row.method == "overall")


def _truth_of_others(shape: Shape, estimand: str, arm: int, day: float) -> float:
    return truth(replace(shape, regions=shape.regions[1:]), estimand, arm, day, overall=True)


def _intervals(shape: Shape, result: Result) -> Iterator[tuple[Claim, int]]:
    for row, arm, day in _rows(shape, result.estimates):
        if not np.isnan(value := _truth_of(shape, row, arm, day)):
            verdict = holds(row.lower, row.upper, value)
            yield Claim("interval", row.method, row.estimand, arm, f"day {day:g}"), verdict


def _bands(shape: Shape, result: Result) -> Iterator[tuple[Claim, int]]:
    """Judge each band, which is right only if it holds the truth at every time."""
    found: dict[Claim, int] = {}
    for row, arm, day in _rows(shape, result.bands):
        claim = Claim("band", row.method, row.estimand, arm, "")
        if holds(row.lower, row.upper, _truth_of(shape, row, arm, day)) == WRONG:
            found[claim] = WRONG
        found.setdefault(claim, RIGHT)
    yield from found.items()


def _retained(shape: Shape, result: Result) -> Iterator[tuple[Claim, int]]:
    """Judge the share of the overall effect that the target retains, if there is such an effect."""
    for row, arm, day in _rows(shape, result.consistency):
        effects = [truth(shape, row.estimand, arm, day, overall=whole) for whole in (False, True)]
        part, whole = np.log(effects) if CATALOGUE[row.estimand].scale.logarithmic else effects
        if abs(whole) > _ROUNDING and not np.isnan(part):
            verdict = holds(row.retained_lower, row.retained_upper, part / whole)
            yield Claim("retained", "overall", row.estimand, arm, f"day {day:g}"), verdict


def _interaction(shape: Shape, result: Result) -> Iterator[tuple[Claim, int]]:
    """Judge the limits of the target's effect against the other regions'. They invert the test of
    interaction, so where the regions are alike this is also how often it rightly does not reject.
    """
    for row, arm, day in (
        _rows(shape, result.consistency) if "others" in result.rows.methods else ()
    ):
        own, rest = (of(shape, row.estimand, arm, day) for of in (truth, _truth_of_others))
        if not np.isnan(own + rest):
            value = own / rest if CATALOGUE[row.estimand].scale.logarithmic else own - rest
            verdict = holds(row.versus_others_lower, row.versus_others_upper, value)
            yield Claim("interaction", "others", row.estimand, arm, f"day {day:g}"), verdict


def _tipping(shape: Shape, result: Result) -> Iterator[tuple[Claim, int]]:
    """Judge three rows of the tipping table with a true bound, as its bounds depend on the data."""
    entry, table = result.study.tipped, result.tipping
    day = round(result.study.time_of(entry) * DAYS_IN[shape.unit], 6)
    table = table[table.bias_bound >= largest_bias(shape)]
    for arm, name in enumerate(shape.arms[1:], start=1):
        limits = (table[table.arm == name] if "arm" in table else table)[["lower", "upper"]].values
        value = truth(shape, entry.name, arm, day)
        for at, (lower, upper) in zip(TIPPING_ROWS, limits[[0, len(limits) // 2, -1]], strict=True):
            yield Claim("tipping", "bounded", entry.name, arm, at), holds(lower, upper, value)


def _dropout(shape: Shape, result: Result) -> Iterator[tuple[Claim, int]]:
    """Judge each row for dropouts against the truth where their later hazard is what it says."""
    entry = result.study.primary
    table = result.dropout.assign(estimand=entry.name, time=result.study.time_of(entry))
    for row, arm, day in _rows(shape, table):
        value = truth(shape, entry.name, arm, day, factor=row.hazard_factor)
        claim = Claim("dropout", "target", entry.name, arm, f"factor {row.hazard_factor:g}")
        yield claim, holds(row.lower, row.upper, value)


def null_holds(shape: Shape, test: str) -> bool:
    """Say whether the hypothesis of one of a result's `tests` is true in a shape.

    Hazards that are proportional given age are not so without it, unless they are equal.
    """
    no_effect = set(shape.hazard_ratios) == {1}
    return no_effect or (test == "proportional_hazards" and not shape.covariates)


def _checks(shape: Shape, result: Result) -> Iterator[tuple[Claim, int]]:
    """Judge the check of proportional hazards and Gray's test, wherever their hypothesis holds."""
    estimands = {"proportional_hazards": "hazard_ratio", "gray": "incidence_difference"}
    table = result.tests.assign(estimand=result.tests.test.map(estimands), time=0.0)
    for row, arm, _ in _rows(shape, table.dropna(subset="estimand")):
        if null_holds(shape, row.test):
            verdict = holds(np.nan, row.p_value, 1 - result.study.level)
            yield Claim("p-value", row.method, row.estimand, arm, row.test), verdict


def _p_values(shape: Shape, result: Result) -> Iterator[tuple[Claim, int]]:
    """Judge each p-value where treatment has no effect anywhere.

    It is right if it does not reject.
    """
    if set(shape.hazard_ratios) != {1}:
        return

    def verdict(p_value: float) -> int:
        return holds(np.nan, p_value, 1 - result.study.level)

    for row, arm, day in _rows(shape, result.estimates):
        if CATALOGUE[row.estimand].is_contrast:
            claim = Claim("p-value", row.method, row.estimand, arm, f"day {day:g}")
            yield claim, verdict(row.p_value)
    for row, arm, day in _rows(shape, result.consistency):
        claim = Claim("p-value", "overall", row.estimand, arm, f"day {day:g}, interaction")
        yield claim, verdict(row.p_interaction)
