"""Turning covariates into the numeric basis ψ."""

import numpy as np

from site_app.cohort import Cohort, Covariate
from study_protocol.base.errors import DataError, counted
from study_protocol.base.labels import label_key
from study_protocol.base.limits import MAX_COLUMNS, MAX_DESIGN_CELLS
from study_protocol.base.records import Array
from study_protocol.inference.briefing import FARTHEST, CovariateCode, Encoding


def learn_encoding(
    cohort: Cohort, *, min_cell: int = 1, quadratic: bool = False, impute: bool = False
) -> Encoding:
    """Learn how to turn the covariates of `cohort` into numbers.

    No column of it singles out fewer than `min_cell` rows.
    """
    codes = (_learn(covariate, min_cell, quadratic, impute) for covariate in cohort.covariates)
    return Encoding(codes=tuple(code for code in codes if code is not None))


def _learn(
    covariate: Covariate, min_cell: int, quadratic: bool, impute: bool
) -> CovariateCode | None:
    seen = np.sort(covariate.values[~np.isnan(covariate.values)])
    if len(seen) < min_cell:
        return None
    name, flag = covariate.name, len(covariate.values) - len(seen) >= min_cell
    starts = np.flatnonzero(np.append(True, seen[1:] != seen[:-1]))
    values, counts = seen[starts], np.diff(starts, append=len(seen))
    if covariate.labels is not None:
        commonest = np.argsort(-counts, kind="stable")
        named = values[commonest][counts[commonest] >= min_cell].astype(int)
        levels = tuple(covariate.labels[index] for index in named)
        return CovariateCode(name=name, levels=levels, flag_missing=flag) if levels else None
    if len(seen) - counts.max() < min_cell or seen.std() <= 1e-12 * np.abs(seen).max() + 1e-100:
        if counts.max() < min_cell:
            return None
        only = (label_key(values[counts.argmax()]),)
        return CovariateCode(name=name, levels=only, flag_missing=flag)
    # The median of an odd number of rows is one person's value, so average the middle cell.
    outer = (len(seen) - min_cell) // 2
    return CovariateCode(
        name=name,
        centre=seen.mean(),
        scale=seen.std(),
        fill=seen[outer : len(seen) - outer].mean() if impute else seen.mean(),
        squared=quadratic and len(values) > 2,
        flag_missing=flag,
    )


def encode(cohort: Cohort, encoding: Encoding) -> tuple[Array, Array]:
    """Return the basis ψ as (rows, columns), and which rows have only categories that the encoding
    names.

    Each row is encoded on its own. An unnamed category is encoded like the commonest one, and
    text where the encoding has numbers is an unnamed category; `check_types` refuses that.
    """
    width = len(encoding.columns)
    check_design(len(cohort), width)
    covariates = {covariate.name: covariate for covariate in cohort.covariates}
    columns: list[Array] = []
    known = np.ones(len(cohort), dtype=bool)
    for code in encoding.codes:
        covariate = covariates[code.name]
        missing = np.isnan(covariate.values)
        if code.levels is not None:
            position = covariate.positions(code.levels)
            known &= position != -1
            columns += [position == index for index in range(1, len(code.levels))]
        else:
            text = ~missing & (covariate.labels is not None)
            known &= ~text
            filled = np.where(missing | text, code.fill, covariate.values)
            standard = np.clip((filled - code.centre) / code.scale, -FARTHEST, FARTHEST)
            columns += [standard, standard**2] if code.squared else [standard]
        if code.flag_missing:
            columns.append(missing)
    basis = np.empty((len(cohort), width), order="F")  # sums over rows are then fast
    for index, column in enumerate(columns):
        basis[:, index] = column
    return basis, known


def in_rare_categories(cohort: Cohort, encoding: Encoding, fewest: int) -> Array:
    """Return the rows that `encoding` would set apart in a group of fewer than `fewest`."""
    covariates = {covariate.name: covariate for covariate in cohort.covariates}
    rare = np.zeros(len(cohort), dtype=bool)
    for code in encoding.codes:
        covariate = covariates[code.name]
        group = np.zeros(len(cohort)) if code.levels is None else covariate.positions(code.levels)
        missing = -2 if code.flag_missing else 0
        group = np.where(np.isnan(covariate.values), missing, group).astype(int) + 2
        rare |= np.bincount(group)[group] < fewest
    return rare


def check_types(cohort: Cohort, encoding: Encoding) -> None:
    """Raise `DataError` if a covariate is text here but numbers in the target's `encoding`."""
    numeric = {code.name for code in encoding.codes if code.levels is None}
    for covariate in cohort.covariates:
        filled = int((~np.isnan(covariate.values)).sum())
        if covariate.name in numeric and covariate.labels is not None and filled:
            raise DataError(
                f"{cohort.name}: column {covariate.name!r} holds text in {counted(filled)} here "
                "but numbers at the target. Recode it under [codes] in its mapping, or declare its "
                "`levels` in the study."
            )


def check_design(rows: int, columns: int) -> None:
    """Raise `DataError` if a matrix of covariates of this size would be too large."""
    if columns > MAX_COLUMNS or rows * columns > MAX_DESIGN_CELLS:
        raise DataError(
            f"The covariates make {columns:,} columns for {rows:,} rows; the limits are "
            f"{MAX_COLUMNS} columns and {MAX_DESIGN_CELLS:,} cells. Use fewer covariates, "
            "categories or interactions."
        )


def standardise(x: Array) -> tuple[Array, Array]:
    """Return each column's mean and standard deviation, the latter 1 for a constant column."""
    centre = np.einsum("ij->j", x) / len(x)  # several times as fast as `mean` on few columns
    centred = x - centre
    spread = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(x))
    return centre, np.where(spread > 1e-8, spread, 1.0)
