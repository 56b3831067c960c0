"""Signs that a site's times are in another unit than the study's, or its event codes swapped."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import bdtrc, betaincinv

from site_app.cohort import Cohort
from site_app.reading.advice import codes_table
from site_app.reading.mapping import toml_key
from site_app.review.risk import risk_by
from study_protocol.base.errors import counted
from study_protocol.plan.study import Study
from study_protocol.plan.units import UNIT_NAMES, days_in

TAIL = 0.0005  # the chance with which one test may stop a site that is just as expected
_NEARLY_ALL = 0.9
_ALL_BUT_A_FEW = 0.95
_LEAST_SWAPPED_RISK = 0.05  # ordinary dropout gives less
_ROUNDING_OF_WEEKS = 0.04  # days, which covers weeks that are written with two decimals


def outcome_finding(cohort: Cohort, study: Study) -> tuple[str, str] | None:
    """Return the kind and the sentence of the first gross fault in the times or the events."""
    return next(_findings(cohort, study), None)


def _findings(cohort: Cohort, study: Study) -> Iterator[tuple[str, str]]:
    yield from (("follow-up", text) for text in _short_follow_up(cohort, study))
    yield from (("follow-up", text) for text in _sevenths(cohort, study))
    yield from (("risk", text) for text in _unexpected_risk(cohort, study))


def _short_follow_up(cohort: Cohort, study: Study) -> Iterator[str]:
    half = study.horizon / 2
    early = int((~cohort.ended & (cohort.time < half)).sum())
    known = early + int((cohort.time >= half).sum())
    if early and early >= _NEARLY_ALL * known and bdtrc(early - 1, known, 0.5) < TAIL:
        yield (
            f"Follow-up ends before {time_words(study, half)}, half the horizon, in {early:,} of "
            f"the {counted(known)} without an event by then."
        )


def _sevenths(cohort: Cohort, study: Study) -> Iterator[str]:
    """Yield a sentence if times that should be days look like days that were divided by 7."""
    if days_in(study.time_unit or "") != 1:
        return
    times = np.unique(cohort.time)
    days = 7 * times[np.abs(times - times.round()) > 0.1]
    whole = int((np.abs(days - days.round()) < _ROUNDING_OF_WEEKS).sum())
    by_chance = bdtrc(whole - 1, len(days), 0.1) if whole else 1
    if whole >= _NEARLY_ALL * len(days) and by_chance < TAIL / 10:
        yield (
            f"Of {len(days):,} different times that are no whole days, {whole:,} are whole "
            "sevenths, as times in weeks are."
        )


def _unexpected_risk(cohort: Cohort, study: Study) -> Iterator[str]:
    if study.expected_risk is None:
        return
    (low, high), risk = study.expected_risk, risk_by(cohort, study.horizon, TAIL)
    if risk.upper < low or risk.lower > high:
        yield (
            f"The risk of the event by {time_words(study, study.horizon)} is {risk.estimate:.1%} "
            f"({1 - 2 * TAIL:.1%} limits {risk.lower:.1%} to {risk.upper:.1%}). The study expects "
            f"{expected_words(study)}."
        )
    if longest := _last_visits_as_events(cohort, study):
        swapped = risk_by(_swapped(cohort), study.horizon, TAIL)
        if swapped.estimate >= max(low / 2, _LEAST_SWAPPED_RISK) and swapped.lower <= high:
            yield (
                f"Of the {counted(longest[1])} that were followed longest, {longest[0]:,} end in "
                "the event. With events and censorings swapped, the risk by the horizon would be "
                f"{swapped.estimate:.1%}, and the study expects {expected_words(study)}."
            )


def _last_visits_as_events(cohort: Cohort, study: Study) -> tuple[int, int] | None:
    """Count the events and the rows past the horizon, or in their later half, if suspicious.

    Swapped codes can give a plausible risk, but they make an event of every last visit. A trial
    that follows everybody to the event does too, but then most of its early rows end in one.
    """
    past = cohort.time[cohort.time > study.horizon]
    early = cohort.event[cohort.time < study.horizon / 2]
    usual = max(0.5, betaincinv(early.sum() + 1, (~early).sum() + 1, 0.9))  # an upper limit
    for start in (past.min(), np.median(past)) if len(past) else ():
        events, rows = (
            int(cohort.event[cohort.time >= start].sum()),
            int((cohort.time >= start).sum()),
        )
        if events >= _ALL_BUT_A_FEW * rows and bdtrc(events - 1, rows, usual) < TAIL:
            return events, rows
    return None


def _swapped(cohort: Cohort) -> Cohort:
    return replace(cohort, event=~cohort.ended)


def outcome_advice(cohort: Cohort, study: Study, kind: str) -> str:
    """Name the slips that would explain a finding: those without which there would be none."""
    ours, causes = days_in(study.time_unit or ""), []
    if kind == "risk" and not outcome_finding(_swapped(cohort), study):
        causes.append(
            "If events and censorings are the wrong way round, swap their codes under "
            f"{codes_table(study.event_column)}."
        )
    fitting = (
        name
        for days, name in UNIT_NAMES.items()
        if ours and days >= 1
        if not outcome_finding(replace(cohort, time=cohort.time * days / ours), study)
    )
    if unit := next(fitting, None):
        causes.append(
            f'If the times are in another unit, say which in the mapping, as time_unit = "{unit}".'
        )
    elif not ours:
        causes.append(
            "If the times are in another unit than the horizon, give "
            f"scale.{toml_key(study.time_column)} in the mapping."
        )
    return " ".join(causes) or "Check the event's codes, the unit of time and the endpoint."


def time_words(study: Study, time: float) -> str:
    """Write a time with the study's unit."""
    return f"{time:g} {study.time_unit}" if study.time_unit else f"time {time:g}"


def expected_words(study: Study) -> str:
    """Write the study's `expected_risk` in per cent, or "" if it has none."""
    return " to ".join(f"{100 * end:g}%" for end in study.expected_risk or ())
