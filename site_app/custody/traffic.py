"""What the protocol itself sends from a site, and who learns it, in plain sentences."""

from study_protocol.exchange.schedule import steps_of
from study_protocol.plan.study import Study


def protocol_sentences(study: Study, *, is_target: bool) -> list[str]:
    """They go beside the sentences of `disclosure`, which say what the statistics are."""
    steps = steps_of(is_target=is_target)
    leaving = "; then ".join(step.leaving(study, is_target=is_target) for step in steps)
    sentences = [
        f"The messages, in order: {leaving}.",
        "Every site checks the result. So the coordinator, the target and each source all read the "
        "target's estimates, variances and counts, and the sums over the sources. A source can "
        "subtract its own terms, and so has the sums over the others.",
        "The coordinator may leave sources out of a run, as long as this site's policy holds for "
        "the rest (min_sources).",
    ]
    if not is_target and study.private:
        sentences.append(
            "The noisy release is kept in this site's folder. A rerun with the same rows and "
            "briefing repeats it, among any of these sources, and spends nothing more."
        )
    elif not is_target:
        sentences.append(
            "Once its terms have left, this site adds these rows to this study among no other set "
            "of sources, because two sums would subtract."
        )
    return [*sentences, "A refusal tells the coordinator a rule's name, and no value or text."]
