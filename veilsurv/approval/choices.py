"""What a steward can ask for or set to lower a study's risks.

A choice is a change to the study, which the coordinator makes, or to the site's policy, or both.
Where it has both, the rule makes the site refuse any study without that change.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from site_app.custody.disclosure import FEW_EVENTS, FEW_SOURCES
from site_app.custody.policy import Policy
from site_app.custody.review import Review
from site_app.custody.screening import plan_breaches
from study_protocol.base.errors import StudyError, counted
from study_protocol.base.labels import label_key
from study_protocol.exchange.roster import Agreement
from study_protocol.plan.layout import Layout
from study_protocol.plan.study import FROM_OWN_ESTIMATES, Study
from veilsurv.approval import items
from veilsurv.approval.items import AnyRisk

ENOUGH_SOURCES = FEW_SOURCES + 2  # from here on, solving the sums mostly failed (docs/leaks.md)
_LARGER_GROUP = 10
_FEWER_TIMES = 4
_EPSILON, _LESS_EPSILON, _DELTA = 3, 1, 1e-5  # those measured in docs/leaks.md


@dataclass(frozen=True)
class Choice:
    """One way to lower the risks or hold back the statistics that `lowers` names.

    `policy` has the rules that it sets, and `keys` the study's keys that it asks for.
    """

    text: str
    lowers: tuple[str, ...]
    policy: dict[str, Any] = field(default_factory=dict)
    keys: dict[str, Any] = field(default_factory=dict)


def choices(review: Review, agreement: Agreement) -> Iterator[Choice]:
    """Yield each choice that would lower a risk that this study has at this site."""
    risks, routes = items.risks(review), items.statistics(review)
    present = {*risks, *(item for own in routes.values() for item in own)}
    is_public = "readable" in routes  # then hiding in the total protects little
    for choice in (
        *(() if is_public else _hiding(review, agreement, risks)),
        *(_as_target(review, agreement.study) if is_public else ()),
        *_leaving_out(review, agreement.study),
        *_between_analyses(review),
    ):
        if present.intersection(choice.lowers):
            yield choice


def _hiding(review: Review, agreement: Agreement, risks: list[AnyRisk]) -> Iterator[Choice]:
    study, policy = agreement.study, review.folder.policy
    solving = (*items.SOLVING[:-1], "survey_of_few")
    if "estimates_solved" not in risks and policy.min_sources < ENOUGH_SOURCES:
        if (most := _most_sources(review, agreement)) > policy.min_sources:
            yield Choice(
                f"Set min_sources = {most} in the policy, so that no run has fewer sites to hide "
                "among.",
                solving,
                {"min_sources": most},
            )
        if most < ENOUGH_SOURCES:
            yield Choice(
                f"Ask the coordinator for {ENOUGH_SOURCES} or more sources, and set min_sources = "
                f"{ENOUGH_SOURCES} in the policy.",
                solving,
                {"min_sources": ENOUGH_SOURCES},
            )
    if not study.survey:
        yield from _noise(study, policy)


def _noise(study: Study, policy: Policy) -> Iterator[Choice]:
    """Yield noise for a study that has none, or more of it. Neither loosens the policy."""
    epsilon = min(_LESS_EPSILON if study.private else _EPSILON, policy.max_epsilon or _EPSILON)
    rule = (
        f"With max_epsilon = {epsilon:g} in the policy, this site takes part in any study only as "
        "a source with that much noise."
    )
    if study.epsilon and study.epsilon > epsilon:
        text = f"Ask the coordinator for more noise (epsilon = {epsilon:g}). {rule}"
        yield Choice(text, ("noisy_release",), {"max_epsilon": epsilon}, {"epsilon": epsilon})
    keys = {"epsilon": epsilon, "delta": min(_DELTA, policy.max_delta or _DELTA)}
    cost = "" if _allows(study, keys) else " and any part that noise cannot cover"
    yield Choice(
        f"Ask the coordinator to add noise (epsilon = {epsilon:g}), which costs precision{cost}. "
        + rule,
        ("no_noise", "summed_event_days", "left_later"),
        {"max_epsilon": epsilon},
        keys,
    )


def _most_sources(review: Review, agreement: Agreement) -> int:
    """Return the highest `min_sources`, up to enough, under which the whole roster can run."""
    for least in range(ENOUGH_SOURCES, 0, -1):
        policy = review.folder.policy.model_copy(update={"min_sources": least})
        breaches = plan_breaches(policy, agreement.plan(), review.folder.card.name)
        if all(breach.code != "min_sources" for breach in breaches):
            return least
    return 0


def _allows(study: Study, keys: dict[str, Any]) -> bool:
    try:
        study.replace(**keys)
    except StudyError:
        return False
    return True


def _as_target(review: Review, study: Study) -> Iterator[Choice]:
    if not review.disclosure.is_target:
        yield Choice(
            "Ask the coordinator not to make this site the target of any analysis.",
            ("own_estimates_public",),
            keys={"targets": None},
        )
    if review.folder.policy.min_events <= FEW_EVENTS:
        yield Choice(
            f"Set min_events = {2 * FEW_EVENTS} in the policy. The site then refuses, or skips the "
            "analysis, where a treatment group has so few events.",
            ("few_events", "no_events"),
            {"min_events": 2 * FEW_EVENTS},
        )
    count = min(_FEWER_TIMES, review.folder.policy.max_times)
    times = [*(study.horizon * step / count for step in range(1, count)), study.horizon]
    fewer = {"times": times, "primary_time": None}
    if not _allows(study, fewer):
        return
    now, then = (len(Layout.of(own).times) for own in (study, study.replace(**fewer)))
    if now > then == count:  # a median needs more times, whatever the study reports
        yield Choice(
            f"Ask the coordinator for results at only {counted(count, 'point')} in time, so that "
            f"the periods are longer. max_times = {count} in the policy insists on it.",
            ("event_days",),
            {"max_times": count},
            fewer,
        )


def _leaving_out(review: Review, study: Study) -> Iterator[Choice]:
    """Yield the parts that the coordinator could take out of the study, or make coarser."""
    every = (study, *study.listed.values())

    def without(what: str, rule: str, keys: dict[str, Any], *lowers: str) -> Choice:
        insists = f" {rule} = false in the policy insists on it." if rule else ""
        text = f"Ask the coordinator to leave out {what}.{insists}"
        return Choice(text, lowers, {rule: False} if rule else {}, keys)

    if study.min_cell < (least := max(_LARGER_GROUP, review.folder.policy.min_cell)):
        yield Choice(
            f"Ask the coordinator for min_cell = {least}, so that no smaller category is "
            "described on its own. The same rule in the policy insists on it.",
            ("covariates", "small_cells", "exact_cells", "categories_named"),
            {"min_cell": least},
            {"min_cell": least},
        )
    methods = [method for method in study.methods if method != "shrunk"]
    yield without("the method shrunk", "", {"methods": methods}, "estimates_solved")
    if any(method in FROM_OWN_ESTIMATES for own in every for method in own.methods):
        keys = {"methods": ["fed"], "retention": None}
        what = "the results over all regions (methods)"
        yield without(what, "allow_overall", keys, "estimates")
    yield without(
        "the sites that lack a treatment group (single_arm_sources)",
        "",
        {"single_arm_sources": None},
        "single_arms",
    )
    what = "each site's weight (publish_weights)"
    yield without(what, "allow_publish_weights", {"publish_weights": False}, "weights")
    what = 'the results for each fifth (tolerance = "cv")'
    yield without(what, "allow_cv", {"tolerance": 5}, "fold_event_days")
    what = "the analysis of dropouts (dropout_hazards)"
    yield without(what, "", {"dropout_hazards": None}, "dropout_days")
    estimands = [entry.name for entry in study.entries if not entry.reads("median")]
    keys = {"estimands": estimands or ["survival_difference"], "primary_estimand": None}
    yield without("the medians (estimands)", "", keys, "median_days")
    is_named_anyway = label_key(study.target) == label_key(review.folder.card.name)
    if study.describe == "by_site" and not is_named_anyway:
        what = 'the counts by site (describe = "by_site")'
        yield without(what, "allow_named_description", {"describe": True}, "named_counts")
    else:
        what = "the description of participants (describe)"
        yield without(what, "allow_description", {"describe": None}, "description")


def _between_analyses(review: Review) -> Iterator[Choice]:
    yield Choice(
        "Set block_when_withheld = true in the policy. An analysis to which this site adds nothing "
        "then uses no source, and no subtraction shows this site.",
        ("withheld_readable", "may_be_withheld"),
        {"block_when_withheld": True},
    )
    larger = max(2 * review.folder.policy.min_difference, _LARGER_GROUP)
    yield Choice(
        f"Set min_difference = {larger} in the policy. The site then keeps out of any analysis "
        "that would leave fewer people than that.",
        ("differences",),
        {"min_difference": larger},
    )
