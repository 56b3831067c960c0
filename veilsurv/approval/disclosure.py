"""The exact words for what would leave a site. `plain` has those of the first screen."""

from collections.abc import Iterable, Iterator

from site_app.custody.disclosure import (
    FEW_EVENTS,
    FEW_SOURCES,
    Briefed,
    Disclosure,
    Estimate,
    Risk,
)
from site_app.models.shared import PIECES
from study_protocol.base.errors import counted
from study_protocol.inference.briefing import STRETCHES, CovariateCode
from study_protocol.inference.terms import BETWEEN_VARIANCES, LOG_HAZARD_RATIOS, term_count
from study_protocol.plan.layout import Layout
from study_protocol.plan.score import SCORE
from study_protocol.plan.study import Study
from veilsurv.approval.blocks import Line
from veilsurv.approval.described import description_sentences, survey_sentences
from veilsurv.approval.plain import OUTSIDE
from veilsurv.report.explanations import score_words

_SOLVED = "how far each is from the target, and the sites' sizes can tell whose values they are"
WORDS: dict[Estimate | Briefed | Risk, str] = {
    "curves": "this site's own {curves}, with their covariances",
    "estimates": "this site's own estimates with their variances",
    "counts": "each arm's rows{counts}",
    "follow_up": "roughly what share is still followed at each time",
    "critical_values": "the bands' critical values",
    "medians": "each arm's median with its limits, each of which is somebody's event time, and "
    "whether many events share a time near it",
    "median_gaps": "the limits of a difference of medians, which are gaps between two such times",
    "hazard_ratio": "the hazard ratio and the log-rank statistic",
    "cox_scores": f"Cox's score and information at {len(LOG_HAZARD_RATIOS)} fixed hazard ratios",
    "trend": "the statistic that checks proportional hazards, or why there is none",
    "adjusted_ratio": "the hazard ratio and the log-rank statistic adjusted for the covariates, or "
    "why they are not",
    "adjustments": "what the covariates take off those scores and their variances",
    "gray": "Gray's statistic, or why there is none",
    "dropout": "how many of each treated arm dropped out, the primary result with its limits at "
    "each of `dropout_hazards`, and the factor at which it tips (with some but fewer than "
    "{study.min_cell} dropouts, only that they are so few)",
    "directions": "which way each effect points",
    "random_effects": "each contrast at the primary time, weighted by its variance plus each of "
    f"{len(BETWEEN_VARIANCES)} fixed ones",
    "covariates": "the covariates {covariates}",
    "moments": "the mean and SD of {columns} encoded columns",
    "model": "for each arm{causes} as many Cox coefficients, and a hazard in at most "
    f"{PIECES} pieces of {{study.min_cell}} or more events (one piece if there are fewer)",
    "model_error": "for each time, how far that model is from this site's curves, and how "
    "precisely",
    "codes": "a guessable digest of any arm or event code that the study leaves implicit",
    "unit": "that this site's times are in {unit}",
    "censoring": f"each arm's rounded censoring curve at {STRETCHES} times",
    "only_source": "With this as the only source, the coordinator and the target read its very "
    "numbers.",
    "two_sources": "With only 2 sources, the other one can subtract its own terms and read this "
    f"site's exactly. The coordinator and the target can usually solve the sums for {_SOLVED}.",
    "few_sources": "With only {sources} sources, every party can often solve the sums for "
    f"{_SOLVED}.",
    "few_other_sources": "With only {sources} sources, any of them can subtract its own terms and "
    f"often solve for {_SOLVED}.",
    "many_sources": "With {sources} sources that agree, no single party can usually solve for one "
    "of them.",
    "any_sources": f"With up to {FEW_SOURCES + 1} sources, some party can often solve for "
    f"{_SOLVED}.",
    "zero_weights": "Sources that disagree with the target drop out of the weighted sums, which "
    "then hide fewer than the roster has. If one alone keeps its weight, every party reads its "
    "exact distance from the target.",
    "single_arms": "Sources that lack an arm are summed apart from those that have every arm, so "
    "each group hides only its own members. If this site is alone in its group, every party reads "
    "its exact distance from the target, whatever `min_sources` says.",
    "overall_subset": "The curves and counts over all regions hold only the sources that followed "
    "every arm to the horizon, whatever `min_sources` says. If this site is the only such source, "
    "anyone who gets the result can work out its own curves, rows and events. So can anyone with "
    "two results, such as for two horizons, of which only one holds this site.",
    "hazard_subset": "Only sources with enough events and rows add to the check of proportional "
    "hazards and to any adjustment, and the sum counts them. If this site is the only one, every "
    "party reads its statistics.",
    "event_order": "The tests that compare the arms rest on the order of the times, and not on "
    "their values. With few events they can show in which order the arms' events came.",
    "dropout_days": "Each of `dropout_hazards` gives three more equations in the days on which "
    "people dropped out or had an event. Where a treated arm has not many more dropouts than there "
    "are factors, take it that they show between which events each left. With an area as the "
    "primary result, they also help to date the events. Two analyses that both have the key can be "
    "subtracted, even if they differ by one dropout.",
    "others_subset": "The result shows the sources' curves, rows and events together, without the "
    "target's. If this site is the only source in them, those are its own.",
    "estimates_solved": "With the method shrunk, take this site's own estimate of each contrast at "
    "the primary time, and its variance, as known to the coordinator, the target and every source. "
    "The sums can be solved for them: in tests, for every source among 7 of unequal size, for "
    "nine in ten among 10, and now and then for one among 50. The sites' sizes often tell whose "
    "they are. No `min_sources` prevents that, and it holds in each analysis that has the method, "
    "subgroups included.",
    "fold_event_days": 'With tolerance = "cv", the same can be read of each fifth of an arm, so '
    "`min_events` holds for each fifth that has any such event. That stops only the certain cases: "
    "take some event days to be public unless each arm has about 50 events or more.",
    "noisy_release": "All of it derives from two noisy sums for each arm, at a cost of epsilon = "
    "{study.epsilon:g} and delta = {study.delta:g}. The file's number of rows, how it is read (the "
    "codes too), and that you approve count as public. Those are worked out from the rows without "
    "noise, so check them against the export's description.",
    "no_noise": "No noise is added: someone who knows every other row can tell from the sums "
    "whether a person took part. The target chooses how rows are weighted, and is trusted not to "
    "use that to probe for a person's outcome; the guards only make that harder. It can single out "
    "this site, or a small group here, and read that group's curves.",
    "event_days": "The curves show how many events fell between two times, and an area gives the "
    "mean of an arm's event days. With one event in an arm that is its day. With two or three, "
    "the area's variance usually gives each day, and with five it still can. `min_events` holds "
    "for each arm, and for competing events if there are any.",
    "few_events": f"An arm here has only 1 to {FEW_EVENTS} events of one kind by the horizon, so "
    "take their days to be public.",
    "no_events": "An arm here has no event by the horizon, which tells that of everybody in it.",
    "summed_event_days": "The sums hold areas too. If the sources together have only a few events "
    "in an arm, or this site's values are solved for, the areas can date those events.",
    "target_not_private": "Differential privacy does not cover the target's participants.",
}


def sentences(leaving: Disclosure) -> Iterator[str]:
    """Say which statistics leave, what could be learned from them, and in which messages."""
    yield from statistics(leaving)
    yield from message_sentences(leaving)


def statistic_lines(leaving: Disclosure) -> Iterator[Line]:
    """Yield the `statistics`, each with what a document that leaves the site says in its place.

    That names no category of the site's, and does not tell few events from none.
    """
    vaguer = {WORDS[risk]: OUTSIDE[risk] for risk in leaving.risks if risk in OUTSIDE}
    general = statistics(leaving, with_categories=False)
    for text, outside in zip(statistics(leaving), general, strict=True):
        yield Line(text, outside=vaguer.get(text, outside))


def statistics(leaving: Disclosure, *, with_categories: bool = True) -> Iterator[str]:
    """Say which statistics leave for one analysis, and what could be learned from them."""
    study, encoding, layout = leaving.study, leaving.encoding, Layout.of(leaving.study)
    if study.survey:
        yield from survey_sentences(study, leaving.sources)
        return
    curves = (
        f"{'survival and incidence' if study.competing_values else 'survival'} in "
        f"{len(layout.arms)} arms, at {counted(len(layout.times), 'time')} and as areas"
    )
    codes = encoding.codes if encoding else ()
    named = [_covariate(code, study, with_categories) for code in codes]
    details = vars(leaving) | {
        "curves": curves,
        "counts": ", events and effective size" if leaving.is_target else " and events",
        "covariates": ", ".join(named) or "(none)",
        "columns": len(encoding.columns) if encoding and with_categories else "their",
        "unit": leaving.unit if with_categories else "the unit that its file states",
        "causes": " and cause" if study.competing_values else "",
    }

    def listed(items: Iterable[Estimate | Briefed | Risk]) -> str:
        return "; ".join(WORDS[item].format(**details) for item in items)

    if leaving.readable:
        folds = " All of that again with each of 5 folds left out." if study.cross_validated else ""
        yield f"To the coordinator and every source, readable: {listed(leaving.readable)}.{folds}"
    if leaving.briefed:
        yield f"To each source, sealed from the coordinator: {listed(leaving.briefed)}."
    if not leaving.is_target:
        yield (
            f"Into the sum over the sources: {term_count(study):,} numbers, encrypted and masked, "
            f"that say how far this site is from the target in {curves}, and how precisely."
        )
    if leaving.summed:
        yield (
            f"Among those numbers, for the result over all regions: {listed(leaving.summed)}. "
            "`min_effective_size` does not hold them back, however small an arm is."
        )
    yield from description_sentences(study, is_target=leaving.is_target)
    if leaving.names_weights:
        yield "To the coordinator, readable and by name: this site's weights."
    if leaving.sources != leaving.roster:
        yield (
            f"The roster has {leaving.roster} sources, but the coordinator alone may cut a run to "
            f"{leaving.sources}, without asking you again. Raise `min_sources` to prevent that."
        )
    yield from (listed([risk]) for risk in leaving.risks)


def _covariate(code: CovariateCode, study: Study, with_categories: bool) -> str:
    if code.levels and not with_categories:
        return f"{code.name} (its categories)"
    if code.levels:
        return f"{code.name} (categories {', '.join(code.levels)})"
    name = f"the {score_words(study)}" if study.score and code.name == SCORE else code.name
    return f"{name} (mean, SD{', median' if study.missing == 'impute' else ''})"


def message_sentences(leaving: Disclosure) -> Iterator[str]:
    """Say which messages leave, and what the site will and will not do afterwards."""
    study, is_source = leaving.study, leaving.role.is_source
    each = "; then ".join(step.leaving(study, leaving.role) for step in leaving.steps)
    yield f"The messages, in order: {each}."
    if not study.survey:
        yield (
            "Every site checks the result. So the coordinator, the target and each source all read "
            "the target's estimates, variances and counts, and the sums over the sources. A source "
            "can subtract its own terms, and so has the sums over the others."
        )
    yield (
        "The coordinator may leave sources out of a run, as long as this site's policy holds for "
        "the rest (min_sources)."
    )
    if is_source and study.private:
        yield (
            "The noisy release is kept in this site's folder. A rerun with the same rows and "
            "briefing repeats it, among any of these sources, and spends nothing more."
        )
    elif is_source:
        yield (
            "Once its terms have left, this site adds these people to no sum without noise among "
            "another set of sources, in any study in which it recognises them, because two sums "
            "would subtract, unless you accept by name whose values they would show. It can miss "
            "them in another file (docs/security.md). If this site leaves the roster or is left "
            "out later, the other stewards can accept that its values show, and you are not asked."
        )
    yield (
        "If you approve other rows after a run by files, the coordinator is told that you did, "
        "and when."
    )
    yield (
        "A refusal tells the coordinator a rule's name, and no value or text. The other sites are "
        "told only whether a run ended over changed rows or over sums that subtract."
    )
