"""What a search for the target's size found, in sentences."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from veilsurv.planning.design import Design
from veilsurv.planning.goal import Goal
from veilsurv.planning.resizing import size_range, with_target_size
from veilsurv.planning.sizing import NO_BENEFIT, Sizing
from veilsurv.planning.words import shown
from veilsurv.report.words import METHOD_NAMES, percent


def aim(design: Design, row: Any) -> str:
    """Say what a row of `Sizing.size` is the chance of, as in "meeting method 1"."""
    if row["goal"] == "power":
        return f"showing {shown(design.analysis)} ({METHOD_NAMES[row['method']].lower()})"
    given = " if the whole trial succeeds" if row["goal"] == "method_1_given_overall" else ""
    return f"meeting method 1{given}"


def tried(sizing: Sizing, row: Any) -> pd.DataFrame:
    """Return the part of `Sizing.search` behind a row of `Sizing.size`."""
    table = sizing.search[sizing.search.goal == row["goal"]]
    return table[table.arm == row["arm"]] if "arm" in row else table


def _sentence(sizing: Sizing, row: Any) -> str:
    design, outcome = sizing.design, row["outcome"]
    target, (smallest, largest) = design.names[0], size_range(design)
    goal = f"a chance of {percent(row['chance'])} of {aim(design, row)}"
    if outcome == "found":
        size = int(row["size"])
        total = sum(region.size for region in with_target_size(design, size).regions.values())
        return (
            f"For {goal}, {target} needs {size:,} participants (Monte Carlo standard error "
            f"{max(row['size_mcse'], 1):,.0f}), which is {size / total:.0%} of {total:,}."
        )
    if outcome == "smallest":
        return (
            f"Even the smallest size that can be analysed, {smallest:,}, gives {goal}. So "
            f"this goal does not size {target}."
        )
    if outcome == NO_BENEFIT:
        return (
            f"No size is sought for {goal}: as planned, the truth in {target} is no "
            f"{shown(design.analysis) if row['goal'] == 'power' else 'benefit'}. Check its "
            "`hazard_ratio`, and `event_is`."
        )
    if outcome == "unclear":
        return (
            f"No size was found for {goal}: some sizes come close, but the chance does not clearly "
            "rise past it. More `replicates` may tell."
        )
    sentence = f"No size of {target} from {smallest:,} to {largest:,} gives {goal}."
    if not (table := tried(sizing, row).dropna()).empty:
        best = table.iloc[(table.chance - 2 * table.chance_mcse).argmax()]
        sentence += (
            f" The best of those tried was {best['size']:,.0f}, with {best.chance:.1%} "
            f"({100 * best.chance_mcse:.1f})."
        )
    goes_on = largest == (design.goal and design.goal.largest) or not _keeps_total(design)
    return sentence + (" `goal.largest` widens the search." if goes_on else "")


def _keeps_total(design: Design) -> bool:
    return (design.goal or Goal()).keep == "total"


def sentences(sizing: Sizing) -> Iterator[str]:
    """State each goal's size or why it has none, and then which size the rest of the plan has."""
    design = sizing.design
    for row in sizing.size.to_dict("records"):
        yield (f"{row['arm']} against control: " if "arm" in row else "") + _sentence(sizing, row)
    if sizing.needed is None:
        size = design.regions[design.names[0]].size
        yield f"The rest of this plan is therefore for the design as it was given, with {size:,}."
        return
    others = "share the rest of the total" if _keeps_total(design) else "keep their sizes"
    yield (
        f"The rest of this plan gives {design.names[0]} {sizing.needed:,} participants, and the "
        f"other regions {others}. Its trials are new ones, and so check that size."
    )
