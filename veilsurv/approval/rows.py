"""The words for a site's own rows, and for how they compare with the study. They stay there."""

from collections.abc import Iterator, Sequence

import numpy as np

from site_app.cohort import Cohort
from site_app.estimation.site_models import SiteModels
from site_app.review.description import describe_arm
from site_app.review.expectations import Expectations, unaccepted
from site_app.review.findings import data_findings
from study_protocol.base.errors import counted
from study_protocol.base.labels import label_key
from study_protocol.plan.study import Study
from veilsurv.approval.blocks import Block, Section, local, section, table


def describe(cohort: Cohort, study: Study) -> Section:
    """Describe a site's rows, events and follow-up by arm, and what reading them found."""
    if study.survey:
        return _describe_blind(cohort, study)
    is_target = label_key(cohort.name) == label_key(study.target)
    counts = {
        "rows": np.ones(len(cohort), dtype=bool),
        "events": cohort.event,
        "by horizon": cohort.event & (cohort.time <= study.horizon),
    }
    if cohort.competing is not None:
        counts["competing"] = cohort.competing
    rows = [["arm", *counts, "median follow-up", "longest"]]
    for index, name in enumerate(study.arm_names):
        ours = cohort.arm == index
        arm = describe_arm(cohort, index, study.horizon)
        totals = (f"{marked[ours].sum():,}" for marked in counts.values())
        median = "not reached" if arm.median_follow_up is None else f"{arm.median_follow_up:g}"
        rows.append([name, *totals, median, f"{arm.longest_follow_up:g}"])
    role = "target" if is_target else "source"
    size = f"{counted(len(cohort))}, {counted(cohort.event.sum(), 'event')}"
    title = f"{cohort.name} ({role}): {size}"
    notes = list(data_findings(SiteModels(cohort, study), is_target=is_target))
    return section(title, [table(rows, local=True), *local(notes)])


def _describe_blind(cohort: Cohort, study: Study) -> Section:
    """Describe a site's rows for a survey, which shows no outcome by arm even to the steward."""
    sizes = (f"{(cohort.arm == at).sum():,} {name}" for at, name in enumerate(study.arm_names))
    in_time = int((cohort.event & (cohort.time <= study.horizon)).sum())
    title = (
        f"{cohort.name}: {counted(len(cohort))} ({', '.join(sizes)}), "
        f"{counted(in_time, 'event')} by the horizon, "
        f"longest follow-up {cohort.time.max(initial=0):g}"
    )
    return section(title, local(cohort.notes))


def comparison(found: Expectations, accepted: Sequence[str]) -> Iterator[Block]:
    """Set what the rows show beside what the study expects, with any mismatch and note."""
    if any(compared.expected for compared in found.table):
        rows = ([c.what, c.found, c.expected] for c in found.table)
        yield table([["", "here", "expected"], *rows], local=True)
    elif found.table:
        yield table(([c.what, c.found] for c in found.table), has_header=False, local=True)
    standing = unaccepted(found.mismatches, accepted)
    yield from local(
        f"{'MISMATCH' if own in standing else 'Accepted'} ({own.code}): {own.finding}"
        for own in found.mismatches
    )
    yield from local(found.notes)
