"""What a study's further analyses would show of one site, each by itself and all together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from site_app.analyses import SiteAnalyses
from site_app.cohort import Cohort
from site_app.custody.disclosure import Disclosure
from site_app.custody.policy import Policy
from site_app.custody.screening import held_back_in_turn
from study_protocol.base.limits import MAX_ANALYSES
from study_protocol.inference.analysis_plan import AnalysisPlan
from study_protocol.plan.analyses import MAIN, Analysis, open_variables
from study_protocol.plan.study import Study

JointRisk = Literal[
    "own_estimates_public", "every_target", "categories_named", "categories_chosen", "skips_listed",
    "differences", "other_endpoints", "withheld_readable", "withheld_blocked", "may_be_withheld",
    "weights_show_withholding", "shared_epsilon", "skip_hides_nothing",
]  # fmt: skip
_OUTCOME = (
    *("parameter", "time", "start", "end", "event", "censor_column"),
    *("event_values", "competing_values"),
)
_ITEMS = ("readable", "briefed", "summed", "risks")


@dataclass(frozen=True)
class Involvement:
    """A site's part in one further analysis. `kept_out` says why it would take none, if so."""

    analysis: Analysis
    role: Literal["target", "source", "none"]
    rows: int
    events: int  # of interest, by the horizon
    kept_out: str = ""


@dataclass(frozen=True)
class Together:
    """Every further analysis of a study, as one site would take part in it.

    `more` has, by analysis, what would leave that no analysis before it sends. A source lists the
    categories that it has itself, in place of the target's.
    """

    site: str
    study: Study
    policy: Policy
    involvements: tuple[Involvement, ...]
    more: dict[str, Disclosure]
    risks: tuple[JointRisk, ...]

    @classmethod
    def of(
        cls, study: Study, sites: Sequence[str], cohort: Cohort, policy: Policy, main: Disclosure
    ) -> Self:
        """Work out the part of the site with these rows. `main` is what the main analysis sends."""
        site = SiteAnalyses(cohort)
        room = MAX_ANALYSES - len(AnalysisPlan.of(study, sites).analyses)
        most = None if main.is_target else room // max(len(open_variables(study)), 1)
        plan = AnalysisPlan.of(study, sites, (), site.categories(study, most))
        unsupported = site.unsupported(plan)
        why = dict.fromkeys(unsupported, "too few rows in an arm, or too short a follow-up")
        for found in held_back_in_turn(policy, plan.skipping(unsupported), site):
            why |= {name: str(breach) for name, breach in found.items()}
        further = (analysis for name, analysis in plan.analyses.items() if name != MAIN)
        parts = tuple(_involvement(site, own, why.get(own.name, "")) for own in further)
        more = dict(_more(site, parts, policy, main))
        risks = tuple(_risks(plan, parts, cohort.name, policy))
        return cls(cohort.name, study, policy, parts, more, risks)


def _involvement(site: SiteAnalyses, analysis: Analysis, kept_out: str) -> Involvement:
    cohort, name = site.cohort(analysis), site.rows.name
    events = int((cohort.event & (cohort.time <= analysis.study.horizon)).sum())
    if name == analysis.target:
        return Involvement(analysis, "target", len(cohort), events, kept_out)
    role: Literal["source", "none"] = "source" if name in analysis.sources else "none"
    return Involvement(analysis, role, len(cohort), events, kept_out)


def _more(
    site: SiteAnalyses, parts: Sequence[Involvement], policy: Policy, main: Disclosure
) -> Iterator[tuple[str, Disclosure]]:
    """Yield the disclosure of each analysis that sends a new kind of thing, cut to what is new.

    A source's part counts even if it would keep out today, since its policy may change.
    """
    told = [main]
    for part in (p for p in parts if p.role == "source" or (p.role == "target" and not p.kept_out)):
        analysis = part.analysis
        if part.role == "target":
            own = Disclosure.of_target(analysis.study, site.cohort(analysis))
        else:
            own = Disclosure.of_source(analysis.study, len(analysis.sources), policy.min_sources)
        same_role = [earlier for earlier in told if earlier.is_target == own.is_target]
        new: dict[str, Any] = {
            field: tuple(
                item
                for item in getattr(own, field)
                if not any(item in getattr(earlier, field) for earlier in same_role)
            )
            for field in _ITEMS
        }
        if same_role and _briefed_names(own) - set().union(*map(_briefed_names, same_role)):
            new["briefed"] = ("covariates", *new["briefed"])
        told.append(own)
        if any(new.values()):
            yield analysis.name, replace(own, **new)


def _briefed_names(leaving: Disclosure) -> set[str]:
    return {code.name for code in leaving.encoding.codes} if leaving.encoding else set()


def _risks(
    plan: AnalysisPlan, parts: Sequence[Involvement], site: str, policy: Policy
) -> Iterator[JointRisk]:
    study, is_main_target = plan.study, site == plan.analyses[MAIN].target
    roles = {part.role for part in parts}
    if "target" in roles and not is_main_target:
        yield "own_estimates_public"
    if {analysis.target for analysis in plan.analyses.values()} == {*plan.analyses[MAIN].sites}:
        yield "every_target"
    if open_variables(study):
        yield "categories_named" if is_main_target else "categories_chosen"
    if "target" in roles:
        yield "skips_listed"
    if study.private and not is_main_target:
        yield "shared_epsilon"
        return
    yield "differences"
    public = {a.target for a in plan.analyses.values()} - {site}
    is_skipped = any(
        part.kept_out and part.analysis.kind == "target" and part.role == "target" for part in parts
    )
    if is_skipped and len({*plan.analyses[MAIN].sites} - public) < policy.min_sources:
        yield "skip_hides_nothing"
    if any(getattr(own, k) != getattr(study, k) for own in study.listed.values() for k in _OUTCOME):
        yield "other_endpoints"
    if any(part.kept_out and part.role == "source" for part in parts):
        yield "withheld_blocked" if policy.block_when_withheld else "withheld_readable"
    elif "source" in roles and not policy.block_when_withheld:
        yield "may_be_withheld"
    if "source" in roles and study.publish_weights:
        yield "weights_show_withholding"
