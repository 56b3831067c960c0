"""One site's validated rows."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from study_protocol.base.labels import label_key
from study_protocol.base.records import Array

ARMS = ("control", "treated")


@dataclass(frozen=True, repr=False)
class Covariate:
    """Numbers, or indices into the sorted `labels`; NaN is missing."""

    name: str
    values: Array
    labels: tuple[str, ...] | None = None

    def as_categories(self) -> "Covariate":
        """The same covariate with each distinct number as a category."""
        if self.labels is not None:
            return self
        seen = ~np.isnan(self.values)
        numbers, codes = np.unique(self.values[seen], return_inverse=True)
        values = self.values.copy()
        values[seen] = codes
        return Covariate(self.name, values, tuple(label_key(number) for number in numbers))

    def positions(self, labels: Sequence[str]) -> Array:
        """Each row's index in `labels`: -1 for another category, NaN where missing."""
        own = self.as_categories()
        index = {label: at for at, label in enumerate(labels)}
        lookup = np.array([*(index.get(label, -1) for label in own.labels or ()), np.nan])
        return lookup[np.nan_to_num(own.values, nan=-1).astype(int)]


@dataclass(frozen=True, repr=False)
class Cohort:
    """A site's rows: follow-up `time`, `event` (bool), `arm` (1 = treated) and covariates.

    `notes` says what reading dropped or imputed, and `file_rows` counts the rows before that.
    """

    name: str
    time: Array
    event: Array
    arm: Array
    covariates: tuple[Covariate, ...] = ()
    notes: tuple[str, ...] = ()
    file_rows: int = 0

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Array) -> Self:
        return replace(
            self,
            time=self.time[rows],
            event=self.event[rows],
            arm=self.arm[rows],
            covariates=tuple(replace(c, values=c.values[rows]) for c in self.covariates),
        )

    def canonical_order(self) -> Array:
        """An order that depends on the rows' content alone, so the file's order never matters."""
        longest = self.time.max(initial=0) or 1.0
        rounded = np.round(self.time / longest, 9)  # rounding error must not break ties
        values = [covariate.values for covariate in self.covariates]
        return np.lexsort([self.time, *values, rounded, self.event, self.arm])

    def canonical(self) -> Self:
        return self.take(self.canonical_order())

    def digest(self) -> str:
        """SHA-256 of the analysed values. It stays at the site."""
        digest = hashlib.sha256(repr([(c.name, c.labels) for c in self.covariates]).encode())
        for values in (self.time, self.event, self.arm, *(c.values for c in self.covariates)):
            digest.update(values.astype("<f8").tobytes())
        return digest.hexdigest()


def stack(cohorts: Sequence[Cohort]) -> Cohort:
    """Several sites' rows, one site after another."""
    covariates = []
    for parts in zip(*(cohort.covariates for cohort in cohorts), strict=True):
        labels, values = None, [part.values for part in parts]
        if any(part.labels is not None for part in parts):
            labels = tuple(sorted({x for part in parts for x in part.as_categories().labels or ()}))
            values = [part.positions(labels) for part in parts]
        covariates.append(Covariate(parts[0].name, np.concatenate(values), labels))
    time, event, arm = (
        np.concatenate([getattr(cohort, field) for cohort in cohorts])
        for field in ("time", "event", "arm")
    )
    return Cohort("all sites", time, event, arm, tuple(covariates))
