"""The statistics that cross a site's border.

Arrays over *splits* have one row for all the data and, with `tolerance = "cv"`, one more for each
fold left out. Values are on the working scale of `study_protocol.plan.quantities`.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from study_protocol.base import limits
from study_protocol.base.errors import ProtocolError
from study_protocol.base.records import Array, Floats, FloatsWithGaps, Name, Record
from study_protocol.plan.catalogue import CATALOGUE
from study_protocol.plan.grid import TimeGrid
from study_protocol.plan.layout import Layout
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

Label = Annotated[str, Field(max_length=4 * limits.MAX_NAME)]
_SMALLEST_VARIANCE = 1e-30
BANDED = tuple(entry for entry in CATALOGUE.values() if entry.banded)


def split_count(study: Study) -> int:
    return 1 + limits.FOLDS if study.cross_validated else 1


def require_shapes(*pairs: tuple[Array, tuple[int, ...]]) -> None:
    if any(array.shape != shape for array, shape in pairs):
        raise ProtocolError("an array does not have the shape that the study implies")


def _moderate(*arrays: Array) -> bool:
    """Whether values without units are small enough that nothing made of them overflows."""
    return all((np.abs(array) < 1e20).all() for array in arrays)


class CovariateCode(Record):
    """How one covariate becomes columns of ψ.

    A categorical covariate has `levels`, commonest first; a numeric one has `centre` and `scale`.
    Missing cells take the first level or `fill`, and get a column of their own if `flag_missing`.
    """

    name: Name
    levels: tuple[Label, ...] | None = Field(None, min_length=1, max_length=limits.MAX_CATEGORIES)
    centre: float = Field(0.0, gt=-1e110, lt=1e110)
    scale: float = Field(1.0, ge=1e-110)
    fill: float = Field(0.0, gt=-1e110, lt=1e110)
    squared: bool = False
    flag_missing: bool = False

    @property
    def columns(self) -> list[str]:
        if self.levels is None:
            names = [self.name, *[f"{self.name} squared"] * self.squared]
        else:
            names = [f"{self.name} = {level}" for level in self.levels[1:]]
        return names + [f"{self.name} missing"] * self.flag_missing


class Encoding(Record):
    """The covariate basis ψ."""

    codes: tuple[CovariateCode, ...] = Field(max_length=limits.MAX_COVARIATES)

    @property
    def columns(self) -> list[str]:
        return [column for code in self.codes for column in code.columns]


class ArmModel(Record):
    """One arm of the shared model S~: Cox coefficients on ψ - mean ψ, and a baseline hazard
    (per horizon) that is constant up to each grid index in `ends`."""

    coefficients: Floats
    ends: tuple[Annotated[int, Field(ge=0, le=2 * limits.MAX_GRID)], ...] = Field(min_length=1)
    rates: Floats


class Briefing(Record):
    """All that a source learns from the target before the result."""

    encoding: Encoding
    basis_mean: Floats  # mean ψ
    basis_spread: Floats  # standard deviation of ψ
    model: tuple[ArmModel, ...]  # S~ for each arm
    coefficients: Floats  # the quantities' gradient
    anchor: Floats  # (splits, quantities), mean ξ
    anchor_variance: Floats  # (splits, quantities), b

    def offset(self, basis: Array) -> Array:
        """ψ in the target's standard deviations from the target's mean."""
        return (basis - self.basis_mean) / self.basis_spread

    def check(self, study: Study) -> None:
        """Raise `ProtocolError` unless a source can safely compute with this."""
        columns, quantities = len(self.encoding.columns), len(Quantities.of(study))
        by_split = (split_count(study), quantities)
        require_shapes(
            (self.basis_mean, (columns,)),
            (self.basis_spread, (columns,)),
            (self.coefficients, Quantities.of(study).sign.shape),
            (self.anchor, by_split),
            (self.anchor_variance, by_split),
            *((arm.coefficients, (columns,)) for arm in self.model),
            *((arm.rates, (len(arm.ends),)) for arm in self.model),
        )
        names = [code.name for code in self.encoding.codes]
        last = TimeGrid.of(study).size - 1
        sound = (
            len(self.model) == len(Layout.of(study).arms)
            and columns <= limits.MAX_COLUMNS
            and len(set(names)) == len(names)
            and set(names) <= set(study.covariates)
            and _moderate(self.basis_mean, self.coefficients, self.anchor, self.anchor_variance)
            and (self.basis_spread > 1e-9).all()
            and (self.anchor_variance > _SMALLEST_VARIANCE).all()
            and all(arm.ends[-1] == last and (np.diff(arm.ends) > 0).all() for arm in self.model)
            and all((arm.rates >= 0).all() for arm in self.model)
        )
        if not sound:
            raise ProtocolError("the briefing holds impossible values")


class TargetSummary(Record):
    """All that the coordinator learns from the target."""

    estimable: Floats  # (quantities,), 1 or 0
    estimate: Floats  # (splits, quantities), θ0
    variance: Floats  # (quantities,), V0
    anchor_variance: Floats  # (splits, quantities), b
    covariance: Floats  # (splits, quantities), g
    held_out: Floats  # (splits, quantities), θ0 on the fold that the split leaves out
    band_critical: Floats  # one critical value for each of `BANDED`

    def check(self, study: Study) -> None:
        quantities = len(Quantities.of(study))
        by_split = (self.estimate, self.anchor_variance, self.covariance, self.held_out)
        require_shapes(
            (self.estimable, (quantities,)),
            (self.variance, (quantities,)),
            (self.band_critical, (len(BANDED),)),
            *((array, (split_count(study), quantities)) for array in by_split),
        )
        if min(self.variance.min(), self.anchor_variance.min()) <= _SMALLEST_VARIANCE:
            raise ProtocolError("the target's summary holds a variance that is not positive")
        if not _moderate(self.variance, *by_split):
            raise ProtocolError("the target's summary holds impossible values")


class Estimates(Record):
    """One method's results for each quantity, on the reported scale; NaN where not estimable."""

    estimate: FloatsWithGaps
    se: FloatsWithGaps
    lower: FloatsWithGaps
    upper: FloatsWithGaps
    p_value: FloatsWithGaps
    borrowed: FloatsWithGaps


class Fusion(Record):
    """The published result."""

    fed: Estimates
    target: Estimates
    band_critical: Floats
    multiplier: Floats  # m / b: a source's weight is this times its own scaled w_k
    inverse_tolerance: Floats  # 1 / c, as given or as cross-validation chose it

    def check(self, study: Study) -> None:
        arrays = [*dict(self.fed).values(), *dict(self.target).values()]
        quantities = Quantities.of(study)
        shape, ratio = (len(quantities),), quantities.is_ratio
        require_shapes(
            (self.band_critical, (len(BANDED),)),
            *((array, shape) for array in [*arrays, self.multiplier, self.inverse_tolerance]),
        )
        if np.isinf(arrays).any() or any(
            (part.lower > part.upper).any() or (part.lower[ratio] <= 0).any()
            for part in (self.fed, self.target)
        ):
            raise ProtocolError("the result holds impossible values")
