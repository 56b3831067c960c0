"""The exact words for a study's further analyses, and for what they show together."""

from collections.abc import Iterator

from site_app.custody.together import Involvement, JointRisk, Together
from study_protocol.plan.analyses import open_variables, releases_per_row
from veilsurv.approval.blocks import Line, Section, local, section, table
from veilsurv.approval.disclosure import statistic_lines

_ROUGHLY = "roughly this site's own size and curves"
WORDS: dict[JointRisk, str] = {
    "own_estimates_public": "This site is a target too, so its own estimates, rows and events are "
    "readable by every party and are in the result, under its name. Encryption does not hide them.",
    "every_target": "With every region as a target, each site's own estimates are public. Only the "
    "sources' subgroups and listed analyses stay hidden in sums.",
    "categories_named": "For {open}, every party is told each category that has {study.min_cell} "
    "or more people here.",
    "categories_chosen": "For {open}, the target names the categories when the run starts. The "
    "steward's list of analyses has this site's own. To approve them one by one, have the study "
    "list them.",
    "skips_listed": "An analysis that this site skips as its target is listed in the result, with "
    "the name of the rule. That tells that the group is small.",
    "differences": "Analyses can be subtracted from each other. That shows the number and the "
    "events of the people who are in one and not in another, and can date their events if those "
    "are few. No such group is smaller than {policy.min_difference} people of an arm here "
    "(`min_difference`), but it may be below `min_rows` and `min_events`.",
    "other_endpoints": "That rule compares endpoints only in pairs, and only on the same rows. "
    "So two values of `parameter` with nearly the same outcomes can still be subtracted, and "
    "so can three endpoints.",
    "skip_hides_nothing": "This site would skip its analysis as a target, and still adds to the "
    "sums. Less the other targets' public values, those give this site's own curves, and with "
    "`overall` its exact rows and events, whatever `min_sources` and `min_events` say.",
    "withheld_readable": "This site adds nothing to some analyses. It is not named, but with "
    "`overall` the result says that some source may have kept out. The whole less the other "
    f"analyses then shows {_ROUGHLY} in the people left out, to every party. "
    "To prevent that, set block_when_withheld = true in the policy: those analyses then borrow "
    "from no site. Sums of own estimates, which would give exact counts, are blocked either way.",
    "withheld_blocked": "This site adds nothing to some analyses, and makes their sums unreadable, "
    "so that no subtraction shows its values. The result says that some source did. It does not "
    "say which, though a description by site may show it.",
    "may_be_withheld": "If this site lends less to one analysis, as when it lacks an arm or long "
    f"follow-up there, the others less that one show {_ROUGHLY}. "
    "block_when_withheld = true in the policy prevents it.",
    "weights_show_withholding": "With `publish_weights`, a weight of 0 shows the coordinator which "
    "analyses this site kept out of.",
    "shared_epsilon": "The one epsilon covers all these analyses. A row is in {releases} of them "
    "at most, and they share it equally. No count or rule keeps this site out of one.",
}


def together_sections(found: Together) -> Iterator[Section]:
    """List every further analysis with this site's part in it, and what they show together."""
    rows = [["analysis", "this site", "rows", "events"], *map(_row, found.involvements)]
    count, study = len(found.involvements), found.study
    each = f"For each, {found.site} sends the same kinds of thing, from that analysis's rows."
    opening = Line(
        f"The study has {count} further {'analysis' if count == 1 else 'analyses'}. {each}",
        outside=f"The study's settings list its further analyses. {each}",
    )
    kept_out = local(f"{p.analysis.name}: {p.kept_out}." for p in found.involvements if p.kept_out)
    yield section("The further analyses", [opening, table(rows, local=True), *kept_out])
    kinds = {part.analysis.name: part.analysis.kind for part in found.involvements}
    for name, leaving in found.more.items():
        role = "its target" if leaving.is_target else "a source"
        which = "a subgroup" if kinds[name] == "subgroup" else repr(name)  # a category is a value
        title = f"What would also leave for {which} and any like it, as {role}"
        yield section(title, statistic_lines(leaving))
    details = {"open": ", ".join(open_variables(study)), "releases": releases_per_row(study)}
    risks = (WORDS[r].format(study=study, policy=found.policy, **details) for r in found.risks)
    yield section("What the analyses show together", risks)


def _row(part: Involvement) -> list[str]:
    kept_out = "skips it" if part.role == "target" else "adds nothing"
    role = "takes no part" if part.role == "none" else kept_out if part.kept_out else part.role
    return [part.analysis.name, role, f"{part.rows:,}", f"{part.events:,}"]
