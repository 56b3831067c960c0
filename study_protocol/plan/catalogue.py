"""The catalogue of estimands. Code asks an entry what it is, and never reads its name.

An estimand is a signed sum of `Term`s, or of their logarithms on a ratio's scale. Its gradient and
its limits follow from that. Append new entries: their order is in the digests that sites store.
"""

from dataclasses import dataclass
from typing import Literal

Curve = Literal["survival", "incidence"]  # free of any event; having had the event of interest
# At each reporting time; at the horizon; the area up to it. The last two are not read from one
# cell, so they have no gradient and get their own arithmetic: `inference.medians` and `.hazard`.
Readout = Literal["time", "horizon", "area", "median", "hazard"]
_MAX_LOG = 300.0


@dataclass(frozen=True)
class Scale:
    """The scale of an estimand, and the range of its values.

    The range is on the working scale, which is free of units: a time as a share of the horizon, a
    ratio as its logarithm.
    """

    lowest: float
    highest: float
    logarithmic: bool = False
    in_time: bool = False

    @property
    def null(self) -> float:
        """The value that means no effect, on the reported scale."""
        return 1.0 if self.logarithmic else 0.0


PROBABILITY, DIFFERENCE = Scale(0, 1), Scale(-1, 1)
TIME, TIME_DIFFERENCE = Scale(0, 1, in_time=True), Scale(-1, 1, in_time=True)
RATIO = Scale(-_MAX_LOG, _MAX_LOG, logarithmic=True)


@dataclass(frozen=True)
class Term:
    """One number read from an arm's curve, or with `complement` one minus that number."""

    sign: int
    treated: bool
    readout: Readout
    curve: Curve = "survival"
    complement: bool = False


@dataclass(frozen=True)
class Estimand:
    """A quantity that a study can estimate. A `banded` one gets a simultaneous band.

    `benefit` is the direction of a contrast that means fewer or later events. Whether that is good
    depends on the study's `event_is`, so ask `Study.benefit` which direction favours treatment.
    An `adjusted` hazard ratio uses the covariates, as whatever is read from the curves does anyway.
    """

    name: str
    label: str
    scale: Scale
    terms: tuple[Term, ...]
    benefit: Literal[-1, 0, 1] = 0
    banded: bool = False
    adjusted: bool = False

    @property
    def is_contrast(self) -> bool:
        """Whether it compares a treated arm with the control."""
        return self.benefit != 0

    @property
    def involves_treated(self) -> bool:
        """Whether any of its terms reads a treated arm."""
        return any(term.treated for term in self.terms)

    @property
    def over_time(self) -> bool:
        """Whether it has a value at each reporting time, and not just one for the horizon."""
        return self.terms[0].readout == "time"

    def reads(self, readout: Readout) -> bool:
        """Return whether any of its terms is this kind of readout."""
        return any(term.readout == readout for term in self.terms)

    @property
    def is_smooth(self) -> bool:
        """Whether it is a function of fixed cells, with a gradient."""
        return not (self.reads("median") or self.reads("hazard"))

    @property
    def is_fused(self) -> bool:
        """Whether it follows from the curves, and so has a value under every method."""
        return not self.reads("hazard")

    @property
    def curve(self) -> Curve:
        """The curve that it is read from: survival or cumulative incidence."""
        return self.terms[0].curve

    @property
    def is_curve(self) -> bool:
        """Whether it is one arm's curve over time, and not a contrast."""
        return self.over_time and not self.is_contrast


def _control(readout: Readout, curve: Curve = "survival") -> tuple[Term, ...]:
    return (Term(1, False, readout, curve),)


def _treated(readout: Readout, curve: Curve = "survival") -> tuple[Term, ...]:
    return (Term(1, True, readout, curve),)


def _contrast(
    readout: Readout, curve: Curve = "survival", *, complement: bool = False, sign: int = 1
) -> tuple[Term, ...]:
    control = Term(-sign, False, readout, curve, complement)
    return control, Term(sign, True, readout, curve, complement)


_ENTRIES = (
    Estimand("survival_control", "Survival, control", PROBABILITY, _control("time"), banded=True),
    Estimand("survival_treated", "Survival, treated", PROBABILITY, _treated("time"), banded=True),
    Estimand(
        "survival_difference",
        "Survival difference",
        DIFFERENCE,
        _contrast("time"),
        benefit=1,
        banded=True,
    ),
    Estimand(
        "survival_ratio",
        "Survival ratio",
        RATIO,
        _contrast("time"),
        benefit=1,
    ),
    Estimand("rmst_control", "RMST, control", TIME, _control("area")),
    Estimand("rmst_treated", "RMST, treated", TIME, _treated("area")),
    Estimand(
        "rmst_difference",
        "RMST difference",
        TIME_DIFFERENCE,
        _contrast("area"),
        benefit=1,
    ),
    Estimand(
        "risk_ratio",
        "Risk ratio",
        RATIO,
        _contrast("time", complement=True),
        benefit=-1,
    ),
    Estimand(
        "rmst_ratio",
        "RMST ratio",
        RATIO,
        _contrast("area"),
        benefit=1,
    ),
    Estimand(
        "average_hazard_ratio",
        "Average hazard ratio",
        RATIO,
        _contrast("horizon", complement=True) + _contrast("area", sign=-1),
        benefit=-1,
    ),
    Estimand("median_control", "Median, control", TIME, _control("median")),
    Estimand("median_treated", "Median, treated", TIME, _treated("median")),
    Estimand(
        "median_difference",
        "Median difference",
        TIME_DIFFERENCE,
        _contrast("median"),
        benefit=1,
    ),
    Estimand(
        "hazard_ratio",
        "Unadjusted hazard ratio",
        RATIO,
        _contrast("hazard"),
        benefit=-1,
    ),
    Estimand(
        "incidence_control",
        "Incidence, control",
        PROBABILITY,
        _control("time", "incidence"),
        banded=True,
    ),
    Estimand(
        "incidence_treated",
        "Incidence, treated",
        PROBABILITY,
        _treated("time", "incidence"),
        banded=True,
    ),
    Estimand(
        "incidence_difference",
        "Incidence difference",
        DIFFERENCE,
        _contrast("time", "incidence"),
        benefit=-1,
        banded=True,
    ),
    Estimand(
        "incidence_ratio",
        "Incidence ratio",
        RATIO,
        _contrast("time", "incidence"),
        benefit=-1,
    ),
    Estimand(
        "time_lost_difference",
        "Time lost, difference",
        TIME_DIFFERENCE,
        _contrast("area", "incidence"),
        benefit=-1,
    ),
    Estimand(
        "adjusted_hazard_ratio",
        "Adjusted hazard ratio",
        RATIO,
        _contrast("hazard"),
        benefit=-1,
        adjusted=True,
    ),
)
CATALOGUE = {entry.name: entry for entry in _ENTRIES}
DEFAULT_ESTIMANDS = tuple(CATALOGUE)[:7]
COMPETING_DEFAULTS = ("incidence_control", "incidence_treated", "incidence_difference")
