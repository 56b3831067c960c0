"""List every statistic and risk of a review by name, for the first screen to put into words."""

from collections.abc import Iterator
from typing import Literal

from site_app.custody.disclosure import Briefed, Disclosure, Estimate, Risk
from site_app.custody.review import Review
from site_app.custody.together import JointRisk
from study_protocol.base.labels import label_key

# The ways out of a site. A source's "terms" are its distance from the target.
Route = Literal["readable", "briefed", "summed", "named"]
# What a `Disclosure` implies by its role or its study, and so does not list.
Implied = Literal["terms", "weights", "description", "survey_counts", "score_sums"]
ImpliedRisk = Literal[
    "left_later", "small_cells", "exact_cells", "survey_of_few", "survey_no_noise", "score_cells",
    "median_days", "named_counts", "score_moments", "survey_subset",
]  # fmt: skip
Statistic = Estimate | Briefed | Implied
AnyRisk = Risk | JointRisk | ImpliedRisk

# From the gravest to the mildest. The first that applies stands for those after it.
SOLVING: tuple[Risk, ...] = (
    "only_source", "two_sources", "few_sources", "few_other_sources", "any_sources", "many_sources",
)  # fmt: skip


def disclosures(review: Review) -> list[Disclosure]:
    """List what the main analysis sends, and then what each further one adds."""
    return [review.disclosure, *(review.together.more.values() if review.together else ())]


def statistics(review: Review) -> dict[Route, list[Statistic]]:
    """Return what leaves in any of the study's analyses, by the way that it takes."""
    found: dict[Route, list[Statistic]] = {}
    for leaving in disclosures(review):
        for route, item in _statistics(leaving, review.folder.card.name):
            found[route] = [*dict.fromkeys([*found.get(route, ()), item])]
    return found


def _statistics(leaving: Disclosure, site: str) -> Iterator[tuple[Route, Statistic]]:
    study = leaving.study
    if study.survey:
        is_apart = label_key(site) == label_key(study.target)
        yield "named" if is_apart or study.describe == "by_site" else "summed", "survey_counts"
        if not is_apart:
            yield "summed", "score_sums"
        return
    yield from (("readable", item) for item in leaving.readable)
    yield from (("briefed", item) for item in leaving.briefed)
    if not leaving.is_target:
        yield "summed", "terms"
    yield from (("summed", item) for item in leaving.summed)
    if leaving.names_weights:
        yield "named", "weights"
    if study.describe and leaving.is_target:
        yield "readable", "description"
    elif study.describe:
        yield "named" if study.describe == "by_site" else "summed", "description"


def risks(review: Review) -> list[AnyRisk]:
    """List what could still be learned, from any of the analyses or from them all together."""
    study, found = review.disclosure.study, list[AnyRisk]()
    routes = statistics(review)
    if study.survey:  # which has no target to be far from, so a source's risks do not describe it
        if "summed" in routes:
            found += ["survey_of_few"] if review.disclosure.sources in (1, 2) else []
            found += ["survey_subset", "score_cells"]
        found.append("survey_no_noise")
    else:
        found += [risk for leaving in disclosures(review) for risk in leaving.risks]
        found += review.together.risks if review.together else ()
    if any(leaving.is_target and leaving.study.score for leaving in disclosures(review)):
        found += [] if study.survey else ["score_moments"]
    if any("medians" in items for items in routes.values()):
        found.append("median_days")
    if "summed" in routes and not study.private:
        found.append("left_later")
    if {"description", "survey_counts"} & {*routes.get("named", ())}:
        found.append("named_counts")
    if study.described_as:
        found.append("exact_cells" if study.min_cell == 1 else "small_cells")
    needless: set[AnyRisk] = {*[risk for risk in SOLVING if risk in found][1:]}
    if {"estimates_solved", "own_estimates_public"} & {*found} or "readable" in routes:
        needless.add("many_sources")  # it would sound like a protection
    return [risk for risk in dict.fromkeys(found) if risk not in needless]
