"""What a site adds to a survey's sum. But for the arms' sizes, none of it depends on any arm."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from site_app.cohort import Cohort
from site_app.description.cells import protected
from site_app.description.participants import (
    categories,
    count_baseline,
    count_follow_up,
    count_rows,
    crossed,
)
from site_app.models.cox import PartialLikelihood, fit_cox
from site_app.models.dominance import tamed
from site_app.models.encoding import check_design, standardise
from site_app.models.follow_up import FollowUp
from site_app.models.own_grid import own_grid
from site_app.reading import check_coding, check_unit, narrowed, stated_unit
from study_protocol.base.errors import DataError, gathering
from study_protocol.base.labels import label_key
from study_protocol.base.records import Array
from study_protocol.inference.description import EVENT, Described, Description, described_columns
from study_protocol.inference.participants import Means
from study_protocol.inference.survey import EVENTS_TO_LEND, ROWS_TO_LEND, ScoreSums, survey_vector
from study_protocol.inference.vectors import in_digits
from study_protocol.plan.grid import TimeGrid
from study_protocol.plan.populations import Split, levels_of
from study_protocol.plan.study import Study

LARGEST_ARM = 0.85  # of a site's rows; above that its pooled outcomes are nearly that arm's
_TRACKS_THE_ARM = 0.25  # of the arm's variance
_GIVES_THE_ARM = 0.5  # the same for all columns together, beyond what so many explain by chance
_BEYOND_CHANCE = 1e-6  # p-value


def survey_terms(rows: Cohort, study: Study) -> Array:
    """Return the vector that a site with these rows adds to the survey's sum."""
    found, fewest = Description.blank(study), study.min_cell
    cohort = count_rows(found, rows, study)
    pooled, arms = np.zeros(len(cohort), dtype=int), found.rows[0]
    cohort = replace(cohort, arm=pooled)
    count_baseline(found, cohort, study, pooled)
    is_mixed, score = 0 < arms.max() <= LARGEST_ARM * arms.sum(), ScoreSums.blank(study)
    if is_mixed:
        had_event = count_follow_up(found, cohort, study, pooled) == EVENT
        _count_subgroups(found, cohort, study, had_event)
        if had_event.sum() >= 2 * fewest and label_key(cohort.name) != label_key(study.target):
            score = _score_sums(cohort, study, found)
    found.tallies[:] = 1, not is_mixed, 0, is_mixed and not found.following[-1], not arms.all()
    return survey_vector(study, rows.name, found, score)


def check_survey(study: Study, cohorts: Sequence[Cohort]) -> None:
    """Raise `DataError` if a site's rows would unblind, or the sites' codes or units differ."""
    problems, stating = list[str](), next((c for c in cohorts if stated_unit(c.coding)), cohorts[0])
    for cohort in cohorts:
        with gathering(problems):
            check_coding(cohort, cohorts[0].coding)
            check_unit(cohort, stating.coding, stating.name)
        with gathering(problems):
            check_blinding(cohort, study)
    if problems:
        raise DataError(*problems)


def check_blinding(cohort: Cohort, study: Study) -> None:
    """Raise `DataError` for a column that all but gives the arm, as the dose taken would.

    Outcomes by such a column would be outcomes by arm. The same goes for one that is empty in an
    arm, and for columns that give the arm only together, as a value before and after treatment do.
    """
    columns = {
        c.name: np.column_stack([_columns(cohort, study, c), categories(cohort, c) == c.width])
        for c in described_columns(study)
    }
    for name, split in study.splits.items():
        level = _subgroup_of(cohort, name, split)
        columns[f"{name} "] = level[:, None] == np.arange(level.max(initial=0))
    arms = [(cohort.arm == arm) * 1.0 for arm in np.unique(cohort.arm)]
    arms = arms[: len(arms) if len(arms) > 2 else 1]
    problems = [
        f"{cohort.name}: column {name.strip()!r} goes closely with the arm, so a survey of it "
        "could show outcomes by arm. Leave it out of the survey."
        for name, x in columns.items()
        if any(_predicts(x * 1.0, arm, _TRACKS_THE_ARM) for arm in arms)
    ]
    if len(columns) > 1 and len(cohort) and not problems:
        x = np.hstack([*columns.values()]) * 1.0
        share = _GIVES_THE_ARM + (1 - _GIVES_THE_ARM) * x.shape[1] / len(x)
        if any(_predicts(x, arm, share) for arm in arms):
            problems.append(
                f"{cohort.name}: the survey's columns together all but give the arm, so its score "
                "could show the treatment's effect. Leave out any that is not from baseline."
            )
    if problems:
        raise DataError(*dict.fromkeys(problems))


def _predicts(x: Array, in_arm: Array, share: float) -> bool:
    """Tell whether `x` explains this `share` of who is in an arm, far beyond chance."""
    if not x.size or not in_arm.std():
        return False
    centre, spread = standardise(x)
    x, y = (x - centre) / spread, (in_arm - in_arm.mean()) / in_arm.std()
    slopes, _, rank, _ = np.linalg.lstsq(x.T @ x, x.T @ y, rcond=1e-9)
    explained = slopes @ (x.T @ y) / len(y)
    # Over all deals of the arms, n times that share is about chi-square.
    return bool(explained >= share and chdtrc(rank, len(y) * explained) < _BEYOND_CHANCE)


def _columns(cohort: Cohort, study: Study, column: Described) -> Array:
    """Return a number, or a flag for each level, as (rows, columns). Missing is the mean.

    People in a rare category join the commonest, as they do in the counts. Leaving out their flag
    would not hide them, since they would be the only rows in which the others do not add up to 1.
    """
    cell = categories(cohort, column)
    if column.levels is None:
        x = tamed(cohort.column(column.name).numbers(), study.min_cell)[:, None].copy()
    else:
        counts = np.bincount(cell, minlength=1)
        cell = np.where(counts[cell] < study.min_cell, counts.argmax(), cell)
        x = (cell[:, None] == np.arange(column.width)) * 1.0
    missing = cell == column.width
    x[missing] = 0 if missing.all() else x[~missing].mean(axis=0)
    return x


def _subgroup_of(cohort: Cohort, name: str, split: Split) -> Array:
    """Return each row's level of a subgroup variable, or one more than the last if it has none."""
    levels, numbered = levels_of(split), replace(cohort, numbers=np.arange(len(cohort)))
    found = np.full(len(cohort), len(levels))
    for index, level in enumerate(levels):
        found[narrowed(numbered, {name: level}).numbers] = index
    return found


def _count_subgroups(found: Description, cohort: Cohort, study: Study, had_event: Array) -> None:
    """Count each subgroup's rows and events. Those with and without an event are both protected.

    The rows are always those that a baseline table of the same column gives, or the two would
    subtract. A site that cannot protect the events within those totals gives only their limits.
    """
    start, events = 0, found.outcomes[:, 0, 0]
    for name, split in study.splits.items():
        width = len(levels_of(split))
        at = slice(start, start := start + width)
        plain = crossed(had_event, _subgroup_of(cohort, name, split), (2, width + 1))
        table = protected(plain, study.min_cell)
        rows = protected(plain.sum(axis=0, keepdims=True), study.min_cell)[:, 0]
        found.subgroups[:, 0, at] = rows[:, :width]
        if (table[0].sum(axis=0) == rows[0]).all():
            doubt = (events - events[0])[:, None]
            found.subgroups[:, 1, at] = (table[:, 1, :width] + doubt).clip(0)
        else:
            found.subgroups[2, 1, at] = np.minimum(rows[2, :width], events[2])
    rows, events = found.subgroups[0]
    found.enough[:] = (rows >= ROWS_TO_LEND) & (events >= EVENTS_TO_LEND * len(study.arm_names))


def _score_sums(cohort: Cohort, study: Study, found: Description) -> ScoreSums:
    """Fit Cox's model for the event, and return its log likelihood to second order at that fit.

    A column that the description shows as constant, as it does a rare category, is left out.
    """
    varies = Means.of(study, found).spread > 0
    if not varies.any():
        return ScoreSums.blank(study)
    check_design(len(cohort), len(varies))
    follow_up = FollowUp.of(cohort, own_grid(cohort, TimeGrid.of(study))).causes()[0]
    x = np.hstack([_columns(cohort, study, c) for c in described_columns(study)]) * varies
    x, follow_up = x[follow_up.last >= 0], follow_up.take(follow_up.last >= 0)
    centre, spread = standardise(x)
    x = (x - centre) / spread
    fitted = fit_cox(x, follow_up).coefficients
    _, (gradient,), (information,) = PartialLikelihood(x, follow_up).of()(fitted[None])
    return ScoreSums(
        fitted=np.array([1, found.outcomes[0, 0, 0]]),
        information=in_digits(
            (information * np.outer(spread, spread))[np.triu_indices(len(spread))]
        ),
        slope=in_digits((information @ fitted - gradient) * spread),
    )
