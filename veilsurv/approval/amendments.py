"""The words for what changed since a site's last approval."""

import re
from collections.abc import Iterator

from site_app.custody.history import FEW_PEOPLE, CountChange
from site_app.custody.review import Amendment
from site_app.custody.tallies import ArmCounts
from study_protocol.base.errors import counted
from veilsurv.approval.blocks import Block, Line, Section, local, section, table

_SETTING = re.compile(r"(\w+): from ")  # how `history.changes` starts a changed key's line
_SAME = "The study, the roster and the rows are the same."
_ENDS = "Approving ends that approval."


def amendment_section(amendment: Amendment) -> Section:
    """List the changes since an earlier approval, with the counts then and now."""
    old, parts = amendment.earlier, list[Block | str]()
    parts += map(_change, amendment.changes)
    if not amendment.changes:
        parts.append(f"{_SAME} See what approving newly allows.")
    elif old.entry.data and not amendment.counts:
        parts.append("This site's analysed rows are the same as then.")
    if counts := amendment.counts:
        parts += [*_counts(counts), *local([_subtraction(counts)])]
    if amendment.ends:
        parts.append(f"{_ENDS} To have both, give --keep-earlier.")
    return section(f"Changes since the approval of {old.name} on {old.entry.time}", parts)


def plain_amendment(amendment: Amendment) -> Iterator[Line]:
    """Say in short what differs from an earlier approval. The details have each old value."""
    old, changes = amendment.earlier, amendment.changes
    keys = [found[1] for change in changes if (found := _SETTING.match(change))]
    said = [f"This site approved the study {old.name} on {old.entry.time[:10]}."]
    said += [f"These settings differ: {', '.join(keys)}."] if keys else []
    said += [] if changes else [_SAME]
    yield Line(" ".join([*said, *([_ENDS] if amendment.ends else [])]))
    yield from (_change(change) for change in changes if not _SETTING.match(change))
    if (counts := amendment.counts) and counts.before:
        events = _from_to(counts.before.total("events"), counts.after.total("events"))
        yield from local([f"Events in those rows: {events}."])


def plain_subtraction(amendment: Amendment) -> Line | None:
    """Say whom the earlier result and a new one would expose, if anybody."""
    counts = amendment.counts
    if not counts or not counts.was_answered or counts.people == 0:
        return None
    outside = (
        "This site has answered before from other rows. Subtracting the two results could show "
        "the outcomes of the people in whom they differ."
    )
    return Line(_subtraction(counts) if counts.people else outside, grave=True, outside=outside)


def _change(text: str) -> Line:
    """Make a line of a change. One about the rows has their number or their file's path."""
    is_of_rows = text.startswith(("The analysed rows", "The rows"))
    return Line(text, outside="The rows or their file differ." if is_of_rows else None)


def _counts(counts: CountChange) -> Iterator[Block]:
    before, after = counts.before, counts.after
    if before is None:
        return
    rows, fields = [["arm", "rows", "events", "by horizon"]], ArmCounts.model_fields
    for name in (name for name in after.arms if name in before.arms):
        then, now = before.arms[name], after.arms[name]
        rows.append([name, *(_from_to(getattr(then, f), getattr(now, f)) for f in fields)])
    rows.append(["all", *(_from_to(before.total(f), after.total(f)) for f in fields)])
    yield table(rows, local=True)


def _from_to(then: int, now: int) -> str:
    return f"{now:,}" if then == now else f"{then:,} to {now:,} ({now - then:+,})"


def _subtraction(counts: CountChange) -> str:
    if counts.before is None:
        return "That approval is from before counts were kept, so only its rows can be compared."
    if counts.people is None:
        return "The two studies read outcomes differently, so people cannot be matched."
    if not counts.people:
        return "Nobody's arm or outcome up to the horizon differs."
    differ = f"The two sets of rows differ in at least {counted(counts.people, 'participant')}."
    if not counts.was_answered:
        return f"{differ} Nothing has left from the earlier ones."
    few = ", who may be too few to hide each other" if counts.people < FEW_PEOPLE else ""
    return f"{differ} Subtracting the two results would expose those{few}."
