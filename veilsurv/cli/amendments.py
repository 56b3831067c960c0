"""The terminal's words for what changed since a site's last approval."""

from site_app.custody.history import FEW_PEOPLE, CountChange
from site_app.custody.review import Amendment
from site_app.custody.tallies import ArmCounts
from study_protocol.base.errors import counted
from veilsurv.report.text import bullets, columns


def amendment_text(amendment: Amendment) -> str:
    """List the changes since an earlier approval, with the counts then and now."""
    same = "The study, the roster and the rows are the same. See what approving newly allows."
    old, changes = amendment.earlier, [*amendment.changes] or [same]
    if amendment.changes and old.entry.data and not amendment.counts:
        changes.append("This site's analysed rows are the same as then.")
    lines = [f"Changes since the approval of {old.label} on {old.entry.time}:", *bullets(changes)]
    if counts := amendment.counts:
        lines += [_table(counts), *bullets([_subtraction(counts)])]
    if amendment.ends:
        lines += bullets(["Approving ends that approval. To have both, give --keep-earlier."])
    return "\n".join(filter(None, lines))


def _table(counts: CountChange) -> str:
    before, after = counts.before, counts.after
    if before is None:
        return ""
    rows, fields = [["arm", "rows", "events", "by horizon"]], ArmCounts.model_fields
    for name in (name for name in after.arms if name in before.arms):
        then, now = before.arms[name], after.arms[name]
        rows.append([name, *(_from_to(getattr(then, f), getattr(now, f)) for f in fields)])
    rows.append(["all", *(_from_to(before.total(f), after.total(f)) for f in fields)])
    return columns(rows, indent=4)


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
