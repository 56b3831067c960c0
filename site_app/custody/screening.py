"""Hold all of a study's analyses together against a site's policy.

What follows from the study alone is a breach, and refuses the whole study. What depends on the
site's rows only keeps it out of one further analysis.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from site_app.analyses import SiteAnalyses
from site_app.cohort import Cohort
from site_app.custody.overlap import Overlap
from site_app.custody.policy import Policy
from study_protocol.base.errors import counted
from study_protocol.base.labels import label_key
from study_protocol.base.limits import MIN_ARM
from study_protocol.base.records import Array
from study_protocol.exchange.refusals import Refused
from study_protocol.inference.analysis_plan import AnalysisPlan
from study_protocol.plan.analyses import MAIN, Analysis
from study_protocol.plan.grid import ROUNDING
from study_protocol.plan.layout import Layout


def plan_breaches(policy: Policy, plan: AnalysisPlan, site: str) -> Iterator[Refused]:
    """Yield the rules that the study's analyses break at `site`, whatever its rows. Each once."""
    ours, said = [a for a in plan.running.values() if site in a.sites], set[str]()
    for analysis in ours:
        sources, is_target = len(analysis.sources), site == analysis.target
        if plan.study.survey:
            sources, is_target = len(analysis.sites) - bool(plan.study.target), False
        for breach in policy.study_breaches(analysis.study, sources, is_target=is_target):
            if analysis.name == MAIN:
                yield breach
            elif breach.code not in said:
                yield Refused(breach.code, f"in the analysis {analysis.name!r}, {breach}")
            said.add(breach.code)
    is_noisy = plan.study.private and site != plan.analyses[MAIN].target
    if not is_noisy:
        yield from (b for b in _times_together(policy, ours) if b.code not in said)
    if not plan.study.private and "min_sources" not in said:
        yield from _sources_together(policy, plan, site)


def _times_together(policy: Policy, analyses: Sequence[Analysis]) -> Iterator[Refused]:
    """Hold the reporting times of all analyses of one endpoint against the rules for one."""
    horizons: dict[tuple[str | None, ...], dict[float, float]] = {}  # the shortest, for each time
    units: dict[tuple[str | None, ...], tuple[object, ...]] = {}
    for study in (analysis.study for analysis in analyses):
        endpoint = label_key(study.time_column), label_key(study.parameter or "")
        unit = label_key(study.time_unit or ""), bool(study.convert_time)
        if units.setdefault(endpoint, unit) != unit and policy.min_time_gap:
            rule = f"min_time_gap is {policy.min_time_gap:g}"
            yield Refused("min_time_gap", f"{rule}; the analyses count one time in several units")
            return
        own = horizons.setdefault(endpoint, {})
        for time in Layout.of(study).times.tolist():
            own[time] = min(own.get(time, study.horizon), study.horizon)
    advice = "Give the analyses the same `times`, as far as their horizons allow"
    for shortest in horizons.values():
        times, horizon = np.transpose(sorted(shortest.items()))
        gaps = np.diff([0, *times]) / horizon
        if len(gaps := gaps[gaps > ROUNDING]) > policy.max_times:
            rule = f"max_times is {policy.max_times}"
            yield Refused("max_times", f"{rule}; the analyses together have {len(gaps)}. {advice}")
        elif gaps.min() < policy.min_time_gap - 1e-9:
            rule = f"min_time_gap is {policy.min_time_gap:g}"
            yield Refused(
                "min_time_gap", f"{rule}; between analyses it is {gaps.min():.2g}. {advice}"
            )


def _sources_together(policy: Policy, plan: AnalysisPlan, site: str) -> Iterator[Refused]:
    """Refuse analyses from which the sum over only a few sources would follow."""
    everyone = plan.analyses[MAIN].sites
    hidden = set(everyone) - {analysis.target for analysis in plan.running.values()}
    if site in hidden and len(hidden) < policy.min_sources:
        yield Refused(
            "min_sources",
            f"min_sources is {policy.min_sources}; the targets' own values are public, so the sums "
            f"would hide this site among only {counted(len(hidden), 'source')}",
        )
        return
    groups = [np.array([*map(everyone.index, a.sites)]) for a in plan.running.values()]
    if Overlap(groups).isolates([0], range(1, len(groups)), policy.min_sources):
        yield Refused(
            "min_sources",
            f"min_sources is {policy.min_sources}; the analyses have different `sources`, and "
            "their sums would subtract to fewer sites than that",
        )


def held_back_in_turn(
    policy: Policy, plan: AnalysisPlan, site: SiteAnalyses
) -> tuple[dict[str, Refused], dict[str, Refused]]:
    """Foresee what the site would skip as a target, and what it would then withhold as a source."""
    skipped = held_back(policy, plan, site, as_target=True)
    rest = plan.skipping(dict.fromkeys(skipped, "data"))
    return skipped, held_back(policy, rest, site, as_target=False)


def held_back(
    policy: Policy, plan: AnalysisPlan, site: SiteAnalyses, *, as_target: bool
) -> dict[str, Refused]:
    """Say which further analyses the site must keep out of, as their target or else as a source.

    One is too small by the policy's limits, or would leave a few people when combined with those
    before it. A target decides first. Of a variable's subgroups, the smallest is the one to go.
    Under `epsilon` a source keeps out of none, because that would depend on its rows.
    """
    name = site.rows.name
    ours = [a for a in plan.running.values() if a.name != MAIN and name in a.sites]
    asked = [analysis for analysis in ours if (analysis.target == name) == as_target]
    if not asked or (plan.study.private and not as_target):
        return {}
    asked.sort(key=lambda a: (a.kind == "subgroup", -len(site.cohort(a))))
    settled = [plan.analyses[MAIN], *(() if as_target else (a for a in ours if a.target == name))]
    groups, places = list[Array](), {}
    for analysis in (*settled, *asked):
        arms = _arms(site, analysis)
        places[analysis.name] = range(len(groups), len(groups) + len(arms))
        groups += arms
    overlap, kept_out = Overlap(groups), {}
    known = [place for analysis in settled for place in places[analysis.name]]
    for analysis in asked:
        cohort, added = site.cohort(analysis), places[analysis.name]
        if breach := next(policy.data_breaches(analysis.study, cohort, is_target=as_target), None):
            kept_out[analysis.name] = breach
        elif overlap.isolates(known, added, policy.min_difference) or any(
            _outcomes_nearly_agree(site, analysis, other, policy.min_difference)
            for other in settled
        ):
            kept_out[analysis.name] = Refused(
                "min_difference",
                f"min_difference is {policy.min_difference}; with the other analyses it could "
                "single out fewer people of an arm",
            )
        else:
            known += added
            settled.append(analysis)
    return kept_out


def _outcomes_nearly_agree(site: SiteAnalyses, one: Analysis, other: Analysis, fewest: int) -> bool:
    """Tell whether two analyses read other outcomes for some, but under `fewest`, of an arm's rows.

    Only what happened by the earlier horizon counts, and a mere change of unit is no difference.
    """
    if not {one.name, other.name} & site.rows.others.keys():
        return False
    ours, theirs = site.cohort(one), site.cohort(other)
    assert ours.numbers is not None
    assert theirs.numbers is not None
    _, here, there = np.intersect1d(ours.numbers, theirs.numbers, return_indices=True)
    ours, theirs = ours.take(here), theirs.take(there)
    timed = (ours.time > 0) & (theirs.time > 0)
    unit = np.median(ours.time[timed] / theirs.time[timed]) if timed.any() else 1.0
    horizon = min(one.study.horizon, other.study.horizon * unit) * (1 + ROUNDING)

    def outcomes(cohort: Cohort, time: Array) -> Array:
        seen = time <= horizon
        return np.array([np.minimum(time / horizon, 1), cohort.event & seen, cohort.ended & seen])

    gaps = outcomes(ours, ours.time) - outcomes(theirs, theirs.time * unit)
    differing = np.bincount(ours.arm[(np.abs(gaps) > ROUNDING).any(axis=0)])
    return bool(((differing > 0) & (differing < fewest)).any())


def _arms(site: SiteAnalyses, analysis: Analysis) -> list[Array]:
    """Return the file's row numbers in each arm that is large enough to be analysed."""
    cohort = site.cohort(analysis)
    assert cohort.numbers is not None
    arms = (cohort.numbers[cohort.arm == arm] for arm in range(len(analysis.study.arm_names)))
    return [numbers for numbers in arms if len(numbers) >= MIN_ARM]
