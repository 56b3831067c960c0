"""The check of proportional hazards: Grambsch and Therneau's score test, as R's `cox.zph` has it.

It asks whether the log hazard ratio has a slope in the two arms' joint Kaplan-Meier curve.
So it rests on the order of the times, and not on their values.
"""

import numpy as np

from site_app.estimation.hazard import Comparison
from site_app.models.follow_up import just_before
from study_protocol.base.records import Array
from study_protocol.inference.score_tests import FEWEST_EVENTS, Reason

_NO_INFORMATION = 1e-9
_MOST_DRIFT = 0.35  # standard errors, at which a test at 5% rejects 6.4% of the time
_MOST_STEPS = 30


def trend(pair: Comparison) -> tuple[float, float, Reason]:
    """Return the score for the slope and its variance, or else zeros and the reason for none."""
    sets, (own, _) = pair.sets, pair.tied
    if sets.events.sum(axis=1).min() < FEWEST_EVENTS["proportional_hazards"]:
        return 0.0, 0.0, "few_events"
    if np.isnan(pair.log_ratio):
        return 0.0, 0.0, "no_information"
    chance = pair.chances(pair.log_ratio)
    information = np.bincount(own, chance * (1 - chance))
    time = 1 - just_before(pair.follow_up.causes()[0].kaplan_meier())[sets.time]
    time -= np.average(time, weights=information)
    if (variance := information @ time**2) < _NO_INFORMATION:
        return 0.0, 0.0, "heavy_ties"
    if abs(time @ _scores_from_ties(pair)) > _MOST_DRIFT * np.sqrt(variance):
        return 0.0, 0.0, "heavy_ties"
    return time @ (sets.events[1] - np.bincount(own, chance)), variance, ""


def _scores_from_ties(pair: Comparison) -> Array:
    """Return the score that each risk set would add although the hazards are proportional.

    Efron's method draws a ratio towards 1 where a large share of a risk set has the event at once.
    If that share changes from visit to visit, it looks like a trend.
    """
    (own, gone), at_risk = pair.tied, pair.sets.at_risk
    events, risk = pair.sets.events.sum(axis=0), np.exp([0.0, pair.log_ratio])[:, None]
    # Newton's steps rise to the baseline hazard at which these many events are expected.
    hazard = np.zeros(len(events))
    for _ in range(_MOST_STEPS):
        free = at_risk * np.exp(-risk * hazard)
        if (lacking := events - (at_risk - free).sum(axis=0)).max() < 1e-6:
            break
        hazard += lacking / ((risk * free).sum(axis=0) + 1e-9)
    expected = at_risk - free
    left = risk * (at_risk[:, own] - gone * expected[:, own])
    return np.where(events > 1, expected[1] - np.bincount(own, left[1] / left.sum(axis=0)), 0)
