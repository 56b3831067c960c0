"""Gray's (1988) test that two arms have the same cumulative incidence, within the strata.

It has equal weights over time, and allows for ties as R's `cmprsk` does.
"""

import numpy as np

from site_app.estimation.hazard import Comparison
from site_app.models.follow_up import FollowUp, just_before
from study_protocol.base.records import Array
from study_protocol.inference.arrays import divide
from study_protocol.inference.score_tests import FEWEST_EVENTS, Reason


def gray(pair: Comparison) -> tuple[float, float, Reason]:
    """Return the treated arm's score and its variance, or else zeros and the reason for none."""
    if pair.follow_up.of_interest.sum() < FEWEST_EVENTS["gray"]:
        return 0.0, 0.0, "few_events"
    parts = (_in_stratum(pair.follow_up.take(r), pair.is_treated[r]) for r in pair.strata())
    score, variance = sum(parts, np.zeros(2))
    return (score, variance, "") if variance > 1e-9 else (0.0, 0.0, "no_information")


def _in_stratum(follow_up: FollowUp, is_treated: Array) -> Array:
    """Return one stratum's score and variance. Arrays are (arms, times), or else (times,)."""
    any_event, arms = follow_up.compressed(), (~is_treated, is_treated)
    ended, at_risk = np.stack([any_event.table(arm * 1.0) for arm in arms], axis=1)
    events = np.array([any_event.table(arm * follow_up.of_interest * 1.0)[0] for arm in arms])
    competing, pooled = ended - events, events.sum(axis=0)
    survival = np.cumprod(1 - divide(ended, at_risk), axis=1)
    before = just_before(survival)
    followed = divide(at_risk, before)  # who would be at risk if no event ended follow-up
    total = followed.sum(axis=0)
    susceptible = followed * just_before(1 - np.cumsum(divide(events, followed), axis=1))
    score = events[1].sum() - pooled @ divide(susceptible[1], susceptible.sum(axis=0))

    # The variance is taken at the incidence that the arms would share.
    step = divide(pooled, total)
    spared = 1 - np.cumsum(step)
    weight = divide(followed.prod(axis=0), total)
    gathered = np.cumsum(weight * divide(step, just_before(spared)))
    later, odds = gathered[-1] - gathered, divide(spared, survival)
    untied = 1 - divide(np.maximum(pooled - 1, 0), total * before - 1)
    from_events = (weight + (1 - odds) * later) ** 2 * untied * divide(step, followed)
    untied = 1 - divide(np.maximum(competing - 1, 0), at_risk - 1)
    from_competing = (odds * later) ** 2 * untied * divide(competing, followed**2)
    return np.array([score, (from_events + from_competing).sum()])
