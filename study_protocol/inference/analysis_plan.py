"""All of a study's analyses in one run: their places in the one sum, and their one result.

The sum holds each analysis's terms, one after another. A further analysis also has two flags. A
source can make its slot unreadable, either the sums of own estimates or all of it, and the flag
then reads as not zero. docs/analyses.md says when a source does so.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from study_protocol.base.errors import ProtocolError
from study_protocol.base.records import Array
from study_protocol.inference.arrays import empty
from study_protocol.inference.fusion import fuse
from study_protocol.inference.results import Blocked, Further, Fusion, Skip
from study_protocol.inference.summaries import TargetSummary
from study_protocol.inference.survey import surveyed
from study_protocol.inference.terms import OwnSums, Sums, term_count
from study_protocol.plan.analyses import MAIN, Analysis, Categories, expand
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

_FLAGS: tuple[Blocked, ...] = ("own", "all")


@dataclass(frozen=True)
class AnalysisPlan:
    """A study's `analyses` by name, the target's `categories`, and why some are `skipped`."""

    analyses: Mapping[str, Analysis]
    categories: Categories
    skipped: Mapping[str, Skip]

    @classmethod
    def of(
        cls,
        study: Study,
        sites: Sequence[str],
        without: Sequence[str] = (),
        categories: Categories | None = None,
    ) -> Self:
        """Plan a run among `sites`, with the main target first, that leaves out `without`."""
        analyses = expand(study, [*sites, *without], categories)
        skipped: dict[str, Skip] = {
            n: "left_out" for n, a in analyses.items() if a.target in without
        }
        for name, analysis in analyses.items():
            sources = (site for site in analysis.sources if site not in without)
            analyses[name] = replace(analysis, sites=(analysis.target, *sources))
        return cls(analyses, categories or {}, skipped)

    def skipping(self, skipped: Mapping[str, Skip]) -> Self:
        """Return the plan with these analyses skipped too."""
        return replace(self, skipped={**self.skipped, **skipped})

    def as_in(self, fusion: Fusion) -> Self:
        """Return the plan with the analyses skipped that a result says were."""
        return self.skipping(fusion.further.skipped if fusion.further else {})

    @property
    def study(self) -> Study:
        """The whole study."""
        return self.analyses[MAIN].study

    @cached_property
    def running(self) -> dict[str, Analysis]:
        """The analyses that are not skipped, the main one first."""
        return {name: a for name, a in self.analyses.items() if name not in self.skipped}

    @cached_property
    def slots(self) -> dict[str, slice]:
        """Where each running analysis's terms and flags lie in the sum."""
        widths = [term_count(a.study) + 2 * (n != MAIN) for n, a in self.running.items()]
        return dict(zip(self.running, _slices(widths), strict=True))

    @property
    def length(self) -> int:
        """How many numbers each site adds to the sum."""
        return max(slot.stop for slot in self.slots.values())

    def joined(self, terms: Mapping[str, Array]) -> Array:
        """Put a site's terms in their slots. It adds zeros to every other analysis."""
        return _placed(terms, self.slots, self.length)

    def unreadable(self, blocked: Mapping[str, Blocked]) -> Array:
        """Mark the entries of the sum that a site spoils in order to block these analyses."""
        marked = np.zeros(self.length, dtype=bool)
        for name, part in blocked.items():
            study, slot = self.running[name].study, marked[self.slots[name]]
            slot[: -len(_FLAGS)] = _own_entries(study) | (part == "all")
            slot[-len(_FLAGS) :] = [True, part == "all"]
        return marked

    def fuse(self, summaries: Mapping[str, TargetSummary], total: Array) -> Fusion:
        """Compute the whole result from the targets' summaries and the sum."""
        if self.study.survey:
            return Fusion.of_survey(surveyed(self.study, total))
        fusions, blocked = {}, dict[str, Blocked]()
        for name, analysis in self.running.items():
            study, summary = analysis.study, summaries[name]
            terms, flags = np.split(total[self.slots[name]], [term_count(study)])
            for part in (part for part, flag in zip(_FLAGS, flags, strict=False) if flag):
                blocked[name] = part
            if name in blocked:
                terms = terms[~_own_entries(study)] * (blocked[name] == "own")
                study = without_own_estimates(study)
                summary = summary.model_copy(update={"own_terms": empty()})
            fusions[name] = fuse(study, summary, terms)
        return self.gathered(fusions, blocked)

    def gathered(self, fusions: Mapping[str, Fusion], blocked: Mapping[str, Blocked]) -> Fusion:
        """Return the main analysis's result, holding those of the others."""
        if not self.study.has_further:
            return fusions[MAIN]
        further = Further(
            categories={name: tuple(found) for name, found in self.categories.items()},
            fusions={name: fusion for name, fusion in fusions.items() if name != MAIN},
            skipped={name: self.skipped[name] for name in self.analyses if name in self.skipped},
            blocked=dict(blocked),
        )
        return fusions[MAIN].model_copy(update={"further": further})

    def parts(self, fusion: Fusion) -> Iterator[tuple[Analysis, Fusion]]:
        """Yield each running analysis with its result. A blocked one has lost some methods."""
        yield self.analyses[MAIN], fusion
        further = fusion.further or Further()
        for name, analysis in self.running.items():
            if name in further.blocked:
                yield (
                    replace(analysis, study=without_own_estimates(analysis.study)),
                    further.fusions[name],
                )
            elif name != MAIN:
                yield analysis, further.fusions[name]

    def check(self, fusion: Fusion) -> None:
        """Raise `ProtocolError` unless a result has each running analysis, and each is possible."""
        names = [MAIN, *(fusion.further.fusions if fusion.further else ())]
        if names != list(self.running) or (fusion.further is None) == self.study.has_further:
            raise ProtocolError("the result does not hold the study's analyses")
        for analysis, own in self.parts(fusion):
            own.check(analysis.study)

    @cached_property
    def weight_slots(self) -> dict[str, slice]:
        """Where each running analysis lies in a site's weights, which have one for a quantity."""
        widths = [len(Quantities.of(analysis.study)) for analysis in self.running.values()]
        return dict(zip(self.running, _slices(widths), strict=True))

    @property
    def weight_count(self) -> int:
        """How many weights a site has, over all the running analyses."""
        return max(slot.stop for slot in self.weight_slots.values())

    def joined_weights(self, weights: Mapping[str, Array]) -> Array:
        """Put a site's weights in their places. It has none where it is not a source."""
        return _placed(weights, self.weight_slots, self.weight_count)


def without_own_estimates(study: Study) -> Study:
    """Return the study without the methods that need the sums of the sites' own estimates."""
    return study.replace(methods=["fed", "target"])


def _own_entries(study: Study) -> Array:
    nothing = Sums.read(study, np.zeros(term_count(study)))
    return replace(nothing, own=np.ones(OwnSums.length(study))).flat(study) > 0


def _placed(parts: Mapping[str, Array], slots: Mapping[str, slice], length: int) -> Array:
    """Put each analysis's numbers at the start of its slot, in a vector that is otherwise 0."""
    vector = np.zeros(length)
    for name, own in parts.items():
        vector[slots[name]][: len(own)] = own
    return vector


def _slices(widths: Sequence[int]) -> Iterator[slice]:
    ends = np.cumsum(widths).tolist()
    return (slice(end - width, end) for width, end in zip(widths, ends, strict=True))
