"""Compute a study's prognostic score from a site's rows, as one more covariate.

Whoever writes the study chooses the coefficients, and could choose them so that the score marks one
person. The guards on categories would not see that in a number, so the score has guards of its
own. They look at baseline columns alone, and so leave the level of every test as it is. They do not
stop terms that mark someone only together, which docs/survey.md describes.
"""

from dataclasses import replace

import numpy as np

from site_app.cohort import Cohort, Covariate
from site_app.models.dominance import is_dominated, tamed
from site_app.models.encoding import encode, learn_encoding
from site_app.reading.column import code_key
from study_protocol.base.labels import label_key
from study_protocol.base.records import Array
from study_protocol.plan.score import SCORE, Term
from study_protocol.plan.study import Study

FEWEST = 5  # people whom a term or the score may set apart, unless the study's `min_cell` is more
_LARGEST = 1e100
_EXPLAINED = 1e-7  # of the score's spread; what is left below that is rounding


def with_score(cohort: Cohort, study: Study) -> Cohort:
    """Return `cohort` with the study's score among its covariates, if the study has one.

    The guards depend on who is in the cohort, so select the rows first. A source under differential
    privacy has no guards: its noise protects it, and each row's score must rest on that row alone.
    """
    if not study.score or any(covariate.name == SCORE for covariate in cohort.covariates):
        return cohort
    is_target = label_key(cohort.name) == label_key(study.target)
    fewest = 1 if study.private and not is_target else max(FEWEST, study.min_cell)
    score, rare = np.zeros(len(cohort)), []
    found = {term: term_values(cohort, term) for term in study.score_terms}
    for term, values in found.items():
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        if 0 < counts.sum() - counts.max(initial=0) < fewest:
            found[term] = np.where(np.isnan(values), np.nan, distinct[counts.argmax()])
            rare.append(term.key)
    merged = _merge_the_rest(found, fewest)
    for term, values in found.items():
        score += term.coefficient * _filled(values, term, by_row=study.private)
    score, notes = score.clip(-_LARGEST, _LARGEST), []
    if rare:
        notes.append(
            f"The score ignores {', '.join(map(repr, rare))} here, since each would set fewer "
            f"than {fewest} rows apart."
        )
    notes += [
        f"Fewer than {fewest} rows here are in none of the score's categories of {term.column!r}, "
        f"so it counts them as {term.key!r}."
        for term in merged
    ]
    if fewest > 1:
        score, why = _guarded(tamed(score, 2 * fewest), cohort, study, fewest, is_target)
        notes += [f"The score adjusts for nothing further here, because {why}."] if why else []
    covariates = (*cohort.covariates, Covariate(SCORE, score))
    return replace(cohort, covariates=covariates, notes=(*cohort.notes, *notes)).canonical()


def term_values(cohort: Cohort, term: Term) -> Array:
    """Return what a term's coefficient multiplies in each row, or NaN where that is missing."""
    column = cohort.column(term.column)
    if term.category is None:
        return column.numbers()
    return column.positions([code_key(term.category)]) + 1


def _merge_the_rest(found: dict[Term, Array], fewest: int) -> list[Term]:
    """Move the rows that a column's categories leave over into its commonest, if they are few.

    Terms for all the other categories would mark them as surely as a term of their own. This
    changes the values in `found`, and returns the terms that gained rows.
    """
    gained = []
    for column in dict.fromkeys(term.column for term in found):
        terms = [term for term in found if term.column == column and term.category is not None]
        if not terms:
            continue
        rest = np.sum([found[term] for term in terms], axis=0) == 0
        commonest = max(terms, key=lambda term: np.nansum(found[term]))
        if 0 < rest.sum() < fewest <= np.nansum(found[commonest]):
            found[commonest] = found[commonest] + rest
            gained.append(commonest)
    return gained


def _filled(values: Array, term: Term, *, by_row: bool) -> Array:
    """Give missing cells the site's mean. Where no other row may matter, a missing category
    counts as none of the score's, and a missing number leaves the score missing."""
    missing = np.isnan(values)
    if by_row or missing.all():
        return values if term.category is None else np.nan_to_num(values)
    return np.where(missing, values[~missing].mean(), values)


def _guarded(
    score: Array, cohort: Cohort, study: Study, fewest: int, is_target: bool
) -> tuple[Array, str]:
    """Keep the score only if what it adds to the covariates is spread over `fewest` people.

    Otherwise the target drops it. A source takes the part that its covariates explain, because the
    target's model may have a coefficient for it. The second value says why, or is empty.
    """
    seen = ~np.isnan(score)
    if not seen.any() or not np.ptp(score[seen]):
        why = "it is the same for nearly everybody, or one of its columns is empty"
        return np.full(len(score), np.nan) if is_target else score, why
    quadratic, impute = study.basis == "quadratic", study.missing == "impute"
    encoding = learn_encoding(cohort, min_cell=study.min_cell, quadratic=quadratic, impute=impute)
    basis = encode(cohort, encoding)[0][seen]
    basis, centred = basis - basis.mean(axis=0), score[seen] - score[seen].mean()
    left = centred - basis @ np.linalg.lstsq(basis.T @ basis, basis.T @ centred)[0]
    if np.abs(left).max() <= _EXPLAINED * np.abs(centred).max():
        why = "it follows from `covariates`"
    elif is_dominated(left, fewest):
        why = f"what it adds to `covariates` rests on fewer than {fewest} rows"
    else:
        return score, ""
    explained = score.copy()
    explained[seen] = np.nan if is_target else score[seen] - left
    return explained, why
