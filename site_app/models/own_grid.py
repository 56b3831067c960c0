"""A site's own time grid, which runs through its event times and so never leaves the site."""

from dataclasses import replace

import numpy as np

from site_app.cohort import Cohort
from study_protocol.base.records import Array
from study_protocol.plan.grid import TimeGrid

MOST_EVENT_TIMES = 160  # a site with more distinct ones keeps this many quantiles of them
# Follow-up that ends within this share of the horizon of it, as day 365 does of a year, reaches it.
NEARLY = 1e-3


def event_times(cohort: Cohort, grid: TimeGrid) -> Array:
    """Return the times of the events of any kind within the horizon, in order."""
    return np.sort(cohort.time[cohort.ended & grid.holds(cohort.time)])


def own_grid(cohort: Cohort, shared: TimeGrid) -> TimeGrid:
    """Return the `shared` grid with the cohort's event times, thinned by rank if there are many."""
    times = event_times(cohort, shared)
    exact = shared.with_times(times)
    if np.count_nonzero(np.bincount(exact.at_or_after(times))) <= MOST_EVENT_TIMES:
        return exact
    ranks = np.arange(1, MOST_EVENT_TIMES + 1) * len(times) // MOST_EVENT_TIMES - 1
    return shared.with_times(times[ranks])


def reaching_horizon(cohort: Cohort, horizon: float) -> Cohort:
    """Return `cohort` with each arm's last censorings at the horizon, if they are nearly there."""
    time = cohort.time
    for arm in np.flatnonzero(np.bincount(cohort.arm)):
        rows = cohort.arm == arm
        if (1 - NEARLY) * horizon <= (end := time[rows].max()) < horizon:
            time = np.where(rows & (time == end) & ~cohort.ended, horizon, time)
    return cohort if time is cohort.time else replace(cohort, time=time)


def followed_until(cohort: Cohort, rows: Array) -> float:
    """Return the last time about which `rows` say anything. That is for ever if the last of them
    all had an event, since their curve has then reached 0."""
    time, ended = cohort.time[rows], cohort.ended[rows]
    end = time.max()
    return np.inf if ended[time >= end * (1 - 1e-9)].all() else float(end)
