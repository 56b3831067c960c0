"""The first screen: who asks, what is used, what leaves, to whom, and what could be learned."""

from collections.abc import Iterator, Sequence

from site_app.custody.review import Review
from site_app.custody.together import Involvement
from site_app.reading import is_private_source
from site_app.review.expectations import unaccepted
from study_protocol.base.errors import counted
from study_protocol.exchange.deadline import readable
from study_protocol.exchange.roster import Agreement
from study_protocol.plan.analyses import open_variables
from study_protocol.plan.study import Study
from veilsurv.approval import items, plain
from veilsurv.approval.amendments import plain_amendment, plain_subtraction
from veilsurv.approval.blocks import Line, Section, local, section
from veilsurv.approval.choices import choices
from veilsurv.approval.exposure import plain_exposure

LEARNED = "What could still be learned"
_ROUNDED_TO = 50  # a site's size, in a document that leaves it
_ALSO = Line("one-time keys, a signature, and the name of any rule by which it refuses.", "Also")
_WARNED = (
    "The site's own checks gave a warning, such as that this result and an earlier one could be "
    "subtracted to show a few people. Warnings can quote counts, so ask the steward for them."
)


def summary(review: Review, agreement: Agreement, accepted: Sequence[str]) -> Iterator[Section]:
    """Yield the sections of the first screen. Those that do not apply are empty."""
    routes = items.statistics(review)
    yield section("Who asks, and why", _asking(review, agreement))
    changes = (line for old in review.amendments for line in plain_amendment(old))
    yield section("What has changed", [*changes, *_newly_allowed(review)])
    yield section("What is used", _used(review, agreement.study, accepted))
    leaving = (
        Line(f"{'; '.join(dict.fromkeys(map(plain.STATISTICS.__getitem__, own)))}.", name)
        for route, (name, _) in plain.ROUTES.items()
        if (own := routes.get(route))
    )
    yield section("What leaves this site (summaries, not rows)", [*leaving, _ALSO])
    readers = (readers for route, (_, readers) in plain.ROUTES.items() if route in routes)
    yield section("Who can read it", readers)
    yield section(LEARNED, _learned(review, agreement.study))
    yield section("What would lower the risk", (own.text for own in choices(review, agreement)))


def _asking(review: Review, agreement: Agreement) -> Iterator[Line | str]:
    study, site = agreement.study, review.folder.card.name
    stated = {
        "Purpose": study.purpose,
        "Contact": study.contact,
        "Ethics reference": study.ethics_reference,
    }
    yield from (Line(text, label) for label, text in stated.items() if text)
    missing = [label.lower() for label, text in stated.items() if not text]
    said = "Those are the coordinator's own words, which nobody has verified. "
    lacking = f"The coordinator states no {_joined(missing, 'or')}. Ask for that."
    yield ((said if len(missing) < len(stated) else "") + (lacking if missing else "")).strip()
    if study.survey:
        yield (
            f"The study counts the participants of {_joined(agreement.sites)}, and estimates no "
            f"treatment effect. This site is {site}."
        )
        return
    role = agreement.role(site)
    part = "the target" if site == agreement.target else "a source"
    if role.is_target and role.is_source:
        part = "both a target and a source"
    yield (
        f"The study estimates the treatment's effect at {agreement.target} (the target), with help "
        f"from {_joined(agreement.sources)} (the sources). This site, {site}, is {part}."
    )


def _newly_allowed(review: Review) -> Iterator[str]:
    for text in review.newly_allowed:
        yield f"Approving allows: {text[0].lower()}{text[1:]}"
    if any("briefing" in text for text in review.newly_allowed):
        yield "A briefing is what the target tells the sources of its data, to compare theirs with."


def _analyses(parts: Sequence[Involvement]) -> Iterator[Line]:
    """Name every further analysis, and those that the site's rows would keep it out of."""
    named = (
        f"{p.analysis.name} as the target" if p.analysis.kind == "target" else p.analysis.name
        for p in parts
    )
    yield from local([f"They are: {'; '.join(named)}."])
    for role, verb in (("target", "skip"), ("source", "add nothing to")):
        if out := [
            f"{p.analysis.name} ({p.kept_out})" for p in parts if p.kept_out and p.role == role
        ]:
            yield from local([f"This site would {verb}: {'; '.join(out)}."])


def _used(review: Review, study: Study, accepted: Sequence[str]) -> Iterator[Line | str]:
    cohort, file = review.cohort, review.folder.data_file(review.export)
    about = _about(len(cohort))
    if is_private_source(study, cohort.name):  # only the whole file's size counts as public
        about = f"Some or all of a file with {about.lower().replace('participants', 'rows')}"
    unit = f" {study.time_unit}" if study.time_unit else " (in the file's unit of time)"
    cut = f", from the data cut {study.data_cut}" if study.data_cut else ""
    event = f"the event ({study.endpoint})" if study.endpoint else "the event under study"
    span = f"{cut}: whether and when each had {event}, up to {study.horizon:g}{unit}."
    yield Line(f"{counted(len(cohort), 'participant')} in {file.name}{span}", outside=about + span)
    yield f"These columns: {', '.join(map(study.column_title, study.named_columns))}."
    if review.together:
        count = len(review.together.involvements)
        other = ", some on other rows or columns of the file" if cohort.others else ""
        yield Line(
            f"{count} further {'analysis' if count == 1 else 'analyses'}{other}. What follows "
            "leaves for each.",
            outside=f"There are further analyses{other}. What follows leaves for each.",
        )
        yield from _analyses(review.together.involvements)
    mismatches = review.expectations.mismatches
    standing = unaccepted(mismatches, accepted)
    for own in (own for own in mismatches if own not in standing):
        outside = "The steward accepts that the rows are not as the study expects."
        yield Line(f"Accepted ({own.code}): {own.finding}", outside=outside)
    yield from local(review.expectations.notes)
    if deadline := review.invitation.deadline:
        yield Line(
            f"{readable(deadline)}. After that nothing more leaves from the rows.", "Deadline"
        )


def _about(count: int) -> str:
    if count < _ROUNDED_TO:
        return f"Fewer than {_ROUNDED_TO} participants"
    return f"About {round(count / _ROUNDED_TO) * _ROUNDED_TO:,} participants"


def _learned(review: Review, study: Study) -> list[Line]:
    """Return a line for each risk and warning, the grave ones first."""
    sizes = [own.sources for own in items.disclosures(review) if own.sources is not None]
    fewest = min(sizes, default=0)
    details = {
        "study": study,
        "policy": review.folder.policy,
        "sources": counted(fewest, "site") if study.survey else fewest,
        "open": _joined([*map(study.column_title, open_variables(study))]),
    }
    lines = [Line(plain_exposure(review.exposure), grave=True)] if review.exposure else []
    lines += filter(None, map(plain_subtraction, review.amendments))
    lines += [Line(text, grave=True, outside=_WARNED) for text in review.warnings]
    for risk in items.risks(review):
        text = plain.RISKS[risk].format(**details)
        lines.append(Line(text, grave=risk not in plain.MILD, outside=plain.OUTSIDE.get(risk)))
    return sorted(dict.fromkeys(lines), key=lambda line: not line.grave)


def _joined(names: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
