"""What a site adds to the sum for each analysis in which it is a source, and what it blocks."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Self

from pydantic import Field

from site_app.analyses import SiteAnalyses
from site_app.description.survey import survey_terms
from site_app.estimation.source import compare
from study_protocol.base.records import Array, Floats, Record
from study_protocol.inference.analysis_plan import AnalysisPlan
from study_protocol.inference.borrowing import source_terms, source_weights
from study_protocol.inference.briefing import Briefing
from study_protocol.inference.results import Blocked, Fusion
from study_protocol.inference.terms import Discrepancy, OwnSums
from study_protocol.plan.analyses import MAIN, Analysis, releases_per_row


@dataclass(frozen=True)
class Guards:
    """What a site's policy asks of its contribution.

    An arm needs an effective size of `floor`, and the site adds nothing to the analyses that are
    `withheld`. `blocks` is how much of their sums it then makes unreadable, if anything.
    """

    floor: float
    withheld: Collection[str] = ()
    blocks: Blocked | None = None


class Contribution(Record):
    """A source's comparison with the target of each analysis, and the sums that it blocks."""

    comparisons: dict[str, Discrepancy]
    blocked: dict[str, Blocked] = Field(default_factory=dict)
    survey: Floats | None = None  # all that a site adds to a survey's sum

    @classmethod
    def of(
        cls,
        site: SiteAnalyses,
        plan: AnalysisPlan,
        briefings: Mapping[str, Briefing],
        guards: Guards,
    ) -> Self:
        """Compare the site's rows with the briefing of each analysis that it is a source of."""
        if plan.study.survey:
            return cls(comparisons={}, survey=survey_terms(site.rows, plan.study))
        ours = [a for a in plan.running.values() if site.rows.name in a.sources]
        releases = releases_per_row(plan.study)
        found = {
            a.name: compare(site.models(a), briefings[a.name], guards.floor, releases)
            for a in ours
            if a.name not in guards.withheld
        }
        is_guarded = guards.blocks is not None and not plan.study.private
        blocked = _to_block(ours, found, guards.blocks == "all") if is_guarded else ()
        return cls(comparisons=found, blocked=dict(blocked))

    def terms(self, plan: AnalysisPlan) -> Array:
        """Return the vector that the site adds to the encrypted sum."""
        if self.survey is not None:
            return self.survey
        found = self.comparisons.items()
        return plan.joined({n: source_terms(plan.running[n].study, own) for n, own in found})

    def weights(self, plan: AnalysisPlan, fusion: Fusion) -> Array | None:
        """Return the site's weight in each quantity of each analysis of a published result."""
        if plan.study.survey:
            return None
        blocked = fusion.further.blocked if fusion.further else {}
        return plan.joined_weights(
            {
                analysis.name: source_weights(analysis.study, self.comparisons[analysis.name], own)
                for analysis, own in plan.parts(fusion)
                if analysis.name in self.comparisons and blocked.get(analysis.name) != "all"
            }
        )


def _reach(own: Discrepancy) -> bool | bytes:
    """Say where a source is in the sums: True for everywhere, False for nowhere, else its marks."""
    is_in = own.precision > 0
    return bool(is_in.any()) if is_in.all() or not is_in.any() else is_in.tobytes()


def _to_block(
    analyses: list[Analysis], found: Mapping[str, Discrepancy], whole: bool
) -> Iterator[tuple[str, Blocked]]:
    """Yield the sums in which the site's people are present or absent unlike in the first.

    The difference between such a sum and the first would be this site's values alone. The sums of
    own estimates hold exact counts, so they are always blocked, and the others only if `whole`.
    Having nobody in an analysis counts as absent, and so does lacking one of its arms or times.
    """
    first: dict[str, object] = {}
    for analysis in analyses:
        study, own = analysis.study, found.get(analysis.name)
        present: dict[str, object] = {"lends": own is not None and _reach(own)}
        if study.shares_own_estimates:
            present["estimates"] = own is not None
        if "overall" in study.methods:
            present["curves"] = own is not None and bool(OwnSums.read(study, own.own).regions.any())
        if own is not None:
            first = present | first
        differing = {part for part, is_in in present.items() if is_in != first.get(part, True)}
        if analysis.name == MAIN:
            continue
        if whole and "lends" in differing:
            yield analysis.name, "all"
        elif differing - {"lends"}:
            yield analysis.name, "own"
