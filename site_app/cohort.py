"""Hold one site's rows, once read and validated, as the arrays that the analysis uses."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from site_app.on_demand import pd
from study_protocol.base.labels import label_key
from study_protocol.base.records import Array


@dataclass(frozen=True, repr=False)
class Covariate:
    """One covariate's value for each row.

    Values are numbers, or indices into the sorted `labels`, and NaN is missing. `spellings` are the
    labels as they are written, for this site's own report.
    """

    name: str
    values: Array
    labels: tuple[str, ...] | None = None
    spellings: tuple[str, ...] | None = None

    def as_categories(self) -> "Covariate":
        """Return the same covariate with each distinct number as a category."""
        if self.labels is not None:
            return self
        seen = ~np.isnan(self.values)
        numbers, codes = np.unique(self.values[seen], return_inverse=True)
        values = self.values.copy()
        values[seen] = codes
        return Covariate(self.name, values, tuple(label_key(number) for number in numbers))

    def numbers(self) -> Array:
        """Return each row's value as a number: NaN where it is missing, or a category in words."""
        if self.labels is None:
            return self.values
        numbers = np.append(pd.to_numeric(list(self.labels), errors="coerce"), np.nan)
        numbers[np.isinf(numbers)] = np.nan
        return numbers[np.nan_to_num(self.values, nan=-1).astype(int)]

    def cells(self) -> list[str | None]:
        """Return each row's value as text that no other row affects, or None where missing."""
        own = self.as_categories()
        labels = dict(enumerate(own.labels or ()))
        return [labels.get(value) for value in own.values.tolist()]

    def positions(self, labels: Sequence[str]) -> Array:
        """Return each row's index in `labels`: -1 for another category, NaN where missing."""
        own = self.as_categories()
        index = {label: at for at, label in enumerate(labels)}
        lookup = np.array([*(index.get(label, -1) for label in own.labels or ()), np.nan])
        return lookup[np.nan_to_num(own.values, nan=-1).astype(int)]


@dataclass(frozen=True, repr=False)
class Cohort:
    """A site's rows: follow-up `time`, `event` (bool), `arm` and covariates.

    `arm` indexes the study's `arm_names`, so 0 is the control. `event` is the event of interest
    alone; `competing` (bool) marks the others, if the study has any. `stratum` indexes
    `stratum_labels`, the combinations of the study's strata; a site need not have them all.

    `notes` says what reading dropped or imputed. `file_rows` counts the rows of the site's file
    before any is selected or dropped, so it is all that a private source may treat as public.
    `coding` is a digest of the codes that the study leaves unsaid, for `reading.check_coding`.
    `no_competing_events` is the site's word that it may truly have none. `dropout` (bool) marks
    the censorings that have one of the study's `dropout_values`, if it has any.

    `unadjusted` are the columns that only the study's score needs. `models.score.with_score` adds
    the score to the covariates. `left_out` counts the site's rows of this endpoint that the study
    does not select, and `dropped` those that it selects but cannot analyse.

    For a study's further analyses, `selectors` are the columns that pick their rows from these,
    and `others` the rows of those that read the file in another way, by name. `numbers` are the
    rows' numbers in the file, which show whom two analyses share.

    `measured` has the numbers of other columns for which the study gives a `range`, to hold against
    it. They are not in the rows' order, and those of `where` include the rows that it leaves out.
    """

    name: str
    time: Array
    event: Array
    arm: Array
    covariates: tuple[Covariate, ...] = ()
    notes: tuple[str, ...] = ()
    file_rows: int = 0
    competing: Array | None = None
    stratum: Array | None = None
    stratum_labels: tuple[tuple[str, ...], ...] = ()
    coding: str = ""
    no_competing_events: bool = False
    selectors: tuple[Covariate, ...] = ()
    others: Mapping[str, "Cohort"] = field(default_factory=dict)
    numbers: Array | None = None
    dropout: Array | None = None
    unadjusted: tuple[Covariate, ...] = ()
    left_out: int = 0
    dropped: int = 0
    measured: tuple[Covariate, ...] = ()

    def __len__(self) -> int:
        return len(self.time)

    @property
    def ended(self) -> Array:
        """Tell for each row whether it had an event of any kind, and so was not censored."""
        return self.event if self.competing is None else self.event | self.competing

    def column(self, name: str) -> Covariate:
        """Return the baseline column that the study calls `name`."""
        return next(c for c in (*self.covariates, *self.unadjusted) if c.name == name)

    def take(self, rows: Array) -> Self:
        """Return a cohort with only these rows."""
        return replace(
            self,
            time=self.time[rows],
            event=self.event[rows],
            arm=self.arm[rows],
            covariates=tuple(replace(c, values=c.values[rows]) for c in self.covariates),
            competing=None if self.competing is None else self.competing[rows],
            stratum=None if self.stratum is None else self.stratum[rows],
            dropout=None if self.dropout is None else self.dropout[rows],
            selectors=tuple(replace(c, values=c.values[rows]) for c in self.selectors),
            unadjusted=tuple(replace(c, values=c.values[rows]) for c in self.unadjusted),
            numbers=None if self.numbers is None else self.numbers[rows],
        )

    def _optional(self) -> dict[str, Array]:
        fields = {"stratum": self.stratum, "competing": self.competing}
        return {name: values for name, values in fields.items() if values is not None}

    def canonical_order(self) -> Array:
        """Return an order that depends on the rows' content alone, so the file's order never
        matters.
        """
        longest = self.time.max(initial=0) or 1.0
        rounded = np.round(self.time / longest, 9)  # rounding error must not break ties
        values = [covariate.values for covariate in self.covariates]
        analysed = [self.time, *values, *self._optional().values(), rounded, self.event, self.arm]
        others = [c.values for c in (*self.selectors, *self.unadjusted)]
        return _lexsort([*([] if self.dropout is None else [self.dropout]), *others, *analysed])

    def canonical(self) -> Self:
        """Return the same rows in their `canonical_order`."""
        return self.take(self.canonical_order())

    def digest(self) -> str:
        """Return the SHA-256 of the analysed values. It stays at the site."""
        digest = hashlib.sha256(repr([(c.name, c.labels) for c in self.covariates]).encode())
        for values in (self.time, self.event, self.arm, *(c.values for c in self.covariates)):
            digest.update(values.astype("<f8").tobytes())
        for name, values in self._optional().items():
            digest.update(name.encode() + values.astype("<f8").tobytes())
        if self.dropout is not None:
            digest.update(b"dropout" + self.dropout.tobytes())
        for column in (*self.selectors, *self.unadjusted):
            digest.update(repr((column.name, column.labels)).encode())
            digest.update(column.values.astype("<f8").tobytes())
        for name, other in self.others.items():
            digest.update(f"{name!r}{other.digest()}".encode())
        return digest.hexdigest()


def _lexsort(keys: Sequence[Array]) -> Array:
    """Sort as `np.lexsort` does, but let each key sort only the rows that the later keys leave
    tied.

    On a million rows this takes an eighth of the time, or half if every key has many ties.
    """
    order = np.arange(len(keys[0]))
    tied, run = order.copy(), np.zeros_like(order)  # places in `order`, and which tie each is in
    for key in reversed(keys):
        values = key[order[tied]]
        within = np.lexsort([values, run])
        order[tied], values = order[tied[within]], values[within]
        same = (values[1:] == values[:-1]) | np.isnan(values[:-1])  # only NaN follows NaN
        starts = np.ones(len(tied) + 1, dtype=bool)
        starts[1:-1] = (run[1:] != run[:-1]) | ~same
        left = ~(starts[:-1] & starts[1:])
        tied, run = tied[left], np.cumsum(starts[:-1])[left]
    return order


def stack(cohorts: Sequence[Cohort]) -> Cohort:
    """Join several sites' rows into one cohort, one site after another."""
    covariates = map(_joined, zip(*(cohort.covariates for cohort in cohorts), strict=True))
    time, event, arm = (
        np.concatenate([getattr(cohort, name) for cohort in cohorts])
        for name in ("time", "event", "arm")
    )
    competing = [cohort.competing for cohort in cohorts if cohort.competing is not None]
    strata = tuple(sorted({label for cohort in cohorts for label in cohort.stratum_labels}))
    stratum = [
        _recoded(c.stratum, c.stratum_labels, strata) for c in cohorts if c.stratum is not None
    ]
    return Cohort(
        "all sites",
        time,
        event,
        arm,
        tuple(covariates),
        competing=np.concatenate(competing) if competing else None,
        stratum=np.concatenate(stratum) if stratum else None,
        stratum_labels=strata,
    )


def _joined(parts: Sequence[Covariate]) -> Covariate:
    if all(part.labels is None for part in parts):
        return Covariate(parts[0].name, np.concatenate([part.values for part in parts]))
    labels = tuple(sorted({x for part in parts for x in part.as_categories().labels or ()}))
    written = {label_key(text): text for part in parts[::-1] for text in part.spellings or ()}
    values = np.concatenate([part.positions(labels) for part in parts])
    return Covariate(parts[0].name, values, labels, tuple(written.get(x, x) for x in labels))


def _recoded(codes: Array, own: Sequence[object], common: Sequence[object]) -> Array:
    """Turn indices into `own` into indices into `common`.

    Codes without labels are common already.
    """
    index = {label: at for at, label in enumerate(common)}
    return np.array([index[label] for label in own])[codes] if own else codes


def stratified(cohort: Cohort, strata: Sequence[str], others: Sequence[Covariate] = ()) -> Cohort:
    """Return `cohort` with a stratum for each combination of these columns, which are among its
    covariates or the `others`.

    Missing counts as one value.
    """
    by_name = {label_key(covariate.name): covariate for covariate in (*cohort.covariates, *others)}
    parts = [by_name[label_key(name)].as_categories() for name in strata]
    codes = np.column_stack([np.nan_to_num(part.values, nan=-1).astype(int) for part in parts])
    combinations, stratum = np.unique(codes, axis=0, return_inverse=True)
    names = [(*(part.labels or ()), "") for part in parts]
    labels = tuple(tuple(n[at] for n, at in zip(names, row, strict=True)) for row in combinations)
    return replace(cohort, stratum=stratum.reshape(-1), stratum_labels=labels)
