"""The question that a study asks, what its answer assumes, and who learned what."""

from collections.abc import Iterator

from site_app.custody.disclosure import FEW_SOURCES
from study_protocol.inference.lean import NEAR_TAIL, greatest_narrowing
from study_protocol.plan.populations import condition_words
from study_protocol.plan.score import SCORE
from study_protocol.plan.study import Study
from veilsurv.report import words
from veilsurv.report.phrases import for_each_arm
from veilsurv.report.score_tests import has_covariates, unadjusted_regions
from veilsurv.report.variables import titles
from veilsurv.report.view import ResultView


def _either(codes: tuple[str, ...]) -> str:
    return " or ".join(codes)


def _arm_with_code(study: Study, arm: int) -> str:
    """Name an arm and its code, so that a reader can see whether the label is on the right one."""
    name = words.arm_name(study, arm) if arm else words.arm_word(study, arm)
    codes = study.arm_codes[arm] if study.treated or study.arms else (str(arm),)
    return f"{name} ({study.treatment} = {_either(codes)})" if codes else name


def question(study: Study) -> dict[str, str]:
    """State the estimand's five attributes, in the study's own words or else by its columns."""
    control, *treated = (_arm_with_code(study, arm) for arm in range(len(study.arm_names)))
    treatment = f"{', '.join(treated)} against {control}"
    columns = f"columns {study.time_column} and {study.event_column}"
    endpoint = study.endpoint or f"{study.parameter or 'Time to the event'} ({columns})"
    if study.competing_values:
        endpoint += f"; competing events are coded {_either(study.competing_values)}"
    endpoint += "; the event is " + ("wanted" if study.event_is_good else "taken as harmful")
    kept = " and ".join(
        condition_words(study.column_title(name), own) for name, own in (study.where or {}).items()
    )
    population = study.population or "All participants in the data"
    primary = words.phrase(study, study.primary)
    if study.margin is not None:
        primary += f", with a non-inferiority margin of {study.threshold:g}"
    if study.primary_estimand is None:
        primary += " (by default: the study names no primary_estimand)"
    return {
        "Treatment": treatment,
        "Population": f"{population} (rows with {kept})" if kept else population,
        **({"Data cut": study.data_cut} if study.data_cut else {}),
        "Endpoint (variable)": endpoint,
        "Intercurrent events": "; ".join(
            text.rstrip(".") for text in study.intercurrent_events or ()
        )
        or "No strategy is stated (the study has no intercurrent_events)",
        "Population-level summary": primary[0].upper() + primary[1:],
    }


def _one_sided(study: Study) -> str:
    alpha = 1 - study.level
    return (
        f"its one-sided error is up to {words.percent(NEAR_TAIL * alpha)}, not "
        f"{words.percent(alpha / 2)}"
    )


def fused_caveat(study: Study) -> str:
    """Say why no conclusion rests on the fused interval."""
    if study.interval == "guaranteed":
        return (
            "The fused interval keeps its two-sided level at any bias, but "
            f"{_one_sided(study)}, so it is only supportive."
        )
    return f"The fused interval is the {study.interval} one, which can cover less than its level."


def borrowing_limits(result: ResultView) -> Iterator[str]:
    """Say what borrowing cannot do in this study, and what it left alone."""
    study = result.study
    if study.interval == "guaranteed":
        yield (
            f"Without an assumption it can narrow by {greatest_narrowing(study.level):.1%} at "
            "most, or somewhat more where few events skew the limits; the larger gain is in the "
            "estimate."
        )
    if study.single_arm_sources:
        yield (
            "A region that lacks an arm lends the others, and randomisation does not protect that: "
            "another baseline risk there biases the contrast."
        )
    if result.context.level_contradicted:
        yield (
            "The other regions' baseline risk differs by more than the bias bound, so the bounded "
            "rows do not borrow it."
        )


def interval_note(study: Study) -> str:
    """Say what the study's kind of fused interval does and does not guarantee."""
    notes = {
        "adjusted": "It allows for the disagreement that was seen, but can cover less than its "
        "level when the other regions are off by one or two standard errors.",
        "oracle": "It ignores that the weights were chosen from the data, and covers less than its "
        "level.",
        "guaranteed": "It keeps its two-sided level whatever the other regions' bias, but "
        f"{_one_sided(study)}. It is the target's own interval leaning towards the other regions, "
        "so it is not centred on the fused estimate, and a smaller p-value need not mean a limit "
        "farther from no effect.",
    }
    return f"The fused interval is the {study.interval} one. {notes[study.interval]}"


def _wanted_event(study: Study) -> str:
    if study.competing_values:
        return (
            "The event of interest is wanted, so a higher incidence or hazard is a benefit. A "
            "competing event rules it out. Event-free quantities, which estimates.csv calls "
            "survival and RMST, count both kinds of event, so they favour no arm."
        )
    return (
        "The event is wanted, so a lower event-free probability, a shorter event-free time and a "
        "higher hazard are benefits. estimates.csv calls the first two survival and RMST."
    )


def _hazard_ratios(result: ResultView) -> Iterator[str]:
    """Say what each of the study's hazard ratios is, and what they assume."""
    study = result.study
    entries = [entry for entry in study.entries if entry.reads("hazard")]
    strata = f", stratified by {titles(study, study.strata)}" if study.strata else ""
    for entry in entries:
        sentences = [
            f"The unadjusted hazard ratio is Cox's{strata}, with Wald's limits and the log-rank "
            "test's p-value. It uses no covariates, so it is the treatment's effect only if the "
            "arms were randomised."
        ]
        if entry.adjusted:
            sentences = [
                f"The adjusted hazard ratio estimates the same as Cox's unadjusted one{strata}, "
                "but removes the arms' chance imbalance in the covariates (Ye, Shao and Yi). It "
                "has Wald's limits and the adjusted log-rank test's p-value. It is for randomised "
                "arms and does not remove confounding: in an observational study, use "
                "average_hazard_ratio."
            ]
            if not has_covariates(study):
                sentences.append("This study has no covariates for it, so the two are equal.")
            arms = range(1, len(study.arm_names))
            partly = {arm: text for arm in arms if (text := unadjusted_regions(result, arm))}
            sentences.append(for_each_arm(study, partly))
        if entry is entries[-1]:
            it = "It" if len(entries) == 1 else "Either ratio"
            sentences.append(
                f"{it} takes hazards to be proportional up to the horizon, and is not fused."
            )
            if study.competing_values:
                sentences.append("It is cause-specific: a competing event ends follow-up.")
            if "overall" in study.methods:
                sentences.append("The overall one is stratified by region.")
        yield " ".join(filter(None, sentences))


def score_words(study: Study) -> str:
    """Name the study's score by its columns."""
    return f"{SCORE} of {titles(study, dict.fromkeys(term.column for term in study.score_terms))}"


def assumptions(result: ResultView) -> Iterator[str]:
    """Yield what the result assumes, as sentences."""
    study = result.study
    given = ""
    if study.modelled:
        names = [*map(study.column_title, study.adjusted_for)]
        names += [f"a {score_words(study)}"] if study.score else []
        given = f", given {', '.join(names)}. The curves are adjusted for these"
    yield (
        "Within a region, treatment is as good as randomised, and within an arm censoring "
        f"says nothing about a person's risk{given}."
    )
    if study.event_is_good:
        yield _wanted_event(study)
    elif study.competing_values:
        yield (
            "Survival means being free of any event. Incidence is the risk of the event of "
            "interest, which a competing event rules out."
        )
    yield from _hazard_ratios(result)
    yield interval_note(study)
    if study.borrowing == "pointwise":
        yield (
            "Each quantity has its own weights, so a fused contrast need not be the contrast of "
            "the fused curves."
        )
    if study.bias_bound is not None:
        yield (
            f"The bias-bounded interval keeps {words.percent((1 - study.level) / 2)} in each tail "
            f"if the other regions together differ from the target by at most {study.bias_bound:g}"
            ", as a probability, in the arms' mean and in each effect at every time. The bound "
            "must have been fixed before the data were seen. Where the data contradict it for the "
            "arms' mean, that is not borrowed."
        )
    if any(entry.reads("median") for entry in study.entries):
        yield (
            "A fused median has the target's own limits, widened to hold it. Methods that know "
            "their curves only at some times have limits that go outwards to those times."
        )
    if not result.context.counts:
        yield "This result was saved by an earlier veilsurv, whose limits are Wald's."
    if len(study.arm_names) == 2:
        yield "P-values test no effect, and are not adjusted for several times or estimands."
    elif study.multiplicity:
        yield (
            "Contrasts' intervals and p-values are adjusted for the number of arms (Bonferroni), "
            "but not for several times or estimands."
        )
    else:
        yield "P-values test no effect, and are not adjusted for several arms, times or estimands."


def _sums(study: Study, sources: int) -> str:
    if sources == 1:
        return "The only source's own terms, since a sum of one hides nothing."
    sums = f"The sums of the {sources} sources' terms."
    if sources <= FEW_SOURCES:
        sums += " With so few sources, they can often be solved for single sites' values."
    sums += " If only one source keeps any weight, the weighted sums are its own values."
    if study.shares_own_estimates:
        sums += " The terms include each source's own estimates."
    if "shrunk" in study.methods:
        sums += (
            " Those behind the shrinkage estimate can be solved for each source's own contrasts "
            "and their variances, so take these as known."
        )
    if study.cross_validated:
        sums += " There are sums for each fold and candidate tolerance, which disclose much more."
    return sums


def _parties(result: ResultView) -> Iterator[list[str]]:
    study, sources = result.study, len(result.run.sites) - 1
    summary = f"The target's summary. {_sums(study, sources)}"
    weights = " Each source's weights, by name." if study.publish_weights else ""
    if result.run.protocol_version < 2:
        yield ["Coordinator", summary + weights]
        yield ["Each source", "The target's briefing, the result and its own weights."]
        yield ["The target", "The result."]
        return
    if study.describe:
        whose = (
            "each site's" if study.describe == "by_site" else "the target's and the sources' summed"
        )
        summary += f" Also {whose} description of the participants, with small cells protected."
    yield ["Every party", f"The result. {summary}"]
    source = "Also the target's briefing and its own weights."
    if sources == 2:
        source += " By subtracting its own terms, the other source's exactly."
    elif sources > 2:
        source += " By subtracting its own terms, the sums over the other sources"
        source += ", which it can often solve." if sources <= FEW_SOURCES + 1 else "."
    yield ["Each source", source]
    if weights:
        yield ["Coordinator", "Also each source's weights, by name."]


def who_learned_what(result: ResultView) -> tuple[str, list[list[str]]]:
    """Return a sentence on how the run was made, and a table of what each party saw."""
    study, mode = result.study, result.run.mode
    if mode == "fit":
        return "One process held every row and added plain sums. Nothing was hidden from it.", []
    person = "No noise was added, so the sums and the result can reveal facts about individuals."
    if study.private:
        person = (
            f"Each source released under differential privacy (epsilon = {study.epsilon:g}, delta "
            f"= {study.delta:g}). The target's participants are not covered."
        )
        if mode in ("local", "flower"):
            person += " This folder is not private: it holds every site's exact diagnostics."
    rows = [["Party", "Learned"], *_parties(result), ["About individuals", person]]
    if mode not in ("local", "flower"):
        return "The sites ran on their own machines, and no row left any of them.", rows
    how = (
        "This was a simulation: one machine held every row, and ran the encrypted protocol "
        "between simulated parties. Across machines, each party would have learned this."
    )
    if study.comparators or ("ivw" in study.methods and result.run.protocol_version < 2):
        how += " The comparators used pooled rows, outside the protocol."
    return how, rows
